"""The outer folds: the protocol's test trials, and the training and validation trials that go with them."""

import numpy as np

from jeeg.errors import ConfigError, DataError
from jeeg.splits import learning_curves
from jeeg.splits.folds import Fold, Run
from jeeg.splits.groups import timeline
from jeeg.splits.names import expand_subjects, match_names
from jeeg.splits.protocols import (
    MAX_RUNS,
    SplitSettings,
    get_protocol,
    groups_windows_by_subject,
    split_groups,
)
from jeeg.splits.sampling import Stream, stratified_sample
from jeeg.trials import UNLABELLED, Trials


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
    may_train = _trials_of(trials, settings.train_subjects, "split.train_subjects")
    may_test = _trials_of(trials, settings.test_subjects, "split.test_subjects")
    groups = split_groups(trials, settings)
    folds = []
    for partition in get_protocol(settings.protocol).partitions(trials, settings, seed):
        pool = np.flatnonzero(partition.learn & may_train)
        test = np.flatnonzero(partition.test & may_test)
        if not len(test):
            continue
        fold = _make_fold(trials, settings, seed, partition.name, pool, test, groups)
        if len(np.unique(trials.outcome[fold.train])) < 2:
            raise DataError(
                f"Fold '{fold.name}' is left with {len(fold.train)} training trials, of fewer than two "
                f"classes or values. The split is: {describe(trials, settings)}"
            )
        folds.append(fold)
    if not folds:
        raise DataError(f"No labelled trial is left to test on. The split is: {describe(trials, settings)}")
    return folds


def hold_out(
    trials: Trials, pool: np.ndarray, fraction: float, seed: int, groups: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Divide the trial indices in `pool` into (training, validation) indices.

    Validation takes whole `groups`, unless that would leave a class without training trials.
    """
    if groups is None and trials.are_windows:
        groups = timeline(trials).segments
    valid = stratified_sample(trials, pool, fraction, seed, Stream.VALIDATION, groups)
    if groups is not None and not _has_every_class(trials, np.setdiff1d(pool, valid), pool):
        valid = stratified_sample(trials, pool, fraction, seed, Stream.VALIDATION)
    return np.setdiff1d(pool, valid), valid


def describe(trials: Trials, settings: SplitSettings) -> str:
    """Describe the split in one sentence."""
    clauses = [get_protocol(settings.protocol).describe(trials, settings)]
    for verb, wanted in (("trained", settings.train_subjects), ("tested", settings.test_subjects)):
        if wanted:
            clauses.append(f"{verb} on subjects {', '.join(expand_subjects(wanted, trials.subjects))} alone")
    if settings.group != "trial":
        clauses.append(f"a {settings.group} is never split between training and test")
    elif trials.are_windows and not settings.holds_out_subjects:
        if groups_windows_by_subject(trials, settings):
            unit = "subject"
        elif timeline(trials).has_many_parents:
            unit = "trial or annotated span"
        else:
            unit = "piece of a recording"
        clauses.append(f"the windows of one {unit} are never split between training and test")
    if settings.calibration is not None:
        clause = f"a test subject gives their first {settings.calibration} trials to training"
        if settings.holds_out_subjects:
            clause += ", and is tested on their later half"
        clauses.append(clause)
    if settings.train_size < 1:
        clauses.append(f"{100 * settings.train_size:g}% of the training trials are used")
    if settings.validation:
        clauses.append(f"{settings.validation:.0%} of the other trials are for validation")
    return "; ".join(clauses) + "."


def _make_fold(
    trials: Trials,
    settings: SplitSettings,
    seed: int,
    name: str,
    pool: np.ndarray,
    test: np.ndarray,
    groups: np.ndarray | None,
) -> Fold:
    """Choose training and validation trials from `pool`, the trials that the fold may learn from."""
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

    if settings.overlap == "separate":
        pool = pool[~timeline(trials).overlaps(pool, test)]
        calibration = calibration[~timeline(trials).overlaps(calibration, test)]

    # Overlapping cued trials are grouped for the test set only. Their validation trials are drawn singly.
    if settings.group == "trial" and not trials.are_windows:
        groups = None
    train, valid = hold_out(trials, pool, settings.validation, seed, groups)
    if settings.calibration and not _has_every_class(trials, train, pool):  # too few to spare any
        train, valid = pool, pool[:0]

    if settings.train_size < 1:
        priority = np.random.default_rng([seed, Stream.TRAIN_SIZE]).random(len(trials))
        train = learning_curves.subsample(trials, train, settings.train_size, priority, groups)
        valid = learning_curves.subsample(trials, valid, settings.train_size, priority, groups)
    return Fold(name, np.union1d(train, calibration), valid, test)


def _has_every_class(trials: Trials, part: np.ndarray, pool: np.ndarray) -> bool:
    return set(trials.y[part]) == set(trials.y[pool])


def _trials_of(trials: Trials, subjects: tuple[str, ...] | None, key: str) -> np.ndarray:
    """Return a mask of the labelled trials of the subjects that a key names; by default, of all."""
    names = expand_subjects(subjects or trials.subjects, trials.subjects)
    wanted = match_names(names, trials.subjects, key, "subject")
    return np.isin(trials.subject, wanted) & (trials.y != UNLABELLED)
