"""Signals as sequences of integers that depend only on the order of their values."""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jeeg.errors import DataError
from jeeg.ops.backend import keep
from jeeg.ops.windows import count_windows, pad_axis
from jeeg.schema import check


def ordinal_tokens(x: ArrayLike, window: int, stride: int = 1, delay: int = 1) -> Array:
    """Replace each window along the last axis by the index of its rank pattern (Bandt and Pompe, 2002).

    The window! patterns are numbered from 0 in lexicographic order. That index is the sum, over positions i,
    of (window - 1 - i)! times the count of later values that are smaller, so no table is needed. Of equal
    values the earlier ranks lower.

    Args:
        x: (..., sample).
        window: Values in a window, from 2 to 12.
        stride: Samples from one window's start to the next.
        delay: Samples from one value of a window to the next.

    Returns:
        (..., token), int32. Under `jax.jit`, all arguments but `x` are static.

    >>> ordinal_tokens(jnp.array([12, 8, 13, 12, 13, 8]), window=3, stride=3).tolist()
    [2, 3]
    """
    values = _members(x, window, stride, delay, longest=12)
    tokens = jnp.zeros(values[0].shape, jnp.int32)
    for i, value in enumerate(values[:-1]):
        smaller = sum(jnp.asarray(later < value, jnp.int32) for later in values[i + 1 :])
        tokens += math.factorial(window - 1 - i) * smaller
    return tokens


def updown_tokens(x: ArrayLike, window: int, stride: int = 1, delay: int = 1) -> Array:
    """Replace each window along the last axis by window - 1 bits: 1 for a strict rise, the first the highest.

    The arguments are those of `ordinal_tokens`, and a window may hold up to 32 values.

    >>> updown_tokens(jnp.array([1, 5, 5, 7, 2]), window=4, stride=1).tolist()
    [5, 2]
    """
    values = _members(x, window, stride, delay, longest=32)
    tokens = jnp.zeros(values[0].shape, jnp.int32)
    for i in range(window - 1):
        tokens = 2 * tokens + jnp.asarray(values[i + 1] > values[i], jnp.int32)
    return tokens


def pattern_shares(x: Array, order: int, delays: Sequence[int], span: int) -> Array:
    """Return (..., span, delay, pattern): each rank pattern's share of the windows centred in each span.

    >>> pattern_shares(jnp.array([0.0, 1.0, 2.0, 3.0, 2.0]), order=2, delays=[1], span=5).tolist()
    [[[0.75, 0.25]]]
    """
    tokens = _in_spans([ordinal_tokens(x, order, 1, delay) for delay in delays], x.shape[-1], span, fill=-1)
    # Stored, or XLA would find the tokens again for every pattern.
    counts = (keep(tokens)[..., None, :] == jnp.arange(math.factorial(order))[:, None]).sum(
        -1, dtype=jnp.float32
    )
    return jnp.moveaxis(counts / jnp.maximum(counts.sum(-1, keepdims=True), 1), 0, -2)


def window_variances(x: Array, order: int, delays: Sequence[int], span: int) -> Array:
    """Return (..., span, delay): the mean variance of the windows that `pattern_shares` counts."""
    variances: list[Any] = []
    for delay in delays:
        values = _members(x, order, 1, delay, longest=12)
        mean = sum(values) / order
        variances.append(sum((value - mean) ** 2 for value in values) / order)
    counts = _in_spans([jnp.ones(v.shape[-1]) for v in variances], x.shape[-1], span, fill=0).sum(-1)
    totals = _in_spans(variances, x.shape[-1], span, fill=0).sum(-1)
    return jnp.moveaxis(totals, 0, -1) / jnp.maximum(counts.T, 1)


def _in_spans(series: Sequence[Array], samples: int, span: int, fill: int) -> Array:
    """Centre each series of windows on the samples, and stack them as (series, ..., span, window)."""
    spans = count_windows(samples, span, span)
    centred = []
    for values in series:
        lead = (samples - values.shape[-1]) // 2
        centred.append(pad_axis(values, lead, spans * span - lead - values.shape[-1], -1, fill))
    stacked = jnp.stack(centred)
    return stacked.reshape(*stacked.shape[:-1], spans, span)


def _members(x: ArrayLike, window: int, stride: int, delay: int, longest: int) -> list[Any]:
    """Return the first value of every window, then the second, and so on."""
    for name, value in (("window", window), ("stride", stride), ("delay", delay)):
        valid = isinstance(value, int | np.integer) and value >= 1
        check(valid, f"The {name} of tokens", value, "a whole number above 0 (and static, under jit)")
    check(2 <= window <= longest, "The window of tokens", window, f"from 2 to {longest}, to fit in 32 bits")
    # NumPy input is compared as it is: rounding float64 to float32 would make ties.
    signal = x if isinstance(x, Array) else np.asarray(x)
    if signal.ndim == 0:
        raise DataError("Tokens are made from an array of samples, not from a single number.")
    reach = (count_windows(signal.shape[-1], (window - 1) * delay + 1, stride) - 1) * stride + 1
    return [signal[..., i * delay : i * delay + reach : stride] for i in range(window)]
