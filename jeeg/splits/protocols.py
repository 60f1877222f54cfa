"""The split protocols: which trials train, validate and test each run."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Literal

import numpy as np

from jeeg.errors import ConfigError, DataError, suggest
from jeeg.schema import check
from jeeg.splits import learning_curves
from jeeg.splits.groups import neighbours, numbered
from jeeg.splits.sampling import deal, sample
from jeeg.trials import UNLABELLED, Trials, natural_order

# Each use of a seed draws from a stream of its own.
_TEST, _VALIDATION, _FOLDS, _SHARE = range(4)
MOST_FOLDS, MOST_RUNS = 10_000, 100_000


@dataclasses.dataclass(frozen=True)
class SplitSettings:
    """The `split.*` keys."""

    protocol: Literal["pooled", "per_subject", "cross_subject", "kfold", "cross_dataset"] = "pooled"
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

    def __post_init__(self) -> None:
        check(0 <= self.validation < 1, "split.validation", self.validation, "at least 0 and below 1")
        rule = f"at least 2 and at most {MOST_FOLDS:,}"
        check(self.folds is None or 2 <= self.folds <= MOST_FOLDS, "split.folds", self.folds, rule)
        check(
            0 <= self.permutations <= MOST_RUNS,
            "split.permutations",
            self.permutations,
            f"from 0 to {MOST_RUNS:,}",
        )
        share = self.test_fraction
        check(share is None or 0 < share < 1, "split.test_fraction", share, "between 0 and 1")
        if self.test_sessions and self.test_fraction:
            raise ConfigError("Set split.test_sessions or split.test_fraction, and the other to none.")
        check(0 < self.train_size <= 1, "split.train_size", self.train_size, "a share above 0, and at most 1")
        check((self.calibration or 0) >= 0, "split.calibration", self.calibration, "a count of trials")
        unused = ["test_sessions", "test_fraction"] if self.protocol not in ("pooled", "per_subject") else []
        unused += ["folds"] * (self.protocol not in ("cross_subject", "kfold"))
        for key in unused + ["calibration"] * (self.protocol == "kfold"):
            if getattr(self, key) not in (None, ()):
                raise ConfigError(f"The {self.protocol} protocol has no use for split.{key}. Set it to none.")

    @property
    def tests_strangers(self) -> bool:
        """Whether whole subjects are held out."""
        return self.protocol in ("cross_subject", "cross_dataset")

    @property
    def calibrates(self) -> bool:
        """Whether a model of other subjects is adapted with some trials of each test subject."""
        return bool(self.tests_strangers and self.calibration)


@dataclasses.dataclass(frozen=True, eq=False)
class Fold:
    """Disjoint index arrays into `Trials`."""

    name: str
    train: np.ndarray
    valid: np.ndarray
    test: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class Run:
    """One seed on one fold. `number` is the fold's place among the folds."""

    seed: int
    number: int
    fold: Fold

    def rng(self, *stream: int) -> np.random.Generator:
        """Return a generator that depends on the seed and the fold, and not on the model or other runs."""
        return np.random.default_rng([self.seed, self.number, len(stream), *stream])


def make_runs(trials: Trials, settings: SplitSettings, seeds: range) -> list[Run]:
    """List each fold of each seed."""
    runs = []
    for seed in seeds:
        folds = make_folds(trials, settings, seed)
        if len(folds) * len(seeds) > MOST_RUNS:
            raise ConfigError(
                f"{len(seeds):,} seeds of {len(folds):,} folds are more than the {MOST_RUNS:,} runs "
                "that a work folder may hold. Lower seeds or split.folds."
            )
        runs += [Run(seed, number, fold) for number, fold in enumerate(folds)]
    return runs


def count_folds(trials: Trials, settings: SplitSettings) -> int:
    """Return how many folds a seed has, at most."""
    if settings.protocol == "pooled":
        return 1
    if settings.protocol == "cross_dataset":
        return len(np.unique(trials.dataset))
    return settings.folds or (5 if settings.protocol == "kfold" else len(trials.subjects))


def make_folds(trials: Trials, settings: SplitSettings, seed: int) -> list[Fold]:
    """Split the labelled trials. The result depends on the seed, and never on the model."""
    may_train, may_test = (_members(trials, settings, key) for key in ("train_subjects", "test_subjects"))
    folds, groups = [], _groups(trials, settings)
    for name, pool, test in _partitions(trials, settings, seed):
        pool, test = np.flatnonzero(pool & may_train), np.flatnonzero(test & may_test)
        if len(test):
            folds.append(_fold(trials, settings, seed, Fold(name, pool, pool[:0], test), groups))
            if len(np.unique(trials.outcome[folds[-1].train])) < 2:
                raise DataError(
                    f"Fold '{name}' is left with {len(folds[-1].train)} training trials, of fewer than two "
                    f"{'values' if trials.has_target else 'classes'}. "
                    f"The split is: {describe(trials, settings)}"
                )
    if not folds:
        raise DataError(f"No labelled trial is left to test on. The split is: {describe(trials, settings)}")
    return folds


def _fold(trials: Trials, settings: SplitSettings, seed: int, whole: Fold, groups: np.ndarray | None) -> Fold:
    """Choose, of the trials that a fold may learn from, those that train and those that validate."""
    pool, test, given = whole.train, whole.test, whole.valid
    if settings.calibration is not None and settings.tests_strangers:
        given, test = learning_curves.first_trials(trials, test, settings.calibration, halved=True)
    elif settings.calibration is not None:
        own = np.isin(trials.subject[pool], trials.subject[test])
        pool = np.union1d(
            pool[~own], learning_curves.first_trials(trials, pool[own], settings.calibration, halved=False)[0]
        )
    if settings.overlap == "separate":
        pool, given = (part[~neighbours(trials).touching(part, test)] for part in (pool, given))
    together = groups if settings.group != "trial" or trials.are_windows else None
    train, valid = hold_out(trials, pool, settings.validation, seed, together)
    if settings.calibration and set(trials.y[train]) != set(trials.y[pool]):  # too few to spare any
        train, valid = pool, pool[:0]
    lots = np.random.default_rng([seed, _SHARE]).random(len(trials) * (settings.train_size < 1))
    train, valid = (
        learning_curves.share_of(trials, part, settings.train_size, lots, together) for part in (train, valid)
    )
    return Fold(whole.name, np.union1d(train, given), valid, test)


def hold_out(
    trials: Trials, pool: np.ndarray, fraction: float, seed: int, groups: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Divide `pool` into training and validation trials, by whole `groups` if there are enough."""
    groups = neighbours(trials).stretches if groups is None and trials.are_windows else groups
    valid = sample(trials, pool, fraction, seed, _VALIDATION, groups)
    if groups is not None and set(trials.y[np.setdiff1d(pool, valid)]) != set(trials.y[pool]):
        valid = sample(trials, pool, fraction, seed, _VALIDATION)
    return np.setdiff1d(pool, valid), valid


def _groups(trials: Trials, settings: SplitSettings) -> np.ndarray | None:
    """Number the groups of trials that stay on one side, or return None if each trial is drawn alone."""
    if settings.group == "block":
        return neighbours(trials).blocks
    if settings.group != "trial":
        return numbered(trials.subject, getattr(trials, settings.group))
    if trials.are_windows:
        return numbered(trials.subject) if _by_subject(trials, settings) else neighbours(trials).stretches
    stretches = neighbours(trials).stretches if settings.overlap == "separate" else None
    return None if stretches is None or stretches.max() + 1 == len(trials) else stretches


def _by_subject(trials: Trials, settings: SplitSettings) -> bool:
    return (
        settings.group == "trial" and settings.protocol != "per_subject" and neighbours(trials).go_by_subject
    )


def describe(trials: Trials, settings: SplitSettings) -> str:
    """Say in a sentence what is tested."""
    if settings.protocol == "kfold":
        count = sum(1 for _ in _partitions(trials, settings, 0))
        text = f"{count} folds of trials, stratified by subject and class"
    elif settings.protocol == "cross_subject":
        held = f"each of {settings.folds} groups of subjects" if settings.folds else "each subject"
        text = f"cross-subject, leaving out {held} in turn"
    elif settings.protocol == "cross_dataset":
        text = "cross-dataset, leaving out each dataset in turn"
    else:
        models = "one model for " + ("all subjects" if settings.protocol == "pooled" else "each subject")
        text = f"{models}, tested on {_test_trials(trials, settings, 0)[1]}"
    for verb, wanted in (("trained", settings.train_subjects), ("tested", settings.test_subjects)):
        subjects = _by_place(wanted or (), trials.subjects)
        text += f"; {verb} on subjects {', '.join(subjects)} alone" if subjects else ""
    if settings.group != "trial":
        text += f"; each {settings.group} stays on one side"
    elif trials.are_windows and not settings.tests_strangers:
        unit = "trial or stretch" if neighbours(trials).has_many_wholes else "piece of a recording"
        text += (
            f"; the windows of each {'subject' if _by_subject(trials, settings) else unit} stay on one side"
        )
    if settings.calibration is not None:
        text += f"; a test subject gives their first {settings.calibration} trials to training"
        text += ", and is tested on their later half" * settings.tests_strangers
    if settings.train_size < 1:
        text += f"; {100 * settings.train_size:g}% of the training trials are used"
    if settings.validation:
        text += f"; {settings.validation:.0%} of the other trials are for validation"
    return f"{text}."


def _partitions(
    trials: Trials, settings: SplitSettings, seed: int
) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Yield each fold's name, with masks of the trials that it may learn from and those that it tests."""
    subjects = trials.subjects
    if settings.protocol == "kfold":
        count = settings.folds or 5
        groups, everything = _groups(trials, settings), np.arange(len(trials))
        place, classes = deal(
            trials,
            everything,
            everything if groups is None else groups,
            np.random.default_rng([seed, _FOLDS]),
        )
        if settings.group != "trial" and not settings.folds:  # so that every fold can have every class
            count = int(np.clip(np.unique(classes, return_counts=True)[1].min(), 2, count))
        elif trials.are_windows and not settings.folds:
            count = min(count, len(classes))
        units = "trials" if groups is None else "groups of trials"
        check(count <= len(classes), "split.folds", count, f"at most the number of {units}, {len(classes)}")
        part = place % count
        yield from ((str(k + 1), part != k, part == k) for k in range(count))
    elif settings.protocol == "cross_dataset":
        if len(datasets := natural_order(np.unique(trials.dataset))) < 2:
            raise DataError(
                f"cross_dataset needs two datasets or more, but {trials.name} is one. Give each as a source "
                "of its own, as in data.source=lab_a,lab_b."
            )
        yield from ((name, trials.dataset != name, trials.dataset == name) for name in datasets)
    elif settings.protocol == "cross_subject":
        if len(subjects) < 2:
            raise DataError(
                f"cross_subject needs two subjects or more, but all trials are of '{subjects[0]}'. "
                "'jeeg inspect' shows how subjects were read."
            )
        count = settings.folds or len(subjects)
        check(
            count <= len(subjects), "split.folds", count, f"at most the number of subjects, {len(subjects)}"
        )
        # The groups are the same for every seed, so a fold's name always means the same people.
        for k in range(count):
            test = np.isin(trials.subject, subjects[k::count])
            yield str(k + 1) if settings.folds else subjects[k], ~test, test
    else:
        test = _test_trials(trials, settings, seed)[0]
        if settings.protocol == "pooled":
            yield "all", ~test, test
        else:
            yield from ((s, (trials.subject == s) & ~test, (trials.subject == s) & test) for s in subjects)


def _test_trials(trials: Trials, settings: SplitSettings, seed: int) -> tuple[np.ndarray, str]:
    sessions = trials.sessions
    if settings.test_sessions:
        chosen = _match(settings.test_sessions, sessions, "split.test_sessions", "session")
        return np.isin(trials.session, chosen), f"session(s) {', '.join(chosen)}"
    official = [session for session in sessions if session in trials.test_sessions]
    if not settings.test_fraction and 0 < len(official) < len(sessions):
        return np.isin(trials.session, official), f"the official test session(s) {', '.join(official)}"

    test, single = np.zeros(len(trials), bool), []
    # Where a session is one class, such as a run with the eyes closed, the last one cannot stand for all.
    labelled = trials.are_windows and neighbours(trials).is_fixed_by(numbered(trials.subject, trials.session))
    by_session = not (settings.test_fraction or labelled or _by_subject(trials, settings))
    for subject in trials.subjects:
        own = (trials.subject == subject) & (trials.y != UNLABELLED)
        recorded = natural_order(np.unique(trials.session[own]))
        if len(recorded) > 1 and by_session:
            test |= own & (trials.session == recorded[-1])
        else:
            single.append(subject)
    fraction = settings.test_fraction or 0.2
    pool = np.flatnonzero(np.isin(trials.subject, single) & (trials.y != UNLABELLED))
    test[sample(trials, pool, fraction, seed, _TEST, _groups(trials, settings))] = True
    drawn = f"a stratified {fraction:.0%} of the trials, drawn for each seed"
    if len(single) == len(trials.subjects):
        return test, drawn
    return test, "each subject's last session" + (
        f" (or, where there is only one, {drawn})" if single else ""
    )


def _members(trials: Trials, settings: SplitSettings, key: str) -> np.ndarray:
    names = _by_place(getattr(settings, key) or trials.subjects, trials.subjects)
    wanted = _match(names, trials.subjects, f"split.{key}", "subject")
    return np.isin(trials.subject, wanted) & (trials.y != UNLABELLED)


def _by_place(wanted: Sequence[str], subjects: Sequence[str]) -> list[str]:
    """Spell out `first` and `others`, which hold whether a dataset counts its subjects from 0 or from 1."""
    places = {"first": subjects[:1], "others": subjects[1:]}
    return [each for name in wanted for each in ([name] if name in subjects else places.get(name) or [name])]


def _match(wanted: Sequence[str], present: Sequence[str], key: str, noun: str) -> list[str]:
    """Look names up as they are, or else by their number: 4 finds `04` and `S004`."""
    found = []
    for name in wanted:
        digits = {known: "".join(filter(str.isdecimal, known)) for known in present if name.isdecimal()}
        same = [name] if name in present else [k for k, d in digits.items() if d and int(d) == int(name)]
        if len(same) != 1:
            raise ConfigError(
                f"{key} names the {noun} '{name}', which the data lack. {suggest(name, present)}"
            )
        found += same
    return found
