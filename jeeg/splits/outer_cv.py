"""The outer folds: the protocol's test trials, and the training and validation trials that go with them."""

import dataclasses
import functools
import logging

import numpy as np

from jeeg.errors import ConfigError, DataError
from jeeg.splits import learning_curves
from jeeg.splits.folds import Fold, Run
from jeeg.splits.groups import Groups, are_people, segment_groups, timeline
from jeeg.splits.names import expand_subjects, match_names
from jeeg.splits.protocols import (
    MAX_RUNS,
    Partition,
    ReleasedSplitSettings,
    SplitSettings,
    get_protocol,
    split_groups,
)
from jeeg.splits.sampling import Stream, stratified_sample
from jeeg.trials import UNLABELLED, Trials

log = logging.getLogger("jeeg")

_TOO_FEW_PEOPLE = (
    " Each class needs two people or more. split.unit=trial divides each person's trials instead, but a "
    "model may then only recognise the person."
)


def make_runs(trials: Trials, settings: SplitSettings, seeds: range) -> list[Run]:
    """Return a run for each fold of each seed, seed by seed."""
    runs = []
    for seed in seeds:
        folds = make_folds(trials, settings, seed)
        if len(folds) * len(seeds) > MAX_RUNS:
            raise ConfigError(
                f"{len(seeds):,} seeds of {len(folds):,} folds are more than the {MAX_RUNS:,} runs "
                "that a work folder may hold. Lower seeds or split.folds."
            )
        runs += [Run(seed, number, fold) for number, fold in enumerate(folds)]
    return runs


def make_folds(trials: Trials, settings: SplitSettings, seed: int) -> list[Fold]:
    """Split the labelled trials. The result depends on the seed, and never on the model."""
    folds = []
    for partition in _partitions(trials, settings, seed):
        if not partition.test.any():
            continue
        fold = _make_fold(trials, settings, seed, partition)
        if len(np.unique(trials.outcome[fold.train])) < 2:
            advice = _TOO_FEW_PEOPLE if are_people(fold.groups) else ""
            raise DataError(
                f"Fold '{fold.name}' is left with {len(fold.train)} training trials, of fewer than two "
                f"classes or values. The split is: {describe(trials, settings)}{advice}"
            )
        folds.append(fold)
    if not folds:
        raise DataError(f"No labelled trial is left to test on. The split is: {describe(trials, settings)}")
    return folds


def pretraining_runs(trials: Trials, settings: SplitSettings, seeds: range) -> list[Run]:
    """Return the runs of the networks from which those of `make_runs` are fine-tuned.

    With `split.calibration`, these are the same runs without their calibration trials. Otherwise each seed
    has one, which joins the partitions of all subjects, and so holds out the test trials of every one.
    """
    if settings.calibrates:
        return make_runs(trials, dataclasses.replace(settings, calibration=0), seeds)
    runs = []
    for seed in seeds:
        partitions = _partitions(trials, settings, seed)
        test = np.any([partition.test for partition in partitions], axis=0)
        learn = np.any([partition.learn for partition in partitions], axis=0)
        joined = Partition("all", learn, test, partitions[0].is_drawn)
        runs.append(Run(seed, 0, _make_fold(trials, settings, seed, joined)))
    return runs


def training_fold(trials: Trials, settings: SplitSettings, seed: int, name: str) -> Fold:
    """Return a fold that learns from all trials, and tests none."""
    everything = np.ones(len(trials), bool)
    return _make_fold(trials, settings, seed, Partition(name, everything, ~everything))


def hold_out(
    trials: Trials, pool: np.ndarray, fraction: float, seed: int, groups: Groups | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Divide the trial indices in `pool` into (training, validation) indices.

    Validation takes whole `groups`. If that would leave a class without training trials, it takes whole
    segments, and failing that single trials.
    """
    if groups is None and trials.are_windows:
        groups = segment_groups(trials)
    valid = stratified_sample(trials, pool, fraction, seed, Stream.VALIDATION, groups)
    train = np.setdiff1d(pool, valid)
    if groups is None or can_train_on(trials, train, pool):
        return train, valid
    warn_of_too_few_groups("Validation", groups.unit)
    if groups.unit != "segment":
        return hold_out(trials, pool, fraction, seed, segment_groups(trials))
    valid = stratified_sample(trials, pool, fraction, seed, Stream.VALIDATION)
    return np.setdiff1d(pool, valid), valid


def can_train_on(trials: Trials, part: np.ndarray, pool: np.ndarray) -> bool:
    """Tell whether a part of `pool` has all of its classes, and more than one value if `pool` has."""
    n_values = len(np.unique(trials.outcome[part]))
    return _has_every_class(trials, part, pool) and n_values >= min(2, len(np.unique(trials.outcome[pool])))


@functools.cache  # once, and not for every run
def warn_of_too_few_groups(stage: str, unit: str) -> None:
    """Say that a split of the training trials cannot keep their groups."""
    log.warning(
        f"{stage} cannot keep each {unit} together, as too few would be left to train on. Its scores may be "
        "too high. The test trials are not affected."
    )


def describe(trials: Trials, settings: SplitSettings, *, uses_validation: bool = True) -> str:
    """Describe the split in one sentence. `uses_validation` is the learner's capability of that name."""
    by_people = are_people(split_groups(trials, settings))
    clauses = [get_protocol(settings.protocol).describe(trials, settings)]
    for verb, wanted in (("trained", settings.train_subjects), ("tested", settings.test_subjects)):
        if wanted:
            clauses.append(f"{verb} on subjects {', '.join(expand_subjects(wanted, trials.subjects))} alone")
    is_drawn = next(get_protocol(settings.protocol).partitions(trials, settings, seed=0)).is_drawn
    if by_people and is_drawn:
        clauses.append("a person is never split between training and test")
    elif settings.group != "trial":
        clauses.append(f"a {settings.group} is never split between training and test")
    elif trials.are_windows and not settings.holds_out_subjects:
        unit = "trial or annotated span" if timeline(trials).has_many_parents else "piece of a recording"
        clauses.append(f"the windows of one {unit} are never split between training and test")
    if settings.calibration is not None:
        clause = f"a test subject gives their first {settings.calibration} trials to training"
        if settings.holds_out_subjects:
            clause += ", and is tested on their later half"
        clauses.append(clause)
    if settings.train_size < 1:
        clauses.append(f"{100 * settings.train_size:g}% of the training trials are used")
    if settings.validation and uses_validation:
        units = "people" if by_people else "trials"
        clauses.append(f"{settings.validation:.0%} of the other {units} are for validation")
    return "; ".join(clauses) + "."


def _partitions(trials: Trials, settings: SplitSettings, seed: int) -> list[Partition]:
    """Return the protocol's partitions, of the labelled trials of the subjects that may train and test."""
    may_train = _trials_of(trials, settings.train_subjects, "split.train_subjects")
    may_test = _trials_of(trials, settings.test_subjects, "split.test_subjects")
    return [
        partition._replace(learn=partition.learn & may_train, test=partition.test & may_test)
        for partition in get_protocol(settings.protocol).partitions(trials, settings, seed)
    ]


def _make_fold(trials: Trials, settings: SplitSettings, seed: int, partition: Partition) -> Fold:
    """Choose training and validation trials from those that a partition may learn from."""
    pool, test = np.flatnonzero(partition.learn), np.flatnonzero(partition.test)
    # A test set that was not drawn by groups has no say in them.
    groups = split_groups(trials, settings, among=None if partition.is_drawn else pool)
    calibration = pool[:0]
    if settings.calibration is not None and settings.holds_out_subjects:
        calibration, test = learning_curves.calibration_trials(
            trials, test, settings.calibration, test_on_later_half=True
        )
    elif settings.calibration is not None:
        of_test_subjects = np.isin(trials.subject[pool], trials.subject[test])
        first, _ = learning_curves.calibration_trials(
            trials, pool[of_test_subjects], settings.calibration, test_on_later_half=False
        )
        pool = np.union1d(pool[~of_test_subjects], first)

    separates_overlap = settings.overlap == "separate"
    if separates_overlap:
        pool = pool[~timeline(trials).overlaps(pool, test)]
        calibration = calibration[~timeline(trials).overlaps(calibration, test)]

    is_overlapping_trials = groups is not None and groups.unit == "segment" and not trials.are_windows
    validates_singly = is_overlapping_trials and isinstance(settings, ReleasedSplitSettings)
    train, valid = hold_out(trials, pool, settings.validation, seed, None if validates_singly else groups)
    if settings.calibration and not _has_every_class(trials, train, pool):  # too few to spare any
        train, valid = pool, pool[:0]

    if settings.train_size < 1:
        priority = np.random.default_rng([seed, Stream.TRAIN_SIZE]).random(len(trials))
        units = None if is_overlapping_trials else groups
        train = learning_curves.subsample(trials, train, settings.train_size, priority, units)
        valid = learning_curves.subsample(trials, valid, settings.train_size, priority, units)

    train = np.union1d(train, calibration)
    if groups and not partition.is_drawn:
        groups = _cut_at_test_set(groups, np.union1d(train, valid), test)
    return Fold(partition.name, train, valid, test, groups, separates_overlap)


def _cut_at_test_set(groups: Groups, learnt: np.ndarray, test: np.ndarray) -> Groups:
    """Make two groups of each that the settings divide, as a named session or `split.calibration` can."""
    if not np.isin(groups.ids[test], groups.ids[learnt]).any():
        return groups
    ids = groups.ids.copy()
    ids[test] += ids.max() + 1
    return groups._replace(ids=ids)


def _has_every_class(trials: Trials, part: np.ndarray, pool: np.ndarray) -> bool:
    return set(trials.y[part]) == set(trials.y[pool])


def _trials_of(trials: Trials, subjects: tuple[str, ...] | None, key: str) -> np.ndarray:
    """Return a mask of the labelled trials of the subjects that a key names; by default, of all."""
    names = expand_subjects(subjects or trials.subjects, trials.subjects)
    wanted = match_names(names, trials.subjects, key, "subject")
    return np.isin(trials.subject, wanted) & (trials.y != UNLABELLED)
