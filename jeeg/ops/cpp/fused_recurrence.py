"""The wrapper of recurrence.cc."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jeeg.ops.cost_model import LANES
from jeeg.ops.cpp import call_kernel, pack_settings
from jeeg.ops.derivatives import Arrays, with_gradient
from jeeg.ops.windows import pad_to_multiple


class _Cell(NamedTuple):
    code: int  # `Cell` of recurrence.cc
    n_saved: int  # `kSaved` of recurrence.cc: the (feature,) arrays of each step that the gradient needs


_CELL_BY_GATES = {1: _Cell(code=0, n_saved=0), 3: _Cell(code=1, n_saved=4), 4: _Cell(code=2, n_saved=5)}


def fused_recurrence(
    x: Array, projection: Array, bias: Array, kernel: Array, hidden_bias: Array, plain: Callable[..., Array]
) -> Array:
    """Compute `ops.recurrence.layer`. The number of gates in `kernel` tells which cell it is.

    Inputs and features are padded to whole vectors. The added features have zero weights, so they stay zero.
    `plain` is the same layer in `jax.numpy`, as a function of the five arrays.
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
    recurrence = with_gradient(_forward, _backward, lambda *inputs: [plain(*inputs)])
    (y,) = recurrence(x, projection, bias, kernel, pad_each_gate(hidden_bias))
    return y[..., :features]


def _cell_of(kernel: Array) -> _Cell:
    return _CELL_BY_GATES[kernel.shape[1] // len(kernel)]


def _forward(
    x: Array, projection: Array, bias: Array, kernel: Array, hidden_bias: Array
) -> tuple[Arrays, Arrays]:
    steps, trials, _ = x.shape
    features = len(kernel)
    cell = _cell_of(kernel)
    saved_width = max(cell.n_saved * features, 1)  # never an empty array
    shapes = [(steps, trials, features), (steps, trials, saved_width)]
    settings = pack_settings(cell.code)
    y, saved = call_kernel("recurrence", shapes, x, projection, bias, kernel, hidden_bias, settings)
    return [y], [y, saved]


def _backward(inputs: Arrays, saved: Arrays, d_outputs: Arrays) -> Arrays:
    x, projection, _, kernel, _ = inputs
    settings = pack_settings(_cell_of(kernel).code)
    shapes = [array.shape for array in inputs]
    return call_kernel("recurrence_gradient", shapes, x, projection.T, *d_outputs, kernel.T, settings, *saved)
