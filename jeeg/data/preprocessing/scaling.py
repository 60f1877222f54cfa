"""`data.scale`: the scaling of each channel, learnt from training trials alone."""

import math
from typing import NamedTuple

import numpy as np

from jeeg.windows import TrialArray

_BLOCK_VALUES = 2**22
# A channel is flat if its spread is below this share of its offset, or of the median channel's spread.
_FLAT_RATIO = 1e-7


class Scaling(NamedTuple):
    """Maps a signal to (signal - offset) * gain. Both are (channel, 1)."""

    offset: np.ndarray
    gain: np.ndarray

    def apply(self, x: np.ndarray) -> np.ndarray:
        """Scale (trial, channel, sample) signals."""
        return (x - self.offset) * self.gain


class Scaler:
    """Fits a `Scaling` to any subset of the trials, after one pass over all of them.

    That pass summarises each trial by itself, so no trial affects a subset that it is not in.

    Args:
        X: (trial, channel, sample) signals.
        method: `zscore` gives mean 0 and standard deviation 1, `robust` median 0 and interquartile range 1,
            `minmax` a range of 0 to 1, and `none` changes nothing.
    """

    def __init__(self, X: TrialArray, method: str) -> None:
        self._X = X
        self._method = method
        if method in ("zscore", "minmax"):
            per_block = max(1, _BLOCK_VALUES // X[0].size)
            blocks = (np.asarray(X[start : start + per_block]) for start in range(0, len(X), per_block))
            self._summary = np.concatenate([self._summarise(block) for block in blocks], axis=1)

    def _summarise(self, x: np.ndarray) -> np.ndarray:
        """Return (2, trial, channel): the minima and maxima, or the means and variances."""
        if self._method == "minmax":
            return np.stack([x.min(axis=2), x.max(axis=2)])
        return np.stack([x.mean(axis=2, dtype=np.float64), x.var(axis=2, dtype=np.float64)])

    def fit(self, index: np.ndarray) -> Scaling:
        """Return the scaling of the trials in `index`."""
        offset, spread = self._offset_and_spread(index)
        # A flat channel takes the others' gain, so that it stays flat whatever the unit.
        is_flat = spread <= _FLAT_RATIO * np.maximum(abs(offset), np.median(spread))
        typical_spread = 1.0 if is_flat.all() else np.median(spread[~is_flat])
        spread = np.where(is_flat, typical_spread, spread)
        return Scaling(offset.astype(np.float32)[:, None], (1 / spread).astype(np.float32)[:, None])

    def _offset_and_spread(self, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        _, n_channels, n_samples = self._X.shape
        if self._method == "zscore":
            means, variances = self._summary[:, index]
            return means.mean(axis=0), np.sqrt(variances.mean(axis=0) + means.var(axis=0))
        if self._method == "minmax":
            minimum = self._summary[0, index].min(axis=0)
            return minimum, self._summary[1, index].max(axis=0) - minimum
        if self._method == "robust":
            # Evenly spaced trials bound the memory, and estimate a quartile well enough.
            sample = index[:: math.ceil(len(index) * n_samples / _BLOCK_VALUES)]
            quartiles = [np.percentile(self._X[sample, c], [25, 50, 75]) for c in range(n_channels)]
            lower, median, upper = np.transpose(quartiles)
            return median, upper - lower
        return np.zeros(n_channels), np.ones(n_channels)
