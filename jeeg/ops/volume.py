"""Convolution over time and a small grid."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jeeg.ops.conv import Padding, conv1d


def conv3d(x: Array, kernel: Array, *, padding: Padding = "valid") -> Array:
    """Cross-correlate over time, rows and columns. Only time is padded.

    A grid of electrodes is so small that the kernel can be written out for every cell, which leaves one
    convolution along time with wide matrix products.

    Args:
        x: (trial, time, row, column, input).
        kernel: (tap, row, column, input, output).
    """
    trials, samples, rows, columns, inputs = x.shape
    taps, height, width, _, outputs = kernel.shape
    down, across = _placements(rows, height), _placements(columns, width)
    spread = jnp.einsum("rRh,cCw,khwio->krciRCo", down, across, kernel)
    flat = rows * columns * inputs
    y = conv1d(x.reshape(trials, samples, flat), spread.reshape(taps, flat, -1), padding=padding)
    return y.reshape(*y.shape[:2], down.shape[1], across.shape[1], outputs)


def _placements(cells: int, size: int) -> np.ndarray:
    """Return (input cell, output cell, kernel position): 1 where the three meet."""
    reached = np.arange(cells - size + 1)[:, None] + np.arange(size)
    return (np.arange(cells)[:, None, None] == reached).astype(np.float32)
