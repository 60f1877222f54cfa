"""A bound on the trials that a classifier is fitted on."""

from typing import Self

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin, clone


class OnASample(ClassifierMixin, BaseEstimator):
    """Fit on a random sample of about `most` trials, in which every class keeps its share.

    A kernel machine's time grows with the square of the trials, or faster.
    """

    def __init__(self, classifier: BaseEstimator, most: int, seed: int = 0) -> None:
        self.classifier = classifier
        self.most = most
        self.seed = seed

    def fit(self, X: np.ndarray, y: np.ndarray) -> Self:
        rng, share = np.random.default_rng(self.seed), self.most / len(y)
        groups = [rng.permutation(np.flatnonzero(y == k)) for k in np.unique(y)]
        kept = np.sort(np.concatenate([group[: max(1, round(share * len(group)))] for group in groups]))
        self.classifier_ = clone(self.classifier).fit(X[kept], y[kept])
        self.classes_ = self.classifier_.classes_
        return self

    def predict_proba(self, X: np.ndarray) -> np.ndarray:
        return self.classifier_.predict_proba(X)

    def predict(self, X: np.ndarray) -> np.ndarray:
        return self.classifier_.predict(X)
