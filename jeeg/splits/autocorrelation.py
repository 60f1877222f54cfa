"""Measure how far dependence reaches along a series, to choose the length of blocks for resampling."""

import math

import numpy as np

# The mean of the first few autocorrelations must exceed this many of its standard errors under independence,
# so that independent trials are rarely taken for dependent ones.
_MIN_Z = 2.5
_TESTED_LAGS = 3
_MIN_AUTOCORRELATION = 0.05
# Blocks are this many correlation times long, so that neighbouring blocks are nearly independent.
_BLOCK_LENGTH_IN_CORRELATION_TIMES = 2


def autocorrelations(values: np.ndarray, sequence: np.ndarray) -> np.ndarray:
    """Return the autocorrelation at lags 0, 1, 2, ..., pooled over some sequences.

    Args:
        values: (n,) centred values, in time order within each sequence.
        sequence: (n,) sorted ids. Values of different sequences are never paired.
    """
    pieces = np.split(values, np.flatnonzero(np.diff(sequence)) + 1)
    products = np.zeros(max(map(len, pieces)))
    for piece in pieces:
        power = abs(np.fft.rfft(piece, 2 * len(piece))) ** 2  # padded, so that the ends do not wrap around
        products[: len(piece)] += np.fft.irfft(power)[: len(piece)]
    if products[0] <= 0:
        return np.ones(1)
    return products / products[0]


def correlation_time(values: np.ndarray, sequence: np.ndarray) -> float:
    """Return 1 + 2 sum(autocorrelations): how many consecutive values count as one independent value.

    The sum ends before the first negative autocorrelation. The result is 1 unless the dependence is clear.
    The arguments are those of `autocorrelations`.
    """
    correlations = autocorrelations(values, sequence)[1:]
    if len(correlations) == 0:
        return 1.0
    standard_error = 1 / math.sqrt(len(values))
    tested = correlations[:_TESTED_LAGS]
    z = max(tested[0], tested.mean() * math.sqrt(len(tested))) / standard_error
    if z < _MIN_Z or tested[0] < _MIN_AUTOCORRELATION:
        return 1.0
    is_before_first_negative = np.cumsum(correlations <= 0) == 0
    return float(1 + 2 * correlations[is_before_first_negative].sum())


def consecutive_blocks(sequence: np.ndarray, correlation_time: float) -> np.ndarray:
    """Cut each sequence into equal blocks that are long beside a correlation time.

    Args:
        sequence: (n,) sorted ids.
        correlation_time: With 1, each value is a block of its own.

    Returns:
        (n,) block ids, in rising order.
    """
    if correlation_time == 1:
        return np.arange(len(sequence))
    _, first, ids, sizes = np.unique(sequence, return_index=True, return_inverse=True, return_counts=True)
    n_blocks = np.maximum(sizes // (_BLOCK_LENGTH_IN_CORRELATION_TIMES * correlation_time), 1).astype(int)
    position = np.arange(len(sequence)) - first[ids]
    earlier_blocks = np.cumsum(n_blocks) - n_blocks
    return earlier_blocks[ids] + position * n_blocks[ids] // sizes[ids]
