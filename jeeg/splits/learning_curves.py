"""Fewer training trials for the same test trials: `split.train_size` and `split.calibration`."""

import numpy as np

from jeeg.errors import DataError
from jeeg.splits.groups import neighbours, numbered, strata
from jeeg.trials import Trials, natural_order


def share_of(
    trials: Trials, index: np.ndarray, share: float, lots: np.ndarray, groups: np.ndarray | None
) -> np.ndarray:
    """Keep a share of each subject's trials, or `groups`, of each class, and at least one.

    `lots` has a random number for every trial. The lowest stay, so a smaller share is part of a larger.
    """
    if share == 1 or not len(index):
        return index
    _, first, unit = np.unique(index if groups is None else groups[index], True, True)
    cell = numbered(strata(trials, index, groups)[first], trials.y[index][first])
    order = np.lexsort((lots[index][first], cell))
    rank = np.empty(len(first), int)
    rank[order] = np.arange(len(first)) - np.searchsorted(cell[order], cell[order])
    return index[(rank < np.maximum(np.round(share * np.bincount(cell)), 1)[cell])[unit]]


def first_trials(
    trials: Trials, index: np.ndarray, count: int, *, halved: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return each subject's first `count` trials in `index`, and if `halved` the later half of them all.

    Windows count by their trials or stretches, where there are enough of those.
    """
    near, firsts, later = neighbours(trials), [index[:0]], [index[:0]]
    unit = trials.whole if near.has_many_wholes else np.arange(len(trials))
    for subject in natural_order(np.unique(trials.subject[index])):
        own = index[trials.subject[index] == subject]
        own = own[np.lexsort((near.start[own], _places(trials.recording[own]), _places(trials.session[own])))]
        _, met, inverse = np.unique(unit[own], True, True)
        place, room = np.argsort(np.argsort(met))[inverse], len(met) // (1 + halved)
        if count > room:
            why = "its later half is for testing" if halved else "the others are for testing"
            raise DataError(
                f"split.calibration is {count}, but subject {subject} has {room} trials to give: {why}."
            )
        firsts.append(own[place < count])
        later.append(own[place >= room])
    return np.sort(np.concatenate(firsts)), np.sort(np.concatenate(later))


def _places(names: np.ndarray) -> np.ndarray:
    distinct, inverse = np.unique(names, return_inverse=True)
    place = {name: i for i, name in enumerate(natural_order(distinct))}
    return np.array([place[name] for name in distinct.tolist()], int)[inverse]
