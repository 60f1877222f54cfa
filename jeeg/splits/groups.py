"""Groups of trials that are not independent of each other, found from where the trials lie in time.

Each grouping is an array with an id for every trial:

- A sequence is one subject's trials from one session of one recording.
- A block is a series of consecutive trials of one class.
- A parent is the trial, annotated span or recording that a window was cut from (`Trials.whole`).
- A segment is a set of overlapping trials or windows that a split keeps together. Where a parent, or
  a chain of trials that each overlap the next, is too long for that, it is cut into consecutive pieces, and
  each piece is a segment.
"""

import functools
import weakref
from typing import NamedTuple

import numpy as np

from jeeg.data.preprocessing.overlaps import shared_onsets
from jeeg.trials import Trials, natural_order

# The fewest subjects, or parents of one subject, from which some can be held out entirely.
_MIN_GROUPS = 4
# A long chain of overlapping trials is cut into pieces. Trials that cross a cut are lost to training, so a
# piece should be several times as long as one trial's overlap; but five-fold cross-validation needs five.
_PIECE_LENGTH_IN_OVERLAPS = 4
_MIN_PIECES = 5
_MAX_PIECES_PER_GROUP = 10
_MAX_PIECES_PER_SUBJECT = 20
# Classes come in long blocks if they change less than a third as often as in a random order, and a random
# order would change often enough to tell.
_LONG_BLOCK_FACTOR = 3
_MIN_EXPECTED_CHANGES = 10

_TIMELINES: "weakref.WeakKeyDictionary[Trials, Timeline]" = weakref.WeakKeyDictionary()


class Groups(NamedTuple):
    """Sets of trials that a split keeps together.

    Attributes:
        ids: (trial,) the id of each trial's group.
        unit: What a group is: "segment", "block", "recording", "session" or "person".
    """

    ids: np.ndarray
    unit: str


def are_people(groups: Groups | None) -> bool:
    """Tell whether each group is all the trials of one person."""
    return groups is not None and groups.unit == "person"


def segment_groups(trials: Trials) -> Groups | None:
    """Return the segments of windows or of overlapping trials, or None for trials that do not overlap."""
    times = timeline(trials)
    return Groups(times.segments, "segment") if trials.are_windows or times.has_overlapping_trials else None


def group_ids(*columns: np.ndarray) -> np.ndarray:
    """Return an id from 0 to n - 1 for each row of some columns. Equal rows get the same id."""
    ids = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        _, codes = np.unique(column, return_inverse=True)
        _, ids = np.unique(ids * (codes.max(initial=0) + 1) + codes, return_inverse=True)
    return ids


def natural_ids(names: np.ndarray) -> np.ndarray:
    """Return an id for each name, counted in natural order, in which S2 comes before S10."""
    distinct, inverse = np.unique(names, return_inverse=True)
    rank = {name: i for i, name in enumerate(natural_order(distinct))}
    return np.array([rank[name] for name in distinct.tolist()], int)[inverse]


def first_of_each(ids: np.ndarray) -> np.ndarray:
    """Return the index of the first trial of each group, in the order of the ids."""
    return np.unique(ids, return_index=True)[1]


def has_one_label_each(ids: np.ndarray, labels: np.ndarray) -> bool:
    """Tell whether the trials with the same id always have the same class, or value of the target."""
    return bool(group_ids(ids, labels).max(initial=0) == group_ids(ids).max(initial=0))


def timeline(trials: Trials) -> "Timeline":
    """Return the `Timeline` of some trials. It is cached, since every seed and fold needs it."""
    if trials not in _TIMELINES:
        _TIMELINES[trials] = Timeline(trials)
    return _TIMELINES[trials]


class Timeline:
    """Where trials lie in time. Trials without onsets are taken to follow each other as they are stored.

    Attributes:
        has_onset: (trial,) whether the trial's time is known.
        sequence: (trial,) the id of its sequence.
        start: (trial,) its first sample, on one common axis on which sequences lie far apart.
        order: The trial indices, sorted by `start`.
    """

    def __init__(self, trials: Trials) -> None:
        # No reference to `trials` itself, which would keep the cache above from letting go of them.
        self._y = trials.y
        self._outcome = trials.outcome
        self._subject = trials.subject
        self._has_classes = not trials.has_target
        self._parent = trials.whole if trials.are_windows else None
        n_samples = trials.X.shape[2]
        # Trials overlap if their starts are closer than this. One shared sample at the border is rounding.
        self._reach = max(n_samples - 1, 1)

        onset = trials.onset
        if np.isnan(onset).all() and (recovered := shared_onsets(trials.X, trials.sfreq)) is not None:
            onset = recovered
        self.has_onset = np.isfinite(onset)
        start = np.where(self.has_onset, np.round(onset * trials.sfreq), np.arange(len(onset)) * n_samples)
        self.sequence = group_ids(trials.subject, trials.recording, trials.session, self.has_onset)
        self.start = self.sequence * (np.ptp(start) + 2 * n_samples) + start
        self.order = np.argsort(self.start, kind="stable")

    def overlaps(self, index: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Return a mask of the trials in `index` that share samples with a trial in `others`."""
        other_starts = np.sort(self.start[others])
        ended_before = np.searchsorted(other_starts, self.start[index] - self._reach, "right")
        started_before_end = np.searchsorted(other_starts, self.start[index] + self._reach)
        return started_before_end > ended_before

    def has_one_label_per(self, groups: np.ndarray) -> bool:
        """Tell whether each of these groups has a single class, or a single value of the target."""
        return has_one_label_each(groups, self._outcome)

    @functools.cached_property
    def first_of_each_parent(self) -> np.ndarray:
        """The index of the first window of each parent; or of every trial, if these are not windows."""
        if self._parent is None:
            return np.arange(len(self._y))
        return np.sort(first_of_each(self._parent))

    @functools.cached_property
    def has_many_parents(self) -> bool:
        """Whether these are windows, and most subjects have two parents or more for each class."""
        if self._parent is None:
            return False
        subject = group_ids(self._subject)
        n_classes = np.bincount(subject[first_of_each(group_ids(subject, self._y))])
        n_parents = np.bincount(subject[self.first_of_each_parent], minlength=len(n_classes))
        return bool(np.median(n_parents - np.maximum(2 * n_classes, _MIN_GROUPS)) >= 0)

    @functools.cached_property
    def windows_labelled_by_subject(self) -> bool:
        """Whether these are windows whose label belongs to the subject, or to one of very few recordings."""
        return self.are_windows_labelled_by_subject(np.arange(len(self._y)))

    def are_windows_labelled_by_subject(self, among: np.ndarray) -> bool:
        """Tell the same from the labels of the trials with the indices `among`."""
        if self._parent is None or len(np.unique(self._subject)) < _MIN_GROUPS:
            return False
        labels = self._outcome[among]
        if not has_one_label_each(self._parent[among], labels):
            return False
        return not self.has_many_parents or has_one_label_each(self._subject[among], labels)

    @property
    def has_overlapping_trials(self) -> bool:
        """Whether any segment has more than one trial."""
        return bool(self.segments.max() + 1 < len(self._y))

    @functools.cached_property
    def segments(self) -> np.ndarray:
        """(trial,) segment ids. A trial that overlaps no other is a segment of its own.

        Windows are grouped by their parent, and where there are too few parents, by pieces of those.
        """
        if self._parent is not None:
            return group_ids(self._parent) if self.has_many_parents else self._cut_into_pieces(self._parent)

        # Everything below is in time order. A new chain starts wherever a trial overlaps no earlier one.
        chain = np.cumsum(np.diff(self.start[self.order], prepend=-np.inf) >= self._reach) - 1
        subject = group_ids(self._subject[self.order])
        trials_of_subject = np.bincount(subject)[subject]
        piece_length = np.maximum(self._shortest_piece, trials_of_subject / _MAX_PIECES_PER_SUBJECT)
        piece_length = np.maximum(np.minimum(piece_length, trials_of_subject / _MIN_PIECES), 1)
        chain_length, position = _lengths_and_positions(chain)
        n_pieces = np.maximum(np.round(chain_length / piece_length), 1)
        return group_ids(chain, position * n_pieces // chain_length)[np.argsort(self.order)]

    @functools.cached_property
    def blocks(self) -> np.ndarray:
        """(trial,) block ids. Regression has no classes, so each sequence is cut into pieces instead."""
        if self._has_classes:
            order = np.lexsort((self.start, self.sequence))
            changes = (np.diff(self._y[order]) != 0) | (np.diff(self.sequence[order]) != 0)
            return np.r_[0, np.cumsum(changes)][np.argsort(order)]
        pieces = self._cut_into_pieces(self.sequence)
        if self.has_many_parents:  # a parent's windows all go with the first of them
            return pieces[first_of_each(self.segments)][self.segments]
        return pieces

    @functools.cached_property
    def in_long_blocks(self) -> np.ndarray:
        """(trial,) whether the trial's sequence has far longer blocks than a random order would give."""
        counted = self.first_of_each_parent
        counts = np.zeros((self.sequence.max() + 1, self._y.max() + 2))
        np.add.at(counts, (self.sequence[counted], self._y[counted] + 1), 1)  # column 0: unlabelled
        n_trials = np.maximum(counts.sum(axis=1), 1)
        # How often the class would change from one trial to the next, if their order were random.
        expected_changes = n_trials - (counts**2).sum(axis=1) / n_trials
        changes = np.bincount(self.sequence[first_of_each(self.blocks)]) - 1
        is_blocked = changes < expected_changes / _LONG_BLOCK_FACTOR
        return (is_blocked & (expected_changes >= _MIN_EXPECTED_CHANGES))[self.sequence]

    @functools.cached_property
    def _shortest_piece(self) -> float:
        """The number of trials below which a piece would lose too many of them at its borders."""
        start = self.start[self.order]
        n_overlapped = np.searchsorted(start, start + self._reach) - np.arange(len(start))
        return float(_PIECE_LENGTH_IN_OVERLAPS * np.median(n_overlapped))

    def _cut_into_pieces(self, groups: np.ndarray) -> np.ndarray:
        """Cut each group into five to ten consecutive pieces of equal size, and return the pieces' ids."""
        order = np.lexsort((self.start, groups))
        group = group_ids(groups[order])
        length, position = _lengths_and_positions(group)
        n_pieces = np.clip(length // self._shortest_piece, _MIN_PIECES, _MAX_PIECES_PER_GROUP)
        return group_ids(group, position * n_pieces // length)[np.argsort(order)]


def _lengths_and_positions(sorted_ids: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return, for each element, the size of its group and its position within that group."""
    positions = np.arange(len(sorted_ids)) - np.searchsorted(sorted_ids, sorted_ids)
    return np.bincount(sorted_ids)[sorted_ids], positions
