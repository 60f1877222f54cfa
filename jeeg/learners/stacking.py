"""Weigh learners by what they predicted for trials that they had not seen."""

from typing import NamedTuple

import numpy as np
from scipy import optimize
from scipy.special import log_softmax

from jeeg.baselines.linear import calibrate
from jeeg.learners.blend import evidence

# How many trials' worth of belief the first guess of the weights has, and that of the class shares.
_SHRINKAGE, _SHRINKAGE_OF_OFFSET = 16.0, 50.0
_LEAST_SHARE = 0.03


class Calibrated(NamedTuple):
    """A learner's evidence for each class, less its `centre` and times `scale`, and each trial's log loss."""

    centre: np.ndarray
    scale: float
    logits: np.ndarray
    losses: np.ndarray


def class_shares(y: np.ndarray, n_classes: int) -> np.ndarray:
    """Return each class's share of the trials; an absent class gets a trace."""
    return (np.bincount(y, minlength=n_classes) + 1e-3) / (len(y) + 1e-3 * n_classes)


def calibrated(probabilities: np.ndarray, y: np.ndarray) -> Calibrated:
    """Put a learner on the scale of the others, whatever its confidence and its weighting of classes."""
    logs, prior = evidence(probabilities), class_shares(y, probabilities.shape[1])
    centre = logs.mean(0)
    scale = calibrate(logs - centre, y, prior, least=0.02)[1]
    logits = scale * (logs - centre)
    return Calibrated(centre, scale, logits, -log_softmax(logits + np.log(prior), 1)[np.arange(len(y)), y])


class Stack(NamedTuple):
    """The `weights` and `offset` of a `Blend` by product, and each learner's share of the say."""

    weights: np.ndarray
    offset: np.ndarray
    shares: np.ndarray


def stack(probabilities: np.ndarray, y: np.ndarray, shrinkage: float = _SHRINKAGE) -> Stack:
    """Fit weights of at least 0 to (learner, trial, class) probabilities, by penalised log loss.

    The weights are drawn towards a guess that favours the learners that do well alone, as HIVE-COTE's does
    (Middlehurst et al., 2021). With many trials the fit outweighs it, and rewards those that add something.
    """
    members = [calibrated(each, y) for each in probabilities]
    logits, prior = np.array([member.logits for member in members]), class_shares(y, probabilities.shape[2])
    losses = np.array([member.losses.mean() for member in members])
    gains = np.maximum(-prior @ np.log(prior) - losses, 1e-6)
    guess = (gains / gains.max()) ** 4
    guess /= guess.sum()
    weights, offset = _fit(logits, y, prior, guess, np.ones(len(members), bool), shrinkage)
    # A member with next to no say is not worth its time and its space.
    say = weights * np.sqrt(gains)
    if not (kept := say > _LEAST_SHARE * say.sum()).any():
        kept, weights = guess == guess.max(), guess
    else:
        weights, offset = _fit(logits, y, prior, guess, kept, shrinkage)
    weights = np.where(kept, np.maximum(weights, 1e-3), 0)
    scaled = weights * [member.scale for member in members]
    say = weights * np.sqrt(gains)
    return Stack(scaled, offset - scaled @ [member.centre for member in members], say / say.sum())


def _fit(
    logits: np.ndarray,
    y: np.ndarray,
    prior: np.ndarray,
    guess: np.ndarray,
    kept: np.ndarray,
    shrinkage: float,
) -> tuple[np.ndarray, np.ndarray]:
    count = len(logits)
    targets = (len(y) * np.eye(len(prior))[y] + prior) / (len(y) + 1)
    start = np.r_[guess * kept, np.log(prior)]
    penalties = np.r_[
        np.full(count, shrinkage), np.minimum(_SHRINKAGE_OF_OFFSET * prior, len(y) * prior / 4) + 1
    ]

    def loss(values: np.ndarray) -> tuple[float, np.ndarray]:
        logs = log_softmax(np.tensordot(values[:count], logits, 1) + values[count:], 1)
        errors, moved = np.exp(logs) - targets, values - start
        slope = np.r_[np.tensordot(logits, errors, 2), errors.sum(0)] + penalties * moved
        return (-np.vdot(targets, logs) + penalties @ moved**2 / 2) / len(y), slope / len(y)

    bounds = [(0, None if used else 0) for used in kept] + [(None, None)] * len(prior)
    found = optimize.minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds).x
    return found[:count], found[count:]
