"""Layers on (trial, time, feature) arrays, with PyTorch's defaults and the fast operations of `jeeg.ops`."""

import functools
import math
from typing import Any, TypeVar

import flax.linen as nn
import jax.numpy as jnp
from jax import Array, lax

from jeeg import ops
from jeeg.errors import ConfigError
from jeeg.ops import backend

ArrayOrTiles = TypeVar("ArrayOrTiles", Array, ops.Tiles)
# Each feature's mean and biased variance over a batch, and how many values each was computed from.
BatchStatistics = tuple[Array, Array, int]

# Uniform within +-1 / sqrt(inputs), as PyTorch initialises convolutions and dense layers.
fan_in_uniform = nn.initializers.variance_scaling(1 / 3, "fan_in", "uniform")


def _dot_general(x: Array, kernel: Array, *axes: Any, **options: Any) -> Array:
    """Compute `lax.dot_general` with operands of the precision that the backend chooses."""
    left, right = backend.round_operands(x, kernel)
    return lax.dot_general(left, right, *axes, **options).astype(x.dtype)


Dense = functools.partial(nn.Dense, kernel_init=fan_in_uniform, dot_general=_dot_general)
LayerNorm = functools.partial(nn.LayerNorm, epsilon=1e-5)


def half_padding(taps: int) -> tuple[int, int]:
    """Return `taps // 2` zeros for each end. Unlike "same", this makes an even kernel's output one longer."""
    return taps // 2, taps // 2


class Conv(nn.Module):
    """Convolution along time, like PyTorch's `Conv1d` but with the features last.

    Attributes:
        features: The number of output features.
        taps: The length of the kernel.
        stride: The time steps from one output to the next.
        dilation: The time steps from one tap to the next.
        groups: Inputs and outputs are split into this many groups, and only matching groups are connected.
        padding: "valid", "same", "causal", or the numbers of zeros to add before and after.
        use_bias: Whether to add a bias to each output feature.
    """

    features: int
    taps: int
    stride: int = 1
    dilation: int = 1
    groups: int = 1
    padding: ops.Padding = "valid"
    use_bias: bool = True

    def __call__(self, x: Array) -> Array:
        """Map (trial, time, input feature) to (trial, output time, output feature)."""
        return self.tiled(x).to_array()

    @nn.compact
    def tiled(self, x: Array, block: int = 1, *, train: bool = False) -> ops.Tiles:
        """Return the output as `ops.Tiles`; see `fused.Convolution`."""
        n_inputs = x.shape[-1]
        if n_inputs % self.groups or self.features % self.groups:
            raise ConfigError(
                f"{self.groups} groups do not divide {n_inputs} inputs and {self.features} outputs."
            )
        kernel = self.param("kernel", fan_in_uniform, (self.taps, n_inputs // self.groups, self.features))
        if self.stride == 1 and self.dilation == 1:
            y = ops.tiled_conv1d(x, kernel, groups=self.groups, padding=self.padding, block=block)
        else:
            convolved = ops.conv1d(
                x,
                kernel,
                stride=self.stride,
                dilation=self.dilation,
                groups=self.groups,
                padding=self.padding,
            )
            y = ops.as_tiles(convolved, block)
        if self.use_bias:
            y = y + self.param("bias", nn.initializers.zeros, (self.features,))
        return y


class Dropout(nn.Module):
    """Dropout, which does nothing unless it is called with `train=True`.

    Attributes:
        rate: The probability of setting a value to zero. The other values are divided by 1 - rate.
        shared_axes: Axes along which the mask is the same. `(1,)` drops a feature at all time steps at once.
    """

    rate: float
    shared_axes: tuple[int, ...] = ()

    @nn.compact
    def __call__(self, x: Array, *, train: bool) -> Array:
        if not train or self.rate == 0:
            return x
        return ops.dropout(self.make_rng("dropout"), x, self.rate, self.shared_axes)


class BatchNorm(nn.Module):
    """Batch normalisation of the last axis: y = scale * (x - mean) / sqrt(var + epsilon) + bias.

    With `train=True` it uses the batch's mean and variance, and updates the running ones in the collection
    `batch_stats`. Otherwise it uses the running ones.

    Attributes:
        momentum: The weight of a new batch in the running statistics, as in PyTorch. (Flax's `momentum` is
            one minus this.)
        epsilon: Added to the variance.
    """

    momentum: float = 0.1
    epsilon: float = 1e-5

    def __call__(self, x: ArrayOrTiles, *, train: bool) -> ArrayOrTiles:
        statistics = None
        if train:
            mean, var = x.moments() if isinstance(x, ops.Tiles) else ops.moments(jnp.asarray(x))
            statistics = (mean, var, math.prod(x.shape[:-1]))
        scale, shift = self.affine(x.shape[-1], statistics)
        return x * scale + shift

    @nn.compact
    def affine(self, features: int, statistics: BatchStatistics | None) -> tuple[Array, Array]:
        """Return the norm as `x * scale + shift`, for a caller that can apply it more cheaply elsewhere.

        Args:
            features: The size of the last axis.
            statistics: Those of the batch while training, and None otherwise.

        Returns:
            The (feature,) scale and the (feature,) shift.
        """
        scale = self.param("scale", nn.initializers.ones, (features,))
        bias = self.param("bias", nn.initializers.zeros, (features,))
        running_mean = self.variable("batch_stats", "mean", jnp.zeros, features)
        running_var = self.variable("batch_stats", "var", jnp.ones, features)
        if statistics is None:
            mean, var = running_mean.value, running_var.value
        else:
            mean, var, count = statistics
            if not self.is_initializing():
                running_mean.value += self.momentum * (mean - running_mean.value)
                unbiased_var = var * (count / max(count - 1, 1))
                running_var.value += self.momentum * (unbiased_var - running_var.value)
        scale = scale * lax.rsqrt(var + self.epsilon)
        return scale, bias - mean * scale


def max_norm_rows(kernel: Array, limit: float = 0.25) -> Array:
    """Limit the length of each row of a last layer's (feature, class) kernel, as braindecode does."""
    # A row of norm r is scaled by about min(1, limit / r). The lower limit keeps the gradient finite at 0.
    squared_norm = jnp.square(kernel).sum(1, keepdims=True)
    norm = jnp.sqrt(jnp.maximum(squared_norm, (limit / 2) ** 2))
    return kernel * jnp.minimum(norm, limit) / (norm + 1e-5)
