"""Scaling of each channel, learnt from training trials alone."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

_VALUES_AT_ONCE = 2**22


class Scaling(NamedTuple):
    """Maps a signal to (signal - offset) * gain. Both are (channel, 1)."""

    offset: np.ndarray
    gain: np.ndarray

    def apply(self, x: np.ndarray) -> np.ndarray:
        """Scale (trial, channel, sample) signals."""
        return (x - self.offset) * self.gain


class Scaler:
    """Learns a `Scaling` from any subset of the trials, after one pass over them all.

    `zscore` gives mean 0 and deviation 1, `robust` median 0 and interquartile range 1, and `minmax` a range
    of 0 to 1. The pass summarises each trial by itself, so no trial affects a subset that it is not in.
    """

    def __init__(self, X: np.ndarray, method: str) -> None:
        self._X, self._method = X, method
        if method in ("zscore", "minmax"):
            self._summary = np.concatenate([self._summarise(block) for block in self._blocks()], axis=1)

    def _blocks(self) -> Iterator[np.ndarray]:
        step = max(1, _VALUES_AT_ONCE // self._X[0].size)
        return (np.asarray(self._X[start : start + step]) for start in range(0, len(self._X), step))

    def _summarise(self, x: np.ndarray) -> np.ndarray:
        if self._method == "minmax":
            return np.stack([x.min(2), x.max(2)])
        return np.stack([x.mean(2, dtype=np.float64), x.var(2, dtype=np.float64)])

    def fit(self, index: np.ndarray) -> Scaling:
        """Learn from the trials in `index`."""
        _, channels, samples = self._X.shape
        if self._method == "zscore":
            means, variances = self._summary[:, index]
            offset, spread = means.mean(0), np.sqrt(variances.mean(0) + means.var(0))
        elif self._method == "minmax":
            offset = self._summary[0, index].min(0)
            spread = self._summary[1, index].max(0) - offset
        elif self._method == "robust":
            # Evenly spaced trials bound the memory, and fix a quartile well enough.
            some = index[:: -(-len(index) * samples // _VALUES_AT_ONCE)]
            quartiles = [np.percentile(self._X[some, c], [25, 50, 75]) for c in range(channels)]
            low, offset, high = np.transpose(quartiles)
            spread = high - low
        else:
            offset, spread = np.zeros(channels), np.ones(channels)
        # A flat channel takes the others' gain, so that it stays flat whatever the unit.
        flat = spread <= 1e-7 * np.maximum(abs(offset), np.median(spread))
        spread = np.where(flat, 1.0 if flat.all() else np.median(spread[~flat]), spread)
        return Scaling(offset.astype(np.float32)[:, None], (1 / spread).astype(np.float32)[:, None])
