import jax
import jax.numpy as jnp
import numpy as np
import pytest
from gradients import assert_same_function, normal
from jax import lax
from scipy import signal

from jeeg import ops
from jeeg.ops.lagged import lagged_moments


def reference_conv(x, kernel, stride=1, dilation=1, groups=1, padding=(0, 0)):
    layout = ("NWC", "WIO", "NWC")
    return lax.conv_general_dilated(x, kernel, (stride,), [padding], None, (dilation,), layout, groups)


def reference_mean_pool(x, size, stride):
    return x[:, np.arange(0, x.shape[1] - size + 1, stride)[:, None] + np.arange(size)].mean(2)


@pytest.mark.parametrize("xla_ops", [False, True])
def test_convolution_matches_scipy_correlate(xla_ops):
    x = normal(1, 90, 22)
    kernel = normal(25, 22, 12)
    with ops.force_xla_ops(xla_ops):
        y = jax.jit(lambda x, kernel: ops.conv1d(x, kernel))(x, kernel)
    expected = [signal.correlate(x[0], kernel[..., o], mode="valid")[:, 0] for o in range(12)]
    np.testing.assert_allclose(y[0].T, expected, atol=1e-4)


@pytest.mark.parametrize(
    ("inputs", "kernel", "options"),
    [
        (22, (25, 22, 12), {}),  # overlap-save
        (16, (10, 16, 16), {"padding": (9, 0)}),
        (3, (25, 3, 9), {}),  # banded
        (6, (64, 1, 6), {"groups": 6, "padding": (31, 32)}),
        (6, (3, 3, 4), {"groups": 2}),  # im2col
        (4, (7, 4, 5), {"stride": 3, "dilation": 2}),
    ],
)
def test_convolution_values_and_gradients(inputs, kernel, options):
    assert_same_function(
        lambda x, w: ops.conv1d(x, w, **options),
        lambda x, w: reference_conv(x, w, **options),
        normal(2, 71, inputs),
        normal(*kernel),
    )


@pytest.mark.parametrize(("inputs", "xla_ops"), [(2, False), (22, False), (2, True)])
def test_tiles_match_an_ordinary_array(inputs, xla_ops):
    def fast(x, kernel, scale, shift, matrix):
        with ops.force_xla_ops(xla_ops):
            y = (ops.tiled_conv1d(x, kernel, block=3) * scale + shift) @ matrix * scale + shift
            return *y.moments(), y.map(jnp.tanh).mean_pool(9, 3), y.mean_square(6, 3), y.max_pool(3)

    def reference(x, kernel, scale, shift, matrix):
        y = (reference_conv(x, kernel) * scale + shift) @ matrix * scale + shift
        largest = lax.reduce_window(y, -np.inf, lax.max, (1, 3, 1), (1, 3, 1), "VALID")
        means = reference_mean_pool(jnp.tanh(y), 9, 3), reference_mean_pool(y**2, 6, 3)
        return y.mean((0, 1)), y.var((0, 1)), *means, largest

    kernel = normal(10, inputs, 12) / 10
    assert_same_function(
        fast, reference, normal(2, 50, inputs), kernel, normal(12), normal(12, seed=1), normal(12, 12) / 4
    )


@pytest.mark.parametrize("xla_ops", [False, True])
def test_pooling_values_and_gradients(xla_ops):
    def fast(x):
        with ops.force_xla_ops(xla_ops):
            return (
                ops.mean_pool(x, 75, 15),
                ops.mean_pool(x, 7),
                ops.max_pool(x, 3),
                ops.max_pool(x, 3, 2, (1, 1)),
            )

    def reference(x):
        maxima = [
            lax.reduce_window(x, -np.inf, lax.max, (1, 3, 1), (1, stride, 1), [(0, 0), padding, (0, 0)])
            for stride, padding in ((3, (0, 0)), (2, (1, 1)))
        ]
        return reference_mean_pool(x, 75, 15), reference_mean_pool(x, 7, 7), *maxima

    assert_same_function(fast, reference, normal(2, 110, 3).round())  # rounded, so that maxima have ties


@pytest.mark.parametrize(("samples", "taps", "padding"), [(50, 8, (3, 4)), (37, 9, (0, 0)), (10, 16, (8, 8))])
def test_lagged_moments_match_the_moments_of_sliding_windows(samples, taps, padding):
    x = normal(3, 2, samples) + 0.5
    padded = np.pad(x, [(0, 0), (0, 0), padding])
    windows = np.lib.stride_tricks.sliding_window_view(padded, taps, axis=-1).reshape(-1, taps)
    mean, second_moment = jax.jit(lagged_moments, static_argnums=(1, 2))(x, taps, padding)
    np.testing.assert_allclose(mean, windows.mean(0), atol=1e-5)
    np.testing.assert_allclose(second_moment, windows.T @ windows / len(windows), atol=1e-5)


def test_activations_match_jax():
    assert_same_function(
        lambda x: (ops.elu(x), ops.gelu(x)),
        lambda x: (jax.nn.elu(x), jax.nn.gelu(x, approximate=False)),
        np.append(np.linspace(-6, 6, 50), [-200, 200]).astype(np.float32),
        tolerance=1e-6,
    )


def test_a_kernel_longer_than_the_signal_raises():
    with pytest.raises(ops.TooShortError, match="25 samples does not fit into 24"):
        ops.conv1d(normal(1, 24, 1), normal(25, 1, 1))
