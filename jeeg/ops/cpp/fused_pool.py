"""The wrapper of pooling.cc: `Tiles` whose normalisation, activation and pooling are one pass."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jeeg.ops import pointwise, pool
from jeeg.ops.cpp import call_kernel, pack_settings
from jeeg.ops.cpu.tiles import Tiles
from jeeg.ops.windows import count_windows

# In the order of the enums `Activation` and `Reduction` of pooling.cc.
_ACTIVATIONS = (None, pointwise.elu, jax.nn.relu, jax.nn.swish)
_SUM, _SUM_AND_SQUARE, _MAXIMUM = range(3)


@dataclasses.dataclass(frozen=True)
class FusedTiles(Tiles):
    """A lazy array that equals `activation(values * inner_scale + inner_shift) * scale + shift`.

    `values` is always (trial, time, feature). `Tiles` documents the methods.

    Attributes:
        activation: One of the activations that the kernel has, or None.
        inner_scale: A number or (feature,).
        inner_shift: A number or (feature,).
        cached_sums: Empty, or the (trial, block, feature) sums and sums of squares, without `scale` and
            `shift`. Copies made by `*` and `+` share the list, so a pooling reuses the sums of the batch norm
            before it.
    """

    activation: Callable[[Array], Array] | None = None
    inner_scale: Any = 1.0
    inner_shift: Any = 0.0
    cached_sums: list[Array] = dataclasses.field(default_factory=list)

    def __matmul__(self, matrix: Array) -> "FusedTiles":
        return FusedTiles(self.to_array() @ matrix, self.length, block=self.block)

    def map(self, function: Callable[[Array], Array]) -> "FusedTiles":
        if self.activation is not None or function not in _ACTIVATIONS:
            return FusedTiles(function(self.to_array()), self.length, block=self.block)
        return FusedTiles(
            self.values,
            self.length,
            block=self.block,
            activation=function,
            inner_scale=self.scale,
            inner_shift=self.shift,
        )

    def cache_block_sums(self) -> "FusedTiles":
        self._block_sums()
        return self

    def to_array(self) -> Array:
        if self.activation is None:
            return self.values * self.scale + self.shift
        (activated,) = self._reduce_blocks(_SUM, block=1)
        return activated * self.scale + self.shift

    def moments(self) -> tuple[Array, Array]:
        if self.activation is None and not self.cached_sums:
            total, total_square = _feature_sums(self.values)
        else:
            block_sums, block_squares = self._block_sums()
            total, _ = _feature_sums(block_sums)
            total_square, _ = _feature_sums(block_squares)
        count = len(self.values) * self.length
        mean = total / count
        mean_square = total_square / count
        return mean * self.scale + self.shift, jnp.maximum(mean_square - mean * mean, 0) * self.scale**2

    def mean_pool(self, size: int, stride: int | None = None) -> Array:
        stride = stride or size
        if self.cached_sums:
            block = self.block
            sums, _ = self.cached_sums
        else:
            block = math.gcd(size, stride)
            (sums,) = self._reduce_blocks(_SUM, block)
        return self._window_means(sums, block, size, stride) * self.scale + self.shift

    def mean_square(self, size: int, stride: int) -> Array:
        mean, mean_square = (
            self._window_means(sums, self.block, size, stride) for sums in self._block_sums()
        )
        return self._scaled_mean_square(mean, mean_square)

    def window_moments(self, function: Callable[[Array], Array], size: int) -> tuple[Array, Array]:
        sums, squares = self.map(function)._reduce_blocks(_SUM_AND_SQUARE, size)
        return sums / size, squares / size

    def max_pool(self, size: int) -> Array:
        if self.activation is not None:  # pooling.cc cannot combine an activation with a maximum
            return FusedTiles(self.to_array(), self.length).max_pool(size)
        # The scale goes before the maximum, since it may be negative.
        scaled = FusedTiles(self.values, self.length, inner_scale=self.scale, inner_shift=self.shift)
        (maxima,) = scaled._reduce_blocks(_MAXIMUM, size)
        return maxima[:, : count_windows(self.length, size, size)]

    def _block_sums(self) -> tuple[Array, Array]:
        if not self.cached_sums:
            self.cached_sums.extend(self._reduce_blocks(_SUM_AND_SQUARE, self.block))
        sums, squares = self.cached_sums
        return sums, squares

    def _reduce_blocks(self, reduction: int, block: int) -> list[Array]:
        """Run the kernel on the activated values, before `scale` and `shift`."""
        ones = jnp.ones(self.values.shape[2], jnp.float32)  # broadcasts a number to (feature,)
        settings = _Settings(_ACTIVATIONS.index(self.activation), reduction, block)
        return _pool(self.values, ones * self.inner_scale, ones * self.inner_shift, settings)

    def _window_means(self, sums: Array, block: int, size: int, stride: int) -> Array:
        """Turn (trial, block, feature) sums into the means of a pooling's windows."""
        sums = sums[:, : self._count_pooled_blocks(block, size, stride)]
        if size == block and stride == block:
            return sums / block
        return pool.mean_pool(sums, size // block, stride // block) / block


class _Settings(NamedTuple):
    activation: int
    reduction: int
    block: int


@functools.partial(jax.custom_vjp, nondiff_argnums=(3,))
def _pool(x: Array, scale: Array, shift: Array, settings: _Settings) -> list[Array]:
    """Reduce each block of activation(x * scale + shift) along time. The last block may be incomplete."""
    trials, length, features = x.shape
    shape = (trials, math.ceil(length / settings.block), features)
    shapes = [shape, shape] if settings.reduction == _SUM_AND_SQUARE else [shape]
    return call_kernel("pool", shapes, x, scale, shift, pack_settings(*settings))


def _pool_forward(
    x: Array, scale: Array, shift: Array, settings: _Settings
) -> tuple[list[Array], tuple[Array, ...]]:
    return _pool(x, scale, shift, settings), (x, scale, shift)


def _pool_backward(
    settings: _Settings, inputs: tuple[Array, ...], d_outputs: list[Array]
) -> tuple[Array, ...]:
    shapes = [array.shape for array in inputs]
    return tuple(call_kernel("pool_gradient", shapes, *inputs, pack_settings(*settings), *d_outputs))


_pool.defvjp(_pool_forward, _pool_backward)


@jax.custom_vjp
def _feature_sums(x: Array) -> tuple[Array, Array]:
    """Return the (feature,) sums and sums of squares of a (trial, time, feature) array."""
    ones = jnp.ones(x.shape[2], jnp.float32)
    settings = _Settings(_ACTIVATIONS.index(None), _SUM_AND_SQUARE, block=x.shape[1])
    sums, squares = _pool(x, ones, 0 * ones, settings)
    return sums.sum((0, 1)), squares.sum((0, 1))


def _feature_sums_forward(x: Array) -> tuple[tuple[Array, Array], Array]:
    return _feature_sums(x), x


def _feature_sums_backward(x: Array, gradients: tuple[Array, Array]) -> tuple[Array]:
    # Not in C++, so that XLA can fuse it with the other gradients that are added to it.
    d_sums, d_squares = gradients
    return (d_sums + 2 * d_squares * x,)


_feature_sums.defvjp(_feature_sums_forward, _feature_sums_backward)
