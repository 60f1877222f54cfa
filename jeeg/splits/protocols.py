"""The `split.*` keys, and the protocols that `split.protocol` chooses among.

A protocol says which trials each fold tests. `outer_cv.py` then chooses the training and validation trials
from the rest. To add a protocol, subclass `Protocol` and add a line to `PROTOCOLS`.
"""

import abc
import dataclasses
from collections.abc import Iterator
from typing import ClassVar, Literal, NamedTuple

import numpy as np

from jeeg.errors import ConfigError, DataError, suggest
from jeeg.schema import check
from jeeg.splits.groups import Groups, are_people, group_ids, has_one_label_each, segment_groups, timeline
from jeeg.splits.names import match_names
from jeeg.splits.sampling import Stream, shuffle_groups, stratified_sample
from jeeg.trials import UNLABELLED, Trials, natural_order

MAX_FOLDS = 10_000
MAX_RUNS = 100_000
_DEFAULT_FOLDS = 5
_DEFAULT_TEST_FRACTION = 0.2
_MIN_PEOPLE = 3  # one to test on, and two with different labels to train on
# The keys that only some protocols use.
_OPTIONAL_KEYS = ("test_sessions", "test_fraction", "folds", "calibration")


@dataclasses.dataclass(frozen=True)
class SplitSettings:
    """The `split.*` keys. docs/config.md describes each."""

    # The version of the rules by which splits are drawn. A work folder records it.
    rules: ClassVar[int] = 2

    protocol: str = "pooled"
    test_sessions: tuple[str, ...] | None = None
    test_fraction: float | None = None
    folds: int | None = None
    validation: float = 0.2
    train_subjects: tuple[str, ...] | None = None
    test_subjects: tuple[str, ...] | None = None
    group: Literal["trial", "block", "recording", "session"] = "trial"
    overlap: Literal["separate", "ignore"] = "separate"
    permutations: int = 0
    train_size: float = 1.0
    calibration: int | None = None
    unit: Literal["auto", "trial", "block", "recording", "session", "person"] = "auto"

    def __post_init__(self) -> None:
        protocol = get_protocol(self.protocol)
        check(0 <= self.validation < 1, "split.validation", self.validation, "at least 0 and below 1")
        if self.folds is not None:
            rule = f"at least 2 and at most {MAX_FOLDS:,}"
            check(2 <= self.folds <= MAX_FOLDS, "split.folds", self.folds, rule)
        rule = f"from 0 to {MAX_RUNS:,}"
        check(0 <= self.permutations <= MAX_RUNS, "split.permutations", self.permutations, rule)
        if self.test_fraction is not None:
            check(0 < self.test_fraction < 1, "split.test_fraction", self.test_fraction, "between 0 and 1")
        if self.test_sessions and self.test_fraction:
            raise ConfigError("Set split.test_sessions or split.test_fraction, and the other to none.")
        rule = "a fraction above 0, and at most 1"
        check(0 < self.train_size <= 1, "split.train_size", self.train_size, rule)
        if self.calibration is not None:
            check(self.calibration >= 0, "split.calibration", self.calibration, "a count of trials")
        for key in _OPTIONAL_KEYS:
            if key not in protocol.keys and getattr(self, key) not in (None, ()):
                raise ConfigError(f"The {self.protocol} protocol has no use for split.{key}. Set it to none.")

    @property
    def holds_out_subjects(self) -> bool:
        """Whether each fold is tested on subjects that it was not trained on."""
        return get_protocol(self.protocol).holds_out_subjects

    @property
    def one_model_per_subject(self) -> bool:
        """Whether each fold trains and tests on one subject, after whom it is named."""
        return get_protocol(self.protocol).one_model_per_subject

    @property
    def calibrates(self) -> bool:
        """Whether a model of other subjects is adapted with some trials of each test subject."""
        return self.holds_out_subjects and bool(self.calibration)


class ReleasedSplitSettings(SplitSettings):
    """The keys of a work folder that release 72e4857 or an earlier one has started. It keeps its splits.

    Those releases kept a person together only in windows, did not stratify `cross_subject`, and drew
    overlapping trials singly for validation.
    """

    rules = 1


class Partition(NamedTuple):
    """A fold's name, with (trial,) masks of the trials that it may learn from and of those that it tests.

    `is_drawn` says that the test trials are a sample of `split_groups`. Others, such as a session that is
    named, may cut through a group.
    """

    name: str
    learn: np.ndarray
    test: np.ndarray
    is_drawn: bool = False


class _TestSet(NamedTuple):
    mask: np.ndarray
    description: str
    is_drawn: bool = False


class Protocol(abc.ABC):
    """A way to choose the test trials of each fold.

    Attributes:
        keys: Which of `test_sessions`, `test_fraction`, `folds` and `calibration` it uses. Setting one of the
            others is an error.
        is_cross_validation: One fold's test trials are training trials of the other folds.
        holds_out_subjects: No test subject has trials in the fold's training set.
        holds_out_datasets: The same for datasets, which are brought to one sampling rate for it.
        one_model_per_subject: Each fold has the trials of one subject, and is named after them.
    """

    keys: tuple[str, ...] = ()
    is_cross_validation = False
    holds_out_subjects = False
    holds_out_datasets = False
    one_model_per_subject = False

    @abc.abstractmethod
    def partitions(self, trials: Trials, settings: SplitSettings, seed: int) -> Iterator[Partition]:
        """Yield one partition for each fold. Any randomness must come from `seed` alone."""

    @abc.abstractmethod
    def describe(self, trials: Trials, settings: SplitSettings) -> str:
        """Describe what is tested, in words that can follow "Split:"."""

    def max_folds(self, trials: Trials, settings: SplitSettings) -> int:
        """Return how many folds a seed has, at most."""
        return len(list(self.partitions(trials, settings, seed=0)))

    def held_out(self, trials: Trials, settings: SplitSettings) -> str:
        """Name the largest units that the first fold's test trials share with none of its other trials."""
        _, learn, test, _ = next(self.partitions(trials, settings, seed=0))
        units = {
            "datasets": trials.dataset,
            "people": trials.subject,
            "sessions": group_ids(trials.subject, trials.session),
            "recordings": group_ids(trials.subject, trials.recording),
        }
        if settings.group == "block":
            units["blocks"] = timeline(trials).blocks
        for name, ids in units.items():
            if not np.isin(ids[test], ids[learn]).any():
                return name
        return "segments" if trials.are_windows else "trials"


class Pooled(Protocol):
    """One model for all subjects, tested on held-out sessions or on a share of the trials."""

    keys = ("test_sessions", "test_fraction", "calibration")

    def partitions(self, trials: Trials, settings: SplitSettings, seed: int) -> Iterator[Partition]:
        test, _, is_drawn = _held_out_trials(trials, settings, seed)
        yield Partition("all", ~test, test, is_drawn)

    def describe(self, trials: Trials, settings: SplitSettings) -> str:
        tested = _held_out_trials(trials, settings, seed=0).description
        return f"one model for all subjects, tested on {tested}"


class PerSubject(Protocol):
    """One model for each subject, tested on the same trials as `Pooled`."""

    keys = Pooled.keys
    one_model_per_subject = True

    def partitions(self, trials: Trials, settings: SplitSettings, seed: int) -> Iterator[Partition]:
        test, _, is_drawn = _held_out_trials(trials, settings, seed)
        for subject in trials.subjects:
            of_subject = trials.subject == subject
            yield Partition(subject, of_subject & ~test, of_subject & test, is_drawn)

    def describe(self, trials: Trials, settings: SplitSettings) -> str:
        tested = _held_out_trials(trials, settings, seed=0).description
        return f"one model for each subject, tested on {tested}"


class CrossSubject(Protocol):
    """Leave one subject out, or one of `split.folds` groups of subjects."""

    keys = ("folds", "calibration")
    is_cross_validation = True
    holds_out_subjects = True

    def partitions(self, trials: Trials, settings: SplitSettings, seed: int) -> Iterator[Partition]:
        subjects = trials.subjects
        if len(subjects) < 2:
            raise DataError(
                f"cross_subject needs two subjects or more, but all trials are of '{subjects[0]}'. "
                "'jeeg inspect' shows how subjects were read."
            )
        n_folds = settings.folds or len(subjects)
        rule = f"at most the number of subjects, {len(subjects)}"
        check(n_folds <= len(subjects), "split.folds", n_folds, rule)
        # The groups are the same for every seed, so a fold's name always means the same people.
        if self._is_stratified(trials, settings):
            subjects = _in_order_of_labels(trials)
        for k in range(n_folds):
            test = np.isin(trials.subject, subjects[k::n_folds])
            name = str(k + 1) if settings.folds else subjects[k]
            yield Partition(name, ~test, test)

    def describe(self, trials: Trials, settings: SplitSettings) -> str:
        held_out = f"each of {settings.folds} groups of subjects" if settings.folds else "each subject"
        stratified = ", stratified by label" if self._is_stratified(trials, settings) else ""
        return f"cross-subject, leaving out {held_out} in turn{stratified}"

    def _is_stratified(self, trials: Trials, settings: SplitSettings) -> bool:
        if not settings.folds or isinstance(settings, ReleasedSplitSettings):
            return False
        return _label_is_the_persons(trials, settings, _labelled(trials))


class CrossDataset(Protocol):
    """Leave one dataset out."""

    keys = ("calibration",)
    is_cross_validation = True
    holds_out_subjects = True
    holds_out_datasets = True

    def partitions(self, trials: Trials, settings: SplitSettings, seed: int) -> Iterator[Partition]:
        datasets = natural_order(np.unique(trials.dataset))
        if len(datasets) < 2:
            raise DataError(
                f"cross_dataset needs two datasets or more, but {trials.name} is one. Give each as a source "
                "of its own, as in data.source=lab_a,lab_b."
            )
        for name in datasets:
            yield Partition(name, trials.dataset != name, trials.dataset == name)

    def describe(self, trials: Trials, settings: SplitSettings) -> str:
        return "cross-dataset, leaving out each dataset in turn"


class KFold(Protocol):
    """Cross-validation over trials, or groups of trials, stratified by subject and class."""

    keys = ("folds",)
    is_cross_validation = True

    def partitions(self, trials: Trials, settings: SplitSettings, seed: int) -> Iterator[Partition]:
        every_trial = np.arange(len(trials))
        groups = split_groups(trials, settings)
        rng = np.random.default_rng([seed, Stream.FOLDS])
        position, group_classes = shuffle_groups(trials, every_trial, groups, rng)

        n_groups = len(group_classes)
        n_folds = settings.folds or _DEFAULT_FOLDS
        if not settings.folds and settings.group != "trial":
            # No more folds than the rarest class has groups, so that every fold can have every class.
            _, groups_per_class = np.unique(group_classes, return_counts=True)
            n_folds = int(np.clip(groups_per_class.min(), 2, n_folds))
        elif not settings.folds and (trials.are_windows or are_people(groups)):
            n_folds = min(n_folds, n_groups)
        units = "trials" if groups is None else "groups of trials"
        if are_people(groups):
            units = "people"
        check(n_folds <= n_groups, "split.folds", n_folds, f"at most the number of {units}, {n_groups}")

        fold_of_trial = position % n_folds
        for k in range(n_folds):
            yield Partition(str(k + 1), fold_of_trial != k, fold_of_trial == k, is_drawn=True)

    def describe(self, trials: Trials, settings: SplitSettings) -> str:
        n_folds = len(list(self.partitions(trials, settings, seed=0)))
        if are_people(split_groups(trials, settings)):
            return f"{n_folds} folds of people, stratified by class"
        return f"{n_folds} folds of trials, stratified by subject and class"

    def max_folds(self, trials: Trials, settings: SplitSettings) -> int:
        return settings.folds or _DEFAULT_FOLDS


PROTOCOLS: dict[str, Protocol] = {
    "pooled": Pooled(),
    "per_subject": PerSubject(),
    "cross_subject": CrossSubject(),
    "kfold": KFold(),
    "cross_dataset": CrossDataset(),
}


def get_protocol(name: str) -> Protocol:
    """Look a protocol up by its name, or raise a `ConfigError` that suggests the nearest."""
    if name not in PROTOCOLS:
        raise ConfigError(f"split.protocol cannot be '{name}'. {suggest(name, PROTOCOLS)}")
    return PROTOCOLS[name]


def split_groups(trials: Trials, settings: SplitSettings, among: np.ndarray | None = None) -> Groups | None:
    """Return the groups that are never split between training and test, or None to draw single trials.

    `among` are the indices of the trials whose labels may be read; by default, all.
    """
    if _keeps_people_together(trials, settings, _labelled(trials) if among is None else among):
        return Groups(group_ids(trials.subject), "person")
    if settings.group == "block":
        return Groups(timeline(trials).blocks, "block")
    if settings.group != "trial":
        return Groups(group_ids(trials.subject, getattr(trials, settings.group)), settings.group)
    if trials.are_windows or settings.overlap == "separate":
        return segment_groups(trials)
    return None


def _keeps_people_together(trials: Trials, settings: SplitSettings, among: np.ndarray) -> bool:
    if settings.one_model_per_subject:
        return False
    if isinstance(settings, ReleasedSplitSettings):
        return settings.group == "trial" and timeline(trials).windows_labelled_by_subject
    if _label_is_the_persons(trials, settings, among):
        return True
    is_default = settings.group == "trial" and settings.unit == "auto"
    return is_default and timeline(trials).are_windows_labelled_by_subject(among)


def _label_is_the_persons(trials: Trials, settings: SplitSettings, among: np.ndarray) -> bool:
    """Tell whether `label_level` is "person", with enough people to hold some out. It reads no signal."""
    if settings.unit != "auto":
        return settings.unit == "person"
    subject = trials.subject[among]
    n_people = len(np.unique(subject))
    n_classes = len(np.unique(trials.y[among]))  # 1 for regression
    has_enough_people = n_people > n_classes and n_people >= _MIN_PEOPLE
    return has_enough_people and has_one_label_each(subject, trials.outcome[among])


def _in_order_of_labels(trials: Trials) -> list[str]:
    """Return the subjects sorted by their labels, and then by name. Those without a label come last."""
    labelled = _labelled(trials)
    label_of = dict(zip(trials.subject[labelled].tolist(), trials.outcome[labelled].tolist(), strict=True))
    return sorted(trials.subjects, key=lambda subject: label_of.get(subject, np.inf))


def _labelled(trials: Trials) -> np.ndarray:
    return np.flatnonzero(trials.y != UNLABELLED)


def _held_out_trials(trials: Trials, settings: SplitSettings, seed: int) -> _TestSet:
    """Return the test mask of `Pooled` and `PerSubject`, and a description of it.

    The first of these that exists is tested: `split.test_sessions`, the dataset's official test sessions,
    each subject's last session, and a random share of the trials.
    """
    sessions = trials.sessions
    if settings.test_sessions:
        chosen = match_names(settings.test_sessions, sessions, "split.test_sessions", "session")
        return _TestSet(np.isin(trials.session, chosen), f"session(s) {', '.join(chosen)}")
    official = [session for session in sessions if session in trials.test_sessions]
    if not settings.test_fraction and official and official != sessions:
        description = f"the official test session(s) {', '.join(official)}"
        return _TestSet(np.isin(trials.session, official), description)

    # Where a session is one class, such as a run with the eyes closed, the last one cannot stand for all.
    sessions_have_one_label = trials.are_windows and timeline(trials).has_one_label_per(
        group_ids(trials.subject, trials.session)
    )
    groups = split_groups(trials, settings)
    must_draw = settings.test_fraction or sessions_have_one_label or are_people(groups)

    labelled = trials.y != UNLABELLED
    test = np.zeros(len(trials), bool)
    drawn_subjects = []
    for subject in trials.subjects:
        of_subject = (trials.subject == subject) & labelled
        subject_sessions = natural_order(np.unique(trials.session[of_subject]))
        if must_draw or len(subject_sessions) < 2:
            drawn_subjects.append(subject)
        else:
            test |= of_subject & (trials.session == subject_sessions[-1])

    fraction = settings.test_fraction or _DEFAULT_TEST_FRACTION
    pool = np.flatnonzero(np.isin(trials.subject, drawn_subjects) & labelled)
    test[stratified_sample(trials, pool, fraction, seed, Stream.TEST, groups)] = True

    units = "people" if are_people(groups) else "trials"
    drawn = f"a stratified {fraction:.0%} of the {units}, drawn for each seed"
    if len(drawn_subjects) == len(trials.subjects):
        return _TestSet(test, drawn, is_drawn=True)
    if drawn_subjects:
        return _TestSet(test, f"each subject's last session (or, where there is only one, {drawn})")
    return _TestSet(test, "each subject's last session")
