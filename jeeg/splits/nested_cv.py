"""The inner folds of nested cross-validation, on which `auto` and searches choose among candidates.

They hold out the same kind of unit as the outer fold does (datasets, subjects or sessions), so that a
candidate's inner score estimates its outer one.
"""

from collections.abc import Iterator

import numpy as np

from jeeg.splits.folds import Fold
from jeeg.splits.groups import group_ids, natural_ids, timeline
from jeeg.trials import Trials

_MIN_DATASETS = 3  # with fewer, an inner fold would train on a single dataset
_MIN_FOLDS_OF_ONE_SESSION = 3  # a subject with a single session has it cut into at least this many blocks


def inner_folds(trials: Trials, outer: Fold, n_folds: int) -> tuple[list[Fold], str]:
    """Divide an outer fold's training and validation trials into at most `n_folds` folds.

    Of the test trials it reads the subjects and sessions, and never a signal or a label. It uses no seed, so
    runs with the same training trials can share what is fitted on these folds.

    Returns:
        The folds, which have no validation trials, and what they hold out, such as "subjects".
    """
    pool = outer.train_and_valid
    for fold_of_trial, held_out in _assignments_by_group(trials, outer, n_folds):
        if _every_fold_trains_on_every_class(trials.y[pool], fold_of_trial):
            return _to_folds(trials, pool, fold_of_trial), held_out
    fold_of_trial = _assign_blocks(trials.y[pool], trials.subject[pool], n_folds)
    return _to_folds(trials, pool, fold_of_trial), "blocks of trials"


def tests_known_subjects(trials: Trials, fold: Fold) -> bool:
    """Tell whether every test subject has training trials too."""
    return bool(np.isin(trials.subject[fold.test], trials.subject[fold.train_and_valid]).all())


def _assignments_by_group(trials: Trials, outer: Fold, n_folds: int) -> Iterator[tuple[np.ndarray, str]]:
    """Yield ways to give each training trial a fold number, the closest to the outer fold first."""
    pool = outer.train_and_valid
    y, subject = trials.y[pool], trials.subject[pool]
    if not tests_known_subjects(trials, outer):
        dataset = trials.dataset[pool]
        if len(set(dataset)) >= _MIN_DATASETS and not np.isin(trials.dataset[outer.test], dataset).any():
            yield natural_ids(dataset) % n_folds, "datasets"
        yield natural_ids(subject) % n_folds, "subjects"
    if timeline(trials).windows_labelled_by_subject:
        # Deal the subjects out in the order of their classes, which stratifies the folds.
        _, first_trial, subject_id = np.unique(subject, return_index=True, return_inverse=True)
        rank_by_class = np.argsort(np.argsort(y[first_trial], kind="stable"))
        yield rank_by_class[subject_id] % n_folds, "subjects"
    session_id = group_ids(trials.subject, trials.session)
    tests_new_sessions = not np.isin(session_id[outer.test], session_id[pool]).any()
    if tests_new_sessions and len(set(session_id[pool])) > len(set(subject)):
        yield _assign_sessions(y, subject, trials.session[pool], n_folds), "sessions"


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


def _to_folds(trials: Trials, pool: np.ndarray, fold_of_trial: np.ndarray) -> list[Fold]:
    if trials.are_windows:  # each window goes where the first window of its segment goes
        segments = timeline(trials).segments[pool]
        _, first_window, segment = np.unique(segments, return_index=True, return_inverse=True)
        by_segment = fold_of_trial[first_window][segment]
        if _every_fold_trains_on_every_class(trials.y[pool], by_segment):
            fold_of_trial = by_segment
    return [
        Fold(str(k + 1), train=pool[fold_of_trial != k], valid=pool[:0], test=pool[fold_of_trial == k])
        for k in np.unique(fold_of_trial)
    ]
