import jax
import jax.numpy as jnp
import numpy as np
import pytest
from gradients import assert_same_function, normal
from jax import lax
from scipy import signal

from jeeg import ops
from jeeg.ops.lagged import lagged_moments


def plain_conv(x, kernel, stride=1, dilation=1, groups=1, padding=(0, 0)):
    layout = ("NWC", "WIO", "NWC")
    return lax.conv_general_dilated(x, kernel, (stride,), [padding], None, (dilation,), layout, groups)


def plain_mean_pool(x, size, stride):
    return x[:, np.arange(0, x.shape[1] - size + 1, stride)[:, None] + np.arange(size)].mean(2)


@pytest.mark.parametrize("native", [False, True])
def test_convolution_is_scipys_correlation(native):
    x, kernel = normal(1, 90, 22), normal(25, 22, 12)
    with ops.native_forms(native):
        y = jax.jit(lambda x, kernel: ops.conv1d(x, kernel))(x, kernel)
    expected = [signal.correlate(x[0], kernel[..., o], mode="valid")[:, 0] for o in range(12)]
    np.testing.assert_allclose(y[0].T, expected, atol=1e-4)


@pytest.mark.parametrize(
    ("inputs", "kernel", "options"),
    [
        (22, (25, 22, 12), {}),  # spectra
        (16, (10, 16, 16), {"padding": (9, 0)}),
        (3, (25, 3, 9), {}),  # bands
        (6, (64, 1, 6), {"groups": 6, "padding": (31, 32)}),
        (6, (3, 3, 4), {"groups": 2}),  # taps
        (4, (7, 4, 5), {"stride": 3, "dilation": 2}),
    ],
)
def test_convolution_values_and_gradients(inputs, kernel, options):
    assert_same_function(
        lambda x, w: ops.conv1d(x, w, **options),
        lambda x, w: plain_conv(x, w, **options),
        normal(2, 71, inputs),
        normal(*kernel),
    )


@pytest.mark.parametrize(("inputs", "native"), [(2, False), (22, False), (2, True)])
def test_tiles_equal_the_plain_array(inputs, native):
    def fast(x, kernel, scale, shift, matrix):
        with ops.native_forms(native):
            y = (ops.tiled_conv1d(x, kernel, block=3) * scale + shift) @ matrix * scale + shift
            return *y.moments(), y.map(jnp.tanh).mean_pool(9, 3), y.mean_square(6, 3), y.max_pool(3)

    def plain(x, kernel, scale, shift, matrix):
        y = (plain_conv(x, kernel) * scale + shift) @ matrix * scale + shift
        largest = lax.reduce_window(y, -np.inf, lax.max, (1, 3, 1), (1, 3, 1), "VALID")
        means = plain_mean_pool(jnp.tanh(y), 9, 3), plain_mean_pool(y**2, 6, 3)
        return y.mean((0, 1)), y.var((0, 1)), *means, largest

    kernel = normal(10, inputs, 12) / 10
    assert_same_function(
        fast, plain, normal(2, 50, inputs), kernel, normal(12), normal(12, seed=1), normal(12, 12) / 4
    )


@pytest.mark.parametrize("native", [False, True])
def test_pooling_values_and_gradients(native):
    def fast(x):
        with ops.native_forms(native):
            return (
                ops.mean_pool(x, 75, 15),
                ops.mean_pool(x, 7),
                ops.max_pool(x, 3),
                ops.max_pool(x, 3, 2, (1, 1)),
            )

    def plain(x):
        maxima = [
            lax.reduce_window(x, -np.inf, lax.max, (1, 3, 1), (1, stride, 1), [(0, 0), padding, (0, 0)])
            for stride, padding in ((3, (0, 0)), (2, (1, 1)))
        ]
        return plain_mean_pool(x, 75, 15), plain_mean_pool(x, 7, 7), *maxima

    assert_same_function(fast, plain, normal(2, 110, 3).round())  # rounded, for ties


@pytest.mark.parametrize(("samples", "taps", "padding"), [(50, 8, (3, 4)), (37, 9, (0, 0)), (10, 16, (8, 8))])
def test_lagged_moments_are_those_of_the_windows(samples, taps, padding):
    x = normal(3, 2, samples) + 0.5
    padded = np.pad(x, [(0, 0), (0, 0), padding])
    windows = np.lib.stride_tricks.sliding_window_view(padded, taps, axis=-1).reshape(-1, taps)
    mean, second = jax.jit(lagged_moments, static_argnums=(1, 2))(x, taps, padding)
    np.testing.assert_allclose(mean, windows.mean(0), atol=1e-5)
    np.testing.assert_allclose(second, windows.T @ windows / len(windows), atol=1e-5)


def test_activations_equal_jaxs():
    assert_same_function(
        lambda x: (ops.elu(x), ops.gelu(x)),
        lambda x: (jax.nn.elu(x), jax.nn.gelu(x, approximate=False)),
        np.append(np.linspace(-6, 6, 50), [-200, 200]).astype(np.float32),
        tolerance=1e-6,
    )


def test_a_kernel_longer_than_the_signal_is_refused():
    with pytest.raises(ops.TooShortError, match="25 samples does not fit into 24"):
        ops.conv1d(normal(1, 24, 1), normal(25, 1, 1))
