"""Temporal filters, an ELU and spatial filters. The ELU stops them from merging into one convolution."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jeeg.ops.pointwise import elu
from jeeg.ops.windows import count_windows, pad_axis, toeplitz_mask

_HOP = 16  # output samples that each window of the input gives


def filter_elu_mix(x: Array, temporal: Array, bias: Array, spatial: Array, padding: tuple[int, int]) -> Array:
    """Filter each channel in time, apply an ELU, and mix the filters and channels.

    y[b, t, o] = sum over f and c of elu(conv(x[b, c], temporal[:, f])[t] + bias[f]) * spatial[f, c, o]

    The filtered signals are the largest array of the model. Windows of the input are laid out so that one
    matrix product writes them and another reads them, with no transpose between the two. Every backend uses
    this implementation.

    Args:
        x: (trial, channel, sample).
        temporal: (tap, filter).
        bias: (filter,).
        spatial: (filter, channel, output).
        padding: The number of zeros before and after each signal.

    Returns:
        (trial, time, output).
    """
    taps, filters = temporal.shape
    _, channels, outputs = spatial.shape
    x = pad_axis(x, *padding, axis=2)
    length = count_windows(x.shape[2], taps)
    window_size = _HOP + taps - 1
    n_windows = math.ceil(length / _HOP)

    # (sample in the window, channel x window x trial)
    time_major = pad_axis(x, 0, n_windows * _HOP - length, axis=2).T
    windows = time_major[np.arange(window_size)[:, None] + _HOP * np.arange(n_windows)].swapaxes(1, 2)
    windows = lax.optimization_barrier(windows.reshape(window_size, -1))

    # (output sample, filter x channel, window x trial)
    toeplitz = jnp.einsum("nlk,kf->lfn", toeplitz_mask(_HOP, taps), temporal).reshape(-1, window_size)
    filtered = elu(toeplitz @ windows + jnp.tile(bias, _HOP)[:, None]).reshape(_HOP, filters * channels, -1)

    y = jnp.einsum("lim,io->mlo", filtered, spatial.reshape(-1, outputs))
    y = y.reshape(n_windows, -1, _HOP, outputs).swapaxes(0, 1)
    return y.reshape(-1, n_windows * _HOP, outputs)[:, :length]
