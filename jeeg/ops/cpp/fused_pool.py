"""The wrapper of pooling.cc: `Tiles` whose normalisation, activation and pooling are one pass."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jeeg.errors import ConfigError
from jeeg.ops import pointwise, pool
from jeeg.ops.cpp import call_kernel, check_shapes, pack_settings
from jeeg.ops.cpp.fused_norm import ACTIVATIONS, scale_and_activate
from jeeg.ops.cpu.tiles import Tiles
from jeeg.ops.derivatives import Arrays, with_gradient
from jeeg.ops.windows import count_windows, pad_axis

# The activations that pooling.cc is compiled for, with sums of squares and without.
_SQUARED_ACTIVATIONS = (None, pointwise.elu, jax.nn.relu, jax.nn.swish)
_SUMMED_ACTIVATIONS = (*_SQUARED_ACTIVATIONS, jax.nn.elu)
# In the order of the enum `Reduction` of pooling.cc.
_SUM, _SUM_AND_SQUARE, _MAXIMUM = range(3)
_COMPILED_ACTIVATIONS = {_SUM: _SUMMED_ACTIVATIONS, _SUM_AND_SQUARE: _SQUARED_ACTIVATIONS, _MAXIMUM: (None,)}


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
        if self.activation is not None or function not in _SQUARED_ACTIVATIONS:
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

    def _reduce_blocks(self, reduction: int, block: int) -> Arrays:
        """Run the kernel on the activated values, before `scale` and `shift`."""
        ones = jnp.ones(self.values.shape[2], jnp.float32)  # broadcasts a number to (feature,)
        settings = _Settings(ACTIVATIONS.index(self.activation), reduction, block)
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


def _pool(x: Array, scale: Array, shift: Array, settings: _Settings) -> Arrays:
    """Reduce each block of activation(x * scale + shift) along time. The last block may be incomplete."""
    trials, length, features = x.shape
    check_shapes("a pooling", scale=(scale, (features,)), shift=(shift, (features,)))
    if settings.block < 1:
        raise ConfigError(f"A pooling's size must be at least 1, not {settings.block}.")
    if ACTIVATIONS[settings.activation] not in _COMPILED_ACTIVATIONS[settings.reduction]:
        raise ConfigError(
            f"The pooling kernel is not compiled for this activation and reduction: {settings}."
        )
    shape = (trials, math.ceil(length / settings.block), features)
    shapes = [shape, shape] if settings.reduction == _SUM_AND_SQUARE else [shape]

    def forward(*inputs: Array) -> tuple[Arrays, Arrays]:
        return call_kernel("pool", shapes, *inputs, pack_settings(*settings)), []

    def backward(inputs: Arrays, _: Arrays, d_outputs: Arrays) -> Arrays:
        input_shapes = [array.shape for array in inputs]
        return call_kernel("pool_gradient", input_shapes, *inputs, pack_settings(*settings), *d_outputs)

    return with_gradient(forward, backward, functools.partial(_plain_pool, settings))(x, scale, shift)


def block_sums(x: Array, scale: Array, shift: Array, activation: Any, block: int, *, squared: bool) -> Array:
    """Sum activation(x * scale + shift), or its square, over each `block` steps of (trial, time, feature)."""
    if activation not in (_SQUARED_ACTIVATIONS if squared else _SUMMED_ACTIVATIONS):
        x = scale_and_activate(x, scale, shift, activation)
        scale, shift, activation = jnp.ones_like(scale), jnp.zeros_like(shift), None
    settings = _Settings(ACTIVATIONS.index(activation), _SUM_AND_SQUARE if squared else _SUM, block)
    return _pool(x, scale, shift, settings)[-1]


def _plain_pool(settings: _Settings, x: Array, scale: Array, shift: Array) -> Arrays:
    activation = ACTIVATIONS[settings.activation]
    y = x * scale + shift if activation is None else activation(x * scale + shift)
    is_maximum = settings.reduction == _MAXIMUM
    y = pad_axis(y, 0, -y.shape[1] % settings.block, value=-math.inf if is_maximum else 0.0)
    blocks = y.reshape(len(y), -1, settings.block, y.shape[2])
    if is_maximum:
        return [pool.first_maximum(blocks, 2)]
    return [blocks.sum(2)] if settings.reduction == _SUM else [blocks.sum(2), (blocks**2).sum(2)]


def _feature_sums(x: Array) -> Arrays:
    """Return the (feature,) sums and sums of squares of a (trial, time, feature) array."""

    def forward(x: Array) -> tuple[Arrays, Arrays]:
        ones = jnp.ones(x.shape[2], jnp.float32)
        settings = _Settings(ACTIVATIONS.index(None), _SUM_AND_SQUARE, block=x.shape[1])
        return [sums.sum((0, 1)) for sums in _pool(x, ones, 0 * ones, settings)], []

    def backward(inputs: Arrays, _: Arrays, d_outputs: Arrays) -> Arrays:
        # Not in C++, so that XLA can fuse it with the other gradients that are added to it.
        d_sums, d_squares = d_outputs
        return [d_sums + 2 * d_squares * inputs[0]]

    return with_gradient(forward, backward, lambda x: [x.sum((0, 1)), (x**2).sum((0, 1))])(x)
