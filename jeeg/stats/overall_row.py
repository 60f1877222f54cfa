"""Build the `overall` row of comparison.csv, from the stored predictions or else from the scores alone."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jeeg.splits.protocols import PROTOCOLS
from jeeg.stats import verdict
from jeeg.stats.chance import ChanceTest
from jeeg.stats.levels import ScoringLevel, at_level, is_pooled
from jeeg.stats.mean_influence import mean_influence
from jeeg.stats.metrics import Metric
from jeeg.stats.model_scores import ModelScores
from jeeg.stats.overall import MIN_SUBJECTS, OverallTest, overall_test
from jeeg.stats.pairing import PairedScores
from jeeg.stats.predictions import Predictions, predictions_from_table
from jeeg.stats.trial_variance import (
    Overlap,
    TrialVariance,
    Variance,
    cluster_variance,
    larger_overlap,
    train_test_overlap,
    variance_inflation,
)


class PairResult(NamedTuple):
    """The overall test of two models, and what it was computed from.

    Attributes:
        test: The test.
        differences: (seed, subject) differences a - b, which are pseudo-values if subjects are pooled.
        n_units: The number of independent units, or NaN if that is unknown.
        above_chance: Whether either model is above chance, or None unless both were tested.
    """

    test: OverallTest
    differences: np.ndarray
    n_units: float
    above_chance: bool | None


def compare_predictions(
    a: Predictions,
    b: Predictions,
    metric: Metric,
    margin: float,
    *,
    level: ScoringLevel,
    overlap: Overlap,
    chance_tests: Sequence[ChanceTest | None],
    differences: np.ndarray | None = None,
) -> PairResult:
    """Run the overall test on two models' predictions for the same trials.

    Args:
        a, b: The predictions, at the scoring `level` and in the same order. The groups are a's.
        metric: The score that is compared.
        margin: The largest difference that does not matter.
        level: The level at which both are scored.
        overlap: Where their test trials are training trials of other runs.
        chance_tests: Each model's test against chance.
        differences: The (seed, subject) differences of the stored scores, which are means over folds. They
            are used unless subjects are pooled.
    """
    pooled = is_pooled(metric, level)
    influence = mean_influence(a, b, metric, pooled=pooled or level == "person")
    if pooled or differences is None:
        differences = influence.scores
    trial_variance = cluster_variance(a, influence, metric)
    return _test(differences, trial_variance, metric, margin, overlap, chance_tests)


def compare_overall(
    a: ModelScores,
    b: ModelScores,
    paired: PairedScores,
    metric: str,
    margin: float,
    chance_tests: Sequence[ChanceTest | None],
) -> PairResult:
    """Run the overall test on two models: from their predictions if both have them, else from scores."""
    rows = paired.rows
    differences = (rows.a - rows.b).groupby([rows.seed, rows.subject]).mean().unstack().to_numpy(float)
    overlap = larger_overlap(train_test_overlap(a.results), train_test_overlap(b.results))

    predictions = _paired_predictions(a, b, rows)
    if predictions is not None:
        return compare_predictions(
            *predictions,
            a.metric(metric),
            margin,
            level=a.level,
            overlap=overlap,
            chance_tests=chance_tests,
            differences=differences,
        )
    if a.is_pooled(metric) or b.is_pooled(metric):
        note = (
            "no test is possible: a score over all subjects takes the predictions, so name the work folders"
        )
        mean = float((rows.a - rows.b).mean())
        return PairResult(OverallTest(0, mean, note=note), np.full((1, 1), np.nan), np.nan, None)

    if "person" in (a.level, b.level):  # however many trials a person has, they are one observation
        rows = rows.drop(columns=rows.filter(regex="^n_test").columns).assign(n_test=1)
    trial_variance = _binomial_variance(rows, a.metric(metric))
    result = _test(differences, trial_variance, a.metric(metric), margin, overlap, chance_tests)
    unknown = "the number of test trials" if trial_variance is None else "the dependence between trials"
    note = (
        result.test.note
        or f"there are no paired predictions, so chance and {unknown} could not be allowed for"
    )
    return result._replace(test=dataclasses.replace(result.test, note=note))


def overall_row(
    a: ModelScores, b: ModelScores, result: PairResult, chance_tests: Sequence[ChanceTest | None]
) -> dict[str, Any]:
    """Return the columns of the `overall` row of comparison.csv."""
    test = result.test
    has_training_history = any(len(model.table("history.csv")) for model in (a, b))
    if test.n_seeds == 1 and has_training_history and not np.isnan(test.p):
        notes = filter(None, [test.note, "one seed cannot show how much training varies"])
        test = dataclasses.replace(test, note="; ".join(notes))
    if a.level == "person":  # the test trials and the subjects are the same thing
        test = dataclasses.replace(
            test,
            share_subjects=test.share_subjects + test.share_trials,
            share_trials=np.nan,
            trials_needed=np.nan,
        )
    p_chance_a, p_chance_b = (np.nan if chance is None else chance.p for chance in chance_tests)
    about_people = test.n_subjects >= MIN_SUBJECTS or a.level == "person"
    return {
        "unit": verdict.OVERALL,
        "question": verdict.OTHER_PEOPLE if about_people else verdict.NEW_TRIALS,
        **dataclasses.asdict(test),
        "above_chance": result.above_chance,
        "p_chance_a": p_chance_a,
        "p_chance_b": p_chance_b,
        "level": a.level,
        "n_units": result.n_units,
        "holds_out_subjects": _holds_out_subjects(a) and _holds_out_subjects(b),
    }


def _test(
    differences: np.ndarray,
    trial_variance: TrialVariance | None,
    metric: Metric,
    margin: float,
    overlap: Overlap,
    chance_tests: Sequence[ChanceTest | None],
) -> PairResult:
    tested = [test for test in chance_tests if test and (test.too_few_units or not np.isnan(test.p))]
    passed = [test.passed for test in tested]
    inflation = variance_inflation(overlap, trial_variance, above_chance=all(passed))
    test = overall_test(differences, trial_variance, inflation, margin, can_flip=metric.counts_units)
    n_units = np.nan if trial_variance is None else trial_variance.n_units
    return PairResult(test, differences, n_units, any(passed) if len(passed) == 2 else None)


def _holds_out_subjects(model: ModelScores) -> bool:
    held_out = model.manifest.get("method", {}).get("design", {}).get("held_out")
    protocols = [name for name, protocol in PROTOCOLS.items() if protocol.holds_out_subjects]
    return held_out == "people" or bool(model.results.protocol.isin(protocols).all())


def _paired_predictions(
    a: ModelScores, b: ModelScores, rows: pd.DataFrame
) -> tuple[Predictions, Predictions] | None:
    """Return both models' predictions at a's level, or None unless they are for the same trials."""
    table_a, table_b = _predictions_behind(rows, a), _predictions_behind(rows, b)
    if table_a.empty or table_b.empty:
        return None
    keys = ["seed", "trial", "label"]
    if a.level == "person":  # the people are paired, even if the models cut other windows from their signals
        keys = ["seed", "subject", "label"]
        table_a, table_b = (table.sort_values(keys, kind="stable") for table in (table_a, table_b))
    if not np.array_equal(*(table[keys].drop_duplicates().to_numpy() for table in (table_a, table_b))):
        return None

    predictions_a, predictions_b = (at_level(predictions_from_table(t), a.level) for t in (table_a, table_b))
    # Use the coarser grouping: a model with longer windows, or a newer folder, shows more of the dependence.
    if predictions_b.group.max() < predictions_a.group.max():
        predictions_a = predictions_a._replace(group=predictions_b.group)
    return predictions_a, predictions_b


def _predictions_behind(rows: pd.DataFrame, model: ModelScores) -> pd.DataFrame:
    """Return the rows of a model's probabilities.csv for the paired seeds and subjects, in a fixed order."""
    table = model.usable_rows("probabilities.csv")
    if table.empty:
        return table
    is_paired = table.seed.astype(str).isin(rows.seed) & table.subject.isin(rows.subject)
    return table[is_paired].sort_values(["seed", "trial"])


def _binomial_variance(rows: pd.DataFrame, metric: Metric) -> TrialVariance | None:
    """Approximate the trial variance from `n_test`, or return None if the table or the metric cannot.

    Each score is taken as a proportion p of a subject's n independent trials, and the two models' errors as
    unrelated. The sum is over both models and all S subjects:

        variance = binomial_factor * sum(p (1 - p) / n) / S²
    """
    n_test = rows.filter(regex="^n_test(_a|_b)?$").max(axis=1)
    if rows.empty or not (n_test > 0).all() or metric.binomial_factor is None:
        return None
    by_subject_and_seed = rows.assign(n=n_test).groupby(["subject", "seed"])
    subjects = by_subject_and_seed.agg({"n": "sum", "a": "mean", "b": "mean"}).groupby("subject").mean()
    n_subjects = len(subjects)
    n = subjects.n.to_numpy()[:, None]

    low, high = metric.bounds
    p = (subjects[["a", "b"]].to_numpy() - low) / (high - low)
    p = p * n / (n + 1) + 0.5 / (n + 1)  # add half a hit and half a miss, so that a perfect score varies too
    variance = metric.binomial_factor * float((p * (1 - p) / n).sum()) / n_subjects**2
    df = max(n.sum() - n_subjects, 1)
    return TrialVariance(Variance(variance, df), seed_specific=0.0, n_trials=round(n.sum()))
