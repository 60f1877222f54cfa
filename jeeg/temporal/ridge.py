"""Ridge regression at every time sample, as one linear solve with folds, times and permutations as batches.

`X` is always (trial, channel, time). The axes are worked through in blocks, which bounds the memory.
"""

import itertools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jeeg.splits import Fold
from jeeg.temporal.scoring import Scorer

# The size of a block's largest array, and the most folds and targets that it has.
_MAX_VALUES = 2**23
_MAX_FOLDS = 5
_MAX_TARGETS = 256
# Trials are padded to a multiple of this, so that subjects with similar counts share one compilation.
_TRIAL_MULTIPLE = 64


def time_courses(
    X: np.ndarray, targets: np.ndarray, folds: Sequence[Fold], scorer: Scorer, regularization: float
) -> np.ndarray:
    """Return the (permutation, fold, time) test scores for (permutation, output, trial) targets."""
    n_permutations, n_outputs, _ = targets.shape
    permutation_blocks = _blocks(n_permutations, _MAX_TARGETS // n_outputs)
    n_targets = permutation_blocks.shape[1] * n_outputs
    fold_blocks = _blocks(len(folds), _MAX_FOLDS)

    scores = np.empty((n_permutations, len(folds), X.shape[2]))
    for times in _time_blocks(X, fold_blocks.shape[1], n_targets):
        signals = X[:, :, times]
        for numbers, permutations in itertools.product(fold_blocks, permutation_blocks):
            block = targets[permutations].reshape(n_targets, -1)
            filters = _fit(signals, block, [folds[k].train for k in numbers], regularization)
            for k, fold_filters in zip(numbers, filters, strict=True):
                test = folds[k].test
                outputs = fold_filters @ _without_offset(signals[test]).T  # (time, target, trial)
                by_output = scorer.score(outputs, block[:, test]).reshape(len(times), -1, n_outputs)
                scores[permutations[:, None], k, times] = mean_of_defined(by_output, axis=2).T
    return scores


def generalization(
    X: np.ndarray, targets: np.ndarray, folds: Sequence[Fold], scorer: Scorer, regularization: float
) -> np.ndarray:
    """Return the (training time, test time) scores for (output, trial) targets, averaged over folds."""
    n_times = X.shape[2]
    filters = _fit_every_time(X, targets, [fold.train for fold in folds], regularization)
    total = np.zeros((n_times, n_times))
    n_scored = 0
    for fold, fold_filters in zip(folds, filters, strict=True):
        test_targets = targets[:, fold.test]
        if not np.ptp(test_targets, axis=1).any():  # a test set of one class has no score
            continue
        n_scored += 1
        signals = _without_offset(X[fold.test]).transpose(1, 2, 0).copy()  # (channel, test time, trial)
        step = max(_MAX_VALUES // (n_times * test_targets.size), 1)
        for start in range(0, n_times, step):
            times = slice(start, start + step)
            outputs = np.tensordot(fold_filters[times], signals, 1)  # (time, output, test time, trial)
            total[times] += mean_of_defined(scorer.score(outputs, test_targets[:, None]), axis=1)
    return total / n_scored


def patterns(X: np.ndarray, targets: np.ndarray, train: np.ndarray, regularization: float) -> np.ndarray:
    """Return each channel's covariance with the outputs of a fit on `train`, as (output, channel, time)."""
    (filters,) = _fit_every_time(X, targets, [train], regularization)
    covariances = np.empty((len(targets), *X.shape[1:]))
    for time, time_filters in enumerate(filters):
        covariances[:, :, time] = time_filters @ np.atleast_2d(np.cov(X[train, :, time], rowvar=False))
    return covariances


def mean_of_defined(scores: np.ndarray, axis: int) -> np.ndarray:
    """Return `np.nanmean`, without its warning where all scores are NaN."""
    count = np.isfinite(scores).sum(axis=axis)
    return np.nansum(scores, axis=axis) / np.where(count > 0, count, np.nan)


@jax.jit
def _solve(X: Array, targets: Array, is_train: Array, regularization: float) -> Array:
    """Solve (Z'Z + alpha I) w = Z'y, where Z is the standardised training trials of one fold at one time.

    Z'Z / n is a correlation matrix, and alpha is `regularization * n`. So the condition number is at most
    1 + channels / regularization for any data, which makes float32 enough.

    Args:
        X: (time, trial, channel).
        targets: (target, trial). All of them share one factorisation.
        is_train: (fold, trial) masks.
        regularization: The penalty for each training trial.

    Returns:
        (fold, time, target, channel) filters, for signals that are not standardised.
    """

    def solve_one(x: Array, mask: Array) -> Array:
        n_train = mask.sum()

        def centre(values: Array) -> Array:
            # Subtracting one trial first removes a large offset, and leaves a flat channel exactly zero.
            values = jnp.where(mask[:, None], values - values[mask.argmax()], 0)
            return jnp.where(mask[:, None], values - values.sum(axis=0) / n_train, 0)

        x = centre(x)
        scale = jnp.sqrt((x**2).sum(axis=0) / n_train)
        scale = jnp.where(scale > 0, scale, 1)
        z = x / scale
        gram = z.T @ z + regularization * n_train * jnp.eye(z.shape[1], dtype=z.dtype)
        weights = jax.scipy.linalg.solve(gram, z.T @ centre(targets.T), assume_a="pos")
        return weights.T / scale

    over_times = jax.vmap(solve_one, in_axes=(0, None))
    with jax.default_matmul_precision("highest"):  # accelerators would multiply with fewer bits
        return jax.vmap(over_times, in_axes=(None, 0))(X, is_train)


def _fit(X: np.ndarray, targets: np.ndarray, trains: list[np.ndarray], regularization: float) -> np.ndarray:
    """Call `_solve` for one block, with the indices of each fold's training trials."""
    padding = -len(X) % _TRIAL_MULTIPLE
    is_train = np.zeros((len(trains), len(X) + padding), bool)
    for mask, train in zip(is_train, trains, strict=True):
        mask[train] = True
    signals = np.pad(X.transpose(2, 0, 1), ((0, 0), (0, padding), (0, 0)))
    return np.asarray(_solve(signals, np.pad(targets, ((0, 0), (0, padding))), is_train, regularization))


def _fit_every_time(
    X: np.ndarray, targets: np.ndarray, trains: list[np.ndarray], regularization: float
) -> np.ndarray:
    """Return the (fold, time, output, channel) filters of all folds and times."""
    filters = np.empty((len(trains), X.shape[2], len(targets), X.shape[1]), np.float32)
    fold_blocks = _blocks(len(trains), _MAX_FOLDS)
    for times, numbers in itertools.product(_time_blocks(X, fold_blocks.shape[1], len(targets)), fold_blocks):
        block_trains = [trains[k] for k in numbers]
        filters[numbers[:, None], times] = _fit(X[:, :, times], targets, block_trains, regularization)
    return filters


def _without_offset(signals: np.ndarray) -> np.ndarray:
    """Subtract the first trial from all. That changes no score, and keeps a DC offset from costing digits."""
    return signals - signals[0]


def _time_blocks(X: np.ndarray, n_folds: int, n_targets: int) -> np.ndarray:
    n_trials, n_channels, n_times = X.shape
    values_per_time = n_folds * max(n_trials, n_channels) * max(n_channels, n_targets)
    return _blocks(n_times, _MAX_VALUES // values_per_time)


def _blocks(count: int, max_size: int) -> np.ndarray:
    """Divide `range(count)` into rows of equal length, which share a compilation. The last index pads."""
    n_blocks = math.ceil(count / max(max_size, 1))
    size = math.ceil(count / n_blocks)
    return np.minimum(np.arange(n_blocks * size), count - 1).reshape(n_blocks, size)
