"""Three-dimensional convolution, over time and a small grid of electrodes."""

import jax.numpy as jnp
from jax import Array

from jeeg.ops.conv import Padding, conv1d
from jeeg.ops.windows import toeplitz_mask


def conv3d(x: Array, kernel: Array, *, padding: Padding = "valid") -> Array:
    """Cross-correlate over time, rows and columns.

    A grid of electrodes is so small that the kernel can be written out for every cell, which leaves one
    convolution along time with wide matrix products.

    Args:
        x: (trial, time, row, column, input).
        kernel: (tap, row, column, input, output).
        padding: That of time, as in `conv1d`. Rows and columns are not padded.

    Returns:
        (trial, time, row, column, output).
    """
    trials, samples, rows, columns, inputs = x.shape
    taps, height, width, _, outputs = kernel.shape
    row_mask = toeplitz_mask(rows - height + 1, height)
    column_mask = toeplitz_mask(columns - width + 1, width)
    # r and c are the input's row and column, and R and C the output's.
    dense_kernel = jnp.einsum("rRh,cCw,khwio->krciRCo", row_mask, column_mask, kernel)
    features = rows * columns * inputs
    y = conv1d(
        x.reshape(trials, samples, features), dense_kernel.reshape(taps, features, -1), padding=padding
    )
    return y.reshape(*y.shape[:2], row_mask.shape[1], column_mask.shape[1], outputs)
