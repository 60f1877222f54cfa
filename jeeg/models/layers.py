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

Signals = TypeVar("Signals", Array, ops.Tiles)

# Uniform within 1 / sqrt(inputs), as PyTorch initialises convolutions and dense layers.
fan_in_uniform = nn.initializers.variance_scaling(1 / 3, "fan_in", "uniform")


def _product(x: Array, kernel: Array, *axes: Any, **options: Any) -> Array:
    left, right = backend.factors(x, kernel)
    return lax.dot_general(left, right, *axes, **options).astype(x.dtype)


Dense = functools.partial(nn.Dense, kernel_init=fan_in_uniform, dot_general=_product)
LayerNorm = functools.partial(nn.LayerNorm, epsilon=1e-5)


class Conv(nn.Module):
    """Convolution along time."""

    features: int
    taps: int
    stride: int = 1
    dilation: int = 1
    groups: int = 1
    padding: ops.Padding = "valid"
    use_bias: bool = True

    def __call__(self, x: Array) -> Array:
        return self.tiled(x).plain()

    @nn.compact
    def tiled(self, x: Array, block: int = 1, *, train: bool = False) -> ops.Tiles:
        """Return the output ready for a pooling whose size and stride `block` divides."""
        inputs = x.shape[-1]
        if inputs % self.groups or self.features % self.groups:
            raise ConfigError(
                f"{self.groups} groups do not divide {inputs} inputs and {self.features} outputs."
            )
        kernel = self.param("kernel", fan_in_uniform, (self.taps, inputs // self.groups, self.features))
        if self.stride == self.dilation == 1:
            y = ops.tiled_conv1d(x, kernel, groups=self.groups, padding=self.padding, block=block)
        else:
            plain = ops.conv1d(
                x,
                kernel,
                stride=self.stride,
                dilation=self.dilation,
                groups=self.groups,
                padding=self.padding,
            )
            y = ops.as_tiles(plain, block)
        return y + self.param("bias", nn.initializers.zeros, (self.features,)) if self.use_bias else y


class Dropout(nn.Module):
    """Dropout; one draw serves all positions along `shared_axes`."""

    rate: float
    shared_axes: tuple[int, ...] = ()

    @nn.compact
    def __call__(self, x: Array, *, train: bool) -> Array:
        if not train or self.rate == 0:
            return x
        return ops.dropout(self.make_rng("dropout"), x, self.rate, self.shared_axes)


class BatchNorm(nn.Module):
    """Batch normalisation of the last axis. `momentum` is the new batch's share, as in PyTorch."""

    momentum: float = 0.1
    epsilon: float = 1e-5

    def __call__(self, x: Signals, *, train: bool) -> Signals:
        batch = None
        if train:
            mean, var = x.moments() if isinstance(x, ops.Tiles) else ops.moments(jnp.asarray(x))
            batch = mean, var, math.prod(x.shape[:-1])
        scale, shift = self.affine(x.shape[-1], batch)
        return x * scale + shift

    @nn.compact
    def affine(self, features: int, batch: tuple[Array, Array, int] | None) -> tuple[Array, Array]:
        """Return the norm as a scale and a shift, for callers that can apply it more cheaply elsewhere.

        `batch` holds the mean, the variance and the count of values while training, and is None otherwise.
        """
        scale = self.param("scale", nn.initializers.ones, (features,))
        bias = self.param("bias", nn.initializers.zeros, (features,))
        running_mean = self.variable("batch_stats", "mean", jnp.zeros, features)
        running_var = self.variable("batch_stats", "var", jnp.ones, features)
        mean, var = running_mean.value, running_var.value
        if batch is not None:
            mean, var, count = batch
            if not self.is_initializing():
                running_mean.value += self.momentum * (mean - running_mean.value)
                running_var.value += self.momentum * (var * (count / max(count - 1, 1)) - running_var.value)
        scale = scale * lax.rsqrt(var + self.epsilon)
        return scale, bias - mean * scale


def limit_rows(kernel: Array, limit: float = 0.25) -> Array:
    """braindecode's max-norm for a last layer, which bounds each input's weights over the classes."""
    norm = jnp.sqrt(jnp.maximum(jnp.square(kernel).sum(1, keepdims=True), (limit / 2) ** 2))
    return kernel * jnp.minimum(norm, limit) / (norm + 1e-5)
