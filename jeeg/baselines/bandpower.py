"""Pipelines for oscillations, as in motor imagery: band covariances, with CSP or the tangent space."""

import itertools
from collections.abc import Sequence
from typing import Self

import numpy as np
from pyriemann.spatialfilters import CSP
from scipy import fft, signal
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import Pipeline, make_pipeline

from jeeg.baselines.linear import PrevalidatedRidge
from jeeg.baselines.steps import PerTrialTransformer, f_ratio
from jeeg.baselines.tangent import FilterBankTangentSpace
from jeeg.baselines.whitening import robust_mean, whitening_filters
from jeeg.errors import ConfigError
from jeeg.schema import check

BAND_EDGES = (1.0, 4.0, 8.0, 12.0, 16.0, 20.0, 25.0, 31.0, 38.0, 47.0, 70.0, 100.0)  # Hz

_TAPER_FRACTION = 0.2  # of a trial, that the Tukey window's two flanks cover
_CSP_MAX_COMPONENTS = 24  # principal components of the channels that CSP works on
_CSP_REGULARISATION = 0.05  # added to the diagonal of the whitened class covariances


def tangent_lr(sfreq: float, band: tuple[float, float] = (8.0, 30.0), components: int = 24) -> Pipeline:
    """Covariances of one band in the tangent space, and logistic regression (Barachant et al., 2012).

    Args:
        band: Its low and high edge, in Hz.
        components: Keep at most this many principal components of the channels.
    """
    return make_pipeline(
        BandCovariances(sfreq, band),
        FilterBankTangentSpace(components, shrinkage=0.02),
        LogisticRegression(max_iter=1000),
    )


def filter_bank_tangent(
    sfreq: float,
    edges: tuple[float, ...] = BAND_EDGES,
    components: int = 16,
    shrinkage: float = 0.25,
    focus: float = 0.25,
) -> Pipeline:
    """Covariances of several bands, each in its own tangent space, and a ridge classifier.

    Args:
        edges: The edges of the bands, in Hz.
        components: Keep at most this many principal components of the channels.
        shrinkage: How far each covariance is shrunk towards the training mean, from 0 to below 1.
        focus: Weight each band by (F - 1) ** focus, where F is its ANOVA F ratio between the classes.
    """
    check(0 <= shrinkage < 1, "model.shrinkage", shrinkage, "at least 0 and below 1")
    return make_pipeline(
        BandCovariances(sfreq, edges),
        FilterBankTangentSpace(components, shrinkage, focus),
        PrevalidatedRidge(),
    )


def augmented_tangent(sfreq: float, size: int = 24, delay: float = 0.012) -> Pipeline:
    """Augmented covariances in the tangent space, and a ridge classifier (Carrara and Papadopoulo, 2024).

    An augmented covariance is that of the channels together with delayed copies of them.

    Args:
        size: Add as many copies as fit into a matrix of this size, and at least one.
        delay: The seconds from one copy to the next.
    """
    return make_pipeline(
        LaggedCovariances(size, delay=max(1, round(delay * sfreq))),
        FilterBankTangentSpace(components=max(size, 32), shrinkage=0.02),
        PrevalidatedRidge(),
    )


def fbcsp(
    sfreq: float, edges: tuple[float, ...] = BAND_EDGES, components: int = 4, features: int = 12
) -> Pipeline:
    """Filter bank common spatial patterns (FBCSP), feature selection, and shrinkage LDA (Ang et al., 2008).

    Args:
        edges: The edges of the bands, in Hz.
        components: The number of CSP filters in each band (and for each class, if there are more than two).
        features: The number of log powers to keep: those with the highest ANOVA F ratio.
    """
    return make_pipeline(
        BandCovariances(sfreq, edges),
        FilterBankCSP(components, features),
        LinearDiscriminantAnalysis(solver="lsqr", shrinkage="auto"),
    )


def bands_between(edges: Sequence[float], sfreq: float, samples: int) -> list[tuple[float, float]]:
    """Return the (low, high) bands between consecutive edges, up to the Nyquist frequency.

    A band that is narrower than two frequency bins of a trial of `samples` is merged into the next one.
    """
    check(len(edges) > 1 and sorted(edges) == list(edges), "model.edges", edges, "two or more, rising")
    nyquist = sfreq / 2
    if edges[0] >= nyquist:
        raise ConfigError(f"The model's bands start at {edges[0]:g} Hz, above half the rate of {sfreq:g} Hz.")
    min_width = 2 * sfreq / samples
    kept_edges = [edges[0]]
    for edge in np.minimum(edges[1:], nyquist).tolist():
        if edge - kept_edges[-1] >= min_width:
            kept_edges.append(edge)
    if len(kept_edges) == 1:
        return [(edges[0], min(edges[-1], nyquist))]
    return list(itertools.pairwise(kept_edges))


def derivative_spectrum(x: np.ndarray, n_fft: int) -> np.ndarray:
    """Return the real FFT of the tapered first difference of (..., sample) signals.

    Differencing keeps offsets and slow drifts from leaking into the other frequencies.
    """
    taper = signal.windows.tukey(x.shape[-1] + 1, _TAPER_FRACTION)[1:-1]  # without the zeros at its ends
    return fft.rfft(np.diff(x) * taper, n_fft)


class BandCovariances(PerTrialTransformer):
    """Map (trial, channel, sample) to (trial, band, channel, channel) covariances, by a filter bank.

    A band's covariance is the real part of the cross-spectrum, summed over the band's frequencies. So one
    FFT replaces all band-pass filters.

    Args:
        sfreq: The sampling rate, in Hz.
        edges: The edges of the bands, in Hz; see `bands_between`.
    """

    def __init__(self, sfreq: float, edges: Sequence[float]) -> None:
        self.sfreq = sfreq
        self.edges = edges

    def transform_batch(self, x: np.ndarray) -> np.ndarray:
        n_samples = x.shape[-1]
        n_fft = fft.next_fast_len(2 * n_samples, real=True)
        freqs = fft.rfftfreq(n_fft, 1 / self.sfreq)
        bin_width = self.sfreq / n_fft
        spectrum = derivative_spectrum(x, n_fft)

        covariances = []
        for low, high in bands_between(self.edges, self.sfreq, n_samples):
            in_band = (freqs > low - bin_width) & (freqs < high + bin_width) & (freqs > 0)
            # Differencing multiplied the power by about f^2. This takes one factor of f out again.
            band_spectrum = spectrum[..., in_band] / np.sqrt(freqs[in_band])
            # With the real and imaginary parts side by side, a real product gives Re(Z Z^H).
            real_and_imaginary = np.ascontiguousarray(band_spectrum).view(float)
            covariances.append(real_and_imaginary @ real_and_imaginary.mT / n_fft)
        return np.stack(covariances, axis=1).astype(np.float32)


class LaggedCovariances(PerTrialTransformer):
    """Augmented covariances: those of the channels together with delayed copies of them.

    It maps (trial, channel, sample) to (trial, 1, lag * channel, lag * channel). The axis of length 1 is the
    band axis that `FilterBankTangentSpace` expects.

    Args:
        size: The number of lags is size // channels, and at least 2. It is reduced where the lags would span
            more than a quarter of the trial.
        delay: The samples from one lag to the next.
    """

    def __init__(self, size: int = 24, delay: int = 1) -> None:
        self.size = size
        self.delay = delay

    def transform_batch(self, x: np.ndarray) -> np.ndarray:
        _, n_channels, n_samples = x.shape
        wanted_lags = max(2, self.size // n_channels)
        max_lags = max(1, n_samples // (4 * self.delay))
        n_lags = min(wanted_lags, max_lags)
        length = n_samples - (n_lags - 1) * self.delay

        x = x - x.mean(-1, keepdims=True)
        starts = [lag * self.delay for lag in range(n_lags)]
        lagged = np.concatenate([x[..., start : start + length] for start in starts], axis=1)
        return (lagged @ lagged.mT / length)[:, None]


class FilterBankCSP(TransformerMixin, BaseEstimator):
    """Common spatial patterns (CSP) in each band, and a selection of their log powers.

    It maps (trial, band, channel, channel) covariances C to (trial, feature) values log(w^T C w), for the CSP
    filters w. With more than two classes, each class is set against the rest.

    Args:
        components: The number of filters for each band and each such contrast.
        features: The number of log powers to keep: those with the highest ANOVA F ratio.

    Attributes:
        filters_: (band, filter, channel).
        kept_: The indices of the selected features, among the flattened (band, filter).
    """

    def __init__(self, components: int = 4, features: int = 12) -> None:
        self.components = components
        self.features = features

    def fit(self, X: np.ndarray, y: np.ndarray) -> Self:
        self.filters_ = np.stack([self._fit_band(band, y) for band in X.swapaxes(0, 1)])
        ratios = f_ratio(self._log_powers(X)[..., None], y)
        self.kept_ = np.argsort(-ratios)[: self.features]
        return self

    def transform(self, X: np.ndarray) -> np.ndarray:
        return self._log_powers(X)[:, self.kept_]

    def _fit_band(self, covariances: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return the (filter, channel) CSP filters of one band's (trial, channel, channel) covariances."""
        whitening = whitening_filters(robust_mean(covariances), _CSP_MAX_COMPONENTS)
        labels = np.unique(y)
        if len(labels) == 2:  # both contrasts would give the same filters
            labels = labels[1:]
        filters = []
        for label in labels:
            class_mean = whitening @ robust_mean(covariances[y == label]) @ whitening.T
            rest_mean = whitening @ robust_mean(covariances[y != label]) @ whitening.T
            means = np.stack([class_mean, rest_mean]) + _CSP_REGULARISATION * np.eye(len(whitening))
            csp = CSP(self.components).fit(means, np.arange(2))
            filters.append(csp.filters_ @ whitening)
        return np.concatenate(filters)

    def _log_powers(self, X: np.ndarray) -> np.ndarray:
        powers = ((self.filters_ @ X) * self.filters_).sum(-1)  # (trial, band, filter)
        return np.log(np.maximum(powers, 1e-6)).reshape(len(X), -1)
