import flax.linen as nn
import jax
import numpy as np
import pytest
from jax import lax
from scipy.special import expit

from jeeg.ops.recurrence import GATES, recur
from jeeg.ops.volume import conv3d

RNG = np.random.default_rng(0)


def normal(*shape):
    return RNG.normal(size=shape).astype(np.float32)


def test_the_plain_cell_and_the_gru_follow_their_equations():
    drive, kernel = normal(6, 2, 12), normal(4, 12)
    plain, gru = [np.zeros((2, 4))], [np.zeros((2, 4))]
    for d in drive:
        plain.append(np.tanh(d[:, :4] + plain[-1] @ kernel[:, :4]))
        r, z = np.split(expit(d[:, :8] + gru[-1] @ kernel[:, :8]), 2, 1)
        gru.append((1 - z) * np.tanh(d[:, 8:] + r * (gru[-1] @ kernel[:, 8:])) + z * gru[-1])
    np.testing.assert_allclose(recur("rnn", drive[..., :4], kernel[:, :4]), plain[1:], atol=1e-5)
    np.testing.assert_allclose(recur("gru", drive, kernel), gru[1:], atol=1e-5)


def test_the_lstm_is_that_of_flax():
    x, inputs, kernel = normal(6, 2, 3), normal(3, GATES["lstm"] * 4), normal(4, GATES["lstm"] * 4)
    params = {}
    for gate, forward, back in zip("ifgo", np.split(inputs, 4, 1), np.split(kernel, 4, 1), strict=True):
        params |= {f"i{gate}": {"kernel": forward}, f"h{gate}": {"kernel": back, "bias": np.zeros(4, "f")}}
    expected = nn.RNN(nn.LSTMCell(4), time_major=True).apply({"params": {"cell": params}}, x)
    np.testing.assert_allclose(recur("lstm", x @ inputs, kernel), expected, atol=1e-5)


@pytest.mark.parametrize("taps", [3, 7])
def test_conv3d_is_xla_s_in_values_and_gradients(taps):
    x, kernel, cotangent = normal(2, 12, 5, 4, 2), normal(taps, 3, 2, 2, 3), normal(2, 12, 3, 3, 3)

    def plain(x, kernel):
        padding, layout = [(taps // 2,) * 2, (0, 0), (0, 0)], ("NTHWC", "THWIO", "NTHWC")
        return lax.conv_general_dilated(x, kernel, (1, 1, 1), padding, dimension_numbers=layout)

    def with_gradients(f):
        y, pull = jax.vjp(f, x, kernel)
        return y, *pull(cotangent)

    found = jax.jit(lambda: with_gradients(lambda x, kernel: conv3d(x, kernel, padding="same")))()
    for ours, expected in zip(found, with_gradients(plain), strict=True):
        np.testing.assert_allclose(ours, expected, atol=2e-4)
