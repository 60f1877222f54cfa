"""The wrapper of attention.cc."""

import jax
import jax.numpy as jnp
from jax import Array

from jeeg.ops.cpp import call_kernel, check_shapes
from jeeg.ops.derivatives import Arrays, with_gradient
from jeeg.ops.random import hash_counters


def fused_attention(query: Array, key: Array, value: Array, words: Array, dropout_settings: Array) -> Array:
    """Compute `ops.attention` without storing the attention weights.

    Args:
        query: (trial, token, head, feature), already scaled.
        key: (trial, token, head, feature).
        value: (trial, token, head, feature).
        words: (trial, 2) uint32: each trial's key for `ops.random.hash_counters`.
        dropout_settings: (4,) uint32: the hash below which a weight is dropped, and the stride of the hashed
            counter from one head, query and key to the next.

    Returns:
        (trial, token, head, feature).
    """
    trials, _, heads, features = query.shape
    shape = (trials, key.shape[1], heads, features)
    check_shapes("attention", key=(key, shape), value=(value, shape), words=(words, (trials, 2)))
    (y,) = with_gradient(_forward, _backward, _plain)(query, key, value, words, dropout_settings)
    return y


def _forward(query: Array, *others: Array) -> tuple[Arrays, Arrays]:
    trials, tokens, heads, _ = query.shape
    y, logsumexp = call_kernel("attention", [query.shape, (trials, heads, tokens)], query, *others)
    return [y], [y, logsumexp]


def _backward(inputs: Arrays, saved: Arrays, d_outputs: Arrays) -> Arrays:
    shapes = [array.shape for array in inputs[:3]]
    return call_kernel("attention_gradient", shapes, *inputs, *saved, *d_outputs)


def _plain(query: Array, key: Array, value: Array, words: Array, dropout_settings: Array) -> Arrays:
    """Compute the same attention, and drop the same weights, in `jax.numpy`."""
    weights = jax.nn.softmax(jnp.einsum("bqhd,bkhd->bhqk", query, key))
    threshold = dropout_settings[0]
    counters = jnp.tensordot(dropout_settings[1:], jnp.indices(weights.shape[1:], jnp.uint32), 1)
    is_kept = jax.vmap(hash_counters, (0, None))(words, counters) >= threshold
    weights = jnp.where(is_kept, weights, 0) / (1 - threshold.astype(jnp.float32) / 2.0**32)
    return [jnp.einsum("bhqk,bkhd->bqhd", weights, value)]
