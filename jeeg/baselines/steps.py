"""Small scikit-learn steps that the baselines share."""

from typing import Self

import numpy as np
from scipy.special import softmax
from sklearn.base import BaseEstimator, ClassifierMixin, TransformerMixin, clone
from sklearn.decomposition import PCA

from jeeg import compat
from jeeg.parallel import thread_map
from jeeg.windows import TrialArray

# Trials are processed in batches of about this many values, which bounds the memory of temporary arrays.
_TRANSFORM_BATCH_VALUES = 2**20
_COVARIANCE_BATCH_VALUES = 2**24


class PerTrialTransformer(TransformerMixin, BaseEstimator):
    """The base of steps that transform each trial independently, and learn nothing from the trials' values.

    Such a step cannot leak anything from the test trials. So if a pipeline starts with one, jeeg can apply
    it to all trials once, and share the result between seeds and folds. Subclasses define `transform_batch`.
    """

    def fit(self, X: np.ndarray, y: np.ndarray | None = None) -> Self:
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return True

    def transform(self, X: TrialArray) -> np.ndarray:
        values_per_trial = max(1, X[:1].size)
        batch_size = max(1, _TRANSFORM_BATCH_VALUES // values_per_trial)

        def transform_from(start: int) -> np.ndarray:
            return self.transform_batch(np.asarray(X[start : start + batch_size], float))

        return np.concatenate(list(thread_map(transform_from, range(0, len(X), batch_size))))

    def transform_batch(self, x: np.ndarray) -> np.ndarray:
        """Transform a float64 (trial, channel, sample) array of a few trials."""
        raise NotImplementedError


def f_ratio(features: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return the one-way ANOVA F ratio: the variance between classes over the variance within them.

    Args:
        features: (trial, group, feature). The sums of squares are pooled over the features of a group.
        y: (trial,) labels.

    Returns:
        (group,) ratios, which are near 1 for noise.
    """
    classes, class_index, counts = np.unique(y, return_inverse=True, return_counts=True)
    one_hot = np.eye(len(classes))[class_index]
    centred = features - features.mean(0)
    class_sums = np.tensordot(one_hot, centred, axes=(0, 0))

    ss_between = np.tensordot(1 / counts, (class_sums**2).sum(-1), axes=1)
    ss_total = (centred**2).sum((0, -1))
    ss_within = np.maximum(ss_total - ss_between, 1e-6 * ss_between + 1e-300)  # never 0
    df_between = len(classes) - 1
    df_within = max(len(y) - len(classes), 1)
    return ss_between / df_between / ss_within * df_within


class ShrunkCovariances(TransformerMixin, BaseEstimator):
    """Covariance matrices with oracle approximating shrinkage, OAS (Chen et al., 2010).

    Each matrix C of size n becomes (1 - s) C + s trace(C) / n I, where OAS chooses s. This equals pyRiemann's
    `estimator="oas"`, but is computed for all trials at once. It maps (trial, channel, sample) to
    (trial, n, n).

    Args:
        covariances: A pyRiemann step that returns sample covariances, such as `Covariances()`.
        shrink: Whether to shrink them. Either way, a tiny multiple of the identity is added, so that the
            matrix of a flat trial is positive definite too.

    Attributes:
        covariances_: The fitted copy of `covariances`.
        floor_: The tiny multiple: 1e-10 times the median variance of the training trials.
    """

    def __init__(self, covariances: BaseEstimator, shrink: bool = True) -> None:
        self.covariances = covariances
        self.shrink = shrink

    def fit(self, X: np.ndarray, y: np.ndarray | None = None) -> Self:
        self.fit_transform(X, y)
        return self

    def fit_transform(self, X: np.ndarray, y: np.ndarray | None = None) -> np.ndarray:
        self.covariances_ = clone(self.covariances)
        # Compared by name, because importing pyRiemann here would slow down pipelines that do not use it.
        if type(self.covariances_).__name__ == "Covariances":
            # That step learns nothing, so batches can replace a float64 copy of all trials.
            batches = np.array_split(X, 1 + X.size // _COVARIANCE_BATCH_VALUES)
            matrices = np.concatenate([self.covariances_.fit_transform(x.astype(float)) for x in batches])
        else:
            matrices = self.covariances_.fit_transform(np.asarray(X, np.float64), y)
        mean_variances = np.einsum("bii->bi", matrices).mean(1)
        self.floor_ = (1e-10 * float(np.median(mean_variances))) or 1e-30  # never 0
        return self._regularise(matrices, n_samples=X.shape[-1])

    def transform(self, X: np.ndarray) -> np.ndarray:
        matrices = self.covariances_.transform(np.asarray(X, np.float64))
        return self._regularise(matrices, n_samples=X.shape[-1])

    def _regularise(self, matrices: np.ndarray, n_samples: int) -> np.ndarray:
        if self.shrink:
            matrices = _shrink_oas(matrices, n_samples)
        return matrices + self.floor_ * np.eye(matrices.shape[-1])


def _shrink_oas(matrices: np.ndarray, n_samples: int) -> np.ndarray:
    size = matrices.shape[-1]
    mean_variance = np.einsum("bii->b", matrices)[:, None, None] / size
    mean_square = np.square(matrices).mean((1, 2), keepdims=True)
    numerator = mean_square + mean_variance**2
    denominator = (n_samples + 1) * (mean_square - mean_variance**2 / size)
    # The shrinkage is their ratio, and at most 1.
    shrinkage = np.divide(numerator, denominator, out=np.ones_like(numerator), where=denominator > numerator)
    return (1 - shrinkage) * matrices + shrinkage * mean_variance * np.eye(size)


class CappedPCA(TransformerMixin, BaseEstimator):
    """PCA that keeps `count` components, or fewer if there are fewer training trials or features."""

    def __init__(self, count: int = 30) -> None:
        self.count = count

    def fit(self, X: np.ndarray, y: np.ndarray | None = None) -> Self:
        self.pca_ = PCA(min(self.count, *X.shape), svd_solver="full").fit(X)
        return self

    def transform(self, X: np.ndarray) -> np.ndarray:
        return self.pca_.transform(X)


class SoftmaxOfScores(ClassifierMixin, BaseEstimator):
    """Give a classifier `predict_proba`, as the softmax of its `decision_function`.

    The class with the highest score gets the highest probability, but the probabilities are not calibrated.
    """

    def __init__(self, classifier: BaseEstimator) -> None:
        self.classifier = classifier

    def fit(self, X: np.ndarray, y: np.ndarray) -> Self:
        self.classifier_ = clone(self.classifier).fit(X, y)
        self.classes_ = self.classifier_.classes_
        return self

    def predict_proba(self, X: np.ndarray) -> np.ndarray:
        scores = self.classifier_.decision_function(X)
        if scores.ndim == 1:  # with two classes, scikit-learn returns the second one's score alone
            scores = np.stack([-scores, scores], axis=1)
        return softmax(scores, axis=1)

    def predict(self, X: np.ndarray) -> np.ndarray:
        return self.classes_[self.predict_proba(X).argmax(1)]


# Stored pipelines name classes of this module by their earlier names.
__getattr__ = compat.names_of("baselines.steps")
