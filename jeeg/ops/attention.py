"""Scaled dot-product attention in bounded memory."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jeeg.errors import ConfigError
from jeeg.ops import backend
from jeeg.ops.cpp.fused_attention import fused_attention
from jeeg.ops.cpu.narrow_attention import narrow_attention
from jeeg.ops.dropout import check_rate, dropout
from jeeg.ops.random import COUNTER_MULTIPLIER, drop_threshold, key_words


def attention(
    query: Array, key: Array, value: Array, *, scale: float, rate: float = 0.0, rng: Array | None = None
) -> Array:
    """Compute softmax(scale Q K') V for each head, with dropout of the attention weights.

    Args:
        query: (trial, query token, head, feature).
        key: (trial, key token, head, feature). With fewer heads than `query`, each serves a group of
            consecutive query heads.
        value: The same shape as `key`.
        scale: The factor of the scores, usually 1 / sqrt(features).
        rate: The probability of dropping a weight.
        rng: The random key for dropout. Without one nothing is dropped.

    Returns:
        (trial, query token, head, feature).
    """
    _check_shapes(query, key, value)
    group_size = query.shape[2] // key.shape[2]
    if group_size > 1:
        key = jnp.repeat(key, group_size, axis=2)
        value = jnp.repeat(value, group_size, axis=2)
    if not rate:
        rng = None
    dtype = query.dtype
    query, key, value = backend.round_operands(query, key, value)
    attend = functools.partial(_einsum_attention, scale=scale, rate=rate, dtype=dtype)

    match backend.choose_attention(query, key, value, has_dropout=rng is not None):
        case "xla":
            return jax.nn.dot_product_attention(query, key, value, scale=scale).astype(dtype)
        case "cpp":
            return fused_attention(query * scale, key, value, *_kernel_dropout(query, key, rate, rng))
        case "narrow_heads":
            words = jnp.zeros(2, jnp.uint32) if rng is None else key_words(rng)
            return narrow_attention(query * scale, key, value, 0.0 if rng is None else rate, words)
        case "batched":
            return attend(query, key, value, rng)
        case "per_trial":
            # The backward pass computes a trial's weights again, so that they need not be stored.
            rngs = None if rng is None else jax.random.split(rng, len(query))
            return jax.lax.map(lambda trial: jax.checkpoint(attend)(*trial), (query, key, value, rngs))


def _check_shapes(query: Array, key: Array, value: Array) -> None:
    if query.ndim == 4 and key.ndim == 4 and key.shape == value.shape:
        trials, _, heads, features = query.shape
        key_trials, _, key_heads, key_features = key.shape
        if (key_trials, key_features) == (trials, features) and key_heads > 0 and heads % key_heads == 0:
            return
    raise ConfigError(
        f"ops.attention got a query {query.shape}, a key {key.shape} and a value {value.shape}. All must be "
        "(trial, token, head, feature), with the same trials and features. The key and the value must have "
        "one shape, and their number of heads must divide the query's."
    )


def _einsum_attention(
    query: Array, key: Array, value: Array, rng: Array | None, *, scale: float, rate: float, dtype: Any
) -> Array:
    """Attend over (..., token, head, feature) arrays. The softmax and the result are in `dtype`."""
    weights = jax.nn.softmax(jnp.einsum("...qhd,...khd->...hqk", query * scale, key).astype(dtype))
    if rng is not None:
        weights = dropout(rng, weights, rate)
    return jnp.einsum("...hqk,...khd->...qhd", weights.astype(value.dtype), value).astype(dtype)


def _kernel_dropout(query: Array, key: Array, rate: float, rng: Array | None) -> tuple[Array, Array]:
    """Return the `words` and `dropout_settings` of `fused_attention`.

    Dropout hashes a weight's position in memory, and each implementation lays the weights out differently.
    The kernel gets the strides of the one that it replaces, so results do not depend on having a compiler.
    """
    trials, queries, heads, _ = query.shape
    keys = key.shape[1]
    if rng is None:
        return jnp.zeros((trials, 2), jnp.uint32), jnp.zeros(4, jnp.uint32)
    check_rate(rate)

    # Strides from one trial, head, query and key to the next.
    match backend.choose_jax_attention(query, key, has_dropout=True):
        case "narrow_heads":
            strides = (heads, 1, trials * heads, queries * trials * heads)
        case "per_trial":
            strides = (0, queries * keys, keys, 1)
            rng = jax.random.split(rng, trials)
        case _:
            strides = (heads * queries * keys, queries * keys, keys, 1)
    trial_stride, *inner_strides = strides

    # The hash starts with counter * COUNTER_MULTIPLIER + words[0], so a trial's offset can go into its words.
    offsets = [[trial * trial_stride * COUNTER_MULTIPLIER % 2**32, 0] for trial in range(trials)]
    words = key_words(rng) + np.array(offsets, np.uint32)
    settings = [drop_threshold(rate), *(stride % 2**32 for stride in inner_strides)]
    return words, jnp.array(settings, jnp.uint32)
