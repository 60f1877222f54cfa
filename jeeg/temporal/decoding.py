"""`jeeg.decode_over_time`: choose the folds, decode each subject, and test the time course."""

import dataclasses
import logging
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import stats

from jeeg import schema
from jeeg.data.channel_types import type_from_name
from jeeg.data.dataset import check_trainable
from jeeg.errors import ConfigError, DataError, suggest
from jeeg.splits import Fold
from jeeg.splits.permutations import permute_labels
from jeeg.temporal import clusters, ridge
from jeeg.temporal.analyses import describe_split, plan_analyses
from jeeg.temporal.scoring import SCORERS
from jeeg.trials import UNLABELLED, Trials, listed

log = logging.getLogger("jeeg")

SPLIT_KEYS = ("protocol", "folds", "group", "unit", "overlap", "test_sessions", "test_fraction")
TESTS = ("auto", "labels", "subjects")
# MNE's one-sided test of n subjects cannot give a p-value below 2 / 2**n, and has little power near that.
_MIN_SUBJECTS_FOR_SIGN_FLIPS = 8
_MIN_REGULARIZATION = 0.001  # below this, float32 is not enough for many correlated channels
_MAX_PERMUTATIONS = 100_000
_MANY_TIMES = 500


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class TemporalDecoding:
    """The result of `decode_over_time`. For a group, scores and patterns are means over subjects.

    Attributes:
        scores: A row for each time: `time` in seconds, `score`, its 95% interval `ci_low` to `ci_high`, and
            `p_cluster`, the p-value of the time's cluster, or 1 outside clusters.
        generalization: (training time, test time) scores, or None if `generalize` was False.
        patterns: (channel, time), or (class, channel, time) for three classes or more, in the signal's unit.
        subject_scores: `subject`, `time` and `score`. Subjects who are decoded together are named "all".
        outputs: What the patterns are of: the positive class of two, every class of more, or the number.
        ch_names: The channels of `patterns`.
        metric: "roc_auc" or "pearson_r".
        chance: The score of guessing.
        method: The split, the interval and the test, in a few sentences.
        notes: Caveats, a sentence each.
    """

    scores: pd.DataFrame
    generalization: np.ndarray | None
    patterns: np.ndarray
    subject_scores: pd.DataFrame
    outputs: tuple[str, ...]
    ch_names: tuple[str, ...]
    metric: str
    chance: float
    method: str
    notes: tuple[str, ...]

    @property
    def times(self) -> np.ndarray:
        """(time,) seconds from the event."""
        return self.scores["time"].to_numpy()

    @property
    def clusters(self) -> pd.DataFrame:
        """The `start`, `end` and `p_cluster` of each cluster with a p-value of 0.05 or less."""
        p_cluster = self.scores["p_cluster"]
        runs = self.scores.groupby((p_cluster != p_cluster.shift()).cumsum())
        table = runs.agg(start=("time", "min"), end=("time", "max"), p_cluster=("p_cluster", "first"))
        return table[table["p_cluster"] <= 0.05].reset_index(drop=True)

    def __repr__(self) -> str:
        peak = self.scores.loc[self.scores["score"].idxmax()]
        return f"<TemporalDecoding: {self.metric} peaks at {peak.time:.3f} s, with {peak.score:.3f}>"


def decode_over_time(
    trials: Trials,
    *,
    regularization: float = 0.1,
    n_permutations: int = 1000,
    test: Literal["auto", "labels", "subjects"] = "auto",
    generalize: bool = True,
    seed: int = 0,
    **split_keys: Any,
) -> TemporalDecoding:
    """Cross-validate a linear decoder at each time sample, and test where it is better than chance.

    The decoder is scikit-learn's `StandardScaler` and `RidgeClassifier`, scored by ROC AUC; for a number it
    is `Ridge`, scored by Pearson's r. Each subject is decoded alone in five folds, unless labels belong to
    people or `protocol` says otherwise. docs/decoding-over-time.md gives the method.

    Args:
        trials: What `jeeg.load` returns. Trials without a label are left out. Keys that act in training,
            such as `reject` and `eog_regression`, are not applied.
        regularization: The ridge's `alpha`, divided by the number of training trials.
        n_permutations: For the cluster test. With 0 there is no test, and `p_cluster` is NaN.
        test: "labels" permutes labels within subjects, and "subjects" flips the signs of the subjects' gains
            over shuffled labels. "auto" takes the second for eight subjects or more.
        generalize: Whether to compute the temporal generalisation matrix.
        seed: Seeds the folds and the permutations.
        **split_keys: The `split.*` keys `protocol` (here "kfold" by default), `folds`, `group`, `unit`,
            `overlap`, `test_sessions` and `test_fraction`.

    Raises:
        JeegError: If an argument is wrong, or the trials cannot be split and scored.

    Example:
        result = jeeg.decode_over_time(jeeg.load("simulated", resample=32), folds=10)
        result.scores.plot(x="time", y="score")
    """
    _check_arguments(trials, regularization, n_permutations, test, seed, split_keys)
    if (trials.y == UNLABELLED).any():
        trials = trials.take(trials.y != UNLABELLED)
    scorer = SCORERS[type(trials.target_type)]
    analyses, notes = plan_analyses(trials, split_keys, seed)
    if test == "subjects" and len(analyses) < 2:
        raise ConfigError("The test over subjects needs two or more who are decoded alone. Use 'labels'.")
    flips_signs = test == "subjects" or (test == "auto" and len(analyses) >= _MIN_SUBJECTS_FOR_SIGN_FLIPS)
    if flips_signs and len(analyses) < _MIN_SUBJECTS_FOR_SIGN_FLIPS:
        notes.append(
            f"The test over {len(analyses)} subjects cannot give p below {2 / 2 ** len(analyses):.3f}."
        )
    if 0 < n_permutations < 19:
        notes.append(f"{n_permutations} permutations cannot give a p-value of 0.05.")
    if eye_channels := [name for name in trials.ch_names if type_from_name(name) == "eog"]:
        notes.append(f"Eye channels are decoded too: {listed(eye_channels)}. No EOG regression is done here.")
    for note in notes:
        log.warning(note)
    times = np.round(trials.tmin + np.arange(trials.X.shape[2]) / trials.sfreq, 9)
    if len(times) > _MANY_TIMES:
        log.info(f"Decoding {len(times):,} times is slow. data.resample or data.window gives fewer.")

    n_shuffles = min(n_permutations, 1) if flips_signs else n_permutations
    fold_scores, subject_courses, patterns = [], [], []
    matrix = np.zeros((len(times), len(times))) if generalize else None
    for number, (_, index, folds, design, _) in enumerate(analyses):
        part = trials.take(index) if len(index) < len(trials) else trials
        X = np.asarray(part.X).transpose(2, 0, 1).copy()
        first = (seed * len(analyses) + number) * n_shuffles  # each subject has permutations of their own
        shuffled = [permute_labels(part, design, first + k) for k in range(n_shuffles)]
        targets = scorer.encode(part, np.array([part.outcome, *shuffled]))

        courses, filters = ridge.cross_validate(X, targets, folds, scorer, regularization)
        fold_scores.append(courses[0])
        # A permutation may leave every fold with one class to test on.
        subject_courses.append(np.nan_to_num(ridge.mean_of_defined(courses, axis=1), nan=scorer.chance))
        patterns.append(ridge.patterns(X, filters[-1]))
        if matrix is not None:
            matrix += ridge.generalization(X, targets[0], folds, filters[:-1], scorer) / len(analyses)

    subject_scores = np.array([scores.mean(axis=0) for scores in fold_scores])
    half_width, interval_text = _interval(subject_scores, fold_scores[0], analyses[0].folds)
    p_cluster, test_text = _test(np.array(subject_courses), flips_signs, n_permutations, seed)
    score = subject_scores.mean(axis=0)
    ci_low, ci_high = np.clip([score - half_width, score + half_width], scorer.lowest, 1)
    by_subject = pd.MultiIndex.from_product([[a.name for a in analyses], times], names=["subject", "time"])
    mean_patterns = np.mean(patterns, axis=0)
    return TemporalDecoding(
        scores=pd.DataFrame(
            {"time": times, "score": score, "ci_low": ci_low, "ci_high": ci_high, "p_cluster": p_cluster}
        ),
        generalization=matrix,
        patterns=mean_patterns[0] if len(mean_patterns) == 1 else mean_patterns,
        subject_scores=pd.DataFrame({"score": subject_scores.ravel()}, index=by_subject).reset_index(),
        outputs=scorer.output_names(trials),
        ch_names=trials.ch_names,
        metric=scorer.metric,
        chance=scorer.chance,
        method=f"{describe_split(analyses)} {interval_text} {test_text}",
        notes=tuple(notes),
    )


def _check_arguments(
    trials: Trials, regularization: float, n_permutations: int, test: str, seed: int, keys: dict[str, Any]
) -> None:
    if not isinstance(trials, Trials):
        raise DataError(f"decode_over_time takes Trials, not {type(trials).__name__}. Call jeeg.load first.")
    for key in keys:
        if key not in SPLIT_KEYS:
            raise ConfigError(f"Decoding over time has no use for '{key}'. {suggest(key, SPLIT_KEYS)}")
    if test not in TESTS:
        raise ConfigError(f"test cannot be '{test}'. {suggest(str(test), TESTS)}")
    is_valid = (
        isinstance(regularization, int | float | np.floating) and _MIN_REGULARIZATION <= regularization <= 1e6
    )
    schema.check(is_valid, "regularization", regularization, f"from {_MIN_REGULARIZATION} to a million")
    is_valid = isinstance(n_permutations, int | np.integer) and 0 <= n_permutations <= _MAX_PERMUTATIONS
    schema.check(is_valid, "n_permutations", n_permutations, f"a count up to {_MAX_PERMUTATIONS:,}")
    schema.check(
        isinstance(seed, int | np.integer) and 0 <= seed < 2**32, "seed", seed, "a whole number from 0"
    )
    check_trainable(trials)


def _interval(subject_scores: np.ndarray, fold_scores: np.ndarray, folds: list[Fold]) -> tuple[Any, str]:
    """Return the half width of the 95% interval at each time, and a sentence that describes it."""
    if len(subject_scores) > 1:
        half_width = stats.t.ppf(0.975, len(subject_scores) - 1) * stats.sem(subject_scores)
        return half_width, "The 95% interval is over subjects."
    if len(fold_scores) == 1:
        return np.nan, "One fold gives no interval."
    # Folds share training trials, so the variance of their mean is more than 1 / n of theirs.
    test_to_train = np.mean([len(fold.test) / len(fold.train) for fold in folds])
    variance = fold_scores.var(axis=0, ddof=1) * (1 / len(fold_scores) + test_to_train)
    half_width = stats.t.ppf(0.975, len(fold_scores) - 1) * np.sqrt(variance)
    return half_width, "The 95% interval is over folds, widened for their shared training trials."


def _test(courses: np.ndarray, flips_signs: bool, n_permutations: int, seed: int) -> tuple[Any, str]:
    """Return `p_cluster` and its description. Of (subject, permutation, time) scores, the first are true."""
    if not n_permutations:
        return np.nan, "No test was run."
    if flips_signs:
        # Sign flips need gains that are symmetric about 0 on noise. A cross-validated score is not symmetric
        # about chance, but its difference from the score of shuffled labels is.
        p_cluster = clusters.sign_flip_test(courses[:, 0] - courses[:, 1], n_permutations, seed)
        return p_cluster, "Clusters are tested by flipping the signs of subjects' gains over shuffled labels."
    text = f"Clusters are tested with {n_permutations:,} permutations of the labels"
    if len(courses) > 1:
        text += " within subjects, so the p-values hold for these people and not for a population"
    return clusters.label_permutation_test(courses.mean(axis=0)), f"{text}."
