"""The rules of `reduce_window`, which `avg_pool` and `max_pool` call, and of its derivatives."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jeeg.ops import backend, pool
from jeeg.ops.cpp.fused_pool import block_sums
from jeeg.ops.cpp.indexed_conv import indexed_conv
from jeeg.ops.cpp.indexed_pool import indexed_max_pool
from jeeg.ops.rewrite import geometry
from jeeg.ops.rewrite.feature_map import FeatureMap, Stored, as_feature_map
from jeeg.ops.rewrite.geometry import Axis
from jeeg.ops.rewrite.graph import Node, force

_MIN_FEATURES = 4  # the kernels' vectors run along the features, so with fewer XLA is faster
_INCREASING = (None, jax.nn.relu, jax.nn.elu)  # activations that may follow a maximum instead


def sum_pool(node: Node, value: Any) -> Any:
    """The rule of `reduce_window_sum`."""
    axes = _axes(node, node.inputs[0])
    if node.aval.dtype != jnp.float32:
        return _in_float32(sum_pool, node, value)
    x = as_feature_map(value)
    inner = _kernel_axes(x, axes)
    if inner is None:
        return _without_kernels(x.array, axes, is_maximum=False)

    # Windows that overlap are made of the same blocks, which are summed in the pass that activates them.
    pooled = [index for index, axis in enumerate(inner) if not axis.is_identity]
    index = pooled[-1] if pooled else 0
    axis = inner[index]
    block = math.gcd(axis.taps, axis.stride)
    if block > 1 and axis.is_contiguous and axis.padding == (0, 0):
        y = _sum_blocks(x, 1 + index, block)
        inner[index] = axis._replace(
            size=axis.size // block, taps=axis.taps // block, stride=axis.stride // block
        )
    else:
        y = x.features_last()

    if not all(axis.is_identity for axis in inner):
        table = geometry.source_table(geometry.without_leading_identities(inner))
        ones = jnp.ones((table.shape[1], 1, x.features), jnp.float32)
        y = indexed_conv(_as_rows(y, inner), ones, table, groups=x.features)
    return FeatureMap(Stored(y.reshape(_pooled_shape(x, inner))), x.feature_axis)


def max_pool(node: Node, value: Any) -> Any:
    """The rule of `reduce_window_max`."""
    if node.aval.dtype != jnp.float32:
        return _in_float32(max_pool, node, value)
    return _max_pool(as_feature_map(value), _axes(node, node.inputs[0]))


def min_pool(node: Node, value: Any) -> Any:
    """The rule of `reduce_window_min`."""
    if node.aval.dtype != jnp.float32:
        return _in_float32(min_pool, node, value)
    return -force(_max_pool(as_feature_map(jnp.negative(force(value))), _axes(node, node.inputs[0])))


def max_pool_gradient(node: Node, d_y: Any, x: Any) -> Any:
    """The rule of `select_and_scatter_add`, which a network that differentiates a max pooling calls."""
    if node.aval.dtype != jnp.float32 or node.params["select_prim"] is not lax.ge_p:
        return NotImplemented
    axes = _axes(node, node.inputs[1])
    _, backward = jax.vjp(lambda x: force(_max_pool(as_feature_map(x), axes)), lax.stop_gradient(force(x)))
    return backward(force(d_y))[0]


def _axes(node: Node, operand: Node) -> list[Axis]:
    params = node.params
    ones = (1,) * operand.aval.ndim
    columns = (operand.shape, params["window_dimensions"], params["window_strides"], params["padding"])
    dilations = (params.get("window_dilation", ones), params.get("base_dilation", ones))
    return [Axis(*fields) for fields in zip(*columns, *dilations, strict=True)]


def _in_float32(rule: Any, node: Node, value: Any) -> Any:
    if node.aval.dtype not in (jnp.bfloat16, jnp.float16):
        return NotImplemented
    widened = dataclasses.replace(node, aval=node.aval.update(dtype=jnp.dtype(jnp.float32)))
    return force(rule(widened, jnp.asarray(force(value), jnp.float32))).astype(node.aval.dtype)


def _kernel_axes(x: FeatureMap, axes: Sequence[Axis]) -> list[Axis] | None:
    """Return the axes between the trials and the features, or None if the kernels cannot pool these."""
    if not backend.has_kernels() or x.features < _MIN_FEATURES or len(axes) < 3:
        return None
    trials, *inner = [axis for index, axis in enumerate(axes) if index != x.feature_axis]
    if not (trials.is_identity and axes[x.feature_axis].is_identity):
        return None
    return inner if geometry.table_entries(inner) <= backend.MAX_TABLE_ENTRIES else None


def _as_rows(x: Array, inner: Sequence[Axis]) -> Array:
    positions = math.prod(axis.size for axis in geometry.without_leading_identities(inner))
    return x.reshape(-1, positions, x.shape[-1])


def _pooled_shape(x: FeatureMap, inner: Sequence[Axis]) -> tuple[int, ...]:
    return (x.source.shape[0], *(axis.length for axis in inner), x.features)


def _sum_blocks(x: FeatureMap, axis: int, block: int) -> Array:
    """Sum the complete blocks along an axis of the source. The axes after it count as more features."""
    shape = x.source.shape
    if x.is_affine and x.scale is None and x.shift is None:  # nothing to fuse
        used = lax.slice_in_dim(x.source.array, 0, shape[axis] // block * block, axis=axis)
        return used.reshape(*shape[:axis], -1, block, *shape[axis + 1 :]).sum(axis + 1)
    scale, shift = (jnp.tile(vector, math.prod(shape[axis + 1 : -1])) for vector in x.scale_and_shift())
    rows = x.source.array.reshape(math.prod(shape[:axis]), shape[axis], -1)
    sums = block_sums(rows, scale, shift, x.activation, block, squared=x.squared)[:, : shape[axis] // block]
    return sums.reshape(*shape[:axis], -1, *shape[axis + 1 :])


def _max_pool(x: FeatureMap, axes: Sequence[Axis]) -> Any:
    inner = _kernel_axes(x, axes)
    if inner is None:
        return _without_kernels(x.array, axes, is_maximum=True)
    table = geometry.source_table(geometry.without_leading_identities(inner))
    has_empty_windows = (table < 0).all(axis=1).any()  # whose minus infinity must not be activated
    if x.squared or x.activation not in _INCREASING or has_empty_windows:
        x = FeatureMap(Stored(x.features_last()), x.feature_axis)
    y = indexed_max_pool(_as_rows(x.source.array, inner), *x.scale_and_shift(), table)
    return FeatureMap(Stored(y.reshape(_pooled_shape(x, inner))), x.feature_axis, activation=x.activation)


def _without_kernels(x: Array, axes: Sequence[Axis], *, is_maximum: bool) -> Array:
    """Pool one axis at a time. The last goes first, so that XLA's choice among equal maxima is kept."""
    x = geometry.pad_explicitly(x, axes, -math.inf if is_maximum else 0)
    for index, axis in reversed(list(enumerate(axes))):
        if axis.taps == 1 and axis.stride == 1:
            continue
        rows = x.reshape(math.prod(x.shape[:index]), *x.shape[index:])
        taps, stride = axis.taps, axis.stride
        if axis.dilation > 1:
            rows = rows[
                :, axis._replace(size=rows.shape[1], padding=(0, 0), input_dilation=1).sources().ravel()
            ]
            stride = taps
        y = pool.max_pool(rows, taps, stride) if is_maximum else _window_sums(rows, taps, stride)
        x = y.reshape(*x.shape[:index], *y.shape[1:])
    return x


def _window_sums(rows: Array, taps: int, stride: int) -> Array:
    if stride > 1:
        return pool.mean_pool(rows, taps, stride) * taps
    # Only a stride makes the gradient of XLA's own sum slow.
    window = (1, taps, *(1 for _ in rows.shape[2:]))
    return lax.reduce_window(rows, 0.0, lax.add, window)
