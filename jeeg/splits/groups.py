"""Which trials belong together: those that share samples, and the blocks of one class."""

import functools
import weakref

import numpy as np

from jeeg.data.preprocessing.overlaps import shared_onsets
from jeeg.trials import Trials

_PIECES = 20  # of a subject's overlapping trials, at most
_FEWEST = 4  # subjects, or a subject's trials or stretches, of which some can be held out whole
_KNOWN: "weakref.WeakKeyDictionary[Trials, Neighbours]" = weakref.WeakKeyDictionary()


def numbered(*columns: np.ndarray) -> np.ndarray:
    """Number the distinct rows of some columns."""
    number = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        own = np.unique(column, return_inverse=True)[1]
        number = np.unique(number * (own.max(initial=0) + 1) + own, return_inverse=True)[1]
    return number


def strata(trials: Trials, index: np.ndarray, groups: np.ndarray | None) -> np.ndarray:
    """Name whose trials are drawn from together: a subject's, or those of all whose windows are one group."""
    subject = trials.subject[index]
    if groups is None or not trials.are_windows or not len(index):
        return subject
    owner = numbered(subject)
    first = np.unique(numbered(owner, groups[index]), return_index=True)[1]
    return np.where(np.bincount(owner[first])[owner] > 1, subject, "")


def neighbours(trials: Trials) -> "Neighbours":
    """Return how these trials lie in time, which every seed asks for again."""
    if trials not in _KNOWN:
        _KNOWN[trials] = Neighbours(trials)
    return _KNOWN[trials]


class Neighbours:
    """The trials in time. Without onsets, they are taken in the order in which they are stored.

    Attributes:
        start: Each trial's first sample, on one line on which different recordings lie far apart.
        sequence: Numbers each subject's session of each recording.
    """

    def __init__(self, trials: Trials) -> None:
        self._y, self._subject, self._samples = trials.y, trials.subject, trials.X.shape[2]
        self._whole, onset = trials.whole if trials.are_windows else None, trials.onset
        self._has_target, self._outcome = trials.has_target, trials.outcome
        if np.isnan(onset).all() and (found := shared_onsets(trials.X, trials.sfreq)) is not None:
            onset = found
        self.is_timed = np.isfinite(onset)
        start = np.where(self.is_timed, np.round(onset * trials.sfreq), np.arange(len(onset)) * self._samples)
        self.sequence = numbered(trials.subject, trials.recording, trials.session, self.is_timed)
        self.start = self.sequence * (np.ptp(start) + 2 * self._samples) + start
        self.order = np.argsort(self.start, kind="stable")

    @property
    def _reach(self) -> int:
        return max(self._samples - 1, 1)  # one shared sample at the border is rounding

    def touching(self, index: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Mark the trials in `index` that share samples with one of `others`."""
        starts, own = np.sort(self.start[others]), self.start[index]
        return np.searchsorted(starts, own + self._reach) > np.searchsorted(
            starts, own - self._reach, "right"
        )

    @functools.cached_property
    def firsts(self) -> np.ndarray:
        """Every trial, or of windows the first of each trial, stretch or recording."""
        whole = self._whole
        return np.arange(len(self._y)) if whole is None else np.sort(np.unique(whole, return_index=True)[1])

    def is_fixed_by(self, groups: np.ndarray) -> bool:
        """Tell whether each of these groups has one class, or one value of the target."""
        return bool(numbered(groups, self._outcome).max() == numbered(groups).max())

    @functools.cached_property
    def has_many_wholes(self) -> bool:
        """Whether these are windows, and most subjects have a few trials or stretches of each class."""
        if self._whole is None:
            return False
        owner = numbered(self._subject)
        classes = np.bincount(owner[np.unique(numbered(owner, self._y), return_index=True)[1]])
        wholes = np.bincount(owner[self.firsts], minlength=len(classes))
        return bool(np.median(wholes - np.maximum(2 * classes, _FEWEST)) >= 0)

    @functools.cached_property
    def go_by_subject(self) -> bool:
        """Whether these are windows whose label is the subject's, or that of one of very few recordings."""
        if (
            self._whole is None
            or len(np.unique(self._subject)) < _FEWEST
            or not self.is_fixed_by(self._whole)
        ):
            return False
        return not self.has_many_wholes or self.is_fixed_by(self._subject)

    def _pieces(self, chain: np.ndarray) -> np.ndarray:
        """Cut each chain into five pieces of time, or more where they stay long beside the overlap."""
        order = np.lexsort((self.start, chain))
        start, chain = self.start[self.order], numbered(chain[order])
        depth = np.median(np.searchsorted(start, start + self._reach) - np.arange(len(start)))
        lengths, place = np.bincount(chain)[chain], np.arange(len(chain)) - np.searchsorted(chain, chain)
        count = np.clip(lengths // (4 * depth), 5, _PIECES // 2)
        return numbered(chain, place * count // lengths)[np.argsort(order)]

    @functools.cached_property
    def stretches(self) -> np.ndarray:
        """Number stretches of overlapping trials. A long chain gives several, and a lone trial one.

        Windows go by what they were cut from, in pieces if there is too little of that.
        """
        if self._whole is not None:
            return numbered(self._whole) if self.has_many_wholes else self._pieces(self._whole)
        start = self.start[self.order]
        chain = np.cumsum(np.diff(start, prepend=-np.inf) >= self._reach) - 1
        depth = np.searchsorted(start, start + self._reach) - np.arange(len(start))
        owner = numbered(self._subject[self.order])
        own = np.bincount(owner)[owner]
        # Pieces are long beside the overlap, so that their borders cost few trials; but five must fit.
        size = np.maximum(np.minimum(np.maximum(4 * np.median(depth), own / _PIECES), own / 5), 1)
        lengths, place = np.bincount(chain)[chain], np.arange(len(start)) - np.searchsorted(chain, chain)
        piece = place * np.maximum(np.round(lengths / size), 1) // lengths
        return numbered(chain, piece)[np.argsort(self.order)]

    @functools.cached_property
    def blocks(self) -> np.ndarray:
        """Number the unbroken runs of one class. With a number as the target, they are pieces of time."""
        if self._has_target and self.has_many_wholes:
            return self._pieces(self.sequence)[np.unique(self.stretches, return_index=True)[1]][
                self.stretches
            ]
        if self._has_target:
            return self._pieces(self.sequence)
        order = np.lexsort((self.start, self.sequence))
        changes = (np.diff(self._y[order], prepend=-2) != 0) | (
            np.diff(self.sequence[order], prepend=-1) != 0
        )
        return (np.cumsum(changes) - 1)[np.argsort(order)]

    @functools.cached_property
    def in_long_blocks(self) -> np.ndarray:
        """Mark the sequences of several classes whose blocks are far longer than a random order gives."""
        counts = np.zeros((self.sequence.max() + 1, self._y.max() + 2))
        np.add.at(counts, (self.sequence[self.firsts], self._y[self.firsts] + 1), 1)
        trials = np.maximum(counts.sum(1), 1)
        expected = trials - (counts**2).sum(1) / trials
        changes = np.bincount(self.sequence[np.unique(self.blocks, return_index=True)[1]]) - 1
        return ((changes < expected / 3) & (expected >= 10))[self.sequence]

    @functools.cached_property
    def together(self) -> np.ndarray:
        """Number what is resampled as one: long blocks where a class has several, or else stretches."""
        first = np.unique(self.blocks, return_index=True)[1]
        kind = numbered(self.sequence, self._y)
        repeats = np.bincount(kind[first])[kind] > 1
        blocked = self.in_long_blocks & repeats
        return numbered(blocked, np.where(blocked, self.blocks, self.stretches))
