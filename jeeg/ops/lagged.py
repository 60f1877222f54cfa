"""Moments of filtered signals, found without filtering them."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.fft import next_fast_len

from jeeg.ops.backend import keep
from jeeg.ops.windows import count_windows, pad_axis

# The variance of a filter outside the data's band is a small difference of large terms. By default a GPU or
# TPU rounds a product's operands to 11 or 8 bits, and that error would be larger than the result.
_exact_product = functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST)


def filtered_moments(x: Array, filters: Array, padding: tuple[int, int]) -> tuple[Array, Array, int]:
    """Return the mean, variance and count of each (tap, filter) filter's outputs, without filtering."""
    (trials, channels, samples), taps = x.shape, len(filters)
    first, second = lagged_moments(x, taps, padding)
    mean = _exact_product(first, filters)
    variance = jnp.maximum((filters * _exact_product(second, filters)).sum(0) - mean**2, 0)
    return mean, variance, trials * channels * count_windows(samples + sum(padding), taps)


def lagged_moments(x: Array, taps: int, padding: tuple[int, int]) -> tuple[Array, Array]:
    """Return the mean m and the second moment R of all windows of `taps` in (trial, channel, sample) signals.

    The outputs of any filter w over the zero-padded `x` then have mean w.m and mean square w'Rw.
    """
    rows = x.reshape(-1, x.shape[-1])
    samples = rows.shape[1]
    length = count_windows(samples + sum(padding), taps)
    total = len(rows) * length
    running = jnp.cumsum(pad_axis(rows.sum(0), padding[0] + 1, padding[1], axis=0))
    mean = (running[length:] - running[:taps]) / total

    # Over every window that touches the signal, R is the autocorrelation.
    transform, size = spectrum(x, taps)
    power = keep(transform.real**2 + transform.imag**2).reshape(-1, transform.shape[2]).sum(0)
    correlation, tap = jnp.fft.irfft(power, size), np.arange(taps)
    second = correlation[abs(tap[:, None] - tap)]

    # Take off the windows that hang further over either end than the padding allows.
    head = _overhang(rows, taps - 1 - padding[0], taps)
    tail = _overhang(rows[:, ::-1], taps - 1 - padding[1], taps)[::-1, ::-1]
    return mean, (second - head - tail) / total


def spectrum(x: Array, taps: int) -> tuple[Array, int]:
    """Return the (channel, trial, frequency) transform of (trial, channel, sample) signals, and its length.

    Zeros are added so that a filter of `taps` samples does not wrap round.
    """
    size = 2 * next_fast_len(-(-(x.shape[2] + taps) // 2), real=True)
    return jnp.fft.rfft(x.swapaxes(0, 1), size), size


def _overhang(rows: Array, count: int, taps: int) -> Array:
    """Sum the outer products of the first `count` windows to touch the start of each row."""
    if count < 1:
        return jnp.zeros((taps, taps))
    edge = rows[:, :count]
    edge = pad_axis(edge, 0, count - edge.shape[1])
    gram = jnp.pad(_exact_product(edge.T, edge), (taps - 1, 0))
    at = np.arange(count)[:, None] + np.arange(taps)
    return gram[at[:, :, None], at[:, None, :]].sum(0)
