"""Find the level at which labels vary: from trial to trial, or only between blocks, recordings or people."""

from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from jeeg.splits.autocorrelation import consecutive_blocks, correlation_time
from jeeg.splits.groups import first_of_each, group_ids, timeline
from jeeg.targets import Classification, Regression
from jeeg.trials import UNLABELLED, Trials

Level: TypeAlias = Literal["trial", "block", "recording", "session", "person"]

# A trial's class agrees with that of the trial before it this much more often than in a random order, as
# Cohen's kappa, and by this many standard errors.
_MIN_REPEAT_KAPPA = 0.25
_MIN_REPEAT_Z = 3.0
# The same for the lag-1 autocorrelation of the channels' log power.
_MIN_POWER_AUTOCORRELATION = 0.2
_MIN_POWER_Z = 4.0
_MAX_TRIALS_FOR_DRIFT = 5000


def label_level(trials: Trials, among: np.ndarray | None = None) -> Level:
    """Return the coarsest level within which labels are constant, or change only slowly.

    Args:
        trials: The trials.
        among: The indices of the trials to look at. A choice that affects training passes the training
            trials, so that it reads no test label.
    """
    index = np.flatnonzero(trials.y != UNLABELLED)
    if among is not None:
        index = np.intersect1d(index, among)
    if len(index) < len(trials):
        trials = trials.take(index)
    if len(trials) < 2:
        return "trial"

    n_labels = len(np.unique(trials.outcome))
    for level in ("person", "session", "recording"):
        ids = ids_at_level(trials, level)
        n_groups = ids.max() + 1
        if n_groups < 2 or not timeline(trials).has_one_label_per(ids):
            continue
        if level != "person" and n_groups == len(trials):  # a file for each trial
            continue
        # One group for each class may be a file for each class, which is only a way of storing trials.
        if n_groups > n_labels or isinstance(trials.target_type, Regression) or _order_is_time(trials):
            return level
    return "block" if _CHANGES_SLOWLY[type(trials.target_type)](trials) else "trial"


def ids_at_level(trials: Trials, level: str) -> np.ndarray:
    """Return the (trial,) id of each trial's person, session, recording or block, or of the trial itself."""
    if level == "trial":
        return np.arange(len(trials))
    if level == "block":
        return timeline(trials).blocks
    if level == "person":
        return group_ids(trials.subject)
    if level == "session":
        return group_ids(trials.subject, trials.session)
    return group_ids(trials.subject, trials.recording)


def label_blocks(trials: Trials) -> np.ndarray:
    """Return (trial,) ids of blocks of time whose labels are nearly independent of each other's."""
    return _BLOCKS[type(trials.target_type)](trials)


def signals_drift(trials: Trials) -> bool:
    """Tell whether the channels' log power is autocorrelated over consecutive trials of one class."""
    times = timeline(trials)
    in_time = times.order[np.isin(times.order, times.first_of_each_parent)][:_MAX_TRIALS_FOR_DRIFT]
    log_power = np.log(np.array([trials.X[i].var(axis=1) for i in in_time], float) + 1e-20)
    block = pd.Series(times.blocks[in_time])
    centred = log_power - pd.DataFrame(log_power).groupby(block).transform("mean").to_numpy()
    earlier = np.flatnonzero(np.diff(block) == 0)  # the trials whose successor is in the same block
    autocorrelation = (centred[earlier] * centred[earlier + 1]).sum() / max((centred**2).sum(), 1e-30)
    threshold = max(_MIN_POWER_AUTOCORRELATION, _MIN_POWER_Z / np.sqrt(max(len(earlier), 1)))
    return bool(autocorrelation > threshold)


def _order_is_time(trials: Trials) -> bool:
    """Tell trials in the order of their recording from trials that a file has merely sorted by class."""
    times = timeline(trials)
    if trials.are_windows:  # these have onsets even if they were cut from trials that have none
        return not times.has_many_parents or signals_drift(trials)
    return bool(times.has_onset.any()) or signals_drift(trials)


def _is_merely_sorted(trials: Trials) -> np.ndarray:
    """Return a (trial,) mask of the sequences whose one block for each class is only how they are stored."""
    times = timeline(trials)
    n_blocks = np.bincount(times.sequence[first_of_each(times.blocks)])
    n_classes = np.bincount(times.sequence[first_of_each(group_ids(times.sequence, trials.y))])
    is_sorted = (n_blocks == n_classes)[times.sequence]
    if is_sorted.any() and _order_is_time(trials):
        return np.zeros(len(trials), bool)
    return is_sorted


def _classes_come_in_blocks(trials: Trials) -> bool:
    times = timeline(trials)
    if trials.are_windows and not times.has_many_parents:  # a few long annotated spans
        return True
    is_counted = np.isin(np.arange(len(trials)), times.first_of_each_parent) & ~_is_merely_sorted(trials)
    in_time = times.order[is_counted[times.order]]
    y, sequence = trials.y[in_time], times.sequence[in_time]

    counts = pd.crosstab(sequence, y).to_numpy()
    n_trials = counts.sum(axis=1)
    expected_changes = float((n_trials - (counts**2).sum(axis=1) / n_trials).sum())
    if expected_changes == 0:
        return False
    changes = np.count_nonzero((np.diff(y) != 0) & (np.diff(sequence) == 0))
    kappa = 1 - changes / expected_changes
    return bool(kappa > max(_MIN_REPEAT_KAPPA, _MIN_REPEAT_Z / np.sqrt(len(y))))


def _blocks_of_classes(trials: Trials) -> np.ndarray:
    times = timeline(trials)
    is_merely_sorted = _is_merely_sorted(trials)
    return group_ids(is_merely_sorted, np.where(is_merely_sorted, times.segments, times.blocks))


def _target_correlation_time(trials: Trials) -> tuple[float, np.ndarray, np.ndarray]:
    """Return the target's correlation time in segments, and the segments' ids and sequences in order."""
    times = timeline(trials)
    first_trial = first_of_each(times.segments)
    segments = np.argsort(times.start[first_trial], kind="stable")
    sequence = times.sequence[first_trial][segments]
    means = pd.Series(trials.target).groupby(times.segments).mean().iloc[segments].reset_index(drop=True)
    centred = (means - means.groupby(sequence).transform("mean")).fillna(0).to_numpy()
    return correlation_time(centred, sequence), segments, sequence


def _target_changes_slowly(trials: Trials) -> bool:
    return _target_correlation_time(trials)[0] > 1


def _blocks_of_target(trials: Trials) -> np.ndarray:
    time, segments, sequence = _target_correlation_time(trials)
    block_of_segment = np.empty(len(segments), int)
    block_of_segment[segments] = consecutive_blocks(sequence, time)
    return block_of_segment[timeline(trials).segments]


_CHANGES_SLOWLY = {Classification: _classes_come_in_blocks, Regression: _target_changes_slowly}
_BLOCKS = {Classification: _blocks_of_classes, Regression: _blocks_of_target}
