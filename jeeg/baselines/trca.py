"""Task-related component analysis (TRCA): template matching for phase-locked responses."""

from collections.abc import Sequence
from typing import Self

import numpy as np
from scipy import fft, ndimage
from scipy.special import softmax
from sklearn.base import BaseEstimator, ClassifierMixin

from jeeg.baselines.cca import MIN_SAMPLES, sub_band_weights
from jeeg.baselines.linear import fit_softmax_scale
from jeeg.baselines.steps import PerTrialTransformer
from jeeg.baselines.whitening import robust_mean, whitening_filters
from jeeg.ops import TooShortError

_MAX_COMPONENTS = 64  # principal components of the channels that TRCA works on
_N_SHARED_FILTERS = 3


class DiscreteCosineTransform(PerTrialTransformer):
    """Detrend (trial, channel, sample) signals, and return their (trial, channel, frequency) DCT.

    The DCT is orthonormal, so it preserves dot products. Correlating a slice of its coefficients therefore
    equals correlating band-pass filtered signals, and a filter bank becomes a list of slices.

    Args:
        sfreq: The sampling rate, in Hz.
        high: The highest frequency to keep, in Hz.
    """

    def __init__(self, sfreq: float, high: float) -> None:
        self.sfreq = sfreq
        self.high = high

    def transform_batch(self, x: np.ndarray) -> np.ndarray:
        n_samples = x.shape[-1]
        if n_samples < MIN_SAMPLES:
            raise TooShortError.for_trials(n_samples, MIN_SAMPLES)
        ramp = np.linspace(-1, 1, n_samples)
        linear_trend = (x @ ramp)[..., None] * ramp / (ramp @ ramp)
        detrended = x - x.mean(-1, keepdims=True) - linear_trend
        # Coefficient k is at k * sfreq / (2 * n_samples) Hz. Keep up to the first one above `high`.
        n_coefficients = int(2 * self.high * n_samples / self.sfreq) + 2
        return fft.dct(detrended, norm="ortho")[..., :n_coefficients]


class TRCAClassifier(ClassifierMixin, BaseEstimator):
    """Ensemble TRCA: correlate a trial with each class's template (Nakanishi et al., 2018).

    A class's template is its mean trial. Its TRCA filter w maximises w^T S w / w^T Q w, where S is the
    covariance between different trials of the class, and Q the covariance of all trials. "Ensemble" means
    that the filters of all classes are applied together. A class's score is the weighted sum, over the
    sub-bands, of the correlation between the filtered trial and its filtered template.

    It takes the (trial, channel, frequency) output of `DiscreteCosineTransform`.

    Args:
        starts: The low edge of each sub-band, as a fraction of the frequency axis. All reach to its end.
        shared: Fit three filters to all classes together, and not one to each. That needs far fewer trials.

    Attributes:
        gain_: (frequency,) weights of at most 1, which attenuate noisy frequencies.
        filters_: A (filter, channel) array for each sub-band.
        common_: (channel, frequency): the response that all classes share. It is subtracted from trials and
            templates. With two classes it is zero.
        means_: The (class, channel, frequency) templates, without `common_`.
        prior_: (class,) fractions of the training trials.
        scale_: The probabilities are softmax(scale_ * scores + log prior_).
    """

    def __init__(self, starts: Sequence[float] = (0.0,), shared: bool = False) -> None:
        self.starts = starts
        self.shared = shared

    def fit(self, X: np.ndarray, y: np.ndarray) -> Self:
        self.classes_, class_index, counts = np.unique(y, return_inverse=True, return_counts=True)
        n_classes = len(counts)
        means = np.stack([X[class_index == k].mean(0) for k in range(n_classes)])

        self.gain_ = self._fit_gain(residuals=X - means[class_index])
        X = X * self.gain_
        means = means * self.gain_
        self.filters_ = [
            self._fit_filters(X[..., band], means[..., band], class_index) for band in self._sub_bands(X)
        ]
        self.common_ = means.mean(0) if n_classes > 2 else np.zeros_like(means[0])
        self.means_ = means - self.common_

        # A training trial is part of its class's template, which inflates that correlation. So calibrate
        # the probabilities with a leave-one-out template for the true class.
        n_other_trials = np.maximum(counts[class_index] - 1, 1)[:, None, None]
        left_out_templates = self.means_[class_index] + (means[class_index] - X) / n_other_trials
        scores = self._class_scores(X)
        scores[np.arange(len(X)), class_index] = self._paired_scores(X, left_out_templates)
        self.prior_ = counts / len(X)
        _, self.scale_ = fit_softmax_scale(scores, class_index, self.prior_)
        return self

    def predict_proba(self, X: np.ndarray) -> np.ndarray:
        scores = self._class_scores(X * self.gain_)
        return softmax(self.scale_ * scores + np.log(self.prior_), axis=1)

    def predict(self, X: np.ndarray) -> np.ndarray:
        return self.classes_[self.predict_proba(X).argmax(1)]

    def _sub_bands(self, X: np.ndarray) -> list[slice]:
        n_freqs = X.shape[-1]
        return [slice(min(int(start * n_freqs), n_freqs - 1), None) for start in self.starts]

    def _fit_gain(self, residuals: np.ndarray) -> np.ndarray:
        """Return gains that bring noise above the median, such as line noise and drifts, down to it."""
        noise = np.median((residuals**2).mean(1), axis=0)
        noise = ndimage.uniform_filter1d(noise, size=3)
        median_noise = np.median(noise[self._sub_bands(residuals)[0]])
        is_noisy = (noise > median_noise) & (median_noise > 0)
        return np.sqrt(np.divide(median_noise, noise, out=np.ones_like(noise), where=is_noisy))

    def _fit_filters(self, x: np.ndarray, means: np.ndarray, class_index: np.ndarray) -> np.ndarray:
        """Return the (filter, channel) TRCA filters of one sub-band."""
        covariances = x @ x.mT
        whitening = whitening_filters(robust_mean(covariances), _MAX_COMPONENTS)

        # S is the mean of x_i x_j^T over a class's pairs of different trials: all pairs but those with i = j.
        # A class with a single trial has no other pair, and keeps that one.
        counts = np.bincount(class_index)[:, None, None]
        all_pairs = counts**2 * (means @ means.mT)
        same_trial = np.stack([covariances[class_index == k].sum(0) for k in range(len(counts))])
        different_trials = np.where(counts > 1, all_pairs - same_trial, all_pairs)
        n_pairs = np.maximum(counts * (counts - 1), 1)
        # Whitening turns Q into the identity, so the filters are the leading eigenvectors of S.
        S = (whitening @ different_trials / n_pairs) @ whitening.T

        if self.shared:
            eigenvalues, eigenvectors = np.linalg.eigh(S.mean(0))
            weighted = eigenvectors * np.maximum(eigenvalues, 0) / max(eigenvalues[-1], 1e-30)
            return weighted[:, -_N_SHARED_FILTERS:].T @ whitening
        _, eigenvectors = np.linalg.eigh(S)
        class_filters = eigenvectors[..., -1] @ whitening
        # The correlations depend on filters W only through W^T W, and with W = QR that is R^T R. R has no
        # more rows than there are channels, however many classes there are.
        return np.linalg.qr(class_filters).R

    def _class_scores(self, X: np.ndarray) -> np.ndarray:
        """Return the (trial, class) scores of every trial with every class's template."""
        scores = np.zeros((len(X), len(self.means_)))
        for band, filters, weight in self._filter_bank(X):
            trials = _filter_and_normalise((X - self.common_)[..., band], filters)
            templates = _filter_and_normalise(self.means_[..., band], filters)
            scores += weight * (trials @ templates.T)
        return scores

    def _paired_scores(self, X: np.ndarray, trial_templates: np.ndarray) -> np.ndarray:
        """Return the (trial,) score of trial i with template i."""
        scores = np.zeros(len(X))
        for band, filters, weight in self._filter_bank(X):
            trials = _filter_and_normalise((X - self.common_)[..., band], filters)
            templates = _filter_and_normalise(trial_templates[..., band], filters)
            scores += weight * (trials * templates).sum(1)
        return scores

    def _filter_bank(self, X: np.ndarray) -> list[tuple[slice, np.ndarray, float]]:
        """Return each sub-band's frequencies, spatial filters and weight."""
        weights = sub_band_weights(len(self.starts))
        return list(zip(self._sub_bands(X), self.filters_, weights, strict=True))


def _filter_and_normalise(x: np.ndarray, filters: np.ndarray) -> np.ndarray:
    """Return (trial, filter * frequency) vectors of length 1, whose dot products are correlations."""
    vectors = (filters @ x).reshape(len(x), -1)
    return vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-30)
