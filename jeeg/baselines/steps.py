"""Small scikit-learn steps that the baselines share."""

from typing import Self

import numpy as np
from scipy.special import softmax
from sklearn.base import BaseEstimator, ClassifierMixin, TransformerMixin, clone
from sklearn.decomposition import PCA


class Stateless(TransformerMixin, BaseEstimator):
    """A step that learns nothing."""

    def fit(self, X: np.ndarray, y: np.ndarray | None = None) -> Self:
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return True


class Double(Stateless):
    """Convert to float64, which the logarithms of nearly singular matrices need."""

    def transform(self, X: np.ndarray) -> np.ndarray:
        return np.asarray(X, np.float64)


class DiagonalFloor(TransformerMixin, BaseEstimator):
    """Add a trace of the identity to covariances, so that a flat trial's is positive definite too."""

    def fit(self, X: np.ndarray, y: np.ndarray | None = None) -> Self:
        self.floor_ = 1e-10 * float(np.median(np.einsum("bii->b", X)) / X.shape[-1]) or 1e-30
        return self

    def transform(self, X: np.ndarray) -> np.ndarray:
        return X + self.floor_ * np.eye(X.shape[-1])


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
