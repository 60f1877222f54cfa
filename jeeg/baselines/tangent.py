"""The Riemannian tangent space, which turns covariance matrices into vectors for a linear classifier."""

import math
from typing import Self

import numpy as np
from pyriemann.geometry.base import expm, logm
from pyriemann.geometry.tangentspace import upper
from sklearn.base import BaseEstimator, TransformerMixin

from jeeg import compat
from jeeg.baselines.steps import f_ratio
from jeeg.baselines.whitening import robust_mean, whitening_filters

_MAX_TRIALS_FOR_MEAN = 128  # matrix logarithms are slow, so the Riemannian mean is estimated from a subset
_MIN_BAND_WEIGHT = 0.1  # with `focus`, a band with at most this fraction of the best one's weight is dropped


class FilterBankTangentSpace(TransformerMixin, BaseEstimator):
    """Map each band's covariances to the tangent space at their mean (Barachant et al., 2012).

    A matrix C becomes the upper triangle of logm(W C W^T), where W whitens the band's mean. Each band's
    vectors are scaled to a total variance of 1, and the bands are concatenated. So it maps (trial, band,
    channel, channel) to (trial, feature).

    Unlike pyRiemann's `TangentSpace`, it accepts matrices of low rank, which short trials and narrow bands
    give. They are shrunk after whitening, and so towards the training mean.

    Args:
        components: Keep at most this many principal components of the channels.
        shrinkage: The weight of the mean in each matrix, from 0 to 1.
        focus: Weight each band by (F - 1) ** focus, where F is its ANOVA F ratio between the classes. With
            0, all bands count equally.

    Attributes:
        filters_: (band, component, channel): each band's W.
        weights_: (band,): the factor of each band's vectors. It is 0 for a band that is dropped.
    """

    def __init__(self, components: int = 24, shrinkage: float = 0.05, focus: float = 0.0) -> None:
        self.components = components
        self.shrinkage = shrinkage
        self.focus = focus

    def fit(self, X: np.ndarray, y: np.ndarray) -> Self:
        self.fit_transform(X, y)
        return self

    def fit_transform(self, X: np.ndarray, y: np.ndarray) -> np.ndarray:
        self.filters_ = np.stack([self._fit_whitening(band) for band in X.swapaxes(0, 1)])
        vectors = self._tangent_vectors(X, bands=np.arange(X.shape[1]))
        total_variance = vectors.var(0).sum(1)
        self.weights_ = 1 / np.sqrt(np.maximum(total_variance, 1e-12))
        if self.focus:
            above_chance = np.maximum(f_ratio(vectors, y) - 1, 0)
            if above_chance.any():
                relative_weights = (above_chance / above_chance.max()) ** self.focus
                self.weights_ *= np.where(relative_weights > _MIN_BAND_WEIGHT, relative_weights, 0)
        bands = np.flatnonzero(self.weights_)
        return (vectors[:, bands] * self.weights_[bands, None]).reshape(len(X), -1)

    def transform(self, X: np.ndarray) -> np.ndarray:
        bands = np.flatnonzero(self.weights_)
        return (self._tangent_vectors(X, bands) * self.weights_[bands, None]).reshape(len(X), -1)

    def _fit_whitening(self, covariances: np.ndarray) -> np.ndarray:
        """Return W for one band: one iteration from the arithmetic mean towards the Riemannian mean."""
        filters = whitening_filters(robust_mean(covariances), self.components)
        subset = covariances[:: math.ceil(len(covariances) / _MAX_TRIALS_FOR_MEAN)]
        mean_log = self._log_map(subset, filters).mean(0)
        return expm(-mean_log / 2) @ filters

    def _log_map(self, covariances: np.ndarray, filters: np.ndarray) -> np.ndarray:
        """Whiten, shrink and take the matrix logarithm: (trial, component, component)."""
        n_components = len(filters)
        whitened = filters @ covariances @ filters.T
        mean_variance = np.einsum("bii->b", whitened)[:, None, None] / n_components
        # The two small constants keep the matrices positive definite without shrinkage and on flat trials.
        loading = max(self.shrinkage, 1e-4) * mean_variance + 1e-6
        return logm((1 - self.shrinkage) * whitened + loading * np.eye(n_components))

    def _tangent_vectors(self, X: np.ndarray, bands: np.ndarray) -> np.ndarray:
        """Return (trial, band, feature) for the bands with these indices."""
        return np.stack([upper(self._log_map(X[:, band], self.filters_[band])) for band in bands], axis=1)


# Stored pipelines name classes of this module by their earlier names.
__getattr__ = compat.names_of("baselines.tangent")
