"""The regression counterpart of each built-in pipeline: the same features, and a regressor at the end."""

from typing import Self

import numpy as np
from pyriemann.classification import MDM
from pyriemann.spatialfilters import CSP, SPoC
from pyriemann.tangentspace import TangentSpace
from sklearn.base import BaseEstimator, RegressorMixin, TransformerMixin, clone
from sklearn.ensemble import (
    ExtraTreesClassifier,
    ExtraTreesRegressor,
    RandomForestClassifier,
    RandomForestRegressor,
)
from sklearn.linear_model import RidgeCV
from sklearn.neighbors import KNeighborsClassifier, KNeighborsRegressor
from sklearn.pipeline import Pipeline, make_pipeline

from jeeg import compat
from jeeg.baselines.minirocket import MiniRocketFeatures
from jeeg.baselines.steps import PerTrialTransformer
from jeeg.baselines.trca import TRCAClassifier
from jeeg.errors import ConfigError

_RELATIVE_PENALTIES = np.logspace(-4, 4, 17)  # multiples of the mean eigenvalue of X^T X
_REGRESSOR_FOR_CLASSIFIER = {
    ExtraTreesClassifier: ExtraTreesRegressor,
    RandomForestClassifier: RandomForestRegressor,
    KNeighborsClassifier: KNeighborsRegressor,
}


def to_regressor(pipeline: Pipeline, name: str) -> Pipeline:
    """Turn a built-in classification pipeline into one for regression.

    Forests and nearest neighbours become scikit-learn's regressors of the same name, and any other
    classifier becomes ridge regression. CSP becomes SPoC. Other steps that may use labels get a median split
    of the target.

    Args:
        pipeline: An unfitted pipeline from this package.
        name: The model's name, for the error message.

    Returns:
        An unfitted pipeline whose `predict` returns a (trial,) array of numbers.

    Raises:
        ConfigError: For TRCA, which has no counterpart.
    """
    *transformers, classifier = [step for _, step in pipeline.steps]
    if isinstance(classifier, TRCAClassifier):
        raise ConfigError(f"'{name}' matches a template of each class, so it cannot predict a number.")
    steps = [_convert_transformer(transformer) for transformer in transformers]
    if isinstance(classifier, MDM):  # MDM takes matrices, and ridge regression needs vectors
        steps.append(TangentSpace())
    return make_pipeline(*steps, _convert_classifier(classifier))


def _convert_transformer(transformer: BaseEstimator) -> BaseEstimator:
    if isinstance(transformer, CSP):
        return SPoC(transformer.nfilter)  # source power comodulation: CSP for a number (Dähne et al., 2014)
    if isinstance(transformer, PerTrialTransformer | MiniRocketFeatures):  # they use no labels
        return transformer
    return MedianSplitTransformer(transformer)


def _convert_classifier(classifier: BaseEstimator) -> BaseEstimator:
    if type(classifier) not in _REGRESSOR_FOR_CLASSIFIER:
        return ScaledRidge()
    regressor = _REGRESSOR_FOR_CLASSIFIER[type(classifier)]()
    accepted = regressor.get_params()
    params = {key: value for key, value in classifier.get_params().items() if key in accepted}
    params.pop("criterion", None)  # Gini impurity is for classes
    if "max_features" in params:
        params["max_features"] = 1 / 3  # Breiman's fraction for regression
    return regressor.set_params(**params)


class ScaledRidge(RegressorMixin, BaseEstimator):
    """`RidgeCV` with penalties that scale with the features' variance, so that their unit does not matter."""

    def fit(self, X: np.ndarray, y: np.ndarray) -> Self:
        X = np.asarray(X, float)
        mean_eigenvalue = (X.var(0).sum() * len(X) / min(X.shape)) or 1.0  # 1 for constant features
        self.ridge_ = RidgeCV(mean_eigenvalue * _RELATIVE_PENALTIES).fit(X, y)
        return self

    def predict(self, X: np.ndarray) -> np.ndarray:
        return self.ridge_.predict(np.asarray(X, float))


class MedianSplitTransformer(TransformerMixin, BaseEstimator):
    """Fit a step that needs classes, such as xDAWN, on two: targets above the median, and the others."""

    def __init__(self, step: BaseEstimator) -> None:
        self.step = step

    def fit(self, X: np.ndarray, y: np.ndarray) -> Self:
        self.fit_transform(X, y)
        return self

    def fit_transform(self, X: np.ndarray, y: np.ndarray) -> np.ndarray:
        is_high = y > np.median(y)
        if not is_high.any():  # the median is the maximum
            is_high = y == y.max()
        self.step_ = clone(self.step)
        return self.step_.fit_transform(X, is_high.astype(int))

    def transform(self, X: np.ndarray) -> np.ndarray:
        return self.step_.transform(X)


# Stored pipelines name classes of this module by their earlier names.
__getattr__ = compat.names_of("baselines.regressors")
