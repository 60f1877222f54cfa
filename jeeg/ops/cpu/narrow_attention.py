"""Attention for heads of very few features, as elementwise arithmetic on one key at a time.

With four features a head, the usual einsum is thousands of tiny matrix products, which are slow on a CPU.
Here trials and heads are merged into one contiguous `batch` axis, and each iteration of a loop over the keys
works on arrays that fit in the cache.
"""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jeeg.ops.backend import materialize
from jeeg.ops.derivatives import Arrays, with_gradient
from jeeg.ops.random import drop_threshold, flat_indices, hash_counters


def narrow_attention(query: Array, key: Array, value: Array, rate: float, words: Array) -> Array:
    """Compute `ops.attention` of (trial, token, head, feature) arrays, with a query that is already scaled.

    `rate` is the dropout rate, and `words` are the `random.key_words` of its key.
    """
    trials, tokens, heads, features = query.shape
    feature_major = (3, 1, 0, 2)
    token_major = (1, 3, 0, 2)

    def batch_last(x: Array, axes: tuple[int, ...]) -> Array:
        x = materialize(x).transpose(axes)
        return materialize(x.reshape(*x.shape[:2], trials * heads))

    query = batch_last(query, feature_major)
    y = _attend(query, batch_last(key, token_major), batch_last(value, token_major), words, rate)
    return materialize(materialize(y).reshape(features, tokens, trials, heads).transpose(2, 1, 3, 0))


def _dot(a: Array, b: Array) -> Array:
    """Sum a * b over the first axis, unrolled so that it fuses with what follows."""
    return functools.reduce(jnp.add, [a[i] * b[i] for i in range(len(a))])


def _attend(query: Array, key: Array, value: Array, words: Array, rate: float) -> Array:
    """Attend. `query` and the result are (feature, token, batch); the others are (token, feature, batch)."""
    forward = functools.partial(_forward, rate=rate)
    attend = with_gradient(forward, functools.partial(_backward, rate), lambda *inputs: forward(*inputs)[0])
    (y,) = attend(query, key, value, words)
    return y


def _forward(query: Array, key: Array, value: Array, words: Array, rate: float) -> tuple[Arrays, Arrays]:
    zeros = jnp.zeros_like(query[0])

    def update_max(max_score: Array, one_key: Array) -> tuple[Array, None]:
        return jnp.maximum(max_score, _dot(query, materialize(one_key))), None

    max_score, _ = lax.scan(update_max, zeros - jnp.inf, key)

    def add_key(sums: tuple[Array, Array], inputs: tuple[Array, ...]) -> tuple[Any, Array]:
        normalizer, y = sums
        one_key, one_value, first_counter = map(materialize, inputs)
        weight = jnp.exp(_dot(query, one_key) - max_score)
        if rate:
            # A dropped weight is negated, so that one array gives the gradient both the weight and the mask.
            bits = hash_counters(words, flat_indices(weight.shape) + first_counter)
            weight = jnp.where(bits >= jnp.uint32(drop_threshold(rate)), weight, -weight)
        weight = materialize(weight)
        return (normalizer + abs(weight), y + jnp.maximum(weight, 0) * one_value[:, None]), weight

    first_counters = jnp.arange(len(key), dtype=jnp.uint32) * jnp.uint32(zeros.size)
    (normalizer, y), weights = lax.scan(add_key, (zeros, jnp.zeros_like(query)), (key, value, first_counters))
    y = y / (normalizer * (1 - rate))
    return [y], [weights, normalizer, y]


def _backward(rate: float, inputs: Arrays, saved: Arrays, d_outputs: Arrays) -> Arrays:
    query, key, value, _ = inputs
    weights, normalizer, y = saved
    (d_y,) = d_outputs
    softmax_term = _dot(d_y, y) / normalizer  # the part of the softmax's gradient that all keys have
    d_y = d_y / (normalizer * (1 - rate))

    def add_key(d_query: Array, inputs: tuple[Array, ...]) -> tuple[Array, Any]:
        one_key, one_value, weight = map(materialize, inputs)
        after_dropout = materialize(jnp.maximum(weight, 0))
        d_score = materialize(after_dropout * _dot(d_y, one_value) - abs(weight) * softmax_term)
        d_query = d_query + d_score * one_key[:, None]
        d_key = materialize(d_score * query).sum(1)
        d_value = materialize(after_dropout * d_y).sum(1)
        return d_query, (d_key, d_value)

    d_query, per_key_gradients = lax.scan(add_key, jnp.zeros_like(query), (key, value, weights))
    d_key, d_value = per_key_gradients
    return d_query, d_key, d_value
