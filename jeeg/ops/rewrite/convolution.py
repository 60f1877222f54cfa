"""The rules of convolutions and dense layers."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jeeg.ops import backend
from jeeg.ops.conv import conv1d, dense_kernel
from jeeg.ops.cpp.fused_conv import fused_conv
from jeeg.ops.cpp.indexed_conv import indexed_conv, scattered_conv
from jeeg.ops.derivatives import only_if
from jeeg.ops.lagged import lagged_moments
from jeeg.ops.rewrite import geometry
from jeeg.ops.rewrite.canonical_conv import MAX_AXES, canonical_conv
from jeeg.ops.rewrite.feature_map import FeatureMap, Source
from jeeg.ops.rewrite.geometry import Axis
from jeeg.ops.rewrite.graph import Node, force

_FLOAT_TYPES = (jnp.float32, jnp.bfloat16, jnp.float16)  # all are computed in float32
# From lagged moments, a filter's output power is wrong by about 1e-7 of (input power x squared filter norm).
# Above this share of that product, four digits are right.
_MIN_POWER_GAIN = 1e-3


@dataclasses.dataclass(eq=False)
class Convolution(Source):
    """A convolution that is not computed yet, so that the next one may be merged with it.

    Attributes:
        x: (trial, *position, input).
        kernel: (*tap, input / groups, output).
        axes: The windows along each position axis.
        groups: The number of feature groups.
    """

    x: Array
    kernel: Array
    axes: Sequence[Axis]
    groups: int

    def __post_init__(self) -> None:
        self.shape = (len(self.x), *(axis.length for axis in self.axes), self.kernel.shape[-1])

    @property
    def time(self) -> int:
        """The index in `axes` of the axis along which the kernel slides the most."""
        work = [(axis.taps if axis.length > 1 else 0, axis.length) for axis in self.axes]
        return work.index(max(work))

    @property
    def other_axes(self) -> list[Axis]:
        return [axis for index, axis in enumerate(self.axes) if index != self.time]

    @property
    def is_one_dimensional(self) -> bool:
        """Whether all axes but time can count as more trials or as more input features."""
        return all(axis.is_identity or axis.is_one_window for axis in self.other_axes)

    @property
    def is_filter_bank(self) -> bool:
        """Whether it filters a single input feature along one axis, as most EEG networks do first."""
        return self.x.shape[-1] == 1 and all(axis.is_identity for axis in self.other_axes)

    def compute(self) -> Array:
        if backend.has_kernels():
            return _along_time(self) if self.suits_sliding_kernels() else _indexed(self)
        if self.groups == 1 and not self.is_one_dimensional:
            return canonical_conv(self.x, self.kernel, self.axes)
        return _along_time(self)

    def compute_sums(self) -> tuple[Array, Array]:
        time = self.axes[self.time]
        is_plain = (
            time.stride == 1 and time.is_contiguous and min(time.padding) >= 0 and time.taps <= time.size
        )
        # The lagged moments take about taps ** 3 operations at the edges of the signals.
        if not (self.is_filter_bank and is_plain and 1 < time.taps**3 <= math.prod(self.shape)):
            return super().compute_sums()
        signals = jnp.moveaxis(self.x[..., 0], 1 + self.time, -1).reshape(len(self.x), -1, time.size)
        return _filtered_sums(signals, self.kernel.reshape(time.taps, -1), time)

    def suits_sliding_kernels(self) -> bool:
        """Return whether the kernels of convolution.cc can compute it, and faster than the indexed ones."""
        time = self.axes[self.time]
        if not self.is_one_dimensional or not time.is_contiguous or time.taps == 1:
            return False
        inputs = self.x.shape[-1] * math.prod(axis.taps for axis in self.other_axes)
        outputs = self.shape[-1]
        if inputs == self.groups == outputs:
            return time.stride == 1
        rows = math.prod(self.shape[:-1]) // time.length
        return backend.prefers_fft_to_indexed(
            rows, time.length, time.taps, inputs, outputs, groups=self.groups, stride=time.stride
        )


def convolution(node: Node, value: Any, kernel: Any) -> Any:
    """The rule of `conv_general_dilated`."""
    params = node.params
    x_layout, kernel_layout, output_layout = params["dimension_numbers"]
    x_node, kernel_node = node.inputs
    if any(array.aval.dtype not in _FLOAT_TYPES for array in (node, x_node)) or node.aval.ndim < 3:
        return NotImplemented
    sizes = [x_node.shape[axis] for axis in x_layout[2:]]
    taps = [kernel_node.shape[axis] for axis in kernel_layout[2:]]
    windows = [params[key] for key in ("window_strides", "padding", "rhs_dilation", "lhs_dilation")]
    axes = [Axis(*fields) for fields in zip(sizes, taps, *windows, strict=True)]
    x_order = (x_layout[0], *x_layout[2:], x_layout[1])
    kernel = jnp.asarray(force(kernel), jnp.float32).transpose(
        *kernel_layout[2:], kernel_layout[1], kernel_layout[0]
    )
    groups = params["feature_group_count"]
    batch_groups = params["batch_group_count"]

    shift = None
    if batch_groups == 1 and _can_merge(value, x_order, axes):
        result, shift = _merge(value, kernel, axes, groups)
    else:
        x = jnp.asarray(force(value), jnp.float32).transpose(x_order)
        if batch_groups > 1:  # as in the gradient of a grouped convolution's kernel
            x = jnp.moveaxis(x.reshape(batch_groups, -1, *x.shape[1:]), 0, -2)
            x = x.reshape(*x.shape[:-2], -1)
        result = Convolution(x, kernel, axes, groups * batch_groups)
    if not _is_supported(result):
        return NotImplemented

    feature_axis = output_layout[1]
    other_axes = [output_layout[0], *output_layout[2:]]
    if node.aval.dtype == jnp.float32 and other_axes == sorted(other_axes):
        return FeatureMap(result, feature_axis, shift=shift)
    y = result.array if shift is None else result.array + shift
    return y.transpose(np.argsort([*other_axes, feature_axis]).tolist()).astype(node.aval.dtype)


def dense(node: Node, x: Any, weights: Any) -> Any:
    """The rule of a product of many rows with one matrix. XLA's gradient makes transposed copies of both."""
    (x_axes, weight_axes), (batch_axes, _) = node.params["dimension_numbers"]
    x_node, weight_node = node.inputs
    n_free = x_node.aval.ndim - len(x_axes)
    is_dense = tuple(x_axes) == tuple(range(n_free, x_node.aval.ndim)) and not batch_axes
    is_float32 = all(array.aval.dtype == jnp.float32 for array in (node, *node.inputs))
    if not (backend.has_kernels() and is_dense and is_float32):
        return NotImplemented
    rows = math.prod(x_node.shape[:n_free])
    inputs = math.prod(x_node.shape[n_free:])
    if not backend.prefers_dense_kernel(rows, inputs, weight_node.aval.size // inputs):
        return NotImplemented
    matrix = jnp.moveaxis(force(weights), weight_axes, range(len(weight_axes))).reshape(1, inputs, -1)
    y = indexed_conv(jnp.reshape(force(x), (rows, 1, inputs)), matrix, np.zeros((1, 1), np.int32), groups=1)
    return y.reshape(node.shape)


def _filtered_sums(signals: Array, filters: Array, time: Axis) -> tuple[Array, Array]:
    """Return the sum and the sum of squares of each filter's output, if possible without filtering.

    Args:
        signals: (trial, channel, sample).
        filters: (tap, filter).
        time: The filters' windows.
    """
    first_moment, second_moment = lagged_moments(signals, time.taps, time.padding)
    power = (filters * (second_moment @ filters)).sum(0)
    count = math.prod(signals.shape[:2]) * time.length

    def by_filtering(signals: Array, filters: Array) -> list[Array]:
        conv = Convolution(signals.reshape(-1, time.size, 1), filters[:, None], [time], groups=1)
        return list(Source.compute_sums(conv))

    # The terms of the power cancel if a filter removes nearly all of the input, such as a large offset.
    loses_digits = (power < _MIN_POWER_GAIN * second_moment.max() * (filters**2).sum(0)).any()
    total, total_square = only_if(loses_digits, by_filtering, signals, filters)
    return (
        jnp.where(loses_digits, total, count * (first_moment @ filters)),
        jnp.where(loses_digits, total_square, count * power),
    )


def _is_supported(conv: Convolution) -> bool:
    if backend.has_kernels():
        return geometry.table_entries(conv.axes) <= backend.MAX_TABLE_ENTRIES or conv.suits_sliding_kernels()
    return conv.is_one_dimensional or len(conv.axes) <= (MAX_AXES if conv.groups == 1 else 2)


def _can_merge(value: Any, x_order: Sequence[int], axes: Sequence[Axis]) -> bool:
    """Return whether `value` is a bank of temporal filters, and `axes` are those of spatial filters."""
    if not (isinstance(value, FeatureMap) and value.is_affine and isinstance(value.source, Convolution)):
        return False
    has_same_layout = x_order[-1] == value.feature_axis and list(x_order[:-1]) == sorted(x_order[:-1])
    if not (has_same_layout and value.source.is_filter_bank and axes[value.source.time].is_identity):
        return False
    return any(axis.taps > 1 for axis in axes) and all(
        axis.is_identity or axis.is_one_window for axis in axes
    )


def _merge(first: FeatureMap, kernel: Array, axes: Sequence[Axis], groups: int) -> tuple[Convolution, Any]:
    """Return temporal filters, a norm and spatial filters as one convolution, and the shift that follows."""
    temporal = first.source
    assert isinstance(temporal, Convolution)
    filters = temporal.kernel if first.scale is None else temporal.kernel * first.scale
    spatial = dense_kernel(kernel.reshape(-1, *kernel.shape[-2:]), groups)
    shift = None if first.shift is None else first.shift @ spatial.sum(0)

    # (tap, spatial tap, output), and then the taps go to the place of the time axis.
    merged = jnp.einsum("kf,cfo->kco", filters.reshape(-1, first.features), spatial)
    other_taps = [axis.taps for index, axis in enumerate(axes) if index != temporal.time]
    merged = jnp.moveaxis(merged.reshape(len(merged), *other_taps, 1, -1), 0, temporal.time)
    merged_axes = list(axes)
    merged_axes[temporal.time] = temporal.axes[temporal.time]
    return Convolution(temporal.x, merged, merged_axes, groups=1), shift


def _indexed(conv: Convolution) -> Array:
    axes = geometry.without_leading_identities(conv.axes)
    x = conv.x.reshape(-1, math.prod(axis.size for axis in axes), conv.x.shape[-1])
    kernel = conv.kernel.reshape(-1, *conv.kernel.shape[-2:])
    upsampling = math.prod(axis.input_dilation / axis.stride for axis in axes)
    if upsampling > 1 and conv.groups == 1:
        lengths = [axis.length for axis in axes]
        table = geometry.join_tables([axis.targets() for axis in axes], lengths)
        return scattered_conv(x, kernel, table, math.prod(lengths)).reshape(conv.shape)
    return indexed_conv(x, kernel, geometry.source_table(axes), conv.groups).reshape(conv.shape)


def _along_time(conv: Convolution) -> Array:
    """Compute a convolution along its time axis, with the windows of the other axes as input features."""
    time = conv.axes[conv.time]
    others = conv.other_axes
    x = jnp.moveaxis(conv.x, 1 + conv.time, -2)
    x = x.reshape(*x.shape[:-1], conv.groups, 1, -1)  # (trial, *other, time, group, other taps, input)
    for index, axis in enumerate(others, start=1):
        if not axis.is_identity:
            x = _unfold(x, index, axis)
    x = x.reshape(-1, time.size, math.prod(x.shape[-3:]))
    kernel = jnp.moveaxis(conv.kernel, conv.time, 0).reshape(time.taps, -1, conv.shape[-1])

    y = _conv1d(x, kernel, time, conv.groups)
    y = y.reshape(len(conv.x), *(axis.length for axis in others), time.length, -1)
    return jnp.moveaxis(y, -2, 1 + conv.time)


def _conv1d(x: Array, kernel: Array, time: Axis, groups: int) -> Array:
    """Convolve (trial, time, input) signals. With the kernels, it must suit those of convolution.cc."""
    if backend.has_kernels():
        is_depthwise = x.shape[2] == groups == kernel.shape[2]
        kernel = kernel[:, 0] if is_depthwise else dense_kernel(kernel, groups)
        y = fused_conv(x, kernel, time.padding[0], length=(time.length - 1) * time.stride + 1)
        return lax.slice_in_dim(y, 0, None, time.stride, axis=1)

    is_patches = groups == 1 and time.taps == time.stride and time.dilation == 1
    is_sliding = time.stride == 1 and time.is_contiguous
    if groups == 1 and not is_patches and backend.prefers_xla_conv(kernel, is_sliding=is_sliding):
        return canonical_conv(x, kernel, [time])
    x = geometry.pad_explicitly(x, [geometry.identity(len(x)), time, geometry.identity(x.shape[2])], 0)
    if is_patches:
        patches = x[:, : time.length * time.taps].reshape(len(x), time.length, -1)
        return patches @ kernel.reshape(-1, kernel.shape[2])
    return conv1d(x, kernel, stride=time.stride, dilation=time.dilation, groups=groups)


def _unfold(x: Array, index: int, axis: Axis) -> Array:
    """Replace one axis of `x` by its windows, whose taps join those on the last axis but one."""
    if axis.is_one_window:
        windows = jnp.expand_dims(jnp.moveaxis(x, index, -2), index)
    else:
        axes = [axis if other == index else geometry.identity(size) for other, size in enumerate(x.shape)]
        x = geometry.pad_explicitly(x, axes, 0)
        extent = (axis.length - 1) * axis.stride + 1
        starts = [tap * axis.dilation for tap in range(axis.taps)]
        windows = jnp.stack([lax.slice_in_dim(x, i, i + extent, axis.stride, index) for i in starts], -2)
    return windows.reshape(*windows.shape[:-3], -1, x.shape[-1])
