"""Moments of filtered signals, found without filtering them."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jeeg.ops.forms import keep
from jeeg.ops.windows import count_windows, pad_axis


def lagged_moments(x: Array, taps: int, padding: tuple[int, int]) -> tuple[Array, Array]:
    """Return the mean m and the second moment R of all windows of `taps` samples along the last axis.

    The outputs of any filter w over the zero-padded `x` then have mean w.m and mean square w'Rw.
    """
    rows = x.reshape(-1, x.shape[-1])
    samples = rows.shape[1]
    length = count_windows(samples + sum(padding), taps)
    total = len(rows) * length
    running = jnp.cumsum(pad_axis(rows.sum(0), padding[0] + 1, padding[1], axis=0))
    mean = (running[length:] - running[:taps]) / total

    # Over every window that touches the signal, R is the autocorrelation.
    correlation, tap = _autocorrelation(rows, taps), np.arange(taps)
    second = correlation[abs(tap[:, None] - tap)]

    # Take off the windows that hang further over either end than the padding allows.
    head = _overhang(rows, taps - 1 - padding[0], taps)
    tail = _overhang(rows[:, ::-1], taps - 1 - padding[1], taps)[::-1, ::-1]
    return mean, (second - head - tail) / total


def _autocorrelation(rows: Array, lags: int) -> Array:
    """Sum x[t] x[t + lag] over all rows, from the products of short blocks with those that follow them."""
    size = min(32, lags)
    spans, count = -(-(lags - 1) // size) + 1, -(-rows.shape[1] // size)
    padded = keep(pad_axis(rows, 0, (count + spans - 1) * size - rows.shape[1]))
    blocks = padded.reshape(len(rows), -1, size)
    later = [keep(blocks[:, k : k + count]).reshape(-1, size) for k in range(spans)]
    products = jnp.concatenate([later[0].T @ other for other in later], axis=1)
    place = np.arange(size)[:, None]
    return products[place, place + np.arange(lags)].sum(0)


def _overhang(rows: Array, count: int, taps: int) -> Array:
    """Sum the outer products of the first `count` windows to touch the start of each row."""
    if count < 1:
        return jnp.zeros((taps, taps))
    edge = rows[:, :count]
    edge = pad_axis(edge, 0, count - edge.shape[1])
    gram = jnp.pad(edge.T @ edge, (taps - 1, 0))
    at = np.arange(count)[:, None] + np.arange(taps)
    return gram[at[:, :, None], at[:, None, :]].sum(0)
