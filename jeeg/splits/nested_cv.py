"""Folds inside a run's training trials, which hold out what the run itself holds out."""

import numpy as np

from jeeg.splits.groups import neighbours
from jeeg.splits.protocols import Fold
from jeeg.trials import Trials, natural_order


def inner_folds(trials: Trials, outer: Fold, count: int) -> tuple[list[Fold], str]:
    """Divide a run's training and validation trials into `count` folds at most, and say how.

    Of the test trials it reads the subjects and sessions, and never a signal or a label. No seed has a say,
    so runs with the same training trials can share what is fitted on these folds.
    """
    pool = np.union1d(outer.train, outer.valid)
    y, subject, session = trials.y[pool], trials.subject[pool], trials.session[pool]
    ways = []
    if len(outer.test) and not tests_known_subjects(trials, outer):
        dataset = _numbered(trials.dataset[pool])
        if dataset.max() > 1 and not np.isin(trials.dataset[outer.test], trials.dataset[pool]).any():
            ways.append((dataset % count, "datasets"))
        ways.append((_numbered(subject) % count, "subjects"))
    if trials.are_windows and neighbours(trials).go_by_subject:
        first, owner = np.unique(subject, return_index=True, return_inverse=True)[1:]
        ways.append((np.argsort(np.argsort(y[first], kind="stable"))[owner] % count, "subjects"))
    recorded = np.char.add(np.char.add(trials.subject, "/"), trials.session)
    if not np.isin(recorded[outer.test], recorded[pool]).any():
        ways.append((_by_session(y, subject, session, count), "sessions"))
    for part, held in ways:
        if part is not None and _all_can_train(y, part):
            return _folds(trials, pool, part), held
    return _folds(trials, pool, _blocks(y, subject, count)), "blocks of trials"


def every_nth(trials: Trials, index: np.ndarray, step: int) -> np.ndarray:
    """Thin each class of the trials in `index` evenly."""
    return np.sort(np.concatenate([index[trials.y[index] == k][::step] for k in np.unique(trials.y[index])]))


def tests_known_subjects(trials: Trials, fold: Fold) -> bool:
    """Tell whether every test subject has training trials too."""
    return bool(np.isin(trials.subject[fold.test], trials.subject[np.union1d(fold.train, fold.valid)]).all())


def _numbered(names: np.ndarray) -> np.ndarray:
    place = {name: i for i, name in enumerate(natural_order(np.unique(names)))}
    return np.array([place[name] for name in names.tolist()])


def _by_session(y: np.ndarray, subject: np.ndarray, session: np.ndarray, count: int) -> np.ndarray | None:
    """Hold out whole sessions. A subject with only one gives blocks of it."""
    members = [subject == name for name in np.unique(subject)]
    numbers = [_numbered(session[own]) for own in members]
    if (most := max(number.max() for number in numbers) + 1) < 2:
        return None
    count, part = min(count, max(most, 3) if min(map(max, numbers)) == 0 else most), np.zeros(len(y), int)
    for shift, (own, number) in enumerate(zip(members, numbers, strict=True)):
        usable = _all_can_train(y[own], number % count)
        part[own] = (number + shift) % count if usable else _blocks(y[own], subject[own], count)
    return part


def _blocks(y: np.ndarray, subject: np.ndarray, count: int) -> np.ndarray:
    """Cut each subject's trials of each class into stretches, in their order: neighbours are alike."""
    owner = _numbered(subject)
    group = np.unique(np.c_[owner, y], axis=0, return_inverse=True)[1].ravel()
    sizes, part = np.bincount(group), np.zeros(len(y), int)
    count = min(count, max(2, np.bincount(y).max()))
    for number, size in enumerate(sizes):
        own = group == number
        # The shift spreads groups that are smaller than the count over all folds.
        part[own] = (np.arange(size) * count // size + owner[own]) % count
    return part


def _all_can_train(y: np.ndarray, part: np.ndarray) -> bool:
    return all(set(y[part != k]) == set(y) for k in np.unique(part))


def _folds(trials: Trials, pool: np.ndarray, part: np.ndarray) -> list[Fold]:
    if trials.are_windows:  # which follow the first of their trial or stretch
        _, first, group = np.unique(
            neighbours(trials).stretches[pool], return_index=True, return_inverse=True
        )
        part = part[first][group] if _all_can_train(trials.y[pool], part[first][group]) else part
    return [Fold(str(k + 1), pool[part != k], pool[:0], pool[part == k]) for k in np.unique(part)]
