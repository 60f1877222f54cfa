"""Score and stack out-of-fold predictions: by log loss for classes, and by squared error for a number."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import log_softmax

from jeeg.baselines.linear import fit_softmax_scale
from jeeg.learners import stacking
from jeeg.learners.ensemble_decoder import Rule, centred_log_probabilities
from jeeg.learners.stacking import Prior, Stack, StackingProblem
from jeeg.targets import Classification, Regression
from jeeg.trials import Trials

# How many trials the prior weights are worth. With many more, the stack follows the data.
_CLASSIFICATION_WEIGHT_PENALTY = 16.0
_REGRESSION_WEIGHT_PENALTY = 8.0
# How many trials the prior class frequencies are worth, though never more than a quarter of those there are.
_OFFSET_PENALTY = 50.0
_PSEUDO_COUNT = 1e-3  # trials of each class, so that an absent class has a finite log frequency
_MIN_LOGIT_STD = 0.02  # so that a calibrated candidate still ranks the trials


class Scorer(Protocol):
    """Compares predictions with the true values of the held-out trials.

    Attributes:
        rule: How an `EnsembleDecoder` applies the result of `stack`.
        max_gain: The mean gain of perfect predictions.
        loss_column: The key of `scores` by which candidates are sorted.
    """

    rule: Rule
    max_gain: float
    loss_column: str

    def gains(self, outputs: np.ndarray) -> np.ndarray:
        """Return each trial's gain over chance: the loss of guessing minus the loss of these predictions.

        `outputs` (trial, output) may cover only the first of the held-out trials.
        """

    def scores(self, outputs: np.ndarray) -> dict[str, float]:
        """Score one candidate's (trial, output) predictions, for the report."""

    def stack(self, outputs: np.ndarray) -> Stack:
        """Fit a weight for each candidate to their (candidate, trial, output) predictions."""

    def rescale(self, weights: Sequence[float], total: float) -> Sequence[float]:
        """Make up for members whose refit failed. `total` is the sum of the weights before that."""


class _Calibrated(NamedTuple):
    """A candidate's predictions after temperature scaling.

    Attributes:
        centre: (class,) its mean log probabilities, which are its bias.
        scale: The inverse of the temperature.
        logits: (trial, class) `scale * (log probabilities - centre)`.
        losses: (trial,) log losses.
    """

    centre: np.ndarray
    scale: float
    logits: np.ndarray
    losses: np.ndarray


class ClassificationScorer:
    """Log loss, after temperature scaling of each candidate. `y` holds the (trial,) class indices."""

    rule: Rule = "product"
    loss_column = "log_loss"

    def __init__(self, y: np.ndarray) -> None:
        self._y = y
        self.max_gain = float(_entropy(_class_frequencies(y, y.max() + 1)))

    def gains(self, outputs: np.ndarray) -> np.ndarray:
        y = self._y[: len(outputs)]
        chance_losses = -np.log(_class_frequencies(y, outputs.shape[1]))[y]
        return chance_losses - _calibrate(outputs, y).losses

    def scores(self, outputs: np.ndarray) -> dict[str, float]:
        y = self._y
        calibrated = _calibrate(outputs, y)
        # Deciding halfway between the class means keeps a rare class from always losing.
        midpoint = np.mean([calibrated.logits[y == k].mean(0) for k in np.unique(y)], axis=0)
        is_correct = (calibrated.logits - midpoint).argmax(1) == y
        recalls = [is_correct[y == k].mean() for k in np.unique(y)]
        return {"balanced_accuracy": float(np.mean(recalls)), "log_loss": float(calibrated.losses.mean())}

    def stack(self, outputs: np.ndarray) -> Stack:
        y = self._y
        _, n_trials, n_classes = outputs.shape
        members = [_calibrate(probabilities, y) for probabilities in outputs]
        frequencies = _class_frequencies(y, n_classes)
        losses = np.array([member.losses.mean() for member in members])
        gains = np.maximum(_entropy(frequencies) - losses, stacking.MIN_GAIN)
        relative = stacking.relative_weights(gains)
        prior = Prior(
            weights=relative / relative.sum(),
            weight_penalty=_CLASSIFICATION_WEIGHT_PENALTY,
            offset=np.log(frequencies),
            offset_penalty=np.minimum(_OFFSET_PENALTY * frequencies, n_trials * frequencies / 4) + 1,
        )
        # Smoothed as if one more trial had been seen, so that perfect predictions give finite weights.
        targets = (n_trials * np.eye(n_classes)[y] + frequencies) / (n_trials + 1)
        logits = np.array([member.logits for member in members])
        problem = StackingProblem(logits, targets, stacking.log_loss, prior, divisor=n_trials)
        stack = stacking.fit_sparse_stack(problem, gains, fallback=prior.weights == prior.weights.max())

        # Fold each member's calibration into its weight and the offset.
        weights = stack.weights * [member.scale for member in members]
        offset = stack.offset - weights @ [member.centre for member in members]
        return Stack(weights, offset, stack.shares)

    def rescale(self, weights: Sequence[float], total: float) -> Sequence[float]:
        """Keep the weights: with a member missing, the ensemble is merely less confident."""
        return weights


class RegressionScorer:
    """Squared error of the standardised (trial,) `target`, and non-negative stacking (Breiman, 1996)."""

    rule: Rule = "sum"
    max_gain = 1.0
    loss_column = "mae"

    def __init__(self, target: np.ndarray) -> None:
        self._mean = float(target.mean())
        self._std = float(target.std()) or 1.0
        self._y = self._standardise(target)

    def gains(self, outputs: np.ndarray) -> np.ndarray:
        predictions, y = self._standardise(outputs[:, 0]), self._y[: len(outputs)]
        return y**2 - (y - self._shrinkage(predictions) * predictions) ** 2

    def scores(self, outputs: np.ndarray) -> dict[str, float]:
        errors = self._standardise(outputs[:, 0]) - self._y
        return {"r2": float(1 - np.mean(errors**2)), "mae": float(self._std * abs(errors).mean())}

    def stack(self, outputs: np.ndarray) -> Stack:
        inputs = self._standardise(outputs)
        gains = np.maximum([self.gains(predictions).mean() for predictions in outputs], stacking.MIN_GAIN)
        shrinkages = np.array([self._shrinkage(predictions[:, 0]) for predictions in inputs])
        relative = stacking.relative_weights(gains)
        prior = Prior(
            weights=relative * (shrinkages / relative.sum()),
            weight_penalty=_REGRESSION_WEIGHT_PENALTY,
            offset=np.zeros(1),
            offset_penalty=None,
        )
        problem = StackingProblem(inputs, self._y[:, None], stacking.squared_loss, prior)
        stack = stacking.fit_sparse_stack(problem, gains, fallback=np.arange(len(gains)) == gains.argmax())
        # Undo the standardisation.
        return stack._replace(offset=np.array([self._mean * (1 - stack.weights.sum())]))

    def rescale(self, weights: Sequence[float], total: float) -> Sequence[float]:
        """Restore the sum of the weights, on which the offset and the scale of the predictions depend."""
        return tuple(np.multiply(weights, total / sum(weights)))

    def _standardise(self, values: np.ndarray) -> np.ndarray:
        return (values - self._mean) / self._std

    def _shrinkage(self, predictions: np.ndarray) -> float:
        """Return the least-squares factor, from 0 to 1, that scales down predictions that vary too much."""
        slope = predictions @ self._y[: len(predictions)] / max(predictions @ predictions, 1e-12)
        return float(np.clip(slope, 0, 1))


_SCORERS: dict[type, Callable[[np.ndarray], Scorer]] = {
    Classification: ClassificationScorer,
    Regression: RegressionScorer,
}


def make_scorer(trials: Trials, held_out: np.ndarray) -> Scorer:
    """Return the scorer for the trials with the indices `held_out`, in that order."""
    return _SCORERS[type(trials.target_type)](trials.outcome[held_out])


def _class_frequencies(y: np.ndarray, n_classes: int) -> np.ndarray:
    return (np.bincount(y, minlength=n_classes) + _PSEUDO_COUNT) / (len(y) + _PSEUDO_COUNT * n_classes)


def _entropy(frequencies: np.ndarray) -> np.ndarray:
    """Return the log loss of always predicting the class frequencies."""
    return -frequencies @ np.log(frequencies)


def _calibrate(probabilities: np.ndarray, y: np.ndarray) -> _Calibrated:
    """Remove a candidate's class bias and fit its temperature, which makes candidates comparable."""
    logs = centred_log_probabilities(probabilities)
    frequencies = _class_frequencies(y, probabilities.shape[1])
    centre = logs.mean(0)
    _, scale = fit_softmax_scale(logs - centre, y, frequencies, _MIN_LOGIT_STD)
    logits = scale * (logs - centre)
    losses = -log_softmax(logits + np.log(frequencies), 1)[np.arange(len(y)), y]
    return _Calibrated(centre, scale, logits, losses)
