"""scikit-learn pipelines as learners."""

import contextlib
import dataclasses
import functools
import json
import logging
import math
import time
import weakref
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.special import softmax

from jeeg import files, windows
from jeeg.config import Config
from jeeg.data.dataset import Dataset, Preparation, Shape
from jeeg.data.new_data import conform
from jeeg.data.preprocessing.scaling import Scaler, Scaling
from jeeg.errors import ConfigError, JeegError, WorkdirError
from jeeg.learners import registry
from jeeg.learners.base import Context, Fit, Learner
from jeeg.learners.class_weights import class_weights, describe_class_weights, reweight
from jeeg.parallel import count_cores, memory_budget, thread_map
from jeeg.splits import Run
from jeeg.splits.sampling import every_nth
from jeeg.targets import Classification, Regression, Target
from jeeg.training.checkpoints import damaged_file_error
from jeeg.training.task import NO_HISTORY, Outcome, failed_outcome
from jeeg.trials import Trials

log = logging.getLogger("jeeg")

_MODEL_FILE = "model.skops"
_CLASS_FACTORS_FILE = "class_factors.json"
_MAX_COPIED_BYTES = 2**29  # of overlapping windows, which a pipeline needs as one array
_COPIES_PER_FIT = 12  # the memory that is planned for one fit, in multiples of the trials' size
_MAX_FAILURE_LENGTH = 300  # characters

# The features of each set of trials, by the step that gave them, with the latest last. Other folds, seeds and
# learners often need the same ones.
_FEATURE_CACHE: weakref.WeakKeyDictionary[Trials, dict[Any, np.ndarray]] = weakref.WeakKeyDictionary()
_MAX_EARLIER_FEATURE_BYTES = 2**28  # for each set of trials, beside the latest features


@dataclasses.dataclass(frozen=True, eq=False)
class PipelineDecoder:
    """A fitted scikit-learn `classifier`, or regressor, of scaled (trial, channel, sample) arrays.

    If the classifier could not be given `train.class_weights`, its probabilities are multiplied by the
    (class,) `class_factors`.
    """

    preparation: Preparation
    shape: Shape
    scaling: Scaling
    classifier: Any
    class_factors: np.ndarray | None = None

    def predict(self, data: Dataset, index: np.ndarray) -> np.ndarray:
        X = conform(data.prepared(self.preparation, self.shape), self.shape).X
        outputs = _predict(self.classifier, X, index, self.scaling, self.shape.target_type)
        return reweight(outputs, self.class_factors)

    def save(self, folder: Path) -> None:
        from jeeg.baselines import storage

        storage.save(self.classifier, folder / _MODEL_FILE)
        if self.class_factors is not None:
            files.write_json(folder / _CLASS_FACTORS_FILE, {"factors": self.class_factors.tolist()})


class PipelineLearner(Learner):
    """Fits a fresh copy of the pipeline that a config names on each run."""

    def __init__(self, config: Config) -> None:
        self.config = config
        self.preparation = Preparation.of(config.data)
        self.capabilities = registry.entry(config.model).capabilities

    def fit(self, data: Dataset, runs: Sequence[Run], context: Context) -> Iterator[Fit]:
        if not runs:
            return
        trials = data.prepared(self.preparation)
        shape = Shape.of(trials)
        scaler = Scaler(trials.X, self.preparation.scale)

        def fit_run(run: Run) -> Fit:
            train = data.keep_for_training(run.fold.train_and_valid)
            model = build_pipeline(self.config, shape, run.seed)
            decoder = PipelineDecoder(self.preparation, shape, scaler.fit(train), model)
            return _fit_and_test(self.config, decoder, trials, run, train)

        # Fill the feature cache while all cores are free. An error comes again in each run, which reports it.
        with contextlib.suppress(ValueError, ArithmeticError):
            _split_off_features(build_pipeline(self.config, shape, runs[0].seed), self.preparation, trials)
        progress = context.progress or (lambda share, text: None)
        progress(0.0, f"0/{len(runs)} runs done")
        for done, fit in enumerate(thread_map(fit_run, runs, self._n_threads(trials)), 1):
            yield fit
            progress(done / len(runs), f"{done}/{len(runs)} runs done")

    def load(self, folder: Path, shape: Shape, scaling: Scaling) -> PipelineDecoder:
        from jeeg.baselines import storage

        path = folder / _MODEL_FILE
        if not path.exists() and not registry.is_built_in(self.config.model):
            raise WorkdirError(
                f"{path} is missing. A model that needs pickle, as one of PyTorch does, is scored but not "
                f"stored. If training did not warn of that, delete {folder} and run its command again."
            )
        if not path.exists():
            raise damaged_file_error(path, "no such checkpoint")
        class_factors = _load_class_factors(folder / _CLASS_FACTORS_FILE, len(shape.classes))
        return PipelineDecoder(self.preparation, shape, scaling, storage.load(path), class_factors)

    def estimate(self, data: Dataset, runs: Sequence[Run]) -> float:
        start = time.perf_counter()
        list(self.fit(data, runs[:1], Context()))
        return (time.perf_counter() - start) * math.ceil(len(runs) / self._n_threads(data.trials))

    def describe(self) -> str:
        fitting = "the pipeline is fitted once, on training and validation trials together"
        return f"No epoch is chosen: {fitting}.{describe_class_weights(self.config)}"

    def _n_threads(self, trials: Trials) -> int:
        """Return how many runs are fitted at once: one on each core, as far as the memory allows."""
        if not self.capabilities.thread_safe:
            return 1
        compute = self.config.compute
        memory = compute.memory_gb * 2**30 if compute.memory_gb else memory_budget()
        fits_in_memory = int(memory // (_COPIES_PER_FIT * trials.X.nbytes))
        return max(1, min(compute.devices or count_cores(), fits_in_memory))


def build_pipeline(config: Config, shape: Shape, seed: int) -> Any:
    """Return the unfitted classifier that a config names, or its regressor if the target is a number."""
    context = {"n_classes": len(shape.classes), "sfreq": shape.sfreq, "ch_names": shape.ch_names}
    model = registry.build(config.model, config.fields, seed=seed, **context)
    return _TARGET_HANDLERS[type(shape.target_type)].adapt(model, config.model)


def _load_class_factors(path: Path, n_classes: int) -> np.ndarray | None:
    if not path.exists():
        return None
    try:
        return np.array(json.loads(path.read_bytes())["factors"], float).reshape(n_classes)
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise damaged_file_error(path, error) from error


def _fit_and_test(
    config: Config, decoder: PipelineDecoder, trials: Trials, run: Run, train: np.ndarray
) -> Fit:
    """Fit a decoder's model in place on the trials in `train`, and predict the run's test trials."""
    try:
        X, model = _split_off_features(decoder.classifier, decoder.preparation, trials)
        scaling = decoder.scaling if X is trials.X else None
        if isinstance(X, windows.Windows):
            train = _subsample_windows(trials, train)
        weights = class_weights(config, trials, train)
        class_factors = _fit(model, _scaled_inputs(X, train, scaling), trials.outcome[train], weights)
        outputs = _predict(model, X, run.fold.test, scaling, decoder.shape.target_type)
        if not np.isfinite(outputs).all():
            raise FloatingPointError("the probabilities are not finite")
    except JeegError:
        raise
    except (ValueError, ArithmeticError) as error:  # one singular matrix must not end the other runs
        reason = " ".join(str(error).split())[:_MAX_FAILURE_LENGTH] or repr(error)
        return Fit(
            run, failed_outcome(dataclasses.replace(run.fold, train=train), len(trials.classes), reason), None
        )
    outcome = Outcome(reweight(outputs, class_factors)[None], NO_HISTORY, len(train))
    return Fit(run, outcome, dataclasses.replace(decoder, class_factors=class_factors))


def _fit(model: Any, x: np.ndarray, y: np.ndarray, weights: np.ndarray | None) -> np.ndarray | None:
    """Fit a model in place, with (class,) weights if there are any. Return its decoder's `class_factors`."""
    from jeeg.baselines.class_weights import fit_with_class_weights

    if weights is None:
        model.fit(x, y)
        return None
    return fit_with_class_weights(model, x, y, weights)


def _split_off_features(
    pipeline: Any, preparation: Preparation, trials: Trials
) -> tuple[windows.TrialArray, Any]:
    """Return the features of all trials and the rest of the pipeline, or else the signals and all of it.

    A first step that learns nothing from the data gives the same features in every run, so they are cached.
    """
    from jeeg.baselines.steps import PerTrialTransformer

    first_step = pipeline[0] if hasattr(pipeline, "steps") else None
    if not isinstance(first_step, PerTrialTransformer) or preparation.scale != "none":
        return trials.X, pipeline
    first_step.fit(trials.X[:1])
    key = (type(first_step), str(first_step.get_params()))
    cache = _FEATURE_CACHE.get(trials, {})
    if key not in cache:
        # A new dict, because other threads may be reading the old one.
        cache = _FEATURE_CACHE[trials] = _latest_that_fit(cache)
        cache = _FEATURE_CACHE[trials] = cache | {key: first_step.transform(trials.X)}
    return cache[key], pipeline[1:]


def _latest_that_fit(cache: dict[Any, np.ndarray]) -> dict[Any, np.ndarray]:
    entries = list(cache.items())
    while sum(features.nbytes for _, features in entries) > _MAX_EARLIER_FEATURE_BYTES:
        del entries[0]
    return dict(entries)


def _scaled_inputs(X: windows.TrialArray, index: np.ndarray, scaling: Scaling | None) -> np.ndarray:
    if scaling is None:
        return X[index]
    if isinstance(X, windows.Windows):
        return np.asarray(X.select(index).map(scaling.apply))
    return scaling.apply(np.asarray(X[index]))


def _predict(
    model: Any, X: windows.TrialArray, index: np.ndarray, scaling: Scaling | None, target: Target
) -> np.ndarray:
    """Return (trial, output) predictions. Windows are copied and predicted in chunks, to bound the memory."""
    n_chunks = 1
    if isinstance(X, windows.Windows):
        n_chunks += len(index) * X.nbytes // len(X) // windows.MAX_COPY_BYTES
    predict = _TARGET_HANDLERS[type(target)].predict
    outputs = [np.zeros((0, len(target.names)))]
    for chunk in np.array_split(index, n_chunks):
        if len(chunk):
            outputs.append(predict(model, _scaled_inputs(X, chunk, scaling), len(target.names)))
    return np.concatenate(outputs)


def _subsample_windows(trials: Trials, train: np.ndarray) -> np.ndarray:
    """Keep every nth window of each class if a copy of all would be large.

    The step is at most the number of windows that overlap, so those that are kept still cover the signal.
    """
    overlap_factor = round(trials.X.nbytes / windows.held_bytes(trials.X))
    copied_bytes = math.ceil(len(train) * trials.X.nbytes / len(trials))
    step = min(overlap_factor, math.ceil(copied_bytes / _MAX_COPIED_BYTES))
    if step <= 1:
        return train
    _log_subsampling_once(step)
    return every_nth(trials, train, step)


@functools.cache
def _log_subsampling_once(step: int) -> None:
    log.info(
        f"This pipeline needs a copy of its windows, which overlap, so it is fitted on one in {step} of them."
    )


def _predict_classes(model: Any, x: np.ndarray, n_outputs: int) -> np.ndarray:
    """Return (trial, class) probabilities, with 0 for a class that was missing from the training trials."""
    probabilities = np.zeros((len(x), n_outputs))
    if hasattr(model, "predict_proba"):
        probabilities[:, model.classes_] = model.predict_proba(x)
    elif hasattr(model, "decision_function"):
        scores = model.decision_function(x)
        if scores.ndim == 1:  # two classes: the score is that of the second
            scores = np.outer(scores, [0, 1])
        probabilities[:, model.classes_] = softmax(scores, 1)
    else:
        probabilities[np.arange(len(x)), model.predict(x)] = 1
    return probabilities


def _predict_numbers(model: Any, x: np.ndarray, n_outputs: int) -> np.ndarray:
    return np.asarray(model.predict(x), float).reshape(len(x), n_outputs)


def _as_regressor(model: Any, name: str) -> Any:
    """Turn a built-in classifier into a regressor. A registered model must be a regressor already."""
    from sklearn.base import is_classifier, is_regressor

    from jeeg.baselines.regressors import to_regressor

    if registry.is_built_in(name):
        return to_regressor(model, name)
    is_estimator = hasattr(model, "get_params")
    if is_estimator and is_regressor(model):  # skorch's has a `predict_proba` too
        return model
    if hasattr(model, "predict_proba") or (is_estimator and is_classifier(model)):
        raise ConfigError(f"'{name}' is a classifier, and the target is a number. Register a regressor.")
    return model


class _TargetHandler(NamedTuple):
    """How pipelines deal with one type of target.

    Attributes:
        adapt: Maps an unfitted model and its name in the registry to a model for this target.
        predict: Maps a fitted model, its inputs and the number of outputs to (trial, output) predictions.
    """

    adapt: Callable[[Any, str], Any]
    predict: Callable[[Any, np.ndarray, int], np.ndarray]


_TARGET_HANDLERS = {
    Classification: _TargetHandler(adapt=lambda model, name: model, predict=_predict_classes),
    Regression: _TargetHandler(adapt=_as_regressor, predict=_predict_numbers),
}
