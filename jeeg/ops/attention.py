"""Scaled dot-product attention in bounded memory."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jeeg.ops import backend, cpp
from jeeg.ops.cpp.fused_attention import MOST_FEATURES, fused_attention
from jeeg.ops.cpu.narrow_attention import narrow_attention
from jeeg.ops.dropout import check_rate, dropout
from jeeg.ops.random import SPREAD

_WEIGHTS_AT_ONCE = 2**22


def attention(
    query: Array, key: Array, value: Array, *, scale: float, rate: float = 0.0, rng: Array | None = None
) -> Array:
    """Return softmax(scale q k') v for each head, with dropout of the weights at `rate`.

    All arrays are (trial, token, head, feature). Long sequences are taken a trial at a time, and their
    weights are computed again for the gradient instead of being kept.
    """

    def attend(query: Array, key: Array, value: Array, rng: Array | None) -> Array:
        if backend.is_native() and rng is None and query.ndim == 4:
            return jax.nn.dot_product_attention(query, key, value, scale=scale).astype(kind)
        weights = jax.nn.softmax(jnp.einsum("...qhd,...khd->...hqk", query * scale, key).astype(kind))
        if rng is not None:
            weights = dropout(rng, weights, rate)
        return jnp.einsum("...hqk,...khd->...qhd", weights.astype(value.dtype), value).astype(kind)

    trials, tokens, heads, features = query.shape
    rng, keys = rng if rate else None, key.shape[1]
    kind, (query, key, value) = query.dtype, backend.factors(query, key, value)
    is_narrow = features <= 4 and tokens <= 256 and isinstance(trials, int) and not backend.is_native()
    is_short = not isinstance(trials, int) or trials * heads * tokens * keys <= _WEIGHTS_AT_ONCE
    if features <= MOST_FEATURES and cpp.can_take(query, key, value):
        # The steps of a trial, a head, a query and a key: the kernel drops what the forms below would.
        steps = (heads * tokens * keys * is_short, tokens * keys, keys, 1)
        steps = (heads, 1, trials * heads, tokens * trials * heads) if is_narrow else steps
        return fused_attention(query * scale, key, value, *_draw(rng, rate, trials, steps))
    if is_narrow:
        words = jnp.zeros(2, jnp.uint32) if rng is None else jax.random.key_data(rng)[-2:]
        return narrow_attention(query * scale, key, value, 0.0 if rng is None else rate, words)
    if is_short:
        return attend(query, key, value, rng)
    rngs = None if rng is None else jax.random.split(rng, trials)
    return jax.lax.map(lambda one: jax.checkpoint(attend)(*one), (query, key, value, rngs))


def _draw(rng: Array | None, rate: float, trials: int, steps: tuple[int, ...]) -> tuple[Array, Array]:
    """Return the kernel's words and its draw. With no step between trials, each has a key of its own."""
    if rng is None:
        return jnp.zeros((trials, 2), jnp.uint32), jnp.zeros(4, jnp.uint32)
    check_rate(rate)
    words = jax.random.key_data(rng if steps[0] else jax.random.split(rng, trials))[..., -2:]
    ahead = np.array([[trial * steps[0] * SPREAD % 2**32, 0] for trial in range(trials)], np.uint32)
    return words + ahead, jnp.array([int(rate * 2**32), *(step % 2**32 for step in steps[1:])], jnp.uint32)
