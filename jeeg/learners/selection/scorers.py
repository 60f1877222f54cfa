"""Score and stack out-of-fold predictions: by log loss for classes, and by squared error for a number."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import log_softmax

from jeeg.baselines.linear import fit_softmax_scale
from jeeg.learners import stacking
from jeeg.learners.ensemble_decoder import Rule, centred_log_probabilities
from jeeg.learners.selection import evidence
from jeeg.learners.selection.decision_rules import RULES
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


def min_probability(y: np.ndarray, n_classes: int) -> float:
    """Return where a candidate's probabilities are clipped: well below the frequency of any class in `y`.

    A forest gives 0 to a class that no tree votes for, which proves far less than its logarithm says.
    """
    _, counts = np.unique(y, return_counts=True)
    return float(min(0.01 / n_classes, 0.1 * counts.min() / len(y)))


Rows = np.ndarray | slice
_ALL = slice(None)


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

    def with_common_prior(self, outputs: np.ndarray, training_values: np.ndarray) -> np.ndarray:
        """Undo what a fold's predictions owe to the class frequencies of its training trials.

        A fold that holds out much of one class trains on little of it, which would count against a model.
        For a model that ignores the frequencies, this would instead give the held-out labels away.
        """

    def gains(self, outputs: np.ndarray, rows: Rows = _ALL) -> np.ndarray:
        """Return each trial's gain over chance: the loss of guessing minus the loss of these predictions.

        `outputs` (trial, output) are of the held-out trials in `rows`.
        """

    def scores(self, outputs: np.ndarray) -> dict[str, float]:
        """Score one candidate's (trial, output) predictions, for the report."""

    def stack(self, outputs: np.ndarray, default_weights: np.ndarray) -> Stack:
        """Fit a weight for each candidate to their (candidate, trial, output) predictions.

        The fewer the units that tell the candidates apart, the closer it stays to the `default_weights`.
        """

    def never_predicted(self, outputs: np.ndarray) -> list[int]:
        """Return the rare classes that (trial, output) predictions never choose, though they occur."""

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


class _Shrinkage(NamedTuple):
    """How far the weights are shrunk towards the defaults.

    Attributes:
        reliability: The share of the differences among the candidates that is kept.
        trials_per_observation: How many trials are worth one independent one.
    """

    reliability: float
    trials_per_observation: float

    @classmethod
    def of(cls, covariances: np.ndarray, units: np.ndarray) -> "_Shrinkage":
        """Judge from (candidate, trial) products of standardised predictions and centred true values."""
        return cls(
            evidence.reliability(covariances, units), len(units) / evidence.effective_size(covariances, units)
        )

    def shrink(self, values: np.ndarray) -> np.ndarray:
        """Move each candidate's value towards the mean of all."""
        return self.reliability * values + (1 - self.reliability) * values.mean()

    def prior_weights(self, gains: np.ndarray, default_weights: np.ndarray) -> np.ndarray:
        """Favour the candidates that do well alone. The less that proves, the more the defaults count."""
        return stacking.relative_weights(gains) * default_weights ** (1 - self.reliability)


class ClassificationScorer:
    """Log loss, after temperature scaling of each candidate.

    Args:
        y: (trial,) class indices.
        units: (trial,) ids of the units that count as one observation each.
        metric: The value of `auto.metric`, which weights the classes in the loss and sets the decision rule.
    """

    rule: Rule = "product"
    loss_column = "log_loss"

    def __init__(self, y: np.ndarray, units: np.ndarray, metric: str = "accuracy") -> None:
        self._y = y
        self._units = units
        self._decision = RULES[metric]
        self.max_gain = float(_entropy(_class_frequencies(y, y.max() + 1, self._trial_weights(y))))

    def with_common_prior(self, outputs: np.ndarray, training_values: np.ndarray) -> np.ndarray:
        n_classes = outputs.shape[1]
        # A class that the fold lacks counts as one trial, since a network never quite rules it out.
        in_training = np.maximum(_class_frequencies(training_values, n_classes), 1 / len(training_values))
        shifted = outputs * _class_frequencies(self._y, n_classes) / in_training
        return shifted / shifted.sum(1, keepdims=True)

    def gains(self, outputs: np.ndarray, rows: Rows = _ALL) -> np.ndarray:
        y = self._y[rows]
        weights = self._trial_weights(y)
        chance_losses = -np.log(_class_frequencies(y, outputs.shape[1], weights))[y]
        return weights * (chance_losses - _calibrate(outputs, y, weights).losses)

    def scores(self, outputs: np.ndarray) -> dict[str, float]:
        y = self._y
        weights = self._trial_weights(y)
        calibrated = _calibrate(outputs, y, weights)
        # Deciding halfway between the class means keeps a rare class from always losing.
        midpoint = np.mean([calibrated.logits[y == k].mean(0) for k in np.unique(y)], axis=0)
        is_correct = (calibrated.logits - midpoint).argmax(1) == y
        recalls = [is_correct[y == k].mean() for k in np.unique(y)]
        log_loss = np.average(calibrated.losses, weights=weights)
        return {"balanced_accuracy": float(np.mean(recalls)), "log_loss": float(log_loss)}

    def stack(self, outputs: np.ndarray, default_weights: np.ndarray) -> Stack:
        y = self._y
        _, n_trials, n_classes = outputs.shape
        trial_weights = self._trial_weights(y)
        frequencies = _class_frequencies(y, n_classes, trial_weights)
        members = [_calibrate(probabilities, y, trial_weights) for probabilities in outputs]
        losses = np.array([np.average(member.losses, weights=trial_weights) for member in members])
        logits = np.array([member.logits for member in members])
        stds = np.maximum(logits.std((1, 2)), _MIN_LOGIT_STD)
        # Unlike a gain, this is negative for a candidate that is worse than chance, so its error is honest.
        residuals = trial_weights[:, None] * (np.eye(n_classes)[y] - frequencies)
        covariances = (logits * residuals).sum(2) / stds[:, None]

        shrinkage = _Shrinkage.of(covariances, self._units)
        gains = shrinkage.shrink(np.sqrt(np.maximum(_entropy(frequencies) - losses, stacking.MIN_GAIN))) ** 2
        rescaling = shrinkage.shrink(stds) / stds
        relative = shrinkage.prior_weights(gains, default_weights)
        prior = Prior(
            weights=relative / relative.sum(),
            weight_penalty=_CLASSIFICATION_WEIGHT_PENALTY * shrinkage.trials_per_observation,
            offset=np.log(frequencies),
            offset_penalty=np.minimum(_OFFSET_PENALTY * frequencies, n_trials * frequencies / 4) + 1,
        )
        # Smoothed as if one more trial had been seen, so that perfect predictions give finite weights.
        targets = trial_weights[:, None] * (n_trials * np.eye(n_classes)[y] + frequencies) / (n_trials + 1)
        inputs = logits * rescaling[:, None, None]
        problem = StackingProblem(inputs, targets, stacking.log_loss, prior, divisor=n_trials)
        stack = stacking.fit_sparse_stack(problem, gains, fallback=prior.weights == prior.weights.max())

        stacked = np.tensordot(stack.weights, inputs, 1) + stack.offset
        shift = self._decision.shift(stacked, y, np.log(_class_frequencies(y, n_classes) / frequencies))
        # Fold each member's calibration into its weight and the offset.
        weights = stack.weights * rescaling * [member.scale for member in members]
        offset = stack.offset + shift - weights @ [member.centre for member in members]
        return Stack(weights, offset, stack.shares)

    def never_predicted(self, outputs: np.ndarray) -> list[int]:
        counts = np.bincount(self._y)
        is_rare = (counts > 0) & (counts < counts.max() / 2)
        return [k for k in np.flatnonzero(is_rare).tolist() if k not in outputs.argmax(1)]

    def _trial_weights(self, y: np.ndarray) -> np.ndarray:
        """Return (trial,) weights with a mean of 1."""
        return stacking.balanced_weights(y) if self._decision.balances_classes else np.ones(len(y))

    def rescale(self, weights: Sequence[float], total: float) -> Sequence[float]:
        """Keep the weights: with a member missing, the ensemble is merely less confident."""
        return weights


class RegressionScorer:
    """Squared error of the standardised (trial,) `target`, and non-negative stacking (Breiman, 1996)."""

    rule: Rule = "sum"
    max_gain = 1.0
    loss_column = "mae"

    def __init__(self, target: np.ndarray, units: np.ndarray, metric: str = "") -> None:
        self._units = units
        self._mean = float(target.mean())
        self._std = float(target.std()) or 1.0
        self._y = self._standardise(target)

    def with_common_prior(self, outputs: np.ndarray, training_values: np.ndarray) -> np.ndarray:
        """Return the predictions as they are: how much they owe to the training mean is not known."""
        return outputs

    def gains(self, outputs: np.ndarray, rows: Rows = _ALL) -> np.ndarray:
        predictions, y = self._standardise(outputs[:, 0]), self._y[rows]
        return y**2 - (y - _slope(predictions, y) * predictions) ** 2

    def scores(self, outputs: np.ndarray) -> dict[str, float]:
        errors = self._standardise(outputs[:, 0]) - self._y
        return {"r2": float(1 - np.mean(errors**2)), "mae": float(self._std * abs(errors).mean())}

    def stack(self, outputs: np.ndarray, default_weights: np.ndarray) -> Stack:
        inputs = self._standardise(outputs)
        centred = inputs[..., 0] - inputs[..., 0].mean(1, keepdims=True)
        shrinkage = _Shrinkage.of(
            centred / np.maximum(centred.std(1, keepdims=True), 1e-12) * self._y, self._units
        )
        gains = np.maximum([self.gains(predictions).mean() for predictions in outputs], stacking.MIN_GAIN)
        gains = shrinkage.shrink(np.sqrt(gains)) ** 2
        slopes = shrinkage.shrink(np.array([_slope(each[:, 0], self._y) for each in inputs]))
        relative = shrinkage.prior_weights(gains, default_weights)
        prior = Prior(
            weights=relative * (slopes / relative.sum()),
            weight_penalty=_REGRESSION_WEIGHT_PENALTY * shrinkage.trials_per_observation,
            offset=np.zeros(1),
            offset_penalty=None,
        )
        problem = StackingProblem(inputs, self._y[:, None], stacking.squared_loss, prior)
        stack = stacking.fit_sparse_stack(problem, gains, fallback=np.arange(len(gains)) == gains.argmax())
        # Undo the standardisation.
        return stack._replace(offset=np.array([self._mean * (1 - stack.weights.sum())]))

    def never_predicted(self, outputs: np.ndarray) -> list[int]:
        return []

    def rescale(self, weights: Sequence[float], total: float) -> Sequence[float]:
        """Restore the sum of the weights, on which the offset and the scale of the predictions depend."""
        return tuple(np.multiply(weights, total / sum(weights)))

    def _standardise(self, values: np.ndarray) -> np.ndarray:
        return (values - self._mean) / self._std


def _slope(predictions: np.ndarray, y: np.ndarray) -> float:
    """Return the least-squares factor, from 0 to 1, that scales down predictions that vary too much."""
    return float(np.clip(predictions @ y / max(predictions @ predictions, 1e-12), 0, 1))


_SCORERS: dict[type, Callable[[np.ndarray, np.ndarray, str], Scorer]] = {
    Classification: ClassificationScorer,
    Regression: RegressionScorer,
}


def make_scorer(trials: Trials, held_out: np.ndarray, units: np.ndarray, metric: str) -> Scorer:
    """Return the scorer for the trials with the indices `held_out`, in that order, and with these units."""
    return _SCORERS[type(trials.target_type)](trials.outcome[held_out], units, metric)


def _class_frequencies(y: np.ndarray, n_classes: int, weights: np.ndarray | None = None) -> np.ndarray:
    return (np.bincount(y, weights, n_classes) + _PSEUDO_COUNT) / (len(y) + _PSEUDO_COUNT * n_classes)


def _entropy(frequencies: np.ndarray) -> np.ndarray:
    """Return the log loss of always predicting the class frequencies."""
    return -frequencies @ np.log(frequencies)


def _calibrate(probabilities: np.ndarray, y: np.ndarray, weights: np.ndarray) -> _Calibrated:
    """Remove a candidate's class bias and fit its temperature, which makes candidates comparable."""
    logs = centred_log_probabilities(probabilities, min_probability(y, probabilities.shape[1]))
    frequencies = _class_frequencies(y, probabilities.shape[1], weights)
    centre = np.average(logs, axis=0, weights=weights)
    _, scale = fit_softmax_scale(logs - centre, y, frequencies, _MIN_LOGIT_STD, weights)
    logits = scale * (logs - centre)
    losses = -log_softmax(logits + np.log(frequencies), 1)[np.arange(len(y)), y]
    return _Calibrated(centre, scale, logits, losses)
