"""Attention for heads of very few features, as elementwise arithmetic on one key at a time.

With four features a head, the usual form is thousands of tiny matrix products, which a CPU does badly. Here
(head, trial) is the contiguous axis, and each turn of a loop works on arrays that fit in the cache.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jeeg.ops.backend import keep
from jeeg.ops.random import hashed, positions


def narrow_attention(query: Array, key: Array, value: Array, rate: float, words: Array) -> Array:
    """Attend over (trial, token, head, feature) arrays. `words` is the data of the key for dropout."""
    trials, tokens, heads, features = query.shape

    def lanes(x: Array, order: tuple[int, int]) -> Array:
        x = keep(x).transpose(*order, 0, 2)
        return keep(x.reshape(*x.shape[:2], trials * heads))

    y = _attend(lanes(query, (3, 1)), lanes(key, (1, 3)), lanes(value, (1, 3)), words, rate)
    return keep(keep(y).reshape(features, tokens, trials, heads).transpose(2, 1, 3, 0))


def _dot(a: Array, b: Array) -> Array:
    """Sum over the first axis, written out so that it fuses with what follows."""
    return functools.reduce(jnp.add, [a[i] * b[i] for i in range(len(a))])


@functools.partial(jax.custom_vjp, nondiff_argnums=(4,))
def _attend(query: Array, key: Array, value: Array, words: Array, rate: float) -> Array:
    """`query` and the result are (feature, token, lane); `key` and `value` are (token, feature, lane)."""
    return _forward(query, key, value, words, rate)[0]


def _forward(
    query: Array, key: Array, value: Array, words: Array, rate: float
) -> tuple[Array, tuple[Array, ...]]:
    zeros = jnp.zeros_like(query[0])
    top, _ = lax.scan(lambda top, k: (jnp.maximum(top, _dot(query, keep(k))), None), zeros - jnp.inf, key)

    def add_key(sums: Any, one: tuple[Array, ...]) -> tuple[Any, Array]:
        k, v, first = map(keep, one)
        weight = jnp.exp(_dot(query, k) - top)
        if rate:  # a dropped weight is kept as its negative, so that one array serves the gradient
            bits = hashed(words, positions(weight.shape) + first)
            weight = jnp.where(bits >= jnp.uint32(int(rate * 2**32)), weight, -weight)
        weight = keep(weight)
        return (sums[0] + abs(weight), sums[1] + jnp.maximum(weight, 0) * v[:, None]), weight

    firsts = jnp.arange(len(key), dtype=jnp.uint32) * jnp.uint32(zeros.size)
    (total, y), weights = lax.scan(add_key, (zeros, jnp.zeros_like(query)), (key, value, firsts))
    y = y / (total * (1 - rate))
    return y, (query, key, value, weights, total, y)


def _backward(rate: float, kept: tuple[Array, ...], gradient: Array) -> tuple[Array, Array, Array, None]:
    query, key, value, weights, total, y = kept
    shared, gradient = _dot(gradient, y) / total, gradient / (total * (1 - rate))

    def add_key(d_query: Array, one: tuple[Array, ...]) -> tuple[Array, Any]:
        k, v, weight = map(keep, one)
        used = keep(jnp.maximum(weight, 0))
        d_score = keep(used * _dot(gradient, v) - abs(weight) * shared)
        return d_query + d_score * k[:, None], (keep(d_score * query).sum(1), keep(used * gradient).sum(1))

    d_query, others = lax.scan(add_key, jnp.zeros_like(query), (key, value, weights))
    return d_query, others[0], others[1], None


_attend.defvjp(_forward, _backward)
