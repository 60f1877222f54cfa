"""Classifiers of the signal's course in time: slow potentials and evoked responses."""

from typing import Self

import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.pipeline import Pipeline, make_pipeline

from jeeg.baselines.linear import PrevalidatedRidge
from jeeg.baselines.steps import PerTrial
from jeeg.baselines.tangent import Tangents, typical, whitener
from jeeg.schema import check


class BlockMeans(PerTrial):
    """Decimate by averaging blocks of `width` samples or more, into `most` blocks at most."""

    def __init__(self, width: float = 1.0, most: int = 32) -> None:
        self.width = width
        self.most = most

    def of(self, x: np.ndarray) -> np.ndarray:
        count = int(np.clip(x.shape[-1] // max(self.width, 1), 1, self.most))
        edges = np.arange(count + 1) * x.shape[-1] // count
        return np.add.reduceat(x, edges[:-1], axis=-1) / np.diff(edges)


class SeparableWhitening(TransformerMixin, BaseEstimator):
    """Whiten (trial, channel, time) values across channels and across time, each to the power `amount`.

    The two small covariances can be estimated from far fewer trials than one of all features can. Trials that
    are much larger than the others are scaled down, so that an artifact has little say.
    """

    def __init__(self, amount: float = 0.5) -> None:
        self.amount = amount

    def fit(self, X: np.ndarray, y: np.ndarray | None = None) -> Self:
        self.centre_ = np.median(X, axis=0)
        x = X - self.centre_
        self.time_ = self._root(x.mT @ x)
        x = x @ self.time_
        size = np.sqrt(np.diag(typical(x @ x.mT)))
        gain = np.divide(1, size, out=np.zeros_like(size), where=size > 1e-6 * size.max())
        x = x * gain[:, None]
        self.space_ = self._root(x @ x.mT) * gain
        self.limit_ = 1.5 * float(np.median(np.linalg.norm(self._white(X), axis=1))) or 1.0
        return self

    def transform(self, X: np.ndarray) -> np.ndarray:
        white = self._white(X)
        return white / np.maximum(np.linalg.norm(white, axis=1, keepdims=True), self.limit_)

    def _white(self, X: np.ndarray) -> np.ndarray:
        return (self.space_ @ (X - self.centre_) @ self.time_).reshape(len(X), -1)

    def _root(self, matrices: np.ndarray) -> np.ndarray:
        power, vectors = np.linalg.eigh(typical(matrices))
        floor = max(0.5 * np.median(power), 1e-8 * power[-1], 1e-30)
        return vectors * (np.maximum(power, 0) + floor) ** (-self.amount / 2) @ vectors.T


class XdawnCovariances(TransformerMixin, BaseEstimator):
    """Covariances of each trial with the classes' mean responses, after xDAWN filters (Rivet et al., 2009).

    All classes share `filters` filters and as many mean waveforms, where pyRiemann has some for each class.
    So the matrices keep their size however many classes there are.
    """

    def __init__(self, filters: int = 4) -> None:
        self.filters = filters

    def fit(self, X: np.ndarray, y: np.ndarray) -> Self:
        x = _centred(X)
        covariances = x @ x.mT
        white, size = whitener(typical(covariances), 64), np.einsum("bii->b", covariances)
        weights = 1 / np.sqrt(np.maximum(size, np.median(size)) + 1e-300)
        means = white @ np.stack([np.average(x[y == k], 0, weights[y == k]) for k in np.unique(y)])
        directions = np.linalg.eigh((means @ means.mT).sum(0))[1][:, ::-1][:, : self.filters].T
        self.filters_ = directions @ white
        responses = (directions @ means).reshape(-1, x.shape[-1])
        waves = np.linalg.svd(responses, full_matrices=False)[2]
        self.waves_ = waves[: max(self.filters, min(len(means), 24))]
        return self

    def transform(self, X: np.ndarray) -> np.ndarray:
        waves = np.broadcast_to(self.waves_, (len(X), *self.waves_.shape))
        joined = np.concatenate([waves, self.filters_ @ _centred(X)], 1)
        return (joined @ joined.mT)[:, None]


def _centred(X: np.ndarray) -> np.ndarray:
    return X - X.mean(-1, keepdims=True, dtype=float)


def waveform_lda(sfreq: float, block: float = 0.03, blocks: int = 32, whitening: float = 0.5) -> Pipeline:
    """Decimated samples, and LDA that is shrunk towards a covariance of channels times one of time."""
    check(0 <= whitening <= 1, "model.whitening", whitening, "from 0 to 1")
    return make_pipeline(
        BlockMeans(block * sfreq, blocks), SeparableWhitening(whitening), PrevalidatedRidge()
    )


def xdawn_tangent(filters: int = 4) -> Pipeline:
    """xDAWN covariances in the tangent space, for any number of classes (Barachant and Congedo, 2014)."""
    return make_pipeline(XdawnCovariances(filters), Tangents(64, 0.02), PrevalidatedRidge())
