"""scikit-learn classifiers as learners."""

import contextlib
import dataclasses
import functools
import logging
import time
import weakref
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import softmax

from jeeg import windows
from jeeg.config import Config
from jeeg.data.dataset import Dataset, Preparation, Shape
from jeeg.data.new_data import conform
from jeeg.data.preprocessing.scaling import Scaler, Scaling
from jeeg.errors import ConfigError, JeegError
from jeeg.learners import registry
from jeeg.learners.base import Context, Fit
from jeeg.parallel import count_cores, memory_bytes, on_threads
from jeeg.splits import Run
from jeeg.splits.sampling import every_nth
from jeeg.training.checkpoints import damaged
from jeeg.training.task import NO_HISTORY, Outcome, failed
from jeeg.trials import Trials

_FILE = "model.skops"
_MOST_COPIED = 2**29  # bytes
_COPIES = 12  # of the trials, that a fit may make
# The last features of each set of trials, which the next folds, seeds and learners may ask for again.
_FEATURES: weakref.WeakKeyDictionary[Trials, tuple[Any, np.ndarray]] = weakref.WeakKeyDictionary()


@dataclasses.dataclass(frozen=True, eq=False)
class PipelineDecoder:
    """A fitted classifier of scaled (trial, channel, sample) arrays."""

    preparation: Preparation
    shape: Shape
    scaling: Scaling
    classifier: Any

    def predict(self, data: Dataset, index: np.ndarray) -> np.ndarray:
        X = conform(data.prepared(self.preparation, self.shape), self.shape).X
        return _predict(self.classifier, X, index, self.scaling, len(self.shape.classes))

    def save(self, folder: Path) -> None:
        from jeeg.baselines import storage

        storage.save(self.classifier, folder / _FILE)


class PipelineLearner:
    """The classifier that a config names. Each run fits a fresh copy."""

    has_epochs = False

    def __init__(self, config: Config) -> None:
        self.config, self.preparation = config, Preparation.of(config.data)

    def fit(self, data: Dataset, runs: Sequence[Run], context: Context) -> Iterator[Fit]:
        trials = data.prepared(self.preparation)
        scaler = Scaler(trials.X, self.preparation.scale)
        about = {"n_classes": len(trials.classes), "sfreq": trials.sfreq, "ch_names": trials.ch_names}

        def fit_run(run: Run) -> Fit:
            train = data.keep_for_training(np.union1d(run.fold.train, run.fold.valid))
            classifier = registry.build(self.config.model, self.config.fields, seed=run.seed, **about)
            classifier = self._as_regressor(classifier) if trials.has_target else classifier
            decoder = PipelineDecoder(self.preparation, Shape.of(trials), scaler.fit(train), classifier)
            return _fit(decoder, trials, run, train)

        # The first step's features take all cores, before the runs share them out.
        with contextlib.suppress(ValueError, ArithmeticError):  # each run will meet it again, and tell
            first = registry.build(self.config.model, self.config.fields, seed=runs[0].seed, **about)
            _shared_start(first, self.preparation, trials)
        progress = context.progress or (lambda share, text: None)
        progress(0.0, f"0/{len(runs)} runs done")
        for done, ended in enumerate(on_threads(fit_run, runs, self._threads(trials)), 1):
            yield ended
            progress(done / len(runs), f"{done}/{len(runs)} runs done")

    def _threads(self, trials: Trials) -> int:
        """A user's pipeline may not be safe on threads, and tsfresh's features are plain Python."""
        if not registry.is_built_in(self.config.model) or self.config.model.startswith("features_"):
            return 1
        compute = self.config.compute
        memory = compute.memory_gb * 2**30 if compute.memory_gb else memory_bytes()
        return max(1, min(compute.devices or count_cores(), int(memory // (_COPIES * trials.X.nbytes))))

    def _as_regressor(self, model: Any) -> Any:
        from sklearn.base import is_classifier

        from jeeg.baselines.regressors import for_numbers

        if registry.is_built_in(name := self.config.model):
            return for_numbers(model, name)
        if hasattr(model, "predict_proba") or (hasattr(model, "get_params") and is_classifier(model)):
            raise ConfigError(f"'{name}' is a classifier, and the target is a number. Register a regressor.")
        return model

    def load(self, folder: Path, shape: Shape, scaling: Scaling) -> PipelineDecoder:
        from jeeg.baselines import storage

        if not (folder / _FILE).exists():
            raise damaged(folder / _FILE, "no such checkpoint")
        return PipelineDecoder(self.preparation, shape, scaling, storage.load(folder / _FILE))

    def estimate(self, data: Dataset, runs: Sequence[Run]) -> float:
        start = time.perf_counter()
        list(self.fit(data, runs[:1], Context()))
        return (time.perf_counter() - start) * -(-len(runs) // self._threads(data.trials))

    def describe(self) -> str:
        return "No epoch is chosen: the pipeline is fitted once, on training and validation trials together."


def _fit(decoder: PipelineDecoder, trials: Trials, run: Run, train: np.ndarray) -> Fit:
    """Fit a decoder's classifier in place, and test it."""
    classes, test = len(trials.classes), run.fold.test
    try:
        X, classifier = _shared_start(decoder.classifier, decoder.preparation, trials)
        scaling = decoder.scaling if X is trials.X else None
        train = _thinned(trials, train) if isinstance(X, windows.Windows) else train
        classifier.fit(_inputs(X, train, scaling), trials.outcome[train])
        probabilities = _predict(classifier, X, test, scaling, classes)
        if not np.isfinite(probabilities).all():
            raise FloatingPointError("the probabilities are not finite")
    except JeegError:
        raise
    except (ValueError, ArithmeticError) as error:  # one singular matrix must not end the other runs
        why = " ".join(str(error).split())[:300] or repr(error)
        return Fit(run, failed(dataclasses.replace(run.fold, train=train), classes, why), None)
    return Fit(run, Outcome(probabilities[None], NO_HISTORY, len(train)), decoder)


def _inputs(X: np.ndarray, index: np.ndarray, scaling: Scaling | None) -> np.ndarray:
    if scaling is None:
        return X[index]
    if isinstance(X, windows.Windows):
        return np.asarray(X.select(index).then(scaling.apply))
    return scaling.apply(np.asarray(X[index]))


def _predict(
    model: Any, X: np.ndarray, index: np.ndarray, scaling: Scaling | None, classes: int
) -> np.ndarray:
    pieces = 1 + len(index) * X.nbytes // len(X) // windows.SMALL if isinstance(X, windows.Windows) else 1
    parts = np.array_split(index, pieces)
    return np.concatenate(
        [predict_probabilities(model, _inputs(X, part, scaling), classes) for part in parts]
    )


def _thinned(trials: Trials, train: np.ndarray) -> np.ndarray:
    """A pipeline takes a copy of its windows. Where that is large, it gets every nth of each class."""
    size, held = trials.X.nbytes, windows.held_bytes(trials.X)
    step = min(round(size / held), -(-len(train) * size // len(trials) // _MOST_COPIED))
    if step <= 1:
        return train
    _say_thinned(step)
    return every_nth(trials, train, step)


@functools.cache
def _say_thinned(step: int) -> None:
    logging.getLogger("jeeg").info(
        f"This pipeline needs a copy of its windows, which overlap, so it is fitted on one in {step} of them."
    )


def _shared_start(pipeline: Any, preparation: Preparation, trials: Trials) -> tuple[np.ndarray, Any]:
    """Return what a first step that learns nothing gives for all trials, and the rest of the pipeline."""
    from jeeg.baselines.steps import PerTrial

    first = pipeline[0] if hasattr(pipeline, "steps") else None
    if not isinstance(first, PerTrial) or preparation.scale != "none":
        return trials.X, pipeline
    first.fit(trials.X[:1])
    key = (type(first), str(first.get_params()))
    if (kept := _FEATURES.get(trials)) is None or kept[0] != key:
        _FEATURES.pop(trials, None)
        kept = _FEATURES[trials] = key, first.transform(trials.X)
    return kept[1], pipeline[1:]


def predict_probabilities(model: Any, x: np.ndarray, n_classes: int) -> np.ndarray:
    """Return a column for every class, also for one that the classifier never saw; or one for a number."""
    probabilities = np.zeros((len(x), n_classes))
    if not len(x):
        return probabilities
    if n_classes == 1:
        probabilities[:, 0] = np.ravel(model.predict(x))
    elif hasattr(model, "predict_proba"):
        probabilities[:, model.classes_] = model.predict_proba(x)
    elif hasattr(model, "decision_function"):
        scores = model.decision_function(x)
        probabilities[:, model.classes_] = softmax(scores if scores.ndim > 1 else np.outer(scores, [0, 1]), 1)
    else:
        probabilities[np.arange(len(x)), model.predict(x)] = 1
    return probabilities
