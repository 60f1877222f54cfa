"""First layers, which filter (trial, channel, sample) signals in time and space.

A linear stem sows its equivalent (tap, channel, filter) kernel as `spatiotemporal_kernel`, for plots.
In the `einsum` strings, k is a tap, c a channel, f a temporal filter, g a group, m a temporal filter within
its group, and o an output.
"""

from typing import Literal

import chex
import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jax import Array

from jeeg import ops
from jeeg.errors import ConfigError
from jeeg.models.layers import BatchNorm, fan_in_uniform, half_padding
from jeeg.ops.cpu.filter_mix import filter_elu_mix
from jeeg.ops.lagged import filtered_moments

Stem = Literal["split", "collapsed"]


class SpatioTemporalConv(nn.Module):
    """The stem of the Shallow and Deep ConvNets and of the Conformer.

    Attributes:
        filters: The number of temporal filters, and of outputs.
        taps: The length of the temporal filters. The signals are not padded.
        form: "split" is a temporal and then a spatial convolution. Both are linear, so they are computed as
            one convolution with the product of their kernels. "collapsed" learns that one kernel directly.
        spatial_bias: Whether the spatial convolution of "split" has a bias, besides the temporal one.
    """

    filters: int
    taps: int
    form: Stem = "split"
    spatial_bias: bool = False

    def __call__(self, x: Array) -> Array:
        """Map (trial, channel, sample) to (trial, time, filter)."""
        return self.tiled(x).to_array()

    @nn.compact
    def tiled(self, x: Array, block: int = 1, *, train: bool = False) -> ops.Tiles:
        """Return the output as `ops.Tiles`; see `fused.Convolution`."""
        chex.assert_rank(x, 3)
        n_channels = x.shape[1]
        bias = self.param("bias", nn.initializers.zeros, (self.filters,))
        if self.form == "collapsed":
            kernel = self.param("kernel", fan_in_uniform, (self.taps, n_channels, self.filters))
        else:
            temporal = self.param("temporal", fan_in_uniform, (self.taps, self.filters))
            spatial = self.param("spatial", fan_in_uniform, (self.filters, n_channels, self.filters))
            kernel = jnp.einsum("kf,fco->kco", temporal, spatial)
            bias = bias @ spatial.sum(1)  # the temporal bias, after the spatial filters
            if self.spatial_bias:
                bias += self.param("spatial_bias", nn.initializers.zeros, (self.filters,))
        self.sow("intermediates", "spatiotemporal_kernel", kernel)
        return ops.tiled_conv1d(x.swapaxes(1, 2), kernel, block=block) + bias


class FilterBank(nn.Module):
    """EEGNet's stem: temporal filters, batch norm, and grouped spatial filters (Lawhern et al., 2018).

    All three steps are affine, so they are folded into one convolution, and the large (trial, channel, time,
    filter) array between them is never computed. The statistics that the batch norm would take from that
    array follow exactly from the input's lagged moments (`ops.lagged`).

    Attributes:
        filters: The number of temporal filters.
        taps: Their length.
        features: The number of spatial filters, and so of outputs.
        groups: The temporal and the spatial filters are split into this many groups, and a spatial filter
            sees only the temporal filters of its group. By default each temporal filter is a group.
        padding: That of the temporal convolution.
        use_bias: Whether the two convolutions have a bias.
        max_norm: The upper limit of a spatial filter's Euclidean norm.
        momentum: That of the batch norm.
        epsilon: That of the batch norm.
    """

    filters: int
    taps: int
    features: int
    groups: int | None = None
    padding: ops.Padding = "same"
    use_bias: bool = False
    max_norm: float | None = None
    momentum: float = 0.1
    epsilon: float = 1e-5

    def __call__(self, x: Array, *, train: bool) -> Array:
        """Map (trial, channel, sample) to (trial, time, feature)."""
        return self.tiled(x, train=train).to_array()

    @nn.compact
    def tiled(self, x: Array, block: int = 1, *, train: bool) -> ops.Tiles:
        """Return the output as `ops.Tiles`; see `fused.Convolution`."""
        chex.assert_rank(x, 3)
        n_channels = x.shape[1]
        groups = self.groups or self.filters
        _check_groups(groups, self.filters, self.features)
        group_size = self.filters // groups
        padding = ops.resolve_padding(self.padding, self.taps)

        temporal = self.param("temporal", fan_in_uniform, (self.taps, self.filters))
        spatial = self.param("spatial", fan_in_uniform, (group_size * n_channels, self.features))
        if self.max_norm is not None:
            spatial = ops.max_norm(spatial, self.max_norm)
        temporal_bias = self._bias("bias", self.filters)
        spatial_bias = self._bias("spatial_bias", self.features)

        statistics = None
        if train:
            mean, variance, count = filtered_moments(x, temporal, padding)
            statistics = (mean + temporal_bias, variance, count)
        scale, shift = BatchNorm(self.momentum, self.epsilon).affine(self.filters, statistics)

        # Fold the norm into the temporal filters, and those into the spatial ones.
        temporal = (temporal * scale).reshape(self.taps, groups, group_size)
        spatial = spatial.reshape(group_size, n_channels, groups, -1)
        temporal_bias = (temporal_bias * scale + shift).reshape(groups, group_size)
        bias = jnp.einsum("gm,mcgo->go", temporal_bias, spatial).ravel() + spatial_bias
        kernel = jnp.einsum("kgm,mcgo->kcgo", temporal, spatial).reshape(self.taps, n_channels, -1)
        self.sow("intermediates", "spatiotemporal_kernel", kernel)

        x = x.swapaxes(1, 2)
        if group_size > 1:
            return ops.tiled_conv1d(x, kernel, padding=padding, block=block) + bias
        # Each output has one temporal filter, so it is cheaper to mix the channels first and filter after.
        depthwise = jnp.repeat(temporal, self.features // groups, axis=1).swapaxes(1, 2)
        mixing = spatial.reshape(n_channels, -1)
        y = ops.tiled_conv1d(x, depthwise, groups=self.features, padding=padding, block=block, mixing=mixing)
        return y + bias

    def _bias(self, name: str, size: int) -> Array:
        return self.param(name, nn.initializers.zeros, (size,)) if self.use_bias else jnp.zeros(size)


class EluFilterBank(nn.Module):
    """`FilterBank` with an ELU: temporal filters, batch norm, ELU, and grouped spatial filters.

    The ELU makes it nonlinear, so only the batch norm is folded into the temporal filters.

    Attributes:
        filters: The number of temporal filters.
        taps: Their length.
        features: The number of spatial filters, and so of outputs.
        groups: As in `FilterBank`.
    """

    filters: int
    taps: int
    features: int
    groups: int

    @nn.compact
    def __call__(self, x: Array, *, train: bool) -> Array:
        """Map (trial, channel, sample) to (trial, time, feature)."""
        _check_groups(self.groups, self.filters, self.features)
        n_channels = x.shape[1]
        group_size = self.filters // self.groups
        padding = half_padding(self.taps)
        temporal = self.param("temporal", fan_in_uniform, (self.taps, self.filters))
        spatial = self.param("spatial", fan_in_uniform, (group_size, n_channels, self.features))

        statistics = filtered_moments(x, temporal, padding) if train else None
        scale, shift = BatchNorm(name="temporal_norm").affine(self.filters, statistics)

        # Expand the grouped spatial filters to (filter, channel, feature), with zeros between groups.
        group_of_filter = np.arange(self.filters) // group_size
        group_of_feature = np.arange(self.features) // (self.features // self.groups)
        same_group = group_of_filter[:, None, None] == group_of_feature
        spatial = jnp.tile(spatial, (self.groups, 1, 1)) * same_group
        return filter_elu_mix(x, temporal * scale, shift, spatial, padding)


def _check_groups(groups: int, n_temporal: int, n_spatial: int) -> None:
    if n_temporal % groups or n_spatial % groups:
        raise ConfigError(f"{groups} groups do not divide {n_temporal} and {n_spatial} filters.")
