"""Pipelines for event-related potentials (ERPs), such as the P300, and for slow potentials."""

from typing import Self

import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.pipeline import Pipeline, make_pipeline

from jeeg.baselines.linear import PrevalidatedRidge
from jeeg.baselines.steps import PerTrialTransformer
from jeeg.baselines.tangent import FilterBankTangentSpace
from jeeg.baselines.whitening import inverse_std, robust_mean, whitening_filters
from jeeg.schema import check

_MAX_RELATIVE_NORM = 1.5  # a whitened trial's norm is limited to this multiple of the median norm
_XDAWN_MAX_COMPONENTS = 64  # principal components of the channels that xDAWN works on
_MAX_CLASS_PROTOTYPES = 24  # there is a prototype waveform for each class, up to this many


def waveform_lda(sfreq: float, block: float = 0.03, blocks: int = 32, whitening: float = 0.5) -> Pipeline:
    """Shrinkage LDA on the decimated waveform, computed as partial whitening and a ridge classifier.

    The covariance is shrunk towards a separable one: the Kronecker product of a spatial and a temporal one.

    Args:
        block: The minimum length, in seconds, of the blocks of samples that are averaged.
        blocks: The maximum number of blocks in a trial.
        whitening: From 0 (none) to 1 (full whitening).
    """
    check(0 <= whitening <= 1, "model.whitening", whitening, "from 0 to 1")
    return make_pipeline(
        BlockMeans(block * sfreq, blocks),
        SeparableWhitening(whitening),
        PrevalidatedRidge(),
    )


def xdawn_tangent(filters: int = 4) -> Pipeline:
    """xDAWN covariances in the tangent space, and a ridge classifier (Barachant and Congedo, 2014).

    Args:
        filters: The number of xDAWN filters. All classes share them, so there may be many classes.
    """
    return make_pipeline(
        SharedXdawnCovariances(filters),
        FilterBankTangentSpace(components=64, shrinkage=0.02),
        PrevalidatedRidge(),
    )


class BlockMeans(PerTrialTransformer):
    """Decimate (trial, channel, sample) to (trial, channel, block) by averaging consecutive samples.

    Args:
        width: The minimum number of samples in a block.
        most: The maximum number of blocks.
    """

    def __init__(self, width: float = 1.0, most: int = 32) -> None:
        self.width = width
        self.most = most

    def transform_batch(self, x: np.ndarray) -> np.ndarray:
        n_samples = x.shape[-1]
        n_blocks = int(np.clip(n_samples // max(self.width, 1), 1, self.most))
        edges = np.arange(n_blocks + 1) * n_samples // n_blocks
        return np.add.reduceat(x, edges[:-1], axis=-1) / np.diff(edges)


class SeparableWhitening(TransformerMixin, BaseEstimator):
    """Whiten trials across channels and across time separately, and flatten them.

    A (channel, time) trial X becomes S^(-amount / 2) (X - median) T^(-amount / 2), for the spatial covariance
    S of the standardised channels and the temporal covariance T. These two need far fewer trials than one
    covariance of all channel * time values. Unusually large trials are scaled down, to limit artifacts.

    Args:
        amount: From 0 (none) to 1 (full whitening).

    Attributes:
        centre_: (channel, time): the median of the training trials.
        space_: The (channel, channel) whitening matrix.
        time_: The (time, time) whitening matrix.
        limit_: Each whitened trial is divided by this, or by its norm if that is larger.
    """

    def __init__(self, amount: float = 0.5) -> None:
        self.amount = amount

    def fit(self, X: np.ndarray, y: np.ndarray | None = None) -> Self:
        self.centre_ = np.median(X, axis=0)
        x = X - self.centre_
        self.time_ = self._whitening_matrix(x.mT @ x)

        x = x @ self.time_
        gain = inverse_std(robust_mean(x @ x.mT))
        x = x * gain[:, None]
        self.space_ = self._whitening_matrix(x @ x.mT) * gain

        norms = np.linalg.norm(self._whiten(X), axis=1)
        self.limit_ = (_MAX_RELATIVE_NORM * float(np.median(norms))) or 1.0  # 1 for flat trials
        return self

    def transform(self, X: np.ndarray) -> np.ndarray:
        """Map (trial, channel, time) to (trial, channel * time)."""
        whitened = self._whiten(X)
        return whitened / np.maximum(np.linalg.norm(whitened, axis=1, keepdims=True), self.limit_)

    def _whiten(self, X: np.ndarray) -> np.ndarray:
        return (self.space_ @ (X - self.centre_) @ self.time_).reshape(len(X), -1)

    def _whitening_matrix(self, covariances: np.ndarray) -> np.ndarray:
        """Return the mean of (trial, n, n) covariances to the power -amount / 2."""
        eigenvalues, eigenvectors = np.linalg.eigh(robust_mean(covariances))
        # Diagonal loading keeps the weakest directions, which are mostly noise, from being blown up.
        loading = max(0.5 * np.median(eigenvalues), 1e-8 * eigenvalues[-1], 1e-30)
        scales = (np.maximum(eigenvalues, 0) + loading) ** (-self.amount / 2)
        return (eigenvectors * scales) @ eigenvectors.T


class SharedXdawnCovariances(TransformerMixin, BaseEstimator):
    """xDAWN covariances with spatial filters that all classes share (Rivet et al., 2009).

    xDAWN finds the spatial filters that maximise the power of the evoked responses over that of the signal.
    Each filtered trial is stacked under prototype waveforms, so that its covariance also measures how well
    it matches them. pyRiemann's `XdawnCovariances` has filters and prototypes for each class, so its
    matrices grow much faster with the number of classes.

    Args:
        filters: The number of spatial filters.

    Attributes:
        filters_: (filter, channel).
        waves_: (prototype, sample): the leading singular vectors of the filtered class means.
    """

    def __init__(self, filters: int = 4) -> None:
        self.filters = filters

    def fit(self, X: np.ndarray, y: np.ndarray) -> Self:
        x = _remove_mean(X)
        covariances = x @ x.mT
        whitening = whitening_filters(robust_mean(covariances), _XDAWN_MAX_COMPONENTS)

        # Trials with more than the median power weigh less in the class means, to limit artifacts.
        powers = np.einsum("bii->b", covariances)
        weights = 1 / np.sqrt(np.maximum(powers, np.median(powers)) + 1e-300)
        class_means = [
            np.average(x[y == label], axis=0, weights=weights[y == label]) for label in np.unique(y)
        ]
        evoked = whitening @ np.stack(class_means)  # (class, component, sample)

        # After whitening, the xDAWN filters are the leading eigenvectors of the evoked covariance.
        _, eigenvectors = np.linalg.eigh((evoked @ evoked.mT).sum(0))
        directions = eigenvectors[:, ::-1][:, : self.filters].T
        self.filters_ = directions @ whitening

        filtered_evoked = (directions @ evoked).reshape(-1, x.shape[-1])
        _, _, waveforms = np.linalg.svd(filtered_evoked, full_matrices=False)
        n_prototypes = max(self.filters, min(len(evoked), _MAX_CLASS_PROTOTYPES))
        self.waves_ = waveforms[:n_prototypes]
        return self

    def transform(self, X: np.ndarray) -> np.ndarray:
        """Map (trial, channel, sample) to (trial, 1, n, n): a single band, with n = prototypes + filters."""
        prototypes = np.broadcast_to(self.waves_, (len(X), *self.waves_.shape))
        stacked = np.concatenate([prototypes, self.filters_ @ _remove_mean(X)], axis=1)
        return (stacked @ stacked.mT)[:, None]


def _remove_mean(X: np.ndarray) -> np.ndarray:
    return X - X.mean(-1, keepdims=True, dtype=float)
