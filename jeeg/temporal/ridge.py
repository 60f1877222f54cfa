"""Ridge regression at every time sample, as one linear solve with folds, times and permutations as batches.

`X` is always (time, trial, channel) here. The axes are worked through in blocks, which bounds the memory.
NumPy sums over the trials, so the solve is compiled once for subjects and folds of any size.
"""

import itertools
import math
import threading
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jeeg.parallel import thread_map
from jeeg.splits import Fold
from jeeg.temporal.scoring import Scorer

# The size of a block's largest array, and the most fits and targets that it has.
_MAX_VALUES = 2**21
_MAX_FITS = 6
_MAX_TARGETS = 256
# The matrix is scored in pieces that stay in the CPU's cache.
_MAX_OUTPUTS = 2**18


def cross_validate(
    X: np.ndarray, targets: np.ndarray, folds: Sequence[Fold], scorer: Scorer, regularization: float
) -> tuple[np.ndarray, np.ndarray]:
    """Fit and score (permutation, output, trial) targets, of which the first are the true ones.

    Returns:
        The (permutation, fold, time) test scores, and the (fit, time, output, channel) filters of the true
        targets. There is a fit for each fold, and a last one on all trials, which is never scored.
    """
    n_times, n_trials, n_channels = X.shape
    n_permutations, n_outputs, _ = targets.shape
    trains = [*(fold.train for fold in folds), np.arange(n_trials)]
    fit_blocks = _blocks(len(trains), _MAX_FITS)
    permutation_blocks = _blocks(n_permutations, _MAX_TARGETS // n_outputs)
    n_targets = permutation_blocks.shape[1] * n_outputs
    values_per_time = max(n_trials, fit_blocks.shape[1] * n_channels) * max(n_channels, n_targets)
    time_blocks = _blocks(n_times, _MAX_VALUES // values_per_time)

    scores = np.empty((n_permutations, len(folds), n_times))
    true_filters = np.empty((len(trains), n_times, n_outputs, n_channels), np.float32)
    solving = threading.Lock()  # XLA has threads of its own, so it gets one solve at a time

    def fit_and_score(indices: tuple[np.ndarray, ...]) -> None:
        times, fits, permutations = indices
        signals = X[times]
        block = targets[permutations].reshape(n_targets, n_trials)
        moments = [_covariances(signals, block, trains[k]) for k in fits]
        with solving:
            filters = np.asarray(_solve(*map(np.stack, zip(*moments, strict=True)), regularization))
        if permutations[0] == 0:
            true_filters[fits[:, None], times] = filters[:, :, :n_outputs]
        for k, fold_filters in zip(fits[fits < len(folds)], filters, strict=False):
            test = folds[k].test
            outputs = fold_filters @ _without_offset(signals, test).mT  # (time, target, trial)
            by_output = scorer.score(outputs, block[:, test]).reshape(len(times), -1, n_outputs)
            scores[permutations[:, None], k, times] = mean_of_defined(by_output, axis=2).T

    # A thread for each block beats BLAS's threads, which can stall for seconds on many small products.
    list(thread_map(fit_and_score, list(itertools.product(time_blocks, fit_blocks, permutation_blocks))))
    return scores, true_filters


def generalization(
    X: np.ndarray, targets: np.ndarray, folds: Sequence[Fold], filters: np.ndarray, scorer: Scorer
) -> np.ndarray:
    """Return the (training time, test time) scores of the folds' filters, for (output, trial) targets."""
    n_times, _, n_channels = X.shape

    def score_fold(k: int) -> np.ndarray:
        test = folds[k].test
        test_targets = targets[:, None, test]
        signals = _without_offset(X, test).reshape(-1, n_channels)
        step = max(_MAX_OUTPUTS // (n_times * test_targets.size), 1)
        matrix = np.empty((n_times, n_times))
        for start in range(0, n_times, step):
            outputs = filters[k, start : start + step].reshape(-1, n_channels) @ signals.T
            outputs = outputs.reshape(-1, len(targets), n_times, len(test))
            matrix[start : start + step] = mean_of_defined(scorer.score(outputs, test_targets), axis=1)
        return matrix

    return sum(thread_map(score_fold, range(len(folds))), np.zeros((n_times, n_times))) / len(folds)


def patterns(X: np.ndarray, filters: np.ndarray) -> np.ndarray:
    """Return the (output, channel, time) covariances of channels with the outputs of one fit's filters."""
    covariances = []
    for signals, time_filters in zip(X, filters, strict=True):
        centred = signals - signals.mean(axis=0, dtype=float)
        covariances.append(time_filters @ centred.T @ centred / (len(centred) - 1))
    return np.stack(covariances, axis=-1)


def mean_of_defined(scores: np.ndarray, axis: int) -> np.ndarray:
    """Return `np.nanmean`, without its warning where all scores are NaN."""
    count = np.isfinite(scores).sum(axis=axis)
    return np.nansum(scores, axis=axis) / np.where(count > 0, count, np.nan)


def _covariances(X: np.ndarray, targets: np.ndarray, train: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the (time, channel, channel) and (time, channel, target) covariances of the training trials."""
    signals = _without_offset(X, train)
    signals -= signals.mean(axis=1, keepdims=True)
    centred_targets = targets[:, train] - targets[:, train].mean(axis=1, keepdims=True)
    return signals.mT @ signals / len(train), signals.mT @ centred_targets.T / len(train)


@jax.jit
def _solve(covariance: Array, cross_covariance: Array, regularization: float) -> Array:
    """Return the (fit, time, target, channel) ridge filters. All targets share one Cholesky factorisation.

    Standardising the channels and then penalising the weights is the same as adding a share of each
    channel's variance to the diagonal. Cholesky's accuracy does not depend on the channels' scales, and the
    standardised system has a condition number of at most 1 + channels / regularization. So float32 is enough.
    """
    is_diagonal = jnp.eye(covariance.shape[-1], dtype=bool)
    variance = jnp.where(covariance > 0, covariance * (1 + regularization), 1)  # 1 for a flat channel
    factor = jax.lax.linalg.cholesky(jnp.where(is_diagonal, variance, covariance), symmetrize_input=False)
    return jax.scipy.linalg.cho_solve((factor, True), cross_covariance).mT


def _without_offset(X: np.ndarray, trials: np.ndarray) -> np.ndarray:
    """Return some trials minus the first of them. That changes no fit or score.

    It keeps a large DC offset from costing digits, and makes a flat channel exactly zero.
    """
    signals = X.take(trials, axis=1)
    signals -= X[:, trials[:1]]
    return signals


def _blocks(count: int, max_size: int) -> np.ndarray:
    """Divide `range(count)` into rows of equal length, which share a compilation. The last index pads."""
    n_blocks = math.ceil(count / max(max_size, 1))
    size = math.ceil(count / n_blocks)
    return np.minimum(np.arange(n_blocks * size), count - 1).reshape(n_blocks, size)
