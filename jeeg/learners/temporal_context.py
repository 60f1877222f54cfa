"""`train.context`: let neighbouring trials inform a prediction, for states such as sleep stages.

The neighbours are the other trials that are predicted with it, from the same recording. Only their signals
are read, so no label is used at test time, and no training trial is the neighbour of a test trial.
"""

import dataclasses
import json
import logging
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import cast

import numpy as np

from jeeg import files
from jeeg.config import Config
from jeeg.data.dataset import Dataset, Shape
from jeeg.data.preprocessing.scaling import Scaling
from jeeg.errors import ConfigError, DataError, WorkdirError
from jeeg.learners.base import Context, Decoder, EmbeddingDecoder, Fit, Learner, OutOfFold
from jeeg.learners.out_of_fold import InnerCrossValidation
from jeeg.learners.smoothing import Smoothing, Times, choose_smoothing, to_scores
from jeeg.splits import Run
from jeeg.splits.design import level_and_units
from jeeg.training.checkpoints import damaged_file_error
from jeeg.training.task import failed_outcome
from jeeg.trials import Trials

log = logging.getLogger("jeeg")

FORMAT_VERSION = 1
_CONTEXT_FILE = "context.json"


@dataclasses.dataclass(frozen=True, eq=False)
class TemporalContextDecoder:
    """Smooths the predictions of `decoder` over time."""

    decoder: Decoder
    smoothing: Smoothing

    @property
    def scaling(self) -> Scaling:
        return self.decoder.scaling

    def predict(self, data: Dataset, index: np.ndarray) -> np.ndarray:
        if len(index) > 1 and not np.isfinite(data.trials.onset[index]).all():
            log.warning(
                "Trials without an onset have no neighbours, so train.context does not apply to them."
            )
        return self.smoothing.apply(self.decoder.predict(data, index), Times.of(data.trials, index))

    def embed(self, data: Dataset, index: np.ndarray) -> np.ndarray:
        return cast(EmbeddingDecoder, self.decoder).embed(data, index)

    def save(self, folder: Path) -> None:
        self.decoder.save(folder)
        contents = {"format_version": FORMAT_VERSION, **dataclasses.asdict(self.smoothing)}
        files.write_json(folder / _CONTEXT_FILE, contents)


class LiveContextDecoder:
    """A `TemporalContextDecoder` for one stream: it is given one window at a time, `stride` seconds apart."""

    def __init__(self, stored: TemporalContextDecoder, stride: float) -> None:
        self.scaling = stored.scaling
        self.save = stored.save
        self._stored = stored
        self._decay = float(np.exp(-stride / stored.smoothing.seconds))
        self.reset()

    def reset(self) -> None:
        """Forget the earlier windows."""
        self._sum, self._weight = np.zeros(1), np.zeros(1)

    def predict(self, data: Dataset, index: np.ndarray) -> np.ndarray:
        outputs = self._stored.decoder.predict(data, index)
        self._sum = self._decay * self._sum + to_scores(outputs)
        self._weight = self._decay * self._weight + 1
        return self._stored.smoothing.combine(outputs, self._sum / self._weight, self._weight)


class TemporalContextLearner(Learner):
    """Fits `learner`, and chooses each run's smoothing on out-of-fold predictions of its training trials."""

    def __init__(self, config: Config, learner: Learner) -> None:
        self.preparation = learner.preparation
        self.capabilities = dataclasses.replace(
            learner.capabilities, warm_start=False, export=False, interpretation=False, uses_context=True
        )
        self._config = config
        self._learner = learner
        _check_config(config)

    def fit(self, data: Dataset, runs: Sequence[Run], context: Context) -> Iterator[Fit]:
        for run in {run.fold.test.tobytes(): run for run in runs}.values():  # seeds often share their trials
            _check_trials(data.trials, run, self._config)
        inner = InnerCrossValidation(self._learner, data, self._config.split.validation)
        for fit in self._learner.fit(data, runs, context):
            if fit.decoder is None:
                yield fit
            else:
                predictions = fit.out_of_fold or inner.predict(fit.run.fold)
                yield self._with_smoothing(fit, fit.decoder, predictions, data.trials)

    def load(self, folder: Path, shape: Shape, scaling: Scaling) -> TemporalContextDecoder:
        decoder = self._learner.load(folder, shape, scaling)
        path = folder / _CONTEXT_FILE
        try:
            stored = dict(json.loads(path.read_bytes()))
            if stored.pop("format_version") <= FORMAT_VERSION:
                stored["neutral"] = tuple(stored["neutral"])
                return TemporalContextDecoder(decoder, Smoothing(**stored))
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise damaged_file_error(path, error) from error
        raise WorkdirError(f"{path} was written by a newer jeeg. Upgrade to read it.")

    def estimate(self, data: Dataset, runs: Sequence[Run]) -> float:
        seconds = self._learner.estimate(data, runs)
        if self.capabilities.predicts_out_of_fold:
            return seconds
        return seconds + InnerCrossValidation(self._learner, data, self._config.split.validation).estimate(
            runs
        )

    def describe(self) -> str:
        neighbours = "earlier and later" if self._config.train.context == "both" else "earlier"
        return (
            f"{self._learner.describe()} Each prediction is smoothed with those of the {neighbours} test "
            "trials of its recording, as far as that helps in a cross-validation on the training trials."
        )

    def _with_smoothing(
        self, fit: Fit, decoder: Decoder, predictions: OutOfFold | str, trials: Trials
    ) -> Fit:
        fold = fit.run.fold
        if isinstance(predictions, str):
            reason = f"no smoothing could be chosen, since {predictions}"
            return Fit(fit.run, failed_outcome(fold, len(trials.classes), reason), None)
        index, outputs = predictions
        two_sided = self._config.train.context == "both"
        smoothing = choose_smoothing(
            outputs, trials.outcome[index], Times.of(trials, index), two_sided=two_sided
        )
        if not smoothing.share:
            log.info(f"Seed {fit.run.seed}, fold {fold.name}: context does not help, so none is used.")
        times = Times.of(trials, fold.test)
        smoothed = np.array([smoothing.apply(epoch, times) for epoch in fit.outcome.probabilities])
        outcome = dataclasses.replace(fit.outcome, probabilities=smoothed)
        return dataclasses.replace(fit, outcome=outcome, decoder=TemporalContextDecoder(decoder, smoothing))


def _check_config(config: Config) -> None:
    if config.train.threshold:
        raise ConfigError(
            "train.context cannot be combined with train.threshold, which is chosen for single trials. "
            "Use train.class_weights or auto.metric instead."
        )
    if config.split.calibrates or config.finetunes_subjects or config.train.init_from:
        raise ConfigError(
            "train.context cannot be combined with split.calibration, train.subject_epochs or "
            "train.init_from, whose pre-trained model may have seen the trials on which the smoothing "
            "would be chosen."
        )


def _check_trials(trials: Trials, run: Run, config: Config) -> None:
    """Refuse trials whose neighbours are unknown, or whose order or split would give the labels away."""
    fold = run.fold
    if not np.isfinite(trials.onset).all():
        raise DataError(
            "train.context needs each trial's onset, and these trials lack it. Read continuous recordings, "
            "or give an `onset` in seconds in the .npz file or to jeeg.Trials."
        )
    level, _ = level_and_units(trials.take(fold.train_and_valid), config.split)
    if level == "trial":
        raise DataError(
            "train.context is for labels that last, and these change from trial to trial, or are merely "
            "stored class by class. Set train.context=none, or split.unit=block if they do last."
        )
    used = np.union1d(fold.train_and_valid, fold.test)
    order, gaps = Times.of(trials, used).gaps()
    is_test = np.isin(used[order], fold.test)
    starts_test_span = is_test & ~(np.roll(is_test, 1) & np.isfinite(gaps))
    if np.bincount(np.cumsum(np.isinf(gaps)), starts_test_span).max() > 1:
        raise ConfigError(
            f"train.context needs a recording's test trials to be consecutive, and in fold '{fold.name}' "
            "they are scattered, at places that can depend on the labels. Hold out subjects or sessions, "
            "or set split.group=recording."
        )
