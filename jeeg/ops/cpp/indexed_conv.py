"""The wrapper of indexed_convolution.cc: a convolution whose geometry is a table of positions."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jeeg.ops.cpp import call_kernel, check_shapes, check_table, pack_settings
from jeeg.ops.derivatives import bilinear

# The three arrays of a convolution, in the order in which the kernels take them.
_X, _WEIGHTS, _Y = range(3)
_RESULT_CODES = {_Y: 0, _X: 1, _WEIGHTS: 2}  # `Result` of indexed_convolution.cc


class _Plan(NamedTuple):
    kernel_name: str
    table: np.ndarray
    shapes: tuple[tuple[int, ...], ...]  # of x, the weights and y


def indexed_conv(x: Array, kernel: Array, table: np.ndarray, groups: int) -> Array:
    """Compute y[b, p, o] = sum over k and i of x[b, table[p, k], i] * kernel[k, i, o], in groups.

    Args:
        x: (trial, position, input).
        kernel: (tap, input / groups, output).
        table: (output position, tap): the position that a tap reads, or -1 for a zero. No tap may read a
            position twice.
        groups: As in `ops.conv1d`.

    Returns:
        (trial, output position, output).
    """
    trials, positions, _ = x.shape
    taps, inputs, outputs = kernel.shape
    check_shapes("a convolution", x=(x, (trials, positions, inputs * groups)))
    table = check_table(table, positions, taps)
    y_shape = (trials, len(table), outputs)
    by_group = kernel.reshape(taps * inputs, groups, -1)
    if inputs == 1 and by_group.shape[2] < groups:
        weights = by_group.transpose(2, 0, 1)
        plan = _Plan("indexed_depthwise_conv", table, (x.shape, weights.shape, y_shape))
        y = _compute(plan, _Y, x, weights)
        return y.reshape(trials, len(table), -1, groups).swapaxes(2, 3).reshape(y_shape)
    weights = by_group.swapaxes(0, 1)
    return _compute(_Plan("indexed_dense_conv", table, (x.shape, weights.shape, y_shape)), _Y, x, weights)


def scattered_conv(x: Array, kernel: Array, table: np.ndarray, positions: int) -> Array:
    """Add x[b, p] @ kernel[k] to y[b, table[p, k]]: a transposed convolution that multiplies no zeros.

    The arguments are those of `indexed_conv` with one group, but `table` has a row for each position of `x`.
    The result has `positions` positions.
    """
    taps, inputs, outputs = kernel.shape
    check_shapes("a convolution", x=(x, (len(x), len(table), inputs)))
    table = check_table(table, positions, taps)
    weights = kernel.swapaxes(1, 2).reshape(1, taps * outputs, inputs)
    shapes = ((len(x), positions, outputs), weights.shape, x.shape)
    return _compute(_Plan("indexed_dense_conv", table, shapes), _X, weights, x)


def _compute(plan: _Plan, result: int, first: Array, second: Array) -> Array:
    """Compute one of the three arrays from the other two.

    Each is a gradient of the same scalar, sum(y * conv(x, weights)). So the gradients of any one of these
    three functions are the other two.
    """
    operands = [role for role in (_X, _WEIGHTS, _Y) if role != result]

    def call(first: Array, second: Array) -> Array:
        settings = pack_settings(_RESULT_CODES[result])
        (output,) = call_kernel(plan.kernel_name, [plan.shapes[result]], first, second, plan.table, settings)
        return output

    def backward(first: Array, second: Array, d_result: Array) -> list[Array]:
        arrays = [first, second]
        arrays.insert(result, d_result)
        return [_compute(plan, role, *arrays[:role], *arrays[role + 1 :]) for role in operands]

    return bilinear(call, backward)(first, second)
