"""Filters and resampling that read no later sample, and give the same output however a signal is chunked."""

import math
from fractions import Fraction

import numpy as np
from scipy import signal

# The design of `scipy.signal.resample_poly`: its half length in samples at the lower rate, and its window.
_HALF_LENGTH = 10
_WINDOW = ("kaiser", 5.0)


class Filter:
    """An IIR filter in second-order sections, which starts in the steady state for its first sample."""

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

    After n input samples it has returned ceil(n * ratio).
    """

    def __init__(self, ratio: Fraction) -> None:
        self._ratio = ratio
        self._up, self._down = ratio.as_integer_ratio()
        max_rate = max(self._up, self._down)
        self._taps = self._up * signal.firwin(2 * _HALF_LENGTH * max_rate + 1, 1 / max_rate, window=_WINDOW)
        # The input samples that the filter spans, rounded up so that the history starts on an output sample.
        self._min_history = self._down * math.ceil(len(self._taps) / (self._up * self._down))
        self._history: np.ndarray | None = None

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Resample the next (..., sample) chunk."""
        if self._history is None:
            self._offset = x[..., :1].copy()  # an amplifier's large offset would leave a ripple
            self._history = np.zeros((*x.shape[:-1], self._min_history))
        inputs = np.concatenate([self._history, x - self._offset], axis=-1)
        start = math.ceil(self._history.shape[-1] * self._ratio)
        stop = math.ceil(inputs.shape[-1] * self._ratio)
        n_forgotten = (inputs.shape[-1] - self._min_history) // self._down * self._down
        self._history = inputs[..., n_forgotten:]
        return self._offset + signal.upfirdn(self._taps, inputs, self._up, self._down)[..., start:stop]
