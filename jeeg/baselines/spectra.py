"""Pipelines for brain states, such as sleep stages: each channel's spectrum and time-domain statistics."""

import numpy as np
from scipy import signal
from scipy.special import entr
from sklearn.ensemble import ExtraTreesClassifier
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler

from jeeg.baselines.linear import PrevalidatedRidge
from jeeg.baselines.steps import PerTrialTransformer
from jeeg.ops import TooShortError

_MIN_SAMPLES = 8
_WELCH_SECONDS = 2  # the length of a segment in Welch's method
_PATTERN_DELAYS = (1, 2, 4, 8)  # samples between the three values of an ordinal pattern


def spectra_forest(sfreq: float, bands: int = 24, trees: int = 300, seed: int = 0) -> Pipeline:
    """Log band powers and time-domain statistics, and extremely randomised trees (Geurts et al., 2006).

    Args:
        bands: The maximum number of frequency bands.
        trees: The number of trees.
    """
    return make_pipeline(SignalFeatures(sfreq, bands), extra_trees(trees, seed))


def extra_trees(trees: int, seed: int) -> ExtraTreesClassifier:
    """Return a forest whose leaves hold at least 0.2% of the trials, which bounds its time and its size."""
    return ExtraTreesClassifier(trees, min_samples_leaf=0.002, random_state=seed)


def spectra_linear(sfreq: float, bands: int = 24) -> Pipeline:
    """Log band powers and time-domain statistics, standardised, and a ridge classifier.

    Args:
        bands: The maximum number of frequency bands.
    """
    return make_pipeline(SignalFeatures(sfreq, bands), StandardScaler(), PrevalidatedRidge())


class SignalFeatures(PerTrialTransformer):
    """Map (trial, channel, sample) to (trial, channel * feature) spectral and time-domain features.

    Each channel gives its absolute and relative log band powers, its mean, its amplitude statistics and its
    permutation entropies.

    Args:
        sfreq: The sampling rate, in Hz.
        bands: The maximum number of bands between 0 Hz and the Nyquist frequency.
    """

    def __init__(self, sfreq: float, bands: int = 24) -> None:
        self.sfreq = sfreq
        self.bands = bands

    def transform_batch(self, x: np.ndarray) -> np.ndarray:
        if x.shape[-1] < _MIN_SAMPLES:
            raise TooShortError.for_trials(x.shape[-1], _MIN_SAMPLES)
        mean = x.mean(-1, keepdims=True)
        centred = x - mean
        log_power = self._log_band_power(centred)
        relative_log_power = log_power - log_power.mean(-1, keepdims=True)
        statistics = np.stack(_amplitude_statistics(centred) + _pattern_statistics(centred), axis=-1)
        features = np.concatenate([log_power, relative_log_power, mean, statistics], axis=-1)
        return features.reshape(len(x), -1).astype(np.float32)

    def _log_band_power(self, x: np.ndarray) -> np.ndarray:
        """Return (trial, channel, band), by Welch's method."""
        segment = min(x.shape[-1], max(_MIN_SAMPLES, round(_WELCH_SECONDS * self.sfreq)))
        _, psd = signal.welch(x, nperseg=segment, noverlap=3 * segment // 4)
        psd = psd[..., 1:]  # without 0 Hz
        # The edges are spaced quadratically, so bands widen with frequency, as EEG rhythms do.
        relative_starts = np.linspace(0, 1, self.bands, endpoint=False) ** 2
        starts = np.unique((relative_starts * psd.shape[-1]).astype(int))
        return _safe_log(np.add.reduceat(psd, starts, axis=-1))


def _safe_log(x: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(x, 1e-20))


def _amplitude_statistics(x: np.ndarray) -> list[np.ndarray]:
    """Return (trial, channel) statistics of the signal and of its first two derivatives."""
    statistics = []
    log_rms = []
    for order in range(3):
        derivative = np.diff(x, order)
        rms = np.sqrt((derivative * derivative).mean(-1)) + 1e-10
        z = derivative / rms[..., None]
        z_squared = z * z
        skewness = (z_squared * z).mean(-1)
        kurtosis = (z_squared * z_squared).mean(-1)
        mean_absolute = abs(z).mean(-1)
        zero_crossing_rate = np.diff(np.signbit(z)).mean(-1)
        log_rms.append(_safe_log(rms))
        # The arcsinh and the log compress the heavy tails of the two higher moments.
        statistics += [
            log_rms[-1],
            np.arcsinh(skewness),
            _safe_log(kurtosis),
            mean_absolute,
            zero_crossing_rate,
        ]
    # The log of Hjorth's mobility, of the signal and of its derivative
    statistics += [log_rms[1] - log_rms[0], log_rms[2] - log_rms[1]]
    return statistics


def _pattern_statistics(x: np.ndarray) -> list[np.ndarray]:
    """Return each delay's (trial, channel) permutation entropy of order 3, and fraction of rises."""
    statistics = []
    for wanted_delay in _PATTERN_DELAYS:
        delay = min(wanted_delay, (x.shape[-1] - 1) // 2)
        first, second, third = x[..., : -2 * delay], x[..., delay:-delay], x[..., 2 * delay :]
        rises = first < second
        # The three comparisons are the bits of a number that identifies the ordinal pattern.
        patterns = rises + 2 * (second < third).view(np.int8) + 4 * (first < third).view(np.int8)
        entropy = sum(entr((patterns == pattern).mean(-1)) for pattern in range(2**3))
        statistics += [np.asarray(entropy), rises.mean(-1)]
    return statistics
