"""`data.interpolate_bads=auto`: find flat, noisy and uncorrelated channels, in each trial by itself."""

from typing import NamedTuple

import numpy as np
from scipy.stats import median_abs_deviation

from jeeg.windows import TrialArray

# Amplitudes are relative to the median channel of the same trial.
_FLAT_AMPLITUDE = 0.01
# A learnt threshold lies this many robust standard deviations from the median of the training trials.
_N_DEVIATIONS = 4
# However uniform the training trials are, a channel within these bounds is good.
_ALWAYS_GOOD_AMPLITUDE = 3.0
_ALWAYS_GOOD_CORRELATION = 0.4


class Thresholds(NamedTuple):
    """A channel is noisy above `max_amplitude`, and uncorrelated below `min_correlation`."""

    max_amplitude: float
    min_correlation: float


def fit_thresholds(X: TrialArray, picks: list[int]) -> Thresholds:
    """Learn thresholds from the `picks` channels of (trial, channel, sample) training signals.

    All channels are pooled, so that one that is bad in every training trial still stands out.
    """
    amplitude, correlation = _measure(X, picks)
    log_amplitude = np.log(np.maximum(amplitude, _FLAT_AMPLITUDE))
    max_amplitude = np.exp(np.median(log_amplitude) + _margin(log_amplitude))
    min_correlation = np.median(correlation) - _margin(correlation)
    return Thresholds(
        max(float(max_amplitude), _ALWAYS_GOOD_AMPLITUDE),
        min(float(min_correlation), _ALWAYS_GOOD_CORRELATION),
    )


def find_bads(X: TrialArray, picks: list[int], thresholds: Thresholds) -> np.ndarray:
    """Return a (trial, pick) mask of the bad channels. No trial affects another's."""
    amplitude, correlation = _measure(X, picks)
    is_flat = amplitude < _FLAT_AMPLITUDE
    return is_flat | (amplitude > thresholds.max_amplitude) | (correlation < thresholds.min_correlation)


def _measure(X: TrialArray, picks: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """Return the (trial, pick) relative amplitude, and the highest correlation with another channel."""
    amplitude = np.zeros((len(X), len(picks)))
    correlation = np.zeros((len(X), len(picks)))
    for i, trial in enumerate(X):
        x = trial[picks].astype(float)
        # Differences between samples are hardly raised by blinks, which are large but no fault of a channel.
        spread = np.diff(x).std(axis=1)
        amplitude[i] = spread / (np.median(spread) or 1.0)
        x -= x.mean(axis=1, keepdims=True)
        x /= np.maximum(np.linalg.norm(x, axis=1, keepdims=True), np.finfo(float).tiny)
        correlations = x @ x.T
        np.fill_diagonal(correlations, -1)
        correlation[i] = correlations.max(axis=1)
    return amplitude, correlation


def _margin(values: np.ndarray) -> float:
    return _N_DEVIATIONS * float(median_abs_deviation(values, axis=None, scale="normal"))
