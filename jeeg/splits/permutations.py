"""Shuffle the labels for a permutation test, keeping the structure that the true labels have."""

import numpy as np

from jeeg.splits.design import Design
from jeeg.splits.groups import first_of_each, group_ids, has_one_label_each, timeline
from jeeg.trials import Trials


def permute_labels(trials: Trials, design: Design, permutation: int) -> np.ndarray:
    """Shuffle the classes, or the values of the target, among exchangeable units.

    Normally trials are shuffled within each subject's session, with a long block of one class or a group of
    overlapping windows moving as one. If every session has a single label, whole sessions are shuffled within
    their subject. If every subject has a single label, whole subjects are.
    A slowly changing number is shifted in time instead, which keeps its autocorrelation.

    Args:
        trials: The trials. Those without a label stay so.
        design: Their design, whose independent units move as one.
        permutation: The number of the permutation, which seeds it.

    Returns:
        (trial,) a shuffled copy of `trials.outcome`.
    """
    labelled = trials.y >= 0
    y = trials.outcome[labelled]
    subject = group_ids(trials.subject[labelled])
    session = group_ids(subject, trials.session[labelled])

    # Units are shuffled within their stratum, and all trials of a unit get the same label.
    unit = group_ids(design.unit_ids[labelled])
    if not has_one_label_each(unit, y):
        if design.label_level == "block":
            return _shift_in_time(trials, np.random.default_rng([permutation, len(trials)]))
        unit = np.arange(len(y))
    stratum = session
    # Shuffling within strata of one label would change nothing. They become the units of a wider stratum.
    for wider_stratum in (subject, np.zeros(len(y), int)):
        if has_one_label_each(stratum, y):
            unit, stratum = stratum, wider_stratum

    first_trial = first_of_each(unit)
    stratum_of_unit = stratum[first_trial]
    rng = np.random.default_rng([permutation, len(trials)])
    # Both orders sort the units by stratum; they differ only within a stratum.
    original_order = np.argsort(stratum_of_unit, kind="stable")
    shuffled_order = np.lexsort((rng.random(len(first_trial)), stratum_of_unit))
    label_of_unit = np.empty(len(first_trial), y.dtype)
    label_of_unit[original_order] = y[first_trial][shuffled_order]

    shuffled = trials.outcome.copy()
    shuffled[labelled] = label_of_unit[unit]
    return shuffled


def _shift_in_time(trials: Trials, rng: np.random.Generator) -> np.ndarray:
    """Shift each recording's labels circularly, by a random number of trials."""
    times = timeline(trials)
    in_time = times.order[trials.y[times.order] >= 0]
    shifted = trials.outcome.copy()
    for index in np.split(in_time, np.flatnonzero(np.diff(times.sequence[in_time])) + 1):
        shifted[index] = np.roll(trials.outcome[index], rng.integers(len(index)))
    return shifted
