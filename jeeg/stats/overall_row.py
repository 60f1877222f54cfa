"""Build the `overall` row of comparison.csv, from the stored predictions or else from the scores alone."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jeeg.stats import verdict
from jeeg.stats.chance import ChanceTest
from jeeg.stats.metrics import Metric
from jeeg.stats.model_scores import ModelScores
from jeeg.stats.overall import MIN_SUBJECTS, overall_test
from jeeg.stats.pairing import PairedScores
from jeeg.stats.predictions import predictions_from_table
from jeeg.stats.trial_variance import (
    TrialVariance,
    Variance,
    larger_overlap,
    paired_trial_variance,
    train_test_overlap,
    variance_inflation,
)


def overall_row(
    a: ModelScores,
    b: ModelScores,
    paired: PairedScores,
    metric: Metric,
    margin: float,
    chance_tests: Mapping[str, ChanceTest | None],
) -> dict[str, Any]:
    """Run the overall test of `overall.py` on two models.

    Args:
        a, b: The models.
        paired: Their matched scores.
        metric: The score that is compared.
        margin: The largest difference that does not matter.
        chance_tests: Each model's test against chance, by name.

    Returns:
        The row's columns. `above_chance` tells whether either model is, or is None unless both were tested.
    """
    rows = paired.rows
    differences = (rows.a - rows.b).groupby([rows.seed, rows.subject]).mean().unstack()

    notes = []
    trial_variance = _variance_from_predictions(a, b, rows, metric)
    if trial_variance is None:
        trial_variance = _binomial_variance(rows, metric)
        if trial_variance is None:
            unknown = "the number of test trials"
        else:
            unknown = "the pairing and the dependence of trials"
        notes.append(f"there are no paired predictions, so chance and {unknown} could not be allowed for")

    chance_a, chance_b = chance_tests[a.name], chance_tests[b.name]
    passed = [test.passed for test in (chance_a, chance_b) if test is not None and not np.isnan(test.p)]
    overlap = larger_overlap(train_test_overlap(a.results), train_test_overlap(b.results))
    inflation = variance_inflation(overlap, trial_variance, above_chance=all(passed))
    test = overall_test(differences.to_numpy(float), trial_variance, inflation, margin)

    has_training_history = any(len(model.table("history.csv")) for model in (a, b))
    if test.n_seeds == 1 and has_training_history:
        notes.append("one seed cannot show how much training varies")
    return {
        "unit": verdict.OVERALL,
        "question": verdict.OTHER_PEOPLE if test.n_subjects >= MIN_SUBJECTS else verdict.NEW_TRIALS,
        **dataclasses.asdict(test),
        "note": test.note or "; ".join(notes),
        "above_chance": any(passed) if len(passed) == 2 else None,
        "p_chance_a": np.nan if chance_a is None else chance_a.p,
        "p_chance_b": np.nan if chance_b is None else chance_b.p,
    }


def _variance_from_predictions(
    a: ModelScores, b: ModelScores, rows: pd.DataFrame, metric: Metric
) -> TrialVariance | None:
    """Return the paired trial variance, or None unless both models have predictions for the same trials."""
    table_a, table_b = _predictions_behind(rows, a), _predictions_behind(rows, b)
    if table_a.empty or table_b.empty:
        return None
    keys = ["seed", "trial", "label"]
    if not np.array_equal(table_a[keys].to_numpy(), table_b[keys].to_numpy()):
        return None

    predictions_a, predictions_b = predictions_from_table(table_a), predictions_from_table(table_b)
    # Use the coarser grouping: a model with longer windows, or a newer folder, shows more of the dependence.
    if predictions_b.group.max() < predictions_a.group.max():
        predictions_a = predictions_a._replace(group=predictions_b.group)
    return paired_trial_variance(predictions_a, predictions_b, metric)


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
