"""Pooling along time. The CPU implementations avoid `reduce_window`, whose gradient is slow there."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jeeg.ops import backend
from jeeg.ops.backend import materialize
from jeeg.ops.windows import count_windows, pad_axis


def mean_pool(x: Array, size: int, stride: int | None = None) -> Array:
    """Average windows along time.

    Args:
        x: (trial, time, ...).
        size: Samples in a window.
        stride: Samples from the start of one window to the next. The default is `size`.

    Returns:
        (trial, window, ...). An incomplete last window is dropped.

    >>> mean_pool(jnp.arange(6.0).reshape(1, 6, 1), 4, 2).ravel().tolist()
    [1.5, 3.5]
    """
    stride = size if stride is None else stride
    n_windows = count_windows(x.shape[1], size, stride)
    if backend.choose_pooling() == "xla":
        return _reduce_window(x, 0.0, lax.add, size, stride) / size

    # Overlapping windows are made of the same blocks, and each block is summed once.
    block = math.gcd(size, stride)
    used = (n_windows - 1) * stride + size
    block_sums = x[:, :used].reshape(x.shape[0], used // block, block, *x.shape[2:]).sum(2)
    # Without `materialize`, XLA repeats the gradient's shifted sums for each sample of a block.
    terms = _window_elements(materialize(block_sums), size // block, stride // block, n_windows)
    return materialize(functools.reduce(jnp.add, terms) / size)


def max_pool(x: Array, size: int, stride: int | None = None, padding: tuple[int, int] = (0, 0)) -> Array:
    """Take the maximum of windows along time.

    Args:
        x: (trial, time, ...).
        size: Samples in a window.
        stride: Samples from the start of one window to the next. The default is `size`.
        padding: How many samples of minus infinity are added (before, after).

    Returns:
        (trial, window, ...). An incomplete last window is dropped.

    >>> max_pool(jnp.array([[1.0, 5.0, 2.0, -3.0]]), 3, padding=(0, 2)).tolist()
    [[5.0, -3.0]]
    """
    stride = size if stride is None else stride
    x = pad_axis(x, *padding, value=-math.inf)
    n_windows = count_windows(x.shape[1], size, stride)
    if backend.choose_pooling() == "xla":
        return _reduce_window(x, -math.inf, lax.max, size, stride)

    if size == stride:
        windows = x[:, : n_windows * size].reshape(x.shape[0], n_windows, size, *x.shape[2:])
        return first_maximum(windows, 2)
    # Unlike `jnp.maximum`, this gives the whole gradient to the first of equal values.
    return functools.reduce(lambda a, b: jnp.where(b > a, b, a), _window_elements(x, size, stride, n_windows))


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def first_maximum(x: Array, axis: int) -> Array:
    """Return the maximum along a short axis. As in PyTorch, the first of equal values gets the gradient."""
    return functools.reduce(jnp.maximum, jnp.unstack(x, axis=axis))


@first_maximum.defjvp
def _first_maximum_jvp(axis: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,) = primals
    maximum, *others = jnp.unstack(lax.stop_gradient(x), axis=axis)
    argmax = jnp.zeros(maximum.shape, jnp.float32)
    for index, value in enumerate(others, start=1):
        new_maximum = jnp.maximum(maximum, value)
        argmax = jnp.where(value > maximum, index, argmax)
        maximum = new_maximum
    trailing_axes = (1,) * (x.ndim - axis - 1)
    indices = jnp.arange(x.shape[axis], dtype=jnp.float32).reshape(-1, *trailing_axes)
    is_first_maximum = jnp.expand_dims(materialize(argmax), axis) == indices
    return first_maximum(x, axis), materialize(jnp.where(is_first_maximum, tangents[0], 0).sum(axis))


def _window_elements(x: Array, size: int, stride: int, n_windows: int) -> list[Array]:
    """Return (trial, window, ...) arrays of each window's first element, its second, and so on."""
    extent = (n_windows - 1) * stride + 1
    return [lax.slice_in_dim(x, start, start + extent, stride, axis=1) for start in range(size)]


def _reduce_window(x: Array, initial: float, reducer: Callable[..., Array], size: int, stride: int) -> Array:
    trailing_axes = (1,) * (x.ndim - 2)
    return lax.reduce_window(
        x, initial, reducer, (1, size, *trailing_axes), (1, stride, *trailing_axes), "VALID"
    )
