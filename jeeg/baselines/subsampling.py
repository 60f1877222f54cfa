"""A limit on the number of trials that a classifier is fitted on."""

from typing import Self

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin, clone


class SubsampledClassifier(ClassifierMixin, BaseEstimator):
    """Fit a classifier on a stratified random sample of the training trials.

    This bounds the fitting time of a kernel SVM, which grows at least with the square of the trials.

    Args:
        classifier: The classifier to fit.
        most: The approximate size of the sample. Every class keeps at least one trial.
        seed: The seed of the sampling.
    """

    def __init__(self, classifier: BaseEstimator, most: int, seed: int = 0) -> None:
        self.classifier = classifier
        self.most = most
        self.seed = seed

    def fit(self, X: np.ndarray, y: np.ndarray) -> Self:
        rng = np.random.default_rng(self.seed)
        fraction = self.most / len(y)
        class_samples = []
        for label in np.unique(y):
            shuffled = rng.permutation(np.flatnonzero(y == label))
            class_samples.append(shuffled[: max(1, round(fraction * len(shuffled)))])
        sample = np.sort(np.concatenate(class_samples))
        self.classifier_ = clone(self.classifier).fit(X[sample], y[sample])
        self.classes_ = self.classifier_.classes_
        return self

    def predict_proba(self, X: np.ndarray) -> np.ndarray:
        return self.classifier_.predict_proba(X)

    def predict(self, X: np.ndarray) -> np.ndarray:
        return self.classifier_.predict(X)
