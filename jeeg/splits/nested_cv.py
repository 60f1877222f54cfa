"""The inner folds of nested cross-validation, on which `auto` and searches choose among candidates.

They hold out the same kind of unit as the outer fold does (datasets, subjects or sessions), so that a
candidate's inner score estimates its outer one. They also keep the outer fold's groups together.
"""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np

from jeeg.splits.design import level_and_units
from jeeg.splits.folds import Fold
from jeeg.splits.groups import (
    Groups,
    are_people,
    first_of_each,
    group_ids,
    natural_ids,
    segment_groups,
    timeline,
)
from jeeg.splits.outer_cv import can_train_on, hold_out, warn_of_too_few_groups
from jeeg.splits.protocols import SplitSettings
from jeeg.splits.sampling import deal_by_label
from jeeg.trials import Trials

UNGROUPED = "blocks of trials"  # what inner folds hold out if there is no larger unit

_MIN_DATASETS = 3  # with fewer, an inner fold would train on a single dataset
_MIN_FOLDS_OF_ONE_SESSION = 3  # a subject with a single session has it cut into at least this many blocks


def inner_folds(trials: Trials, outer: Fold, n_folds: int) -> tuple[list[Fold], str]:
    """Divide an outer fold's training and validation trials into at most `n_folds` folds.

    Of the test trials it reads the subjects and sessions, and never a signal or a label. It uses no seed, so
    runs with the same training trials can share what is fitted on these folds.

    Returns:
        The folds, which have no validation trials, and what they hold out, such as "subjects".
    """
    pool, groups = outer.train_and_valid, outer.groups
    for fold_of_trial, held_out in _assignments_by_group(trials, outer, n_folds):
        if groups:  # each trial goes where the first trial of its group goes
            group = group_ids(groups.ids[pool])
            fold_of_trial = fold_of_trial[first_of_each(group)][group]
        if all(can_train_on(trials, pool[fold_of_trial != k], pool) for k in np.unique(fold_of_trial)):
            return _to_folds(trials, outer, fold_of_trial), held_out
    if groups is None:
        fold_of_trial = _assign_blocks(trials.y[pool], trials.subject[pool], n_folds)
        return _to_folds(trials, outer, fold_of_trial), UNGROUPED

    # A class that only one group has is missing from one fold's training, which is better than a leak.
    fold_of_trial = deal_by_label(groups.ids[pool], trials.outcome[pool], n_folds)
    if all(len(np.unique(trials.outcome[pool[fold_of_trial != k]])) > 1 for k in np.unique(fold_of_trial)):
        return _to_folds(trials, outer, fold_of_trial), _plural(groups)

    warn_of_too_few_groups("Nested cross-validation", groups.unit)
    smaller_groups = None if groups.unit == "segment" else segment_groups(trials)
    # The outer test set was not drawn by the smaller groups, and has been checked with the outer fold.
    regrouped = dataclasses.replace(outer, groups=smaller_groups, protected=pool[:0])
    return inner_folds(trials, regrouped, n_folds)


def independent_units(trials: Trials, index: np.ndarray, held_out: str, settings: SplitSettings) -> Groups:
    """Return the units of the trials in `index` that count as one observation each, in the order of `index`.

    They are people if the inner folds hold out `held_out` = "subjects" or "datasets", and else the units of
    these trials' design. No other trial's label is read.
    """
    if held_out in ("subjects", "datasets"):
        return Groups(group_ids(trials.subject[index]), "person")
    _, units = level_and_units(trials.take(index), settings)
    return units


def folds_of_some_subjects(trials: Trials, folds: Sequence[Fold], n_subjects: int) -> list[Fold]:
    """Return inner folds with only the trials of `n_subjects` subjects, evenly spaced in natural order."""
    subject = natural_ids(trials.subject)
    present = np.unique(subject[np.concatenate([fold.test for fold in folds])])
    is_kept = np.isin(subject, present[np.linspace(0, len(present) - 1, n_subjects).astype(int)])
    smaller = [dataclasses.replace(fold, train=fold.train[is_kept[fold.train]]) for fold in folds]
    return [fold.predicting(fold.test[is_kept[fold.test]]) for fold in smaller]


def with_validation(trials: Trials, fold: Fold, fraction: float) -> Fold:
    """Set a fraction of an inner fold's training trials aside for validation, keeping its groups."""
    train, valid = hold_out(trials, fold.train, fraction, seed=0, groups=fold.groups)
    return dataclasses.replace(fold, train=train, valid=valid)


def tests_known_subjects(trials: Trials, fold: Fold) -> bool:
    """Tell whether every test subject has training trials too."""
    return bool(np.isin(trials.subject[fold.test], trials.subject[fold.train_and_valid]).all())


def _assignments_by_group(trials: Trials, outer: Fold, n_folds: int) -> Iterator[tuple[np.ndarray, str]]:
    """Yield ways to give each training trial a fold number, the closest to the outer fold first."""
    pool = outer.train_and_valid
    y, subject = trials.y[pool], trials.subject[pool]
    groups = outer.groups
    tests_new_subjects = not tests_known_subjects(trials, outer)
    if tests_new_subjects:
        dataset = trials.dataset[pool]
        if len(set(dataset)) >= _MIN_DATASETS and not np.isin(trials.dataset[outer.test], dataset).any():
            yield natural_ids(dataset) % n_folds, "datasets"
    if are_people(groups):
        yield deal_by_label(subject, trials.outcome[pool], n_folds), "subjects"
        return
    if tests_new_subjects:
        yield natural_ids(subject) % n_folds, "subjects"
    session_id = group_ids(trials.subject, trials.session)
    tests_new_sessions = not np.isin(session_id[outer.test], session_id[pool]).any()
    if tests_new_sessions and len(set(session_id[pool])) > len(set(subject)):
        yield _assign_sessions(y, subject, trials.session[pool], n_folds), "sessions"
    if groups:
        yield _assign_groups(y, subject, groups.ids[pool], n_folds), _plural(groups)


def _plural(groups: Groups) -> str:
    return "subjects" if are_people(groups) else f"{groups.unit}s"


def _assign_groups(y: np.ndarray, subject: np.ndarray, ids: np.ndarray, n_folds: int) -> np.ndarray:
    """Do what `_assign_blocks` does, with whole groups. Those with several classes count as one more."""
    group = group_ids(ids)
    first_trial = first_of_each(group)
    n_classes = np.bincount(group[first_of_each(group_ids(group, y))])
    group_class = np.where(n_classes == 1, y[first_trial], y.max() + 1)
    return _assign_blocks(group_class, subject[first_trial], n_folds)[group]


def _assign_sessions(y: np.ndarray, subject: np.ndarray, session: np.ndarray, n_folds: int) -> np.ndarray:
    """Hold out whole sessions. A subject whose sessions do not allow that gives blocks of trials instead."""
    masks = [subject == name for name in np.unique(subject)]
    n_sessions = [len(set(session[mask])) for mask in masks]
    useful_folds = max(n_sessions)
    if min(n_sessions) == 1:
        useful_folds = max(useful_folds, _MIN_FOLDS_OF_ONE_SESSION)
    n_folds = min(n_folds, useful_folds)

    fold_of_trial = np.zeros(len(y), int)
    # Each subject's sessions start one fold later, so that no fold holds out everyone's first session.
    for shift, mask in enumerate(masks):
        session_number = natural_ids(session[mask])
        if _every_fold_trains_on_every_class(y[mask], session_number % n_folds):
            fold_of_trial[mask] = (session_number + shift) % n_folds
        else:
            fold_of_trial[mask] = _assign_blocks(y[mask], subject[mask], n_folds)
    return fold_of_trial


def _assign_blocks(y: np.ndarray, subject: np.ndarray, n_folds: int) -> np.ndarray:
    """Cut each subject's trials of each class into consecutive blocks, since neighbours are alike."""
    subject_id = natural_ids(subject)
    stratum = group_ids(subject_id, y)
    n_folds = min(n_folds, max(2, np.bincount(y).max()))
    fold_of_trial = np.zeros(len(y), int)
    for number, size in enumerate(np.bincount(stratum)):
        mask = stratum == number
        # Shifting by the subject spreads strata that have fewer trials than folds over all folds.
        fold_of_trial[mask] = (np.arange(size) * n_folds // size + subject_id[mask]) % n_folds
    return fold_of_trial


def _every_fold_trains_on_every_class(y: np.ndarray, fold_of_trial: np.ndarray) -> bool:
    return all(set(y[fold_of_trial != k]) == set(y) for k in np.unique(fold_of_trial))


def _to_folds(trials: Trials, outer: Fold, fold_of_trial: np.ndarray) -> list[Fold]:
    pool = outer.train_and_valid
    folds = []
    for k in np.unique(fold_of_trial):
        train, test = pool[fold_of_trial != k], pool[fold_of_trial == k]
        if outer.separates_overlap:
            train = train[~timeline(trials).overlaps(train, test)]
        protected = np.union1d(test, outer.held_out)
        folds.append(
            Fold(str(k + 1), train, pool[:0], test, outer.groups, outer.separates_overlap, protected)
        )
    return folds
