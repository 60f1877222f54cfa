"""Count a candidate's work and memory from its model. Work is multiplications plus bytes moved."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from sklearn.ensemble import ExtraTreesClassifier, ExtraTreesRegressor

from jeeg.baselines.linear import PrevalidatedRidge
from jeeg.baselines.minirocket import MiniRocketFeatures
from jeeg.baselines.regressors import ScaledRidge
from jeeg.baselines.rocket import RandomKernels
from jeeg.baselines.steps import PerTrialTransformer
from jeeg.config import Config
from jeeg.data.dataset import Shape
from jeeg.learners.pipeline import build_pipeline

_ROCKET_BYTES = 8 * 4  # each response is biased, masked, compared and pooled twice, as float32
_CACHE_LINE_BYTES = 64  # what a tree moves to look up one trial's value of one feature
_EIGH_MULTIPLICATIONS = 4  # times n^3, for the eigenvectors of a symmetric n x n matrix


class Workload(NamedTuple):
    """The size of a job.

    Attributes:
        n_train: The training and validation trials of one run.
        n_trials: All trials.
        n_network_fits: How many fits on `n_train` trials a network needs for one seed, over all outer folds.
        n_pipeline_fits: The same for a pipeline.
    """

    n_train: int
    n_trials: int
    n_network_fits: float
    n_pipeline_fits: float


def network_work(config: Config, shape: Shape) -> float:
    """Return the work of one trial's forward pass. `shape` is that of the trials before any resampling."""
    from jeeg.learners.network import build_network
    from jeeg.training.cost import count_work

    return count_work(build_network(config, _resampled(shape, config)))


def features_per_trial(config: Config, shape: Shape) -> int:
    """Return how many values of each trial a built-in pipeline's first step keeps, if they are cached."""
    shape = _resampled(shape, config)
    first_step = build_pipeline(config, shape, seed=0)[0]
    if not isinstance(first_step, PerTrialTransformer):
        return 0
    return _count_features(first_step, shape)


def pipeline_work(config: Config, shape: Shape, workload: Workload) -> float:
    """Return the work of the costly steps in all fits of a built-in pipeline."""
    shape = _resampled(shape, config)
    steps = [step for _, step in build_pipeline(config, shape, seed=0).steps]
    n_features = _count_features(steps[0], shape)
    counters = [(_STEP_WORK.get(type(step)), step) for step in steps]
    return sum(count(step, shape, workload, n_features) for count, step in counters if count)


def _resampled(shape: Shape, config: Config) -> Shape:
    sfreq = config.data.resample or shape.sfreq
    return shape._replace(sfreq=sfreq, n_samples=max(1, round(shape.n_samples * sfreq / shape.sfreq)))


def _count_features(first_step: Any, shape: Shape) -> int:
    """Fit a pipeline's first step to one trial of noise, and return the size of its output."""
    noise = np.random.default_rng(0).normal(size=(1, len(shape.ch_names), shape.n_samples))
    first_step.fit(noise)
    if isinstance(first_step, RandomKernels):  # counted without compiling its kernels
        return 2 * first_step.kernels
    return int(first_step.transform(noise).size)


def _forest_work(forest: Any, shape: Shape, workload: Workload, n_features: int) -> float:
    """Each level of a tree looks at every trial, once for each feature that it tries."""
    n_tried = math.sqrt(n_features) if forest.max_features == "sqrt" else forest.max_features * n_features
    lookups = forest.n_estimators * math.log2(workload.n_train) * workload.n_train * n_tried
    return float(workload.n_pipeline_fits * lookups * _CACHE_LINE_BYTES)


def _rocket_work(features: Any, shape: Shape, workload: Workload, n_features: int) -> float:
    """Its features are computed once for all fits."""
    per_sample = features.weights_.size + features.kernels * _ROCKET_BYTES
    return float(workload.n_trials * shape.n_samples * per_sample)


def _minirocket_work(features: Any, shape: Shape, workload: Workload, n_features: int) -> float:
    per_trial = min(shape.n_samples, features.time_points) * (features.weights_.size + n_features)
    return float(workload.n_pipeline_fits * workload.n_train * per_trial)


def _ridge_work(ridge: Any, shape: Shape, workload: Workload, n_features: int) -> float:
    """It forms the smaller of X X^T and X^T X, and finds its eigenvectors."""
    smaller, larger = sorted([workload.n_train, n_features])
    return workload.n_pipeline_fits * (smaller**2 * larger + _EIGH_MULTIPLICATIONS * smaller**3)


_STEP_WORK: dict[type, Callable[[Any, Shape, Workload, int], float]] = {
    ExtraTreesClassifier: _forest_work,
    ExtraTreesRegressor: _forest_work,
    RandomKernels: _rocket_work,
    MiniRocketFeatures: _minirocket_work,
    PrevalidatedRidge: _ridge_work,
    ScaledRidge: _ridge_work,
}
