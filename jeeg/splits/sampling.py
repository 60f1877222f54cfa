"""Stratified random sampling of trials, or of groups of trials."""

import enum
import zlib
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jeeg.splits.folds import Fold
from jeeg.splits.groups import Groups, are_people, first_of_each, group_ids, natural_ids, timeline
from jeeg.trials import Trials

_STRETCH_TRIALS = 100


class Stream(enum.IntEnum):
    """Each use of a seed has a random stream of its own, so that changing one key moves no other draw."""

    TEST = 0
    VALIDATION = 1
    FOLDS = 2
    TRAIN_SIZE = 3


def strata(trials: Trials, index: np.ndarray, groups: Groups | None) -> np.ndarray:
    """Return the stratum of each trial in `index`, for stratified sampling.

    That is its subject. People who are drawn whole share a stratum, as do subjects whose windows are all one
    group.
    """
    subject = trials.subject[index]
    if are_people(groups):
        return np.full(len(index), "")
    if groups is None or not trials.are_windows or not len(index):
        return subject
    subject_id = group_ids(subject)
    _, first_of_group = np.unique(group_ids(subject_id, groups.ids[index]), return_index=True)
    groups_per_subject = np.bincount(subject_id[first_of_group])
    return np.where(groups_per_subject[subject_id] > 1, subject, "")


def shuffle_groups(
    trials: Trials, pool: np.ndarray, groups: Groups | None, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Order the groups in `pool` by stratum, then by their commonest class, and otherwise at random.

    Groups that are taken at even steps through this order form a stratified sample.

    Args:
        pool: Trial indices.
        groups: The groups of all trials, or None to make each trial a group.

    Returns:
        The position in that order of each pool trial's group, and the class of the group at each position.
    """
    ids = pool if groups is None else groups.ids[pool]
    _, first_trial, group_of_trial = np.unique(ids, return_index=True, return_inverse=True)
    counts = np.zeros((len(first_trial), len(trials.classes) + 1))
    np.add.at(counts, (group_of_trial, trials.y[pool] + 1), 1)  # column 0 counts unlabelled trials
    commonest_class = counts.argmax(axis=1) - 1
    stratum = strata(trials, pool, groups)[first_trial]
    order = np.lexsort((rng.random(len(first_trial)), commonest_class, stratum))
    return np.argsort(order)[group_of_trial], commonest_class[order]


def stratified_sample(
    trials: Trials,
    pool: np.ndarray,
    fraction: float,
    seed: int,
    stream: Stream,
    groups: Groups | None = None,
) -> np.ndarray:
    """Draw a fraction of each subject's trials in `pool`, stratified by class, and return their indices.

    Each subject has a generator of their own, so `pooled` and `per_subject` hold out the same trials. Unlike
    scikit-learn's splitters, this accepts a class with a single trial.
    """
    drawn = [np.zeros(0, int)]
    if not fraction:
        return drawn[0]
    stratum_of_trial = strata(trials, pool, groups)
    for stratum in np.unique(stratum_of_trial):
        members = pool[stratum_of_trial == stratum]
        rng = np.random.default_rng([seed, stream, zlib.crc32(stratum.encode())])
        position, group_classes = shuffle_groups(trials, members, groups, rng)

        n_groups = len(group_classes)
        n_drawn = max(round(fraction * n_groups), 1)
        if groups is not None:  # a few large groups must still give one of each class
            n_drawn = max(n_drawn, min(len(set(group_classes)), n_groups // 2))
        n_drawn = min(n_drawn, n_groups - 1)

        # Systematic sampling: even steps through the order, from a random start.
        steps = (np.arange(n_drawn) + rng.random()) * n_groups / max(n_drawn, 1)
        drawn.append(members[np.isin(position, steps.astype(int))])
    return np.sort(np.concatenate(drawn))


def deal_by_label(ids: np.ndarray, labels: np.ndarray, n_folds: int) -> np.ndarray:
    """Deal groups out to folds in the order of their labels, which stratifies the folds without a seed.

    Args:
        ids: (trial,) group ids or names.
        labels: (trial,) classes, or values of the target. A group counts as having its first trial's.
        n_folds: The number of folds.

    Returns:
        (trial,) fold numbers.
    """
    group = natural_ids(ids.astype(str))
    rank = np.argsort(np.argsort(labels[first_of_each(group)], kind="stable"))
    return rank[group] % n_folds


def every_nth(trials: Trials, index: np.ndarray, step: int) -> np.ndarray:
    """Keep every `step`th trial of each class among the trials in `index`."""
    y = trials.y[index]
    return np.sort(np.concatenate([index[y == k][::step] for k in np.unique(y)]))


def every_nth_stretch(trials: Trials, index: np.ndarray, step: int) -> np.ndarray:
    """Keep every `step`th stretch of consecutive trials among the trials in `index`."""
    in_time = index[np.argsort(timeline(trials).start[index], kind="stable")]
    return np.sort(in_time[np.arange(len(index)) // _STRETCH_TRIALS % step == 0])


def subsample_folds(trials: Trials, folds: Sequence[Fold], limit: int) -> tuple[np.ndarray, list[Fold]]:
    """Draw at most `limit` of the folds' training and test trials, a like number of each class.

    Returns:
        The trials' indices, and the folds as indices into those. A fold with an empty part is dropped.
    """
    index = np.unique(np.concatenate([part for fold in folds for part in (fold.train, fold.test)]))
    if len(index) > limit:
        shuffled = np.random.default_rng(0).permutation(index)
        rank_in_class = pd.Series(shuffled).groupby(trials.y[shuffled]).cumcount().to_numpy()
        index = np.sort(shuffled[np.argsort(rank_in_class, kind="stable")[:limit]])
    smaller = []
    for fold in folds:
        train, test = (np.flatnonzero(np.isin(index, part)) for part in (fold.train, fold.test))
        if len(train) and len(test):
            smaller.append(Fold(fold.name, train, train[:0], test))
    return index, smaller


def folds_of_training_people(trials: Trials, fold: Fold, n_folds: int = 5) -> list[Fold]:
    """Divide a fold's training trials into folds that hold out whole people."""
    train = fold.train
    part = deal_by_label(group_ids(trials.subject[train]), trials.outcome[train], n_folds)
    parts = np.unique(part)
    return [Fold(f"{k}", train[part != k], train[:0], train[part == k]) for k in parts if len(parts) > 1]
