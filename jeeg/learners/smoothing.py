"""Smooth a model's outputs over time, and choose how much from out-of-fold predictions.

A trial's score (its log probabilities, or its number) becomes

    neutral + gain * ((1 - share) * score + share * average - neutral)

where `average` is the mean score of the trials of its recording, weighted by exp(-distance / seconds).
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize
from scipy.special import softmax

from jeeg.baselines.linear import fit_softmax_scale
from jeeg.learners import stacking
from jeeg.learners.ensemble_decoder import centred_log_probabilities
from jeeg.splits.groups import group_ids
from jeeg.targets import Classification, Regression, from_output_count
from jeeg.trials import Trials

_TIME_CONSTANTS = (1, 2, 4, 8, 16, 32)  # in steps from one trial to the next
_SHARES = (0.5, 0.75, 1.0)
_GAIN_LIMITS = (1.0, 10.0)


class Times(NamedTuple):
    """Where some trials lie: (trial,) ids of their recordings, and (trial,) onsets in seconds."""

    recording: np.ndarray
    onset: np.ndarray

    @classmethod
    def of(cls, trials: Trials, index: np.ndarray) -> "Times":
        """Return the times of the trials in `index`. One without an onset is a recording of its own."""
        onset = trials.onset[index]
        alone = np.where(np.isfinite(onset), -1, np.arange(len(index)))
        origin = (trials.dataset, trials.subject, trials.session, trials.recording)
        return cls(group_ids(*(column[index] for column in origin), alone), np.nan_to_num(onset))

    def gaps(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the trials' order in time, and each one's seconds since the one before, or infinity."""
        order = np.lexsort((self.onset, self.recording))
        continues = np.diff(self.recording[order], prepend=-1) == 0
        return order, np.where(continues, np.diff(self.onset[order], prepend=0), np.inf)


@dataclasses.dataclass(frozen=True)
class Smoothing:
    """The formula above. With a `share` of 0 it changes nothing.

    Attributes:
        seconds: The time constant of the average.
        share: The weight of the average beside the trial's own score.
        gain: Above 1, because trials that agree are stronger evidence than each is alone.
        neutral: The (output,) score of a trial that favours no class.
        two_sided: Whether later trials count as well as earlier ones.
    """

    seconds: float = 1.0
    share: float = 0.0
    gain: float = 1.0
    neutral: tuple[float, ...] = (0.0,)
    two_sided: bool = False

    def apply(self, outputs: np.ndarray, times: Times) -> np.ndarray:
        """Smooth (trial, output) predictions."""
        scores = to_scores(outputs)
        average, total_weight = moving_average(scores, times, self.seconds, two_sided=self.two_sided)
        return self.combine(outputs, average, total_weight)

    def combine(self, outputs: np.ndarray, average: np.ndarray, total_weight: np.ndarray) -> np.ndarray:
        """Mix predictions with the `moving_average` of their scores. One without neighbours is kept."""
        mixed = (1 - self.share) * to_scores(outputs) + self.share * average
        gain = np.minimum(self.gain, total_weight)[:, None]  # two trials are at most twice the evidence
        smoothed = _method(outputs).to_outputs(self.neutral + gain * (mixed - self.neutral))
        return np.where((total_weight > 1)[:, None] & (self.share > 0), smoothed, outputs)


def to_scores(outputs: np.ndarray) -> np.ndarray:
    """Return what is averaged: (trial, output) centred log probabilities, or numbers."""
    return _method(outputs).to_scores(outputs)


def moving_average(
    scores: np.ndarray, times: Times, seconds: float, *, two_sided: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return the (trial, output) weighted averages, and the (trial,) sums of weights. A trial's own is 1."""
    order, gaps = times.gaps()
    decay = np.exp(-gaps / seconds)
    values = np.column_stack([scores, np.ones(len(scores))])[order]
    sums = _decaying_sums(values, decay)
    if two_sided:
        sums += _decaying_sums(values[::-1], np.roll(decay, -1)[::-1])[::-1] - values
    sums = sums[np.argsort(order)]
    return sums[:, :-1] / sums[:, -1:], sums[:, -1]


def _decaying_sums(values: np.ndarray, decay: np.ndarray) -> np.ndarray:
    sums = values.copy()
    for i in range(1, len(sums)):
        sums[i] += decay[i] * sums[i - 1]
    return sums


def choose_smoothing(outputs: np.ndarray, y: np.ndarray, times: Times, *, two_sided: bool) -> Smoothing:
    """Return the smoothing with the lowest loss on held-out (trial, output) predictions. It may be none."""
    _, gaps = times.gaps()
    steps = gaps[np.isfinite(gaps) & (gaps > 0)]
    if not len(steps):
        return Smoothing()
    method = _method(outputs)
    scores = method.to_scores(outputs)
    neutral = method.neutral(scores, y)
    best = Smoothing()
    best_loss, own_scale = method.loss_and_scale(scores - neutral, y)
    for seconds in (np.median(steps) * np.array(_TIME_CONSTANTS)).tolist():
        average, _ = moving_average(scores, times, seconds, two_sided=two_sided)
        for share in _SHARES:
            loss, scale = method.loss_and_scale((1 - share) * scores + share * average - neutral, y)
            if loss < best_loss:
                gain = float(np.clip(scale / own_scale, *_GAIN_LIMITS))
                best, best_loss = Smoothing(seconds, share, gain, tuple(neutral.tolist()), two_sided), loss
    return best


def _neutral_logits(logits: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return the logits that hold the model's class prior: without them, it favours no class on average."""
    targets = stacking.balanced_weights(y)[:, None] * np.eye(logits.shape[1])[y]

    def objective(offset: np.ndarray) -> tuple[float, np.ndarray]:
        loss, gradient = stacking.log_loss(logits - offset, targets)
        return loss + offset @ offset / 2, offset - gradient.sum(0)  # the penalty bounds an absent class

    return np.asarray(optimize.minimize(objective, np.zeros(logits.shape[1]), jac=True).x)


def _log_loss_and_scale(logits: np.ndarray, y: np.ndarray) -> tuple[float, float]:
    """Every class counts equally, because smoothing away a rare one would cost little otherwise."""
    uniform = np.full(logits.shape[1], 1 / logits.shape[1])
    return fit_softmax_scale(logits, y, uniform, weights=stacking.balanced_weights(y))


class _Method(NamedTuple):
    """How the outputs of a type of target are smoothed.

    Attributes:
        to_scores, to_outputs: Map (trial, output) predictions to what is averaged, and back.
        neutral: Maps held-out scores and true values to `Smoothing.neutral`.
        loss_and_scale: Maps scores minus that, and true values, to the loss at the best scale, and the scale.
    """

    to_scores: Callable[[np.ndarray], np.ndarray]
    to_outputs: Callable[[np.ndarray], np.ndarray]
    neutral: Callable[[np.ndarray, np.ndarray], np.ndarray]
    loss_and_scale: Callable[[np.ndarray, np.ndarray], tuple[float, float]]


_METHODS = {
    Classification: _Method(
        centred_log_probabilities, lambda logits: softmax(logits, 1), _neutral_logits, _log_loss_and_scale
    ),
    Regression: _Method(
        np.asarray,
        np.asarray,
        neutral=lambda numbers, y: np.zeros(1),
        loss_and_scale=lambda numbers, y: (float(np.mean((numbers[:, 0] - y) ** 2)), 1.0),
    ),
}


def _method(outputs: np.ndarray) -> _Method:
    return _METHODS[type(from_output_count(outputs.shape[1]))]
