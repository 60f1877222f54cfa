"""The wrapper of recurrence.cc."""

from typing import NamedTuple

import jax
from jax import Array

from jeeg.ops.cost_model import LANES
from jeeg.ops.cpp import call_kernel, pack_settings
from jeeg.ops.windows import pad_to_multiple


class _Cell(NamedTuple):
    code: int  # `Cell` of recurrence.cc
    n_saved: int  # `kSaved` of recurrence.cc: the (feature,) arrays of each step that the gradient needs


_CELL_BY_GATES = {1: _Cell(code=0, n_saved=0), 3: _Cell(code=1, n_saved=4), 4: _Cell(code=2, n_saved=5)}


def fused_recurrence(x: Array, projection: Array, bias: Array, kernel: Array) -> Array:
    """Compute `ops.recurrence.layer`. The number of gates in `kernel` tells which cell it is.

    Inputs and features are padded to whole vectors. The added features have zero weights, so they stay zero.
    """
    features = len(kernel)
    gates = kernel.shape[1] // features

    def pad_each_gate(weights: Array) -> Array:
        leading = weights.shape[:-1]
        by_gate = weights.reshape(*leading, gates, features)
        return pad_to_multiple(by_gate, LANES, axis=-1).reshape(*leading, -1)

    projection = pad_to_multiple(pad_each_gate(projection), LANES, axis=0)
    bias = pad_each_gate(bias)
    kernel = pad_to_multiple(pad_each_gate(kernel), LANES, axis=0)
    x = pad_to_multiple(x, LANES, axis=2)
    return _padded_recurrence(x, projection, bias, kernel)[..., :features]


def _cell_of(kernel: Array) -> _Cell:
    return _CELL_BY_GATES[kernel.shape[1] // len(kernel)]


@jax.custom_vjp
def _padded_recurrence(x: Array, projection: Array, bias: Array, kernel: Array) -> Array:
    y, _ = _forward(x, projection, bias, kernel)
    return y


def _forward(x: Array, projection: Array, bias: Array, kernel: Array) -> tuple[Array, tuple[Array, ...]]:
    steps, trials, _ = x.shape
    features = len(kernel)
    cell = _cell_of(kernel)
    saved_width = max(cell.n_saved * features, 1)  # never an empty array
    shapes = [(steps, trials, features), (steps, trials, saved_width)]
    y, saved = call_kernel("recurrence", shapes, x, projection, bias, kernel, pack_settings(cell.code))
    return y, (x, projection, bias, kernel, y, saved)


def _backward(residuals: tuple[Array, ...], d_y: Array) -> tuple[Array, ...]:
    x, projection, bias, kernel, y, saved = residuals
    settings = pack_settings(_cell_of(kernel).code)
    shapes = [x.shape, projection.shape, bias.shape, kernel.shape]
    return tuple(
        call_kernel("recurrence_gradient", shapes, x, projection.T, d_y, kernel.T, settings, y, saved)
    )


_padded_recurrence.defvjp(_forward, _backward)
