"""Count a candidate's work and memory from its model. Work is multiplications plus bytes moved."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jeeg.config import Config
from jeeg.data.dataset import Shape
from jeeg.learners.pipeline import build_pipeline

_CACHE_LINE_BYTES = 64  # what a tree moves to look up one trial's value of one feature
_EIGH_MULTIPLICATIONS = 4  # times n^3, for the eigenvectors of a symmetric n x n matrix


def network_work(config: Config, shape: Shape) -> float:
    """Return the work of one trial's forward pass. `shape` is that of the trials before any resampling."""
    from jeeg.learners.network import build_network
    from jeeg.training.cost import count_work

    return count_work(build_network(config, _resampled(shape, config)))


def features_per_trial(config: Config, shape: Shape) -> int:
    """Return how many values of each trial a built-in pipeline's first step keeps, if they are cached."""
    from jeeg.baselines.steps import PerTrialTransformer

    shape = _resampled(shape, config)
    first_step = build_pipeline(config, shape, seed=0)[0]
    if not isinstance(first_step, PerTrialTransformer):
        return 0
    return int(first_step.fit_transform(_example_trial(shape)).size)


def pipeline_work(config: Config, shape: Shape, n_train: int) -> float:
    """Return the work of the costly steps in one fit of a built-in pipeline."""
    shape = _resampled(shape, config)
    steps = [step for _, step in build_pipeline(config, shape, seed=0).steps]
    n_features = steps[0].fit_transform(_example_trial(shape)).size
    counters = [(_STEP_WORK.get(type(step).__name__), step) for step in steps]
    return sum(count(step, shape, n_train, n_features) for count, step in counters if count)


def _resampled(shape: Shape, config: Config) -> Shape:
    sfreq = config.data.resample or shape.sfreq
    return shape._replace(sfreq=sfreq, n_samples=round(shape.n_samples * sfreq / shape.sfreq))


def _example_trial(shape: Shape) -> np.ndarray:
    return np.random.default_rng(0).normal(size=(1, len(shape.ch_names), shape.n_samples))


def _forest_work(forest: Any, shape: Shape, n_train: int, n_features: int) -> float:
    """Each level of a tree looks at every trial, once for each feature that it tries."""
    n_tried = math.sqrt(n_features) if forest.max_features == "sqrt" else forest.max_features * n_features
    return float(forest.n_estimators * math.log2(n_train) * n_train * n_tried * _CACHE_LINE_BYTES)


def _minirocket_work(features: Any, shape: Shape, n_train: int, n_features: int) -> float:
    return float(n_train * min(shape.n_samples, features.time_points) * (features.weights_.size + n_features))


def _ridge_work(ridge: Any, shape: Shape, n_train: int, n_features: int) -> float:
    """It forms the smaller of X X^T and X^T X, and finds its eigenvectors."""
    smaller, larger = sorted([n_train, n_features])
    return float(smaller**2 * larger + _EIGH_MULTIPLICATIONS * smaller**3)


# By the class name of a step, which spares importing them all.
_STEP_WORK: dict[str, Callable[[Any, Shape, int, int], float]] = {
    "ExtraTreesClassifier": _forest_work,
    "ExtraTreesRegressor": _forest_work,
    "MiniRocketFeatures": _minirocket_work,
    "PrevalidatedRidge": _ridge_work,
    "ScaledRidge": _ridge_work,
}
