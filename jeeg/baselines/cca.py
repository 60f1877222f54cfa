"""Canonical correlation analysis (CCA) with sines, for SSVEP whose phase may vary from trial to trial."""

from collections.abc import Sequence
from typing import Self

import numpy as np
from scipy import fft, optimize
from scipy.special import softmax
from sklearn.base import BaseEstimator, ClassifierMixin, TransformerMixin

from jeeg.baselines.bandpower import derivative_spectrum
from jeeg.baselines.linear import fit_softmax_scale
from jeeg.baselines.steps import PerTrialTransformer, f_ratio
from jeeg.ops import TooShortError

MIN_SAMPLES = 8
MAX_HZ = 90  # the high edge of FBCCA's sub-bands

_N_THRESHOLDS = 21  # quantiles that are tried as the score of a class without a frequency
_SPECTRUM_REGULARISATION = 0.05  # diagonal loading in `CCASpectrum`, as a fraction of the median eigenvalue


def sub_band_weights(n_bands: int) -> np.ndarray:
    """Return the weight n^-1.25 + 0.25 of each sub-band n = 1, 2, ... (Chen et al., 2015)."""
    return np.arange(1, n_bands + 1) ** -1.25 + 0.25


class FilterBankCCA(PerTrialTransformer):
    """Map (trial, channel, sample) to the (trial, frequency) scores of filter bank CCA (Chen et al., 2015).

    A frequency's reference signals are the sines and cosines of its harmonics. Its score is the weighted
    sum, over the sub-bands, of the squared first canonical correlation between the trial and the references.

    Args:
        sfreq: The sampling rate, in Hz.
        frequencies: The stimulus frequencies, in Hz.
        harmonics: The number of harmonics, the fundamental included.
        lows: The low edge of each sub-band, in Hz. All reach to 90 Hz.
    """

    def __init__(
        self, sfreq: float, frequencies: Sequence[float], harmonics: int, lows: Sequence[float]
    ) -> None:
        self.sfreq = sfreq
        self.frequencies = frequencies
        self.harmonics = harmonics
        self.lows = lows

    def transform_batch(self, x: np.ndarray) -> np.ndarray:
        n_samples = x.shape[-1]
        references = [self._references(frequency, n_samples) for frequency in self.frequencies]
        # A sub-band is filtered by zeroing the other coefficients of the discrete cosine transform.
        dct = fft.dct(x, norm="ortho")
        dct_freqs = np.arange(n_samples) * self.sfreq / (2 * n_samples)

        scores = np.zeros((len(x), len(self.frequencies)))
        for low, weight in zip(self.lows, sub_band_weights(len(self.lows)), strict=True):
            in_band = (dct_freqs >= low) & (dct_freqs <= MAX_HZ)
            signals = fft.idct(_whiten_rows(dct * in_band), norm="ortho")
            for k, reference in enumerate(references):
                # The canonical correlations of two whitened sets are the singular values of their product.
                correlations = np.linalg.svd(signals @ reference.T, compute_uv=False)
                scores[:, k] += weight * correlations[:, 0] ** 2
        return scores

    def _references(self, frequency: float, n_samples: int) -> np.ndarray:
        """Return the whitened (reference, sample) sines and cosines of the harmonics below Nyquist."""
        times = np.arange(n_samples) / self.sfreq
        harmonics = frequency * np.arange(1, self.harmonics + 1)
        phases = 2 * np.pi * np.outer(harmonics[harmonics < self.sfreq / 2], times)
        return _whiten_rows(np.vstack([np.sin(phases), np.cos(phases)]))


def _whiten_rows(x: np.ndarray, regularisation: float = 0.0) -> np.ndarray:
    """Mix the rows of real or complex (..., row, column) arrays with real weights, to make them orthonormal.

    `regularisation` times the median eigenvalue is added to each eigenvalue of the rows' covariance.
    """
    eigenvalues, eigenvectors = np.linalg.eigh((x @ x.conj().mT).real)
    largest = eigenvalues[..., -1:]
    median = np.median(eigenvalues, axis=-1, keepdims=True)
    loading = 1e-9 * largest + regularisation * median + 1e-300  # never 0
    scales = np.sqrt(np.maximum(eigenvalues, 0) + loading)
    return (eigenvectors / scales[..., None, :]).mT @ x


class MaxCorrelationClassifier(ClassifierMixin, BaseEstimator):
    """Predict the class whose stimulus frequency has the highest of the (trial, frequency) CCA scores.

    Training finds out which class has which frequency. A class without one, such as rest, gets a constant
    score, so it is predicted when all frequencies score lower.

    Attributes:
        matched_: The indices of the classes that have a frequency.
        columns_: The index of each such class's frequency.
        threshold_: The constant score, chosen for the highest accuracy on the training trials.
        prior_: (class,) fractions of the training trials, or of their `sample_weight`.
        scale_: The probabilities are softmax(scale_ * scores + log prior_).
    """

    def fit(self, X: np.ndarray, y: np.ndarray, sample_weight: np.ndarray | None = None) -> Self:
        self.classes_, class_index, counts = np.unique(y, return_inverse=True, return_counts=True)
        class_means = np.stack([X[class_index == k].mean(0) for k in range(len(counts))])
        self.matched_, self.columns_ = optimize.linear_sum_assignment(class_means - X.mean(0), maximize=True)

        def accuracy(threshold: float) -> float:
            is_correct = self._class_scores(X, threshold).argmax(1) == class_index
            return np.average(is_correct, weights=sample_weight)

        thresholds = np.quantile(X.max(1), np.linspace(0, 1, _N_THRESHOLDS))
        self.threshold_ = max(thresholds, key=accuracy)
        self.prior_ = counts / len(X)
        _, self.scale_ = fit_softmax_scale(self._class_scores(X, self.threshold_), class_index, self.prior_)
        if sample_weight is not None:
            self.prior_ = np.bincount(class_index, sample_weight) / sample_weight.sum()
        return self

    def predict_proba(self, X: np.ndarray) -> np.ndarray:
        scores = self._class_scores(X, self.threshold_)
        return softmax(self.scale_ * scores + np.log(self.prior_), axis=1)

    def predict(self, X: np.ndarray) -> np.ndarray:
        return self.classes_[self.predict_proba(X).argmax(1)]

    def _class_scores(self, X: np.ndarray, threshold: float) -> np.ndarray:
        scores = np.full((len(X), len(self.classes_)), threshold)
        scores[:, self.matched_] = X[:, self.columns_]
        return scores


class CCASpectrum(PerTrialTransformer):
    """The log of the squared canonical correlation of a trial with a sine and a cosine, at each frequency.

    It maps (trial, channel, sample) to (trial, frequency). The CCA is computed from the FFT, with the
    channels whitened by their covariance at nearby frequencies alone. That removes the 1/f background.

    Args:
        sfreq: The sampling rate, in Hz.
        band: The lowest and the highest frequency, in Hz.
        span: The minimum width, in Hz, of the range from which each covariance is estimated.
    """

    def __init__(self, sfreq: float, band: tuple[float, float], span: float = 12.0) -> None:
        self.sfreq = sfreq
        self.band = band
        self.span = span

    def transform_batch(self, x: np.ndarray) -> np.ndarray:
        _, n_channels, n_samples = x.shape
        if n_samples < MIN_SAMPLES:
            raise TooShortError.for_trials(n_samples, MIN_SAMPLES)
        n_fft = fft.next_fast_len(2 * n_samples, real=True)
        freqs = fft.rfftfreq(n_fft, 1 / self.sfreq)
        spectrum = derivative_spectrum(x, n_fft)
        low = min(self.band[0], self.sfreq / 8)  # so that a range is left at a low sampling rate
        high = min(self.band[1], self.sfreq / 2)
        # Estimate each covariance from at least two independent frequency bins for each channel.
        span = max(self.span, 2 * n_channels * self.sfreq / n_samples)
        step = span / 3

        # Whiten a range of `span` Hz at a time, and keep its middle third.
        squared_correlations = []
        for start in np.arange(low, high, step):
            in_range = abs(freqs - start - step / 2) <= span / 2
            in_middle = (freqs >= start) & (freqs < min(start + step, high))
            z = _whiten_rows(spectrum[..., in_range], _SPECTRUM_REGULARISATION)[..., in_middle[in_range]]
            # The larger eigenvalue of the 2 x 2 Gram matrix of Re z and Im z, over the channels
            squared_correlations.append(((abs(z) ** 2).sum(1) + abs((z**2).sum(1))) / 2)
        return np.log(np.concatenate(squared_correlations, axis=1) + 1e-6)


class FRatioWeighting(TransformerMixin, BaseEstimator):
    """Select the (trial, feature) columns whose ANOVA F ratio exceeds a threshold, and weight them.

    A selected feature is multiplied by sqrt(F - threshold) / its standard deviation. The threshold is two
    standard deviations above the F ratio of noise, or lower if it would leave too few features.

    Attributes:
        kept_: The indices of the selected features.
        weights_: Their factors.
    """

    def fit(self, X: np.ndarray, y: np.ndarray) -> Self:
        ratios = f_ratio(X[..., None], y)
        n_classes = len(np.unique(y))
        # For noise, F has a mean of about 1 and a variance of about 2 / (classes - 1).
        noise_level = 1 + 2 * np.sqrt(2 / (n_classes - 1))
        # Lower the threshold until 2 * classes features reach it.
        rank = min(len(ratios), 2 * n_classes)
        threshold = min(noise_level, np.sort(ratios)[-rank])

        excess = np.maximum(ratios - threshold, 0)
        self.kept_ = np.flatnonzero(excess) if excess.any() else np.arange(X.shape[1])
        weights = np.sqrt(excess + 1e-12) / np.maximum(X.std(0), 1e-12)
        self.weights_ = weights[self.kept_]
        return self

    def transform(self, X: np.ndarray) -> np.ndarray:
        return X[:, self.kept_] * self.weights_
