"""Each built-in pipeline's counterpart for a number: the same features, and a regressor at the end."""

from typing import Any, Self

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

from jeeg.baselines.ssvep import Templates
from jeeg.baselines.steps import PerTrial
from jeeg.errors import ConfigError

_PENALTIES = np.logspace(-4, 4, 17)  # times the mean eigenvalue of the features' scatter
_TWINS = {
    ExtraTreesClassifier: ExtraTreesRegressor,
    RandomForestClassifier: RandomForestRegressor,
    KNeighborsClassifier: KNeighborsRegressor,
}


class ScaledRidge(RegressorMixin, BaseEstimator):
    """Ridge regression whose penalty is chosen by leaving one out, whatever the unit of the features."""

    def fit(self, X: np.ndarray, y: np.ndarray) -> Self:
        X = np.asarray(X, float)
        usual = X.var(0).sum() * len(X) / min(X.shape) or 1.0
        self.ridge_ = RidgeCV(usual * _PENALTIES).fit(X, y)
        return self

    def predict(self, X: np.ndarray) -> np.ndarray:
        return self.ridge_.predict(np.asarray(X, float))


class LowAgainstHigh(TransformerMixin, BaseEstimator):
    """Fit a step that needs classes, such as xDAWN, on the trials below and above the median."""

    def __init__(self, step: BaseEstimator) -> None:
        self.step = step

    def fit(self, X: np.ndarray, y: np.ndarray) -> Self:
        self.fit_transform(X, y)
        return self

    def fit_transform(self, X: np.ndarray, y: np.ndarray) -> np.ndarray:
        high = y > np.median(y)
        self.step_ = clone(self.step)
        return self.step_.fit_transform(X, (high if high.any() else y == y.max()).astype(int))

    def transform(self, X: np.ndarray) -> np.ndarray:
        return self.step_.transform(X)


def for_numbers(pipeline: Pipeline, name: str) -> Pipeline:
    """Turn one of jeeg's own classifiers into a regressor."""
    *steps, last = (step for _, step in pipeline.steps)
    if isinstance(last, Templates):
        raise ConfigError(f"'{name}' matches a template of each class, so it cannot predict a number.")
    ending: list[Any] = [TangentSpace()] * isinstance(last, MDM) + [ScaledRidge()]
    if twin := _TWINS.get(type(last)):
        shared = last.get_params().keys() & twin().get_params().keys() - {"criterion", "max_features"}
        ending = [twin(**{key: last.get_params()[key] for key in shared})]
        if "max_features" in ending[0].get_params():
            ending[0].set_params(max_features=1 / 3)  # Breiman's share for regression
    return make_pipeline(*map(_step, steps), *ending)


def _step(step: Any) -> Any:
    if isinstance(step, CSP):
        return SPoC(step.nfilter)  # CSP's form for a number (Dähne et al., 2014)
    return step if isinstance(step, PerTrial) else LowAgainstHigh(step)
