"""`train.threshold`: choose the decision threshold of two classes on held-out training trials.

The decoder shifts its log-odds so that the threshold falls at a probability of 0.5. So whatever takes the
most probable class follows the threshold: scores, predictions and streams.
"""

import dataclasses
import json
import logging
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import cast

import numpy as np
from scipy.special import expit

from jeeg import files
from jeeg.config import Config
from jeeg.config.settings import ThresholdGoal
from jeeg.data.dataset import Dataset, Shape
from jeeg.data.preprocessing.scaling import Scaling
from jeeg.errors import ConfigError, DataError
from jeeg.learners.base import Context, Decoder, EmbeddingDecoder, Fit, Learner, OutOfFold
from jeeg.learners.out_of_fold import InnerCrossValidation
from jeeg.splits import Run
from jeeg.targets import Classification
from jeeg.training.checkpoints import damaged_file_error
from jeeg.training.task import failed_outcome
from jeeg.trials import Trials

log = logging.getLogger("jeeg")

_THRESHOLD_FILE = "threshold.json"
_MIN_PROBABILITY = 1e-15  # keeps the log-odds of a certain prediction finite
_OUTER_MARGIN = 1.0  # in log-odds: how far beyond all trials a threshold lies that gives them one class
_METRIC_NAMES = {"balanced_accuracy": "balanced accuracy", "f1": "macro F1"}


@dataclasses.dataclass(frozen=True, eq=False)
class ThresholdDecoder:
    """Predicts the second class where the log-odds that `decoder` gives it are above `threshold`."""

    decoder: Decoder
    threshold: float

    @property
    def scaling(self) -> Scaling:
        return self.decoder.scaling

    def shift(self, probabilities: np.ndarray) -> np.ndarray:
        """Map the (..., class) probabilities of `decoder` to those whose threshold is 0.5."""
        shifted = _log_odds(probabilities) - self.threshold
        return np.stack([expit(-shifted), expit(shifted)], axis=-1)

    def predict(self, data: Dataset, index: np.ndarray) -> np.ndarray:
        return self.shift(self.decoder.predict(data, index))

    def embed(self, data: Dataset, index: np.ndarray) -> np.ndarray:
        return cast(EmbeddingDecoder, self.decoder).embed(data, index)

    def save(self, folder: Path) -> None:
        self.decoder.save(folder)
        files.write_json(folder / _THRESHOLD_FILE, {"log_odds": self.threshold})


class ThresholdLearner(Learner):
    """Fits `learner`, and chooses each run's threshold.

    A learner that keeps the validation trials out of training is scored on those. Any other is fitted again
    on inner folds, and scored on its out-of-fold predictions.
    """

    def __init__(self, config: Config, learner: Learner) -> None:
        self.preparation = learner.preparation
        self.capabilities = dataclasses.replace(
            learner.capabilities, warm_start=False, regression=False, export=False, interpretation=False
        )
        self._config = config
        self._learner = learner
        self._goal = ThresholdGoal.parse(str(config.train.threshold))
        self._check_config()

    def fit(self, data: Dataset, runs: Sequence[Run], context: Context) -> Iterator[Fit]:
        positive = self._positive_class(data.trials)
        if self.capabilities.uses_validation:
            _check_validation_trials(data.trials, runs)
        inner = InnerCrossValidation(self._learner, data, self._config.split.validation)
        for fit in self._learner.fit(data, runs, context):
            fold = fit.run.fold
            if fit.decoder is None:
                yield fit
            elif self.capabilities.uses_validation:
                probabilities = fit.decoder.predict(data, fold.valid)
                threshold = choose_threshold(probabilities, data.trials.y[fold.valid], self._goal, positive)
                yield _with_threshold(fit, fit.decoder, threshold)
            else:
                threshold_or_failure = self._choose_out_of_fold(inner.predict(fold), data.trials.y, positive)
                yield _with_threshold(fit, fit.decoder, threshold_or_failure)

    def load(self, folder: Path, shape: Shape, scaling: Scaling) -> ThresholdDecoder:
        decoder = self._learner.load(folder, shape, scaling)
        path = folder / _THRESHOLD_FILE
        try:
            return ThresholdDecoder(decoder, float(json.loads(path.read_bytes())["log_odds"]))
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise damaged_file_error(path, error) from error

    def estimate(self, data: Dataset, runs: Sequence[Run]) -> float:
        seconds = self._learner.estimate(data, runs)
        if self.capabilities.uses_validation:
            return seconds
        return seconds + InnerCrossValidation(self._learner, data, self._config.split.validation).estimate(
            runs
        )

    def describe(self) -> str:
        metric, minimum = self._goal
        if minimum is None:
            aim = f"the highest {_METRIC_NAMES[metric]}"
        else:
            aim = f"a {metric} of at least {minimum:g}"
        if self.capabilities.uses_validation:
            held_out = "on each run's validation trials"
        else:
            held_out = "in a cross-validation on each run's training and validation trials"
        return (
            f"{self._learner.describe()} The decision threshold is chosen for {aim} {held_out}, and the "
            "probabilities are shifted so that it falls at 0.5."
        )

    def _check_config(self) -> None:
        config = self._config
        if config.split.calibrates:
            raise ConfigError(
                "train.threshold cannot be combined with split.calibration, which leaves none of the new "
                "subject's trials to choose it on. Set train.threshold=none, or use train.class_weights."
            )
        if config.train.score_last_epochs > 1:
            raise ConfigError(
                "train.threshold is chosen for one model, and train.score_last_epochs scores several. "
                "Set train.score_last_epochs=1."
            )
        if self.capabilities.uses_validation and not config.split.validation:
            raise ConfigError(
                "A network's train.threshold is chosen on validation trials: set split.validation above 0."
            )

    def _positive_class(self, trials: Trials) -> int:
        """Return the index of the positive class, or refuse a target that is not two classes."""
        target = trials.target_type
        if not isinstance(target, Classification) or len(target.names) != 2:
            raise ConfigError(
                f"train.threshold needs two classes, and these trials have the {target.describe()}. "
                "Set train.threshold=none. To favour some of several classes, use train.class_weights."
            )
        named = self._config.score.positive_class
        positive = target.positive_index(named)
        if named is None and self._goal.minimum is not None:
            log.info(
                f"train.threshold takes '{target.names[positive]}' as the positive class. "
                "score.positive_class names another."
            )
        return positive

    def _choose_out_of_fold(self, predictions: OutOfFold | str, y: np.ndarray, positive: int) -> float | str:
        """Return the threshold that suits the out-of-fold predictions, or why there are none."""
        if isinstance(predictions, str):
            return f"no threshold could be chosen, since {predictions}"
        return choose_threshold(predictions.outputs, y[predictions.trials], self._goal, positive)


def choose_threshold(probabilities: np.ndarray, y: np.ndarray, goal: ThresholdGoal, positive: int) -> float:
    """Return the log-odds of the second class above which it should be predicted.

    Of equally good thresholds, it takes the one that is nearest to a probability of 0.5.

    Args:
        probabilities: (trial, class) predictions of held-out trials.
        y: (trial,) class indices, with both 0 and 1 among them.
        goal: What to maximise. With a minimum sensitivity that is the specificity, and the other way round.
        positive: The index of the class whose recall is the sensitivity.
    """
    log_odds = _log_odds(probabilities)
    thresholds = _candidate_thresholds(probabilities)
    # All of these are (class, threshold), or broadcast to it.
    n_true = np.bincount(y)[:, None]
    n_below = np.array([np.searchsorted(np.sort(log_odds[y == k]), thresholds, "right") for k in (0, 1)])
    n_correct = np.array([n_below[0], n_true[1] - n_below[1]])
    n_predicted = np.array([n_below.sum(0), len(y) - n_below.sum(0)])
    recalls = n_correct / n_true

    if goal.minimum is not None:
        required = positive if goal.metric == "sensitivity" else 1 - positive
        other_recall = np.where(recalls[required] >= goal.minimum, recalls[1 - required], -1)
        scores = np.where(other_recall == other_recall.max(), recalls[required], -1)
    elif goal.metric == "f1":
        scores = (2 * n_correct / (n_true + n_predicted)).mean(0)
    else:
        scores = recalls.mean(0)
    best = thresholds[np.isclose(scores, scores.max(), rtol=0, atol=1e-12)]
    return float(min(best, key=abs))


def _candidate_thresholds(probabilities: np.ndarray) -> np.ndarray:
    """Return log-odds between each two neighbouring predictions, below all of them, and above all of them."""
    distinct, first_trial = np.unique(_log_odds(probabilities), return_index=True)
    ordered = probabilities[first_trial].astype(float)
    # Halfway in probability: halfway in log-odds would be far out next to a probability of 0 or 1.
    between = _log_odds((ordered[:-1] + ordered[1:]) / 2)
    return np.concatenate([[distinct[0] - _OUTER_MARGIN], between, [distinct[-1] + _OUTER_MARGIN]])


def _log_odds(probabilities: np.ndarray) -> np.ndarray:
    """Return the log-odds of the second class, from (..., class) probabilities."""
    logs = np.log(np.maximum(probabilities.astype(float), _MIN_PROBABILITY))
    return logs[..., 1] - logs[..., 0]


def _with_threshold(fit: Fit, decoder: Decoder, threshold: float | str) -> Fit:
    """Apply a threshold to a fit and its decoder. A text in its place is why the run fails."""
    if isinstance(threshold, str):
        return Fit(fit.run, failed_outcome(fit.run.fold, n_outputs=2, reason=threshold), None)
    shifting = ThresholdDecoder(decoder, threshold)
    outcome = dataclasses.replace(fit.outcome, probabilities=shifting.shift(fit.outcome.probabilities))
    return dataclasses.replace(fit, outcome=outcome, decoder=shifting)


def _check_validation_trials(trials: Trials, runs: Sequence[Run]) -> None:
    for run in runs:
        if len(np.unique(trials.y[run.fold.valid])) < 2:
            raise DataError(
                f"train.threshold needs both classes among the validation trials, and fold '{run.fold.name}' "
                "lacks one. Raise split.validation, or set train.threshold=none."
            )
