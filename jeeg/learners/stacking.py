"""Stacking: fit the weights of an ensemble's members to their predictions of held-out trials.

For inputs `x` of shape (member, trial, output), `fit_weights` minimises

    loss(sum_m w[m] x[m] + b, targets) + weight_penalty |w - w0|^2 / 2 + sum(offset_penalty (b - b0)^2) / 2

over weights `w >= 0` and an offset `b`, where `w0` and `b0` are the prior. `auto` and calibration both use
it, with `log_loss` for classes and `squared_loss` for a number.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize
from scipy.special import log_softmax

# Gains are raised to at least this, so that a member at chance level has a tiny prior weight, and not none.
MIN_GAIN = 1e-6
# The prior favours members that do well alone, as HIVE-COTE's weights do (Middlehurst et al., 2021).
_GAIN_EXPONENT = 3
# A member with a smaller share of the total weight is not worth its time and disk space.
_MIN_SHARE = 0.02
_MIN_WEIGHT = 1e-3  # of a member that is kept

# Maps (trial, output) predictions and targets to the summed loss and its gradient by the predictions.
Loss = Callable[[np.ndarray, np.ndarray], tuple[float, np.ndarray]]


def log_loss(logits: np.ndarray, targets: np.ndarray) -> tuple[float, np.ndarray]:
    """The `Loss` for classes: the cross-entropy of logits and target probabilities.

    A row of `targets` sums to its trial's weight.
    """
    log_probabilities = log_softmax(logits, 1)
    gradient = np.exp(log_probabilities) * targets.sum(1, keepdims=True) - targets
    return -np.vdot(targets, log_probabilities), gradient


def balanced_weights(y: np.ndarray) -> np.ndarray:
    """Return (trial,) weights with a mean of 1, with which every class in `y` has the same total."""
    weights = 1 / np.bincount(y)[y]
    return weights / weights.mean()


def squared_loss(predictions: np.ndarray, targets: np.ndarray) -> tuple[float, np.ndarray]:
    """The `Loss` for a number: half the squared error."""
    errors = predictions - targets
    return np.vdot(errors, errors) / 2, errors


class Prior(NamedTuple):
    """The values towards which a stack is shrunk, and how strongly.

    Attributes:
        weights: (member,) prior weights.
        weight_penalty: The inverse of their prior variance.
        offset: (output,) prior offsets.
        offset_penalty: (output,) inverses of their prior variances. With `squared_loss`, None fits no offset.
    """

    weights: np.ndarray
    weight_penalty: float
    offset: np.ndarray
    offset_penalty: np.ndarray | None


@dataclasses.dataclass(frozen=True, eq=False)
class StackingProblem:
    """What `fit_weights` minimises.

    Attributes:
        inputs: (member, trial, output) logits, or standardised numbers.
        targets: (trial, output) class probabilities, or standardised numbers.
        loss: `log_loss` or `squared_loss`.
        prior: Where the search starts, and what the result is shrunk towards.
        divisor: The objective is divided by this. That moves no minimum, but affects when the solver stops.
    """

    inputs: np.ndarray
    targets: np.ndarray
    loss: Loss
    prior: Prior
    divisor: float = 1


class Stack(NamedTuple):
    """(member,) `weights`, an (output,) `offset`, and each member's share of the weight, for the report."""

    weights: np.ndarray
    offset: np.ndarray
    shares: np.ndarray


def fit_weights(problem: StackingProblem, active: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Minimise the penalised loss.

    Args:
        problem: The predictions, the targets, the loss and the prior.
        active: A (member,) mask of those that may get a weight; by default all.

    Returns:
        The (member,) weights and the (output,) offset.
    """
    inputs, prior = problem.inputs, problem.prior
    n_members = len(inputs)
    if active is None:
        active = np.ones(n_members, bool)
    if prior.offset_penalty is None:
        return _non_negative_ridge(problem, active), np.zeros(1)

    # The solver sees one vector: the weights, followed by the offsets.
    start = np.concatenate([np.where(active, prior.weights, 0), prior.offset])
    penalties = np.concatenate([np.full(n_members, prior.weight_penalty), prior.offset_penalty])
    weight_bounds = [(0, None if is_active else 0) for is_active in active]
    bounds = [*weight_bounds, *[(None, None)] * len(prior.offset)]

    def objective(parameters: np.ndarray) -> tuple[float, np.ndarray]:
        combined = np.tensordot(parameters[:n_members], inputs, 1) + parameters[n_members:]
        loss, errors = problem.loss(combined, problem.targets)
        shift = parameters - start
        value = loss + penalties @ shift**2 / 2
        gradient = np.concatenate([np.tensordot(inputs, errors, 2), errors.sum(0)]) + penalties * shift
        return value / problem.divisor, gradient / problem.divisor

    solution = optimize.minimize(objective, start, jac=True, method="L-BFGS-B", bounds=bounds)
    return solution.x[:n_members], solution.x[n_members:]


def _non_negative_ridge(problem: StackingProblem, active: np.ndarray) -> np.ndarray:
    """Minimise the squared loss without an offset exactly. The penalty is one more row for each member."""
    prior = problem.prior
    root_penalty = prior.weight_penalty**0.5
    rows = np.vstack([problem.inputs[active, :, 0].T, root_penalty * np.eye(active.sum())])
    targets = np.concatenate([problem.targets[:, 0], root_penalty * prior.weights[active]])
    weights = np.zeros(len(active))
    weights[active], _ = optimize.nnls(rows, targets)
    return weights


def relative_weights(gains: np.ndarray) -> np.ndarray:
    """Turn each member's gain over chance into a prior weight, as a fraction of the best member's."""
    return (gains / gains.max()) ** _GAIN_EXPONENT


def fit_sparse_stack(problem: StackingProblem, gains: np.ndarray, fallback: np.ndarray) -> Stack:
    """Fit the weights, drop the members that contribute little, and fit the others again.

    Args:
        problem: What to minimise.
        gains: (member,) gains over chance, each at least `MIN_GAIN`. A member's contribution is its weight
            times the square root of its gain.
        fallback: A (member,) mask of those to keep, with their prior weights, if none contributes.

    Returns:
        The stack, in which dropped members have weight 0.
    """
    weights, offset = fit_weights(problem)
    contributions = weights * np.sqrt(gains)
    kept = contributions > _MIN_SHARE * contributions.sum()
    if kept.any():
        weights, offset = fit_weights(problem, kept)
    else:
        kept, weights = fallback, problem.prior.weights
    weights = np.where(kept, np.maximum(weights, _MIN_WEIGHT), 0)
    contributions = weights * np.sqrt(gains)
    return Stack(weights, offset, contributions / contributions.sum())
