import flax.linen as nn
import jax
import numpy as np
import pytest
from gradients import normal
from jax import lax
from scipy.special import expit

from jeeg.ops.recurrence import GATES, scan_cell
from jeeg.ops.volume import conv3d


def test_rnn_follows_its_equation():
    projected = normal(6, 2, 4)
    kernel = normal(4, 4)
    states = [np.zeros((2, 4))]
    for step in projected:
        states.append(np.tanh(step + states[-1] @ kernel))
    np.testing.assert_allclose(scan_cell("rnn", projected, kernel), states[1:], atol=1e-5)


def test_gru_follows_its_equations():
    projected = normal(6, 2, 12)
    kernel = normal(4, 12)
    states = [np.zeros((2, 4))]
    for step in projected:
        hidden = states[-1]
        reset, update = np.split(expit(step[:, :8] + hidden @ kernel[:, :8]), 2, axis=1)
        new = np.tanh(step[:, 8:] + reset * (hidden @ kernel[:, 8:]))
        states.append((1 - update) * new + update * hidden)
    np.testing.assert_allclose(scan_cell("gru", projected, kernel), states[1:], atol=1e-5)


def test_lstm_matches_flax():
    x = normal(6, 2, 3)
    projection = normal(3, GATES["lstm"] * 4)
    kernel = normal(4, GATES["lstm"] * 4)
    params = {}
    for index, gate in enumerate("ifgo"):
        columns = slice(4 * index, 4 * index + 4)
        params[f"i{gate}"] = {"kernel": projection[:, columns]}
        params[f"h{gate}"] = {"kernel": kernel[:, columns], "bias": np.zeros(4, np.float32)}
    expected = nn.RNN(nn.LSTMCell(4), time_major=True).apply({"params": {"cell": params}}, x)
    np.testing.assert_allclose(scan_cell("lstm", x @ projection, kernel), expected, atol=1e-5)


@pytest.mark.parametrize("taps", [3, 7])
def test_conv3d_matches_xla_in_values_and_gradients(taps):
    x = normal(2, 12, 5, 4, 2)
    kernel = normal(taps, 3, 2, 2, 3)
    cotangent = normal(2, 12, 3, 3, 3)

    def reference(x, kernel):
        padding = [(taps // 2, taps // 2), (0, 0), (0, 0)]
        layout = ("NTHWC", "THWIO", "NTHWC")
        return lax.conv_general_dilated(x, kernel, (1, 1, 1), padding, dimension_numbers=layout)

    def value_and_gradients(function):
        y, vjp = jax.vjp(function, x, kernel)
        return y, *vjp(cotangent)

    results = jax.jit(lambda: value_and_gradients(lambda x, kernel: conv3d(x, kernel, padding="same")))()
    for actual, expected in zip(results, value_and_gradients(reference), strict=True):
        np.testing.assert_allclose(actual, expected, atol=2e-4)
