"""Fewer training trials for the same test trials: `split.train_size` and `split.calibration`."""

import numpy as np

from jeeg.errors import DataError
from jeeg.splits.groups import Groups, group_ids, natural_ids, timeline
from jeeg.splits.sampling import strata
from jeeg.trials import Trials, natural_order


def subsample(
    trials: Trials, index: np.ndarray, fraction: float, priority: np.ndarray, groups: Groups | None
) -> np.ndarray:
    """Keep a fraction of each subject's trials (or `groups`) of each class, and at least one.

    `priority` has a random number for every trial in `trials`. The lowest are kept, so that a smaller
    subsample is part of every larger one.
    """
    if not len(index):
        return index
    units = index if groups is None else groups.ids[index]
    _, first_trial, unit_of_trial = np.unique(units, return_index=True, return_inverse=True)
    stratum = group_ids(strata(trials, index, groups)[first_trial], trials.y[index][first_trial])
    order = np.lexsort((priority[index][first_trial], stratum))
    rank_in_stratum = np.empty(len(order), int)
    rank_in_stratum[order] = np.arange(len(order)) - np.searchsorted(stratum[order], stratum[order])
    n_kept = np.maximum(np.round(fraction * np.bincount(stratum)), 1)
    is_kept = rank_in_stratum < n_kept[stratum]
    return index[is_kept[unit_of_trial]]


def calibration_trials(
    trials: Trials, index: np.ndarray, count: int, *, test_on_later_half: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Take each subject's first `count` trials among those in `index`.

    Windows are counted by the trials or spans that they were cut from, where there are enough of those.

    Returns:
        Those trials; and with `test_on_later_half`, the later half of each subject's trials, else none.
    """
    times = timeline(trials)
    unit = trials.whole if times.has_many_parents else np.arange(len(trials))
    first, later = [index[:0]], [index[:0]]
    for subject in natural_order(np.unique(trials.subject[index])):
        of_subject = index[trials.subject[index] == subject]
        session = natural_ids(trials.session[of_subject])
        recording = natural_ids(trials.recording[of_subject])
        of_subject = of_subject[np.lexsort((times.start[of_subject], recording, session))]
        _, first_seen, unit_of_trial = np.unique(unit[of_subject], return_index=True, return_inverse=True)
        position = np.argsort(np.argsort(first_seen))[unit_of_trial]  # of each trial's unit, in time

        available = len(first_seen) // 2 if test_on_later_half else len(first_seen)
        if count > available:
            reason = "the later half is for testing" if test_on_later_half else "the others are for testing"
            raise DataError(
                f"split.calibration is {count}, but subject {subject} has only {available} trials "
                f"available: {reason}."
            )
        first.append(of_subject[position < count])
        later.append(of_subject[position >= available])
    return np.sort(np.concatenate(first)), np.sort(np.concatenate(later))
