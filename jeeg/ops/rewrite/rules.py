"""The table from a primitive to its fast implementation."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jeeg import ops


def _conv(x: Array, kernel: Array, **params: Any) -> Any:
    if params["batch_group_count"] != 1 or x.ndim not in (3, 4) or x.dtype != jnp.float32:
        return NotImplemented
    lhs, rhs, out = params["dimension_numbers"]
    strides, dilations, groups = (
        params["window_strides"],
        params["rhs_dilation"],
        params["feature_group_count"],
    )
    order = sorted(range(x.ndim - 2), key=lambda axis: x.shape[lhs[2 + axis]])
    x = x.transpose(lhs[0], *(lhs[2 + axis] for axis in order), lhs[1])
    kernel = kernel.transpose(*(rhs[2 + axis] for axis in order), rhs[1], rhs[0])
    widths = [(*params["padding"][axis], params["lhs_dilation"][axis] - 1) for axis in order]
    x = lax.pad(x, 0.0, [(0, 0, 0), *widths, (0, 0, 0)])
    shape = x.shape[:1]
    if x.ndim == 4:
        taps, stride, dilation = len(kernel), strides[order[0]], dilations[order[0]]
        extent = x.shape[1] - (taps - 1) * dilation
        x = x.reshape(*x.shape[:3], groups, -1)
        x = jnp.concatenate([x[:, tap * dilation :][:, :extent:stride] for tap in range(taps)], -1)
        shape = x.shape[:2]
        x = x.reshape(math.prod(shape), x.shape[2], -1)
        kernel = kernel.swapaxes(0, 1).reshape(kernel.shape[1], -1, kernel.shape[-1])
    y = ops.conv1d(x, kernel, stride=strides[order[-1]], dilation=dilations[order[-1]], groups=groups)
    axes = [out[0], *(out[2 + axis] for axis in order), out[1]]
    return y.reshape(*shape, *y.shape[1:]).transpose([axes.index(axis) for axis in range(len(axes))])


def _pool(x: Array, is_max: bool, **params: Any) -> Any:
    if set(params["base_dilation"]) | set(params["window_dilation"]) != {1} or x.dtype != jnp.float32:
        return NotImplemented
    x = lax.pad(x, -math.inf if is_max else 0.0, [(*widths, 0) for widths in params["padding"]])
    for axis in reversed(range(x.ndim)):
        size, stride = params["window_dimensions"][axis], params["window_strides"][axis]
        if size > 1 or stride > 1:
            rows = x.reshape(math.prod(x.shape[:axis]), *x.shape[axis:])
            y = ops.max_pool(rows, size, stride) if is_max else ops.mean_pool(rows, size, stride) * size
            x = y.reshape(*x.shape[:axis], *y.shape[1:])
    return x


RULES: dict[str, Any] = {
    "conv_general_dilated": _conv,
    "reduce_window_sum": lambda x, **params: _pool(x, is_max=False, **params),
    "reduce_window_max": lambda x, **params: _pool(x, is_max=True, **params),
}
