"""The mean and variance of filtered signals, from the lagged moments of the unfiltered ones.

With these, a batch norm after temporal filters needs no pass over the filtered signals.
"""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.fft import next_fast_len

from jeeg.ops.backend import materialize
from jeeg.ops.windows import count_windows, pad_axis

# The variance of a filter outside the data's band is a small difference of large terms. By default a GPU or
# TPU rounds a product's operands to 11 or 8 bits, and that error would be larger than the result.
_exact_product = functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST)


def filtered_moments(x: Array, filters: Array, padding: tuple[int, int]) -> tuple[Array, Array, int]:
    """Compute the moments of each filter's output over all trials, channels and times, without filtering.

    Args:
        x: (trial, channel, sample).
        filters: (tap, filter).
        padding: The number of zeros before and after each signal.

    Returns:
        The (filter,) means, the (filter,) biased variances, and the number of values behind each.
    """
    trials, channels, samples = x.shape
    taps = len(filters)
    first_moment, second_moment = lagged_moments(x, taps, padding)
    mean = _exact_product(first_moment, filters)
    mean_square = (filters * _exact_product(second_moment, filters)).sum(0)
    variance = jnp.maximum(mean_square - mean**2, 0)
    return mean, variance, trials * channels * count_windows(samples + sum(padding), taps)


def lagged_moments(x: Array, taps: int, padding: tuple[int, int]) -> tuple[Array, Array]:
    """Compute the moments of all windows of `taps` samples in zero-padded (trial, channel, sample) signals.

    Returns:
        The (tap,) mean m and the (tap, tap) second moment R. The output of any filter w then has the mean
        w.m and the mean square w'Rw.
    """
    before, after = padding
    signals = x.reshape(-1, x.shape[-1])
    windows_per_signal = count_windows(before + signals.shape[1] + after, taps)
    n_windows = len(signals) * windows_per_signal
    cumulative = jnp.cumsum(pad_axis(signals.sum(0), before + 1, after, axis=0))
    mean = (cumulative[windows_per_signal:] - cumulative[:taps]) / n_windows

    # Summed over every window that touches the signal, R is the autocorrelation.
    spectrum, fft_size = padded_spectrum(x, taps)
    power = materialize(spectrum.real**2 + spectrum.imag**2).reshape(-1, spectrum.shape[2]).sum(0)
    autocorrelation = jnp.fft.irfft(power, fft_size)
    lags = abs(np.arange(taps)[:, None] - np.arange(taps))
    all_windows = autocorrelation[lags]

    # Subtract the windows that reach further past either end than the padding does.
    past_start = _edge_outer_products(signals, taps - 1 - before, taps)
    past_end = _edge_outer_products(signals[:, ::-1], taps - 1 - after, taps)[::-1, ::-1]
    return mean, (all_windows - past_start - past_end) / n_windows


def padded_spectrum(x: Array, taps: int) -> tuple[Array, int]:
    """Return the (channel, trial, frequency) FFT of (trial, channel, sample) signals, and the FFT's size.

    The signals are padded so that a filter of `taps` samples does not wrap around.
    """
    fft_size = 2 * next_fast_len(math.ceil((x.shape[2] + taps) / 2), real=True)
    return jnp.fft.rfft(x.swapaxes(0, 1), fft_size), fft_size


def _edge_outer_products(signals: Array, n_windows: int, taps: int) -> Array:
    """Sum the (tap, tap) outer products of the first `n_windows` windows that touch each signal's start."""
    if n_windows < 1:
        return jnp.zeros((taps, taps))
    edge = signals[:, :n_windows]
    edge = pad_axis(edge, 0, n_windows - edge.shape[1])
    gram = jnp.pad(_exact_product(edge.T, edge), (taps - 1, 0))
    window_samples = np.arange(n_windows)[:, None] + np.arange(taps)
    return gram[window_samples[:, :, None], window_samples[:, None, :]].sum(0)
