"""Check a split for leakage: ways in which a model can score well without decoding the EEG.

    duplicate    A test trial is an exact copy of a training trial.
    overlap      Test trials share samples with training trials.
    blocks       The target changes slowly, and test trials lie among training trials, so drift predicts it.
    confound     The subject, session or recording alone predicts the target.
    subject      Subjects are held out, but who is who was guessed, so one person may be on both sides.

Every check takes time linear in the number of trials.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jeeg.splits import Fold
from jeeg.splits.groups import group_ids, timeline
from jeeg.splits.label_levels import signals_drift
from jeeg.targets import Classification, Regression, Target
from jeeg.trials import Trials, listed

# The severities. A warning may raise the score; a note is a risk that the split has dealt with.
WARNING = "warning"
NOTE = "note"

_MAX_FOLDS = 20  # all checks but that for duplicates look at this many evenly spaced folds
_MAX_DUPLICATE_FINDINGS = 5

# The fraction of the test trials that must be affected for a finding.
_MIN_FRACTION_IN_TRAINING_BLOCK = 0.2
_MIN_FRACTION_WITH_TRAINING_PARENT = 0.2
_MIN_FRACTION_AFTER_TRAINING_TRIAL = 0.5
_MIN_FRACTION_IN_KNOWN_GROUP = 0.5

# A lag-1 autocorrelation counts if it exceeds its minimum, and so many standard errors of 1 / sqrt(n).
_MIN_TARGET_AUTOCORRELATION = 0.5
_MIN_AUTOCORRELATION_Z = 4

# A group is a confound if its balanced accuracy is above chance by both this gain and so many standard
# errors; or, for a number, if its squared error is below this fraction of the training mean's.
_MIN_CONFOUND_GAIN = 0.1
_MIN_CONFOUND_Z = 3.5
_MAX_CONFOUND_ERROR_RATIO = 0.8


class Finding(NamedTuple):
    """A row of audit.csv."""

    check: str
    severity: str
    message: str


def audit(trials: Trials, folds: Sequence[Fold], hashes: np.ndarray) -> pd.DataFrame:
    """Check the folds of one seed for leakage.

    Args:
        trials: The trials that the folds index.
        folds: The folds.
        hashes: (trial,) a hash of each trial's signal.

    Returns:
        audit.csv, with a row for each `Finding`.
    """
    step = math.ceil(len(folds) / _MAX_FOLDS)
    # Validation trials leak just as training trials do, so below `fold.train` holds both.
    sampled_folds = [fold.without_validation() for fold in folds[::step]]
    checks = _TARGET_CHECKS[type(trials.target_type)]
    findings = [
        *_check_duplicates(trials, folds, hashes),
        *_check_overlap(trials, sampled_folds),
        *checks.slow_changes(trials, sampled_folds),
        *_check_split_parents(trials, sampled_folds),
        *_check_confounds(trials, sampled_folds, checks.confound_evidence),
        *_check_guessed_subjects(trials, folds),
    ]
    return pd.DataFrame(findings, columns=list(Finding._fields))


def _check_duplicates(trials: Trials, folds: Sequence[Fold], hashes: np.ndarray) -> Iterator[Finding]:
    """Find identical signals of which one is a training trial and the other a test trial of the same fold."""
    _, signal_id, n_copies = np.unique(hashes, return_inverse=True, return_counts=True)
    is_copy = n_copies[signal_id] > 1
    for trial in np.flatnonzero(is_copy):
        is_copy[trial] = np.ptp(trials.X[trial], axis=1).any()  # flat trials are equal without being copies
    if not is_copy.any():
        return

    leaking_pairs = set()
    for fold in folds:
        training = np.concatenate([fold.train, fold.valid])
        training_copies = {signal_id[trial]: trial for trial in training[is_copy[training]]}
        for trial in fold.test[is_copy[fold.test]]:
            if signal_id[trial] in training_copies:
                leaking_pairs.add(tuple(sorted((training_copies[signal_id[trial]], trial))))

    def source(trial: int) -> str:
        return f"{trials.recording[trial] or trials.name} (subject {trials.subject[trial]})"

    pairs_by_source = Counter((source(i), source(j)) for i, j in sorted(leaking_pairs))
    for (first, second), n_pairs in pairs_by_source.most_common(_MAX_DUPLICATE_FINDINGS):
        where = f"twice in {first}" if first == second else f"in both {first} and {second}"
        yield Finding(
            "duplicate",
            WARNING,
            f"{n_pairs} trial(s) are {where}, and a model is tested on one copy after training on the other. "
            "Leave one copy out.",
        )


def _check_guessed_subjects(trials: Trials, folds: Sequence[Fold]) -> Iterator[Finding]:
    """Find a split that tests on new subjects, where two subjects may be the same person."""
    guessed = set(trials.guessed_subjects) & set(trials.subjects)
    if guessed and _holds_out_subjects(trials, folds):
        yield Finding(
            "subject",
            WARNING,
            f"The split holds subjects out, but these were only guessed to be different people, from how "
            f"their files are named or listed: {listed(guessed, 5)}. If two are one person, that person is "
            "in both training and test. Say who is who with data.pattern, or with subject= in jeeg.load.",
        )


def _holds_out_subjects(trials: Trials, folds: Sequence[Fold]) -> bool:
    """Return whether a split tests on new subjects, who may give training some calibration trials."""
    tested = [set(trials.subject[fold.test].tolist()) for fold in folds]
    trained = [set(trials.subject[fold.train_and_valid].tolist()) for fold in folds]
    if any(test.isdisjoint(train) for test, train in zip(tested, trained, strict=True)):
        return True
    each_subject_in_one_fold = len(folds) > 1 and sum(map(len, tested)) == len(set().union(*tested))
    trains_on_others = all(train - test for test, train in zip(tested, trained, strict=True))
    return each_subject_in_one_fold and trains_on_others


def _check_overlap(trials: Trials, folds: Sequence[Fold]) -> Iterator[Finding]:
    """Find test trials that share samples with training trials, or trials dropped to prevent that."""
    times = timeline(trials)
    n_leaking = max(times.overlaps(fold.test, fold.train).sum() for fold in folds)
    if n_leaking:
        yield Finding(
            "overlap",
            WARNING,
            f"Up to {n_leaking} test trials of a fold share samples with its training trials. Set "
            "split.overlap=separate, in a new work folder.",
        )
        return

    labelled = np.flatnonzero(trials.y >= 0)
    n_dropped = max(times.overlaps(np.setdiff1d(labelled, fold.test), fold.test).sum() for fold in folds)
    if n_dropped:
        yield Finding(
            "overlap",
            NOTE,
            "Trials share samples, so neighbouring trials were kept together in the split, and up to "
            f"{n_dropped} trials that overlap a fold's test trials were left out of its training.",
        )


def _check_class_blocks(trials: Trials, folds: Sequence[Fold]) -> Iterator[Finding]:
    """Find long runs of one class (a block design) that are split between training and test."""
    times = timeline(trials)
    tested = np.concatenate([fold.test for fold in folds])
    block_also_trains = np.concatenate(
        [np.isin(times.blocks[fold.test], times.blocks[fold.train]) for fold in folds]
    )
    leaking = tested[block_also_trains & times.in_long_blocks[tested]]
    if len(leaking) / len(tested) < _MIN_FRACTION_IN_TRAINING_BLOCK:
        return

    in_affected_sequence = np.isin(times.sequence, times.sequence[leaking])
    affected_trials = times.first_of_each_parent[in_affected_sequence[times.first_of_each_parent]]
    n_blocks = len(np.unique(times.blocks[in_affected_sequence]))
    one_block_per_class = n_blocks == len(
        np.unique(group_ids(times.sequence, trials.y)[in_affected_sequence])
    )
    times_are_unknown = trials.are_windows or not times.has_onset[in_affected_sequence].any()
    if one_block_per_class and times_are_unknown and not signals_drift(trials.take(affected_trials)):
        return  # probably a file that was sorted by class after it was recorded

    fix = "Test on another session or subject." if one_block_per_class else "Set split.group=block."
    yield Finding(
        "blocks",
        WARNING,
        f"The labels come in {n_blocks} blocks of about {len(affected_trials) / n_blocks:.0f} trials, and "
        f"test trials lie among training trials of their block. Any slow drift then predicts the class. "
        f"{fix}",
    )


def _check_slow_target(trials: Trials, folds: Sequence[Fold]) -> Iterator[Finding]:
    """Find a number with a high lag-1 autocorrelation, where test trials directly follow training trials."""
    times = timeline(trials)
    in_same_sequence = np.diff(times.sequence[times.order]) == 0
    earlier = times.order[:-1][in_same_sequence]
    later = times.order[1:][in_same_sequence]

    target = pd.Series(trials.target)
    centred = (target - target.groupby(times.sequence).transform("mean")).fillna(0).to_numpy()
    autocorrelation = centred[earlier] @ centred[later] / max(centred @ centred, 1e-300)
    threshold = max(_MIN_TARGET_AUTOCORRELATION, _MIN_AUTOCORRELATION_Z / np.sqrt(len(trials)))
    fraction_after_training_trial = np.mean(
        [np.sum(np.isin(later, fold.test) & np.isin(earlier, fold.train)) / len(fold.test) for fold in folds]
    )
    if (
        autocorrelation > threshold
        and fraction_after_training_trial > _MIN_FRACTION_AFTER_TRAINING_TRIAL
        and not times.has_one_label_per(times.sequence)
    ):
        yield Finding(
            "blocks",
            WARNING,
            f"The target changes slowly (neighbouring trials correlate at {autocorrelation:.2f}), and test "
            "trials lie among training trials. Any slow drift then predicts its value. "
            "Set split.group=block.",
        )


def _check_split_parents(trials: Trials, folds: Sequence[Fold]) -> Iterator[Finding]:
    """Find spans or recordings with a single label whose windows are split between training and test."""
    parent = trials.whole
    if not trials.are_windows or not timeline(trials).has_one_label_per(parent):
        return
    fraction = np.mean([np.isin(parent[fold.test], parent[fold.train]).mean() for fold in folds])
    if fraction > _MIN_FRACTION_WITH_TRAINING_PARENT:
        yield Finding(
            "blocks",
            WARNING,
            f"There are too few annotated spans or recordings to hold some out, so {fraction:.0%} of the "
            "test windows come from one that also has training windows. Anything peculiar to it then "
            "predicts its label. Record several of each class, or test on other subjects.",
        )


# Given the trials, the folds and (trial,) group ids, it says how well the group predicts the target, or ''.
_ConfoundEvidence = Callable[[Trials, Sequence[Fold], np.ndarray], str]


def _check_confounds(
    trials: Trials, folds: Sequence[Fold], evidence_for: _ConfoundEvidence
) -> Iterator[Finding]:
    """Find the coarsest of subject, session and recording that predicts the target on its own."""
    candidates = [
        ("subject", [trials.subject], "Subjects must be held out: set split.protocol=cross_subject."),
        ("session", [trials.subject, trials.session], "Set split.group=session."),
        ("recording", [trials.subject, trials.recording], "Set split.group=recording."),
    ]
    for noun, columns, fix in candidates:
        evidence = evidence_for(trials, folds, group_ids(*columns))
        if evidence:
            message = f"The {noun} alone {evidence}, so a model may only recognise the {noun}. {fix}"
            yield Finding("confound", WARNING, message)
            return


def _group_predicts_class(trials: Trials, folds: Sequence[Fold], groups: np.ndarray) -> str:
    """Give each test trial the class that is most typical of its group in training, and score that.

    At chance, the balanced accuracy over K classes with n_k test trials has mean c = 1 / K, and standard
    error sqrt(sum(c (1 - c) / n_k)) / K.
    """
    is_correct, labels = [], []
    fraction_in_known_group = 0.0
    for fold in folds:
        counts = np.zeros((groups.max() + 1, len(trials.classes)))
        np.add.at(counts, (groups[fold.train], trials.y[fold.train]), 1)
        # P(group | class), so that a rare class can be predicted too.
        likelihood = (counts / np.maximum(counts.sum(axis=0), 1))[groups[fold.test]]
        in_known_group = likelihood.any(axis=1)
        y = trials.y[fold.test[in_known_group]]
        is_correct.append(likelihood.argmax(axis=1)[in_known_group] == y)
        labels.append(y)
        fraction_in_known_group += len(y) / len(fold.test) / len(folds)
    if fraction_in_known_group < _MIN_FRACTION_IN_KNOWN_GROUP:
        return ""

    by_class = pd.Series(np.concatenate(is_correct)).groupby(np.concatenate(labels))
    balanced_accuracy = by_class.mean().mean()
    chance = 1 / by_class.ngroups
    standard_error = np.sqrt((chance * (1 - chance) / by_class.size()).sum()) * chance
    if balanced_accuracy - chance > max(_MIN_CONFOUND_GAIN, _MIN_CONFOUND_Z * standard_error):
        return f"predicts the class of the test trials (balanced accuracy {balanced_accuracy:.2f})"
    return ""


def _group_predicts_number(trials: Trials, folds: Sequence[Fold], groups: np.ndarray) -> str:
    """Give each test trial the mean target of its group in training, and score that by R²."""
    residual_sum_of_squares = 0.0
    total_sum_of_squares = 0.0
    for fold in folds:
        y = trials.target[fold.test]
        training_mean = trials.target[fold.train].mean()
        group_means = pd.Series(trials.target[fold.train]).groupby(groups[fold.train]).mean()
        predicted = group_means.reindex(groups[fold.test]).fillna(training_mean).to_numpy()
        residual_sum_of_squares += ((y - predicted) ** 2).sum()
        total_sum_of_squares += ((y - training_mean) ** 2).sum()
    if residual_sum_of_squares < _MAX_CONFOUND_ERROR_RATIO * total_sum_of_squares:
        r2 = 1 - residual_sum_of_squares / total_sum_of_squares
        return f"predicts the target of the test trials (R² {r2:.2f})"
    return ""


class _TargetChecks(NamedTuple):
    """The checks that differ between classes and a number."""

    slow_changes: Callable[[Trials, Sequence[Fold]], Iterator[Finding]]
    confound_evidence: _ConfoundEvidence


_TARGET_CHECKS: dict[type[Target], _TargetChecks] = {
    Classification: _TargetChecks(_check_class_blocks, _group_predicts_class),
    Regression: _TargetChecks(_check_slow_target, _group_predicts_number),
}
