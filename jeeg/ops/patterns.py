"""Ordinal and up-down patterns: integer tokens that depend only on the order of a signal's values."""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jeeg.errors import DataError
from jeeg.ops.backend import materialize
from jeeg.ops.windows import count_windows, pad_axis
from jeeg.schema import check

# The longest windows whose tokens fit in an int32.
MAX_ORDINAL_WINDOW = 12
MAX_UPDOWN_WINDOW = 32


def ordinal_tokens(x: ArrayLike, window: int, stride: int = 1, delay: int = 1) -> Array:
    """Replace each window along the last axis by the index of its ordinal pattern (Bandt and Pompe, 2002).

    The window! patterns are numbered from 0 in lexicographic order. The index is the sum, over positions i,
    of (window - 1 - i)! times the number of later values that are smaller, so no table is needed. Of equal
    values the earlier ranks lower.

    Args:
        x: (..., sample).
        window: Values in a window, from 2 to 12.
        stride: Samples from the start of one window to the next.
        delay: Samples from one value of a window to the next.

    Returns:
        (..., token), int32. Under `jax.jit`, all arguments but `x` are static.

    >>> ordinal_tokens(jnp.array([12, 8, 13, 12, 13, 8]), window=3, stride=3).tolist()
    [2, 3]
    """
    values = _delay_embedding(x, window, stride, delay, max_window=MAX_ORDINAL_WINDOW)
    tokens = jnp.zeros(values[0].shape, jnp.int32)
    for i, value in enumerate(values[:-1]):
        n_smaller = sum(jnp.asarray(later < value, jnp.int32) for later in values[i + 1 :])
        tokens += math.factorial(window - 1 - i) * n_smaller
    return tokens


def updown_tokens(x: ArrayLike, window: int, stride: int = 1, delay: int = 1) -> Array:
    """Replace each window along the last axis by a binary number that records where the signal rises.

    There is a bit for each pair of consecutive values: 1 for a strict rise, and 0 otherwise. The first pair
    gives the most significant bit.

    Args:
        x: (..., sample).
        window: Values in a window, from 2 to 32.
        stride: Samples from the start of one window to the next.
        delay: Samples from one value of a window to the next.

    Returns:
        (..., token), int32, below 2 ** (window - 1). Under `jax.jit`, all arguments but `x` are static.

    >>> updown_tokens(jnp.array([1, 5, 5, 7, 2]), window=4, stride=1).tolist()
    [5, 2]
    """
    values = _delay_embedding(x, window, stride, delay, max_window=MAX_UPDOWN_WINDOW)
    tokens = jnp.zeros(values[0].shape, jnp.int32)
    for i in range(window - 1):
        tokens = 2 * tokens + jnp.asarray(values[i + 1] > values[i], jnp.int32)
    return tokens


def pattern_frequencies(x: Array, order: int, delays: Sequence[int], span: int) -> Array:
    """Compute the relative frequency of each ordinal pattern in consecutive segments of a signal.

    Args:
        x: (..., sample).
        order: Values in a pattern.
        delays: Samples from one value of a pattern to the next. Each delay gets its own histogram.
        span: Samples in a segment. A pattern counts for the segment that holds its centre.

    Returns:
        (..., segment, delay, pattern).

    >>> pattern_frequencies(jnp.array([0.0, 1.0, 2.0, 3.0, 2.0]), order=2, delays=[1], span=5).tolist()
    [[[0.75, 0.25]]]
    """
    tokens_by_delay = [ordinal_tokens(x, order, delay=delay) for delay in delays]
    # Materialised, or XLA would compute the tokens again for every pattern.
    tokens = materialize(_split_into_segments(tokens_by_delay, x.shape[-1], span, fill=-1))
    matches = tokens[..., None, :] == jnp.arange(math.factorial(order))[:, None]
    counts = matches.sum(-1, dtype=jnp.float32)
    return jnp.moveaxis(counts / jnp.maximum(counts.sum(-1, keepdims=True), 1), 0, -2)


def window_variances(x: Array, order: int, delays: Sequence[int], span: int) -> Array:
    """Return the (..., segment, delay) mean variance of the windows that `pattern_frequencies` counts."""
    samples = x.shape[-1]
    variances: list[Any] = []
    for delay in delays:
        values = _delay_embedding(x, order, 1, delay, max_window=MAX_ORDINAL_WINDOW)
        mean = sum(values) / order
        variances.append(sum((value - mean) ** 2 for value in values) / order)
    ones = [jnp.ones(variance.shape[-1]) for variance in variances]
    counts = _split_into_segments(ones, samples, span, fill=0).sum(-1)
    totals = _split_into_segments(variances, samples, span, fill=0).sum(-1)
    return jnp.moveaxis(totals, 0, -1) / jnp.maximum(counts.T, 1)


def _split_into_segments(series: Sequence[Array], samples: int, span: int, fill: int) -> Array:
    """Align each (..., window) series with its windows' centres. Returns (series, ..., segment, span)."""
    segments = count_windows(samples, span, span)
    aligned = []
    for values in series:
        before = (samples - values.shape[-1]) // 2
        after = segments * span - before - values.shape[-1]
        aligned.append(pad_axis(values, before, after, axis=-1, value=fill))
    stacked = jnp.stack(aligned)
    return stacked.reshape(*stacked.shape[:-1], segments, span)


def _delay_embedding(x: ArrayLike, window: int, stride: int, delay: int, max_window: int) -> list[Any]:
    """Return `window` arrays of shape (..., token): each window's first value, its second, and so on."""
    for name, value in (("window", window), ("stride", stride), ("delay", delay)):
        is_valid = isinstance(value, int | np.integer) and value >= 1
        check(is_valid, f"The {name} of tokens", value, "a whole number above 0 (and static, under jit)")
    rule = f"from 2 to {max_window}, to fit in 32 bits"
    check(2 <= window <= max_window, "The window of tokens", window, rule)
    # NumPy input is compared as it is: rounding float64 to float32 would make ties.
    signal = x if isinstance(x, Array) else np.asarray(x)
    if signal.ndim == 0:
        raise DataError("Tokens are made from an array of samples, not from a single number.")
    n_tokens = count_windows(signal.shape[-1], (window - 1) * delay + 1, stride)
    extent = (n_tokens - 1) * stride + 1
    return [signal[..., i * delay : i * delay + extent : stride] for i in range(window)]
