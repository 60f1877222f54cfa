"""The rule that recognises an LSTM, a GRU or a plain RNN in the body of a `scan`.

Cells differ in how they split and join their weights, but not in their equations. So the nonlinear part is
matched, and whatever feeds a gate is reduced to the form x @ projection + hidden @ kernel + bias.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jeeg.ops import backend, recurrence
from jeeg.ops.rewrite.graph import Graph, Node, force, scan_counts
from jeeg.ops.rewrite.patterns import Expression, match

_NEW_CELL_STATE = (
    "add",
    ("mul", ("logistic", "forget"), "cell_state"),
    ("mul", ("logistic", "input"), ("tanh", "candidate")),
)
_UPDATE = ("logistic", "update")
_GRU_CANDIDATE = ("tanh", ("add", "candidate", ("mul", ("logistic", "reset"), "hidden_candidate")))


class _CellPattern(NamedTuple):
    new_hidden: Expression
    gates: tuple[str, ...]  # in the order of `ops.recurrence.layer`


_CELLS: dict[recurrence.Cell, _CellPattern] = {
    "lstm": _CellPattern(
        ("mul", ("logistic", "output"), ("tanh", _NEW_CELL_STATE)), ("input", "forget", "candidate", "output")
    ),
    "gru": _CellPattern(
        ("add", ("mul", ("sub", 1.0, _UPDATE), _GRU_CANDIDATE), ("mul", _UPDATE, "hidden")),
        ("reset", "update", "candidate"),
    ),
    "rnn": _CellPattern(("tanh", "candidate"), ("candidate",)),
}


class _NotACell(Exception):
    """The body of the scan does something that the recurrent layers do not."""


@dataclasses.dataclass
class _Body:
    """The body of a scan over one array, and the values of the arguments that are the same at each step."""

    x: Node
    hidden: Node
    constants: dict[Node, Any]

    def constant(self, node: Node) -> Any:
        """Compute a node that is the same at each step."""
        if node not in self.constants:
            if node.name == "argument":
                raise _NotACell
            self.constants[node] = node.plain(*map(self.constant, node.inputs))
        return self.constants[node]

    def affine(self, node: Node) -> dict[Node | None, Array]:
        """Write a (trial, feature) node as a matrix for `x` and for `hidden`, and a one-row bias for None."""
        if node.name == "dot_general" and node.inputs[0] in (self.x, self.hidden):
            if node.params["dimension_numbers"] != (((1,), (0,)), ((), ())) or node.aval.ndim != 2:
                raise _NotACell
            return {node.inputs[0]: self.constant(node.inputs[1])}
        if node.name == "add" and all(x.shape[1:] == node.shape[1:] for x in node.inputs):
            left, right = map(self.affine, node.inputs)
            return left | right | {key: left[key] + right[key] for key in left if key in right}
        if node.name == "output" and node.inputs[0].name == "split" and node.inputs[0].params["axis"] == 1:
            (split,) = node.inputs
            start = sum(split.params["sizes"][: node.params["index"]])
            terms = self.affine(split.inputs[0])
            return {key: matrix[:, start : start + node.shape[1]] for key, matrix in terms.items()}
        if node.aval.ndim == 2 and node.shape[0] == 1:
            return {None: self.constant(node)}
        raise _NotACell


def recurrent_layer(node: Node, *values: Any) -> Any:
    """The rule of a `scan` whose body is a known cell, and whose state starts at zero."""
    n_constants, n_states = scan_counts(node)
    initial_states = node.inputs[n_constants : n_constants + n_states]
    if not backend.has_kernels() or len(values) != n_constants + n_states + 1 or node.has_effects:
        return NotImplemented
    if any(state.scalar() != 0 or state.aval.ndim != 2 for state in initial_states):
        return NotImplemented
    graph = Graph(node.params["jaxpr"])
    if any(getattr(inner.aval, "dtype", jnp.float32) != jnp.float32 for inner in graph.nodes):
        return NotImplemented

    *states, x = graph.arguments[n_constants:]
    new_states = dict(zip(states, graph.results, strict=False))
    read = {graph.results[reader.params["index"]] for reader in node.readers if reader is not None}
    for hidden, new_hidden in new_states.items():
        if read != {new_hidden}:  # the layers give neither an LSTM's cell state nor anything else
            continue
        constants = dict(zip(graph.arguments[:n_constants], map(force, values), strict=False))
        for cell, names in _matching_cells(hidden, new_states):
            try:
                weights = _weights(cell, names, _Body(x, hidden, constants))
            except _NotACell:
                continue
            order = slice(None, None, -1 if node.params["reverse"] else 1)
            y = recurrence.layer(cell, force(values[-1])[order], *weights)
            return [y[-1]] * n_states + [y[order]] * (len(graph.results) - n_states)
    return NotImplemented


def _matching_cells(
    hidden: Node, new_states: dict[Node, Node]
) -> Iterator[tuple[recurrence.Cell, dict[str, Node]]]:
    for cell, pattern in _CELLS.items():
        for names in match(pattern.new_hidden, new_states[hidden], {"hidden": hidden}):
            if cell == "lstm":
                new_cell_state = new_states.get(names["cell_state"])
                if new_cell_state is None or not any(match(_NEW_CELL_STATE, new_cell_state, names)):
                    continue
            yield cell, names


def _weights(cell: recurrence.Cell, names: dict[str, Node], body: _Body) -> tuple[Array, Array, Array, Any]:
    """Return the projection, the bias, the kernel and the hidden bias of `ops.recurrence.layer`."""
    if body.x.aval.ndim != 2 or any(node.shape != body.hidden.shape for node in names.values()):
        raise _NotACell
    if body.x.shape[0] != body.hidden.shape[0]:  # one input is broadcast over several states
        raise _NotACell
    features = body.hidden.shape[1]
    gates = [body.affine(names[gate]) for gate in _CELLS[cell].gates]
    hidden_bias = None
    if cell == "gru":
        hidden_term = body.affine(names["hidden_candidate"])
        if body.hidden in gates[-1] or body.x in hidden_term or body.hidden not in hidden_term:
            raise _NotACell
        gates[-1][body.hidden] = hidden_term[body.hidden]
        if None in hidden_term:
            hidden_bias = jnp.pad(hidden_term[None][0], (2 * features, 0))

    def join(key: Node | None, rows: int) -> Array:
        return jnp.concatenate([gate.get(key, jnp.zeros((rows, features), jnp.float32)) for gate in gates], 1)

    return join(body.x, body.x.shape[1]), join(None, 1)[0], join(body.hidden, features), hidden_bias
