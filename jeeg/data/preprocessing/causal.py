"""Filters and resampling that read no later sample, and give the same output however a signal is chunked."""

from fractions import Fraction

import numpy as np
from scipy import signal


class Filter:
    """Second-order sections, run forwards. They start as if the first sample had always been there."""

    def __init__(self, sos: np.ndarray) -> None:
        self._sos = sos
        self._state: np.ndarray | None = None

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Filter the next (..., sample) chunk."""
        if self._state is None:
            self._state = np.einsum("sk,...->s...k", signal.sosfilt_zi(self._sos), x[..., 0])
        y, self._state = signal.sosfilt(self._sos, x, zi=self._state)
        return y


class Resampler:
    """The filter of `scipy.signal.resample_poly`, with its delay of 10 samples at the lower rate left in.

    After n samples it has given ceil(n * ratio).
    """

    def __init__(self, ratio: Fraction) -> None:
        self._up, self._down = ratio.as_integer_ratio()
        most = max(self._up, self._down)
        self._taps = self._up * signal.firwin(20 * most + 1, 1 / most, window=("kaiser", 5.0))
        # A multiple of `down`, so that the kept samples start on one of the output.
        self._reach = self._down * -(-len(self._taps) // (self._up * self._down))
        self._kept: np.ndarray | None = None

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Resample the next (..., sample) chunk."""
        if self._kept is None:
            self._offset = x[..., :1].copy()  # an amplifier's large offset would leave a ripple
            self._kept = np.zeros((*x.shape[:-1], self._reach))
        known = np.concatenate([self._kept, x - self._offset], axis=-1)
        start, stop = (-(-each.shape[-1] * self._up // self._down) for each in (self._kept, known))
        self._kept = known[..., (known.shape[-1] - self._reach) // self._down * self._down :]
        return self._offset + signal.upfirdn(self._taps, known, self._up, self._down)[..., start:stop]
