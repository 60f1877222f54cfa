"""Classifiers of the power of rhythms, and of how it is spread over the channels."""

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
from jeeg.baselines.steps import PerTrial, f_ratio
from jeeg.baselines.tangent import Tangents, typical, whitener
from jeeg.errors import ConfigError
from jeeg.schema import check

EDGES = (1.0, 4.0, 8.0, 12.0, 16.0, 20.0, 25.0, 31.0, 38.0, 47.0, 70.0, 100.0)


def bands_between(edges: Sequence[float], sfreq: float, samples: int) -> list[tuple[float, float]]:
    """Pair the edges below half the rate. A band with under two of a trial's frequencies joins the next."""
    check(len(edges) > 1 and sorted(edges) == list(edges), "model.edges", edges, "two or more, rising")
    kept = [edges[0]]
    for edge in np.minimum(edges[1:], sfreq / 2).tolist():
        if edge - kept[-1] >= 2 * sfreq / samples:
            kept.append(edge)
    if edges[0] >= sfreq / 2:
        raise ConfigError(f"The model's bands start at {edges[0]:g} Hz, above half the rate of {sfreq:g} Hz.")
    return list(itertools.pairwise(kept)) or [(edges[0], min(edges[-1], sfreq / 2))]


def tapered_spectrum(x: np.ndarray, size: int) -> np.ndarray:
    """Return the FFT of the signals' slope, which keeps an offset and slow drifts out of other bands."""
    return fft.rfft(np.diff(x) * signal.windows.tukey(x.shape[-1] + 1, 0.2)[1:-1], size)


class BandCovariances(PerTrial):
    """The (band, channel, channel) covariances of each trial, from one FFT."""

    def __init__(self, sfreq: float, edges: Sequence[float]) -> None:
        self.sfreq = sfreq
        self.edges = edges

    def of(self, x: np.ndarray) -> np.ndarray:
        size = fft.next_fast_len(2 * x.shape[-1], real=True)
        hz, step = fft.rfftfreq(size, 1 / self.sfreq), self.sfreq / size
        # Weights of the slope's spectrum: a rhythm counts by its amplitude again, within each band.
        spectrum, found = tapered_spectrum(x, size), []
        for low, high in bands_between(self.edges, self.sfreq, x.shape[-1]):
            at = (hz > low - step) & (hz < high + step) & (hz > 0)
            part = np.ascontiguousarray(spectrum[..., at] / np.sqrt(hz[at])).view(float)
            found.append(part @ part.mT / size)
        return np.stack(found, 1).astype(np.float32)


class LaggedCovariances(PerTrial):
    """Covariances of the channels together with delayed copies of them, `size` signals at most."""

    def __init__(self, size: int = 24, delay: int = 1) -> None:
        self.size = size
        self.delay = delay

    def of(self, x: np.ndarray) -> np.ndarray:
        _, channels, samples = x.shape
        order = max(1, min(max(2, self.size // channels), samples // (4 * self.delay)))
        length, x = samples - (order - 1) * self.delay, x - x.mean(-1, keepdims=True)
        lagged = np.concatenate([x[..., k * self.delay :][..., :length] for k in range(order)], 1)
        return (lagged @ lagged.mT / length)[:, None]


class BandPatterns(TransformerMixin, BaseEstimator):
    """The log power of each band's common spatial patterns; the `features` that differ most are kept."""

    def __init__(self, components: int = 4, features: int = 12) -> None:
        self.components = components
        self.features = features

    def fit(self, X: np.ndarray, y: np.ndarray) -> Self:
        self.filters_ = np.stack([self._filters(band, y) for band in X.swapaxes(0, 1)])
        self.kept_ = np.argsort(-f_ratio(self._powers(X)[..., None], y))[: self.features]
        return self

    def transform(self, X: np.ndarray) -> np.ndarray:
        return self._powers(X)[:, self.kept_]

    def _filters(self, matrices: np.ndarray, y: np.ndarray) -> np.ndarray:
        """With more than two classes, each is set against the rest."""
        filters, classes, found = whitener(typical(matrices), 24), np.unique(y), []
        for k in classes[1:] if len(classes) == 2 else classes:
            means = np.stack([filters @ typical(matrices[side]) @ filters.T for side in (y == k, y != k)])
            csp = CSP(self.components).fit(means + 0.05 * np.eye(len(filters)), np.arange(2))
            found.append(csp.filters_ @ filters)
        return np.concatenate(found)

    def _powers(self, X: np.ndarray) -> np.ndarray:
        return np.log(np.maximum(((self.filters_ @ X) * self.filters_).sum(-1), 1e-6)).reshape(len(X), -1)


def tangent_lr(sfreq: float, band: tuple[float, float] = (8.0, 30.0), components: int = 24) -> Pipeline:
    """One band's covariances in the tangent space, and logistic regression (Barachant et al., 2012)."""
    classifier = LogisticRegression(max_iter=1000)
    return make_pipeline(BandCovariances(sfreq, band), Tangents(components, 0.02), classifier)


def filter_bank_tangent(
    sfreq: float,
    edges: tuple[float, ...] = EDGES,
    components: int = 16,
    shrinkage: float = 0.25,
    focus: float = 0.25,
) -> Pipeline:
    """Each band's covariances in its tangent space, weighted by how far the classes differ there."""
    check(0 <= shrinkage < 1, "model.shrinkage", shrinkage, "at least 0 and below 1")
    tangents = Tangents(components, shrinkage, focus)
    return make_pipeline(BandCovariances(sfreq, edges), tangents, PrevalidatedRidge())


def augmented_tangent(sfreq: float, size: int = 24, delay: float = 0.012) -> Pipeline:
    """Covariances of the channels and their past, in the tangent space (Carrara and Papadopoulo, 2024)."""
    lagged = LaggedCovariances(size, max(1, round(delay * sfreq)))
    return make_pipeline(lagged, Tangents(max(size, 32), 0.02), PrevalidatedRidge())


def fbcsp(
    sfreq: float, edges: tuple[float, ...] = EDGES, components: int = 4, features: int = 12
) -> Pipeline:
    """Common spatial patterns in a filter bank, the best of them, and shrinkage LDA (Ang et al., 2008)."""
    classifier = LinearDiscriminantAnalysis(solver="lsqr", shrinkage="auto")
    return make_pipeline(BandCovariances(sfreq, edges), BandPatterns(components, features), classifier)
