"""Pooling along time, without `reduce_window`, whose gradient is slow on a CPU."""

import functools
import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jeeg.ops import backend
from jeeg.ops.backend import keep
from jeeg.ops.windows import count_windows, pad_axis


def mean_pool(x: Array, size: int, stride: int | None = None) -> Array:
    """Average windows along axis 1. The stride defaults to the size, and a last partial window is dropped.

    >>> mean_pool(jnp.arange(6.0).reshape(1, 6, 1), 4, 2).ravel().tolist()
    [1.5, 3.5]
    """
    stride = size if stride is None else stride
    count = count_windows(x.shape[1], size, stride)
    if backend.is_native():
        return (
            lax.reduce_window(x, 0.0, lax.add, _along_time(x, size), _along_time(x, stride), "VALID") / size
        )
    # Overlapping windows share blocks, and each block is summed once.
    block = math.gcd(size, stride)
    used = (count - 1) * stride + size
    sums = x[:, :used].reshape(x.shape[0], used // block, block, *x.shape[2:]).sum(2)
    # Without the barrier, XLA repeats the gradient's shifted sums for each sample of a block.
    shifted = _shifts(keep(sums), size // block, stride // block, count)
    return keep(functools.reduce(jnp.add, shifted) / size)


def max_pool(x: Array, size: int, stride: int | None = None, padding: tuple[int, int] = (0, 0)) -> Array:
    """Take the largest value of each window along axis 1. Padding never wins.

    >>> max_pool(jnp.array([[1.0, 5.0, 2.0, -3.0]]), 3, padding=(0, 2)).tolist()
    [[5.0, -3.0]]
    """
    stride = size if stride is None else stride
    x = pad_axis(x, *padding, value=-math.inf)
    count = count_windows(x.shape[1], size, stride)
    if backend.is_native():
        return lax.reduce_window(x, -math.inf, lax.max, _along_time(x, size), _along_time(x, stride), "VALID")
    if size == stride:
        return first_maximum(x[:, : count * size].reshape(x.shape[0], count, size, *x.shape[2:]), 2)
    return functools.reduce(lambda a, b: jnp.where(b > a, b, a), _shifts(x, size, stride, count))


@functools.partial(jax.custom_vjp, nondiff_argnums=(1,))
def first_maximum(x: Array, axis: int) -> Array:
    """The maximum along a short axis. As in XLA and PyTorch, the first of equal values gets the gradient."""
    return functools.reduce(jnp.maximum, jnp.unstack(x, axis=axis))


def _first_maximum_forward(x: Array, axis: int) -> tuple[Array, tuple[Array, Array]]:
    largest, *others = jnp.unstack(x, axis=axis)
    winner = jnp.zeros(largest.shape, jnp.float32)
    for place, value in enumerate(others, 1):
        largest, winner = jnp.maximum(largest, value), jnp.where(value > largest, place, winner)
    places = jnp.arange(x.shape[axis], dtype=jnp.float32).reshape(-1, *[1] * (x.ndim - axis - 1))
    return largest, (keep(winner), places)


def _first_maximum_backward(axis: int, kept: tuple[Array, Array], gradient: Array) -> tuple[Array]:
    winner, gradient = (jnp.expand_dims(a, axis) for a in (kept[0], keep(gradient)))
    return (jnp.where(winner == kept[1], gradient, 0),)


first_maximum.defvjp(_first_maximum_forward, _first_maximum_backward)


def _shifts(x: Array, size: int, stride: int, count: int) -> list[Array]:
    return [lax.slice_in_dim(x, i, i + (count - 1) * stride + 1, stride, axis=1) for i in range(size)]


def _along_time(x: Array, value: int) -> tuple[int, ...]:
    return (1, value) + (1,) * (x.ndim - 2)
