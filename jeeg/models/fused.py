"""Sequences of layers that are computed together, to save passes over a network's largest arrays.

Each is named after its steps, in order. Apart from rounding,

    ConvNormEluMean(conv, norm, pool)(x, train=train)

is `ops.mean_pool(ops.elu(norm(conv(x), train=train)), pool)`. These are plain dataclasses and not Flax
modules, so the layers' parameters have the same names as if the steps were written out.
"""

import dataclasses
import math
from typing import Protocol

from jax import Array

from jeeg import ops
from jeeg.models.layers import BatchNorm, Conv
from jeeg.ops.windows import pad_axis


class Convolution(Protocol):
    """A layer that can start a fused sequence."""

    def tiled(self, x: Array, block: int = 1, *, train: bool) -> ops.Tiles:
        """Return the (trial, time, feature) output in the memory layout in which it was computed.

        `block` must divide the size and the stride of the pooling that follows.
        """


@dataclasses.dataclass(frozen=True)
class SeparableConv:
    """A depthwise convolution and then a pointwise one, whose kernel is a (feature, feature) matrix."""

    depthwise: Conv
    pointwise: Array

    def tiled(self, x: Array, block: int = 1, *, train: bool) -> ops.Tiles:
        return self.depthwise.tiled(x, block) @ self.pointwise


@dataclasses.dataclass(frozen=True)
class _ConvNormPool:
    """The layers of a fused sequence. Calling a subclass returns (trial, pooled time, feature).

    Attributes:
        pool: The pooling's size and stride, or one number for both.
    """

    conv: Convolution
    norm: BatchNorm
    pool: int | tuple[int, int]

    @property
    def size_and_stride(self) -> tuple[int, int]:
        return (self.pool, self.pool) if isinstance(self.pool, int) else self.pool

    def _convolve(self, x: Array, *, train: bool) -> ops.Tiles:
        return self.conv.tiled(x, block=math.gcd(*self.size_and_stride), train=train)


class ConvNormEluMean(_ConvNormPool):
    """Convolution, batch norm, ELU, mean pooling."""

    def __call__(self, x: Array, *, train: bool) -> Array:
        y = self._convolve(x, train=train)
        y = self.norm(y, train=train)
        y = y.map(ops.elu)
        return y.mean_pool(*self.size_and_stride)


class ConvEluNormMean(_ConvNormPool):
    """Convolution, ELU, batch norm, mean pooling."""

    def __call__(self, x: Array, *, train: bool) -> Array:
        y = self._convolve(x, train=train)
        y = y.map(ops.elu)
        y = self.norm(y, train=train)
        return y.mean_pool(*self.size_and_stride)


class ConvNormSquareMean(_ConvNormPool):
    """Convolution, batch norm, square, mean pooling: the power of each filter's output."""

    def __call__(self, x: Array, *, train: bool) -> Array:
        y = self._convolve(x, train=train).cache_block_sums()
        y = self.norm(y, train=train)
        return y.mean_square(*self.size_and_stride)


class ConvNormEluMax(_ConvNormPool):
    """Convolution, batch norm, ELU, max pooling without overlap."""

    def __call__(self, x: Array, *, train: bool) -> Array:
        size, _ = self.size_and_stride
        y = self._convolve(x, train=train)
        y = self.norm(y, train=train)
        # ELU is increasing, so applying it after the maximum gives the same result from fewer values.
        return ops.elu(y.max_pool(size))


def norm_and_activate(norm: BatchNorm, activation: ops.Activation, x: Array, *, train: bool) -> Array:
    """Apply a batch norm and then an activation to a (trial, time, feature) array."""
    y = _apply_norm(norm, ops.as_tiles(x), train=train)
    return y.map(ops.ACTIVATIONS[activation]).to_array()


def norm_swish_variance(norm: BatchNorm, x: Array, bias: Array, n_windows: int, *, train: bool) -> Array:
    """Return the unbiased variance of `swish(norm(x + bias))` in consecutive windows of equal length.

    It maps (trial, time, feature) to (trial, window, feature). Time is padded with zeros to fill the windows.
    """
    size = math.ceil(x.shape[1] / n_windows)
    y = _apply_norm(norm, ops.as_tiles(x) + bias, train=train)
    mean, mean_square = y.window_moments(ops.ACTIVATIONS["swish"], size)
    variance = (mean_square - mean**2) * size / (size - 1)
    return pad_axis(variance, 0, n_windows - variance.shape[1])


def _apply_norm(norm: BatchNorm, x: ops.Tiles, *, train: bool) -> ops.Tiles:
    """Apply a norm without its `__call__`, so that `capture_intermediates` records no `Tiles`."""
    n_trials, n_steps, n_features = x.shape
    statistics = None
    if train:
        mean, var = x.moments()
        statistics = (mean, var, n_trials * n_steps)
    scale, shift = norm.affine(n_features, statistics)
    return x * scale + shift
