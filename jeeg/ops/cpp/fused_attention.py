"""The wrapper of attention.cc."""

import jax
from jax import Array

from jeeg.ops.cpp import call_kernel


@jax.custom_vjp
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
    y, _ = _forward(query, key, value, words, dropout_settings)
    return y


def _forward(
    query: Array, key: Array, value: Array, words: Array, dropout_settings: Array
) -> tuple[Array, tuple[Array, ...]]:
    trials, tokens, heads, _ = query.shape
    inputs = (query, key, value, words, dropout_settings)
    y, logsumexp = call_kernel("attention", [query.shape, (trials, heads, tokens)], *inputs)
    return y, (*inputs, y, logsumexp)


def _backward(residuals: tuple[Array, ...], d_y: Array) -> tuple[Array | None, ...]:
    query, key, value, *_ = residuals
    shapes = [query.shape, key.shape, value.shape]
    d_query, d_key, d_value = call_kernel("attention_gradient", shapes, *residuals, d_y)
    return d_query, d_key, d_value, None, None


fused_attention.defvjp(_forward, _backward)
