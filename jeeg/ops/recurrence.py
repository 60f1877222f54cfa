"""Recurrent layers: the plain (Elman) RNN, the GRU and the LSTM."""

from typing import Literal

import jax
import jax.numpy as jnp
from jax import Array, lax

from jeeg.ops import backend
from jeeg.ops.cpp import check_shapes
from jeeg.ops.cpp.fused_recurrence import fused_recurrence

Cell = Literal["rnn", "gru", "lstm"]
GATES = {"rnn": 1, "gru": 3, "lstm": 4}

# The hidden state and, for an LSTM, the cell state. Each is (trial, feature).
_State = tuple[Array, ...]


def layer(
    cell: Cell, x: Array, projection: Array, bias: Array, kernel: Array, hidden_bias: Array | None = None
) -> Array:
    """Run a recurrent layer over all time steps, from a state of zeros.

    The gates are in PyTorch's order: (reset, update, new) for a GRU, and (input, forget, cell, output) for an
    LSTM.

    Args:
        cell: "rnn", "gru" or "lstm".
        x: (time, trial, input).
        projection: (input, gate x feature): the input-to-hidden weights.
        bias: (gate x feature,).
        kernel: (feature, gate x feature): the hidden-to-hidden weights.
        hidden_bias: (gate x feature,): added to the product with `kernel`, before a GRU's reset gate.

    Returns:
        (time, trial, feature): the hidden state after each step.
    """
    gate_features = GATES[cell] * len(kernel)
    check_shapes(
        f"a layer of {cell} cells",
        x=(x, (*x.shape[:2], len(projection))),
        projection=(projection, (len(projection), gate_features)),
        bias=(bias, (gate_features,)),
        kernel=(kernel, (len(kernel), gate_features)),
    )
    if hidden_bias is not None and jnp.shape(hidden_bias) not in ((), (1,)):  # one number serves all gates
        check_shapes(f"a layer of {cell} cells", hidden_bias=(hidden_bias, (gate_features,)))

    def plain(x: Array, projection: Array, bias: Array, kernel: Array, hidden_bias: Array | None) -> Array:
        return scan_cell(cell, x @ projection + bias, kernel, hidden_bias)

    if backend.choose_recurrence(x, projection, bias, kernel) == "scan":
        return plain(x, projection, bias, kernel, hidden_bias)
    hidden_bias = jnp.zeros_like(bias) if hidden_bias is None else jnp.broadcast_to(hidden_bias, bias.shape)
    return fused_recurrence(x, projection, bias, kernel, hidden_bias.astype(jnp.float32), plain)


def scan_cell(cell: Cell, projected: Array, kernel: Array, hidden_bias: Array | None = None) -> Array:
    """Compute `layer` from (time, trial, gate x feature) inputs that are projected for all steps at once."""
    update = {"rnn": _rnn_step, "gru": _gru_step, "lstm": _lstm_step}[cell]

    def step(state: _State, from_input: Array) -> tuple[_State, Array]:
        from_hidden = state[0] @ kernel
        state = update(from_input, from_hidden if hidden_bias is None else from_hidden + hidden_bias, state)
        return state, state[0]

    zeros = jnp.zeros_like(projected[0, :, : len(kernel)])
    initial: _State = (zeros, zeros) if cell == "lstm" else (zeros,)
    _, hidden_states = lax.scan(step, initial, projected)
    return hidden_states


def _rnn_step(from_input: Array, from_hidden: Array, state: _State) -> _State:
    return (jnp.tanh(from_input + from_hidden),)


def _gru_step(from_input: Array, from_hidden: Array, state: _State) -> _State:
    (hidden,) = state
    input_reset, input_update, input_new = jnp.split(from_input, 3, -1)
    hidden_reset, hidden_update, hidden_new = jnp.split(from_hidden, 3, -1)
    reset = jax.nn.sigmoid(input_reset + hidden_reset)
    update = jax.nn.sigmoid(input_update + hidden_update)
    return (update * hidden + (1 - update) * jnp.tanh(input_new + reset * hidden_new),)


def _lstm_step(from_input: Array, from_hidden: Array, state: _State) -> _State:
    _, cell_state = state
    input_gate, forget_gate, candidate, output_gate = jnp.split(from_input + from_hidden, 4, -1)
    cell_state = jax.nn.sigmoid(forget_gate) * cell_state + jax.nn.sigmoid(input_gate) * jnp.tanh(candidate)
    return jax.nn.sigmoid(output_gate) * jnp.tanh(cell_state), cell_state
