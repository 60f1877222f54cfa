"""Small scikit-learn steps that the baselines share."""

from typing import Self

import numpy as np
from scipy.special import softmax
from sklearn.base import BaseEstimator, ClassifierMixin, TransformerMixin, clone
from sklearn.decomposition import PCA

from jeeg.parallel import on_threads


class PerTrial(TransformerMixin, BaseEstimator):
    """A step that learns nothing from the trials. Runs share what a pipeline's first such steps give."""

    def fit(self, X: np.ndarray, y: np.ndarray | None = None) -> Self:
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return True

    def transform(self, X: np.ndarray) -> np.ndarray:
        step = max(1, 2**20 // max(1, X[:1].size))  # bounds the memory of the temporaries
        blocks = on_threads(lambda at: self.of(np.asarray(X[at : at + step], float)), range(0, len(X), step))
        return np.concatenate(list(blocks))

    def of(self, x: np.ndarray) -> np.ndarray:
        """Transform a few trials."""
        raise NotImplementedError


def f_ratio(features: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return the variance between classes over that within them, summed over the last axis. Noise gives 1."""
    classes, index, counts = np.unique(y, return_inverse=True, return_counts=True)
    centred = features - features.mean(0)
    sums = np.tensordot(np.eye(len(classes))[index], centred, (0, 0))
    between = np.tensordot(1 / counts, (sums**2).sum(-1), 1)
    within = np.maximum((centred**2).sum((0, -1)) - between, 1e-6 * between + 1e-300)
    return between / (len(classes) - 1) / within * max(len(y) - len(classes), 1)


class Shrunk(TransformerMixin, BaseEstimator):
    """Shrink the sample covariances that another step gives, by the oracle approximation (Chen et al., 2010).

    This is pyRiemann's `oas` for all trials at once, where that calls scikit-learn for each. A trace of the
    identity is added even without shrinking, so that a flat trial's matrix is positive definite too.
    """

    def __init__(self, covariances: BaseEstimator, shrink: bool = True) -> None:
        self.covariances = covariances
        self.shrink = shrink

    def fit(self, X: np.ndarray, y: np.ndarray | None = None) -> Self:
        self.fit_transform(X, y)
        return self

    def fit_transform(self, X: np.ndarray, y: np.ndarray | None = None) -> np.ndarray:
        self.covariances_ = clone(self.covariances)
        if type(self.covariances_).__name__ == "Covariances":  # it learns nothing, so needs no second copy
            matrices = np.concatenate(
                [
                    self.covariances_.fit_transform(x.astype(float))
                    for x in np.array_split(X, 1 + X.size // 2**24)
                ]
            )
        else:
            matrices = self.covariances_.fit_transform(np.asarray(X, np.float64), y)
        self.floor_ = 1e-10 * float(np.median(np.einsum("bii->bi", matrices).mean(1))) or 1e-30
        return self._regularised(matrices, X.shape[-1])

    def transform(self, X: np.ndarray) -> np.ndarray:
        return self._regularised(self.covariances_.transform(np.asarray(X, np.float64)), X.shape[-1])

    def _regularised(self, matrices: np.ndarray, samples: int) -> np.ndarray:
        size = matrices.shape[-1]
        if self.shrink:
            mean = np.einsum("bii->b", matrices)[:, None, None] / size
            square = np.square(matrices).mean((1, 2), keepdims=True)
            above, below = square + mean**2, (samples + 1) * (square - mean**2 / size)
            share = np.divide(above, below, out=np.ones_like(above), where=below > above)
            matrices = (1 - share) * matrices + share * mean * np.eye(size)
        return matrices + self.floor_ * np.eye(size)


class LeadingComponents(TransformerMixin, BaseEstimator):
    """PCA to `count` components, or to as many as the training trials have."""

    def __init__(self, count: int = 30) -> None:
        self.count = count

    def fit(self, X: np.ndarray, y: np.ndarray | None = None) -> Self:
        self.pca_ = PCA(min(self.count, *X.shape), svd_solver="full").fit(X)
        return self

    def transform(self, X: np.ndarray) -> np.ndarray:
        return self.pca_.transform(X)


class SoftmaxOfScores(ClassifierMixin, BaseEstimator):
    """Give a margin classifier probabilities, which keep its decisions but are not calibrated."""

    def __init__(self, classifier: BaseEstimator) -> None:
        self.classifier = classifier

    def fit(self, X: np.ndarray, y: np.ndarray) -> Self:
        self.classifier_ = clone(self.classifier).fit(X, y)
        self.classes_ = self.classifier_.classes_
        return self

    def predict_proba(self, X: np.ndarray) -> np.ndarray:
        scores = self.classifier_.decision_function(X)
        return softmax(np.stack([-scores, scores], axis=1) if scores.ndim == 1 else scores, axis=1)

    def predict(self, X: np.ndarray) -> np.ndarray:
        return self.classes_[self.predict_proba(X).argmax(1)]
