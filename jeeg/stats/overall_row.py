"""The `overall` row of a pair: from the stored predictions, or from as much as a table of scores tells."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jeeg.stats import verdict
from jeeg.stats.chance import overlap_of, predictions
from jeeg.stats.model_scores import Entry
from jeeg.stats.overall import (
    ENOUGH_SUBJECTS,
    ChanceTest,
    TrialNoise,
    Variance,
    inflation,
    overall_test,
    paired_noise,
)
from jeeg.stats.pairing import Paired
from jeeg.stats.regression import NUMBER_METRICS


def overall_row(
    a: Entry, b: Entry, paired: Paired, metric: str, margin: float, chance: Mapping[str, ChanceTest | None]
) -> dict[str, Any]:
    """Test a pair over seeds, trials and subjects together. `chance` has each model's test against chance."""
    rows, notes = paired.rows, []
    table = (rows.a - rows.b).groupby([rows.seed, rows.subject]).mean().unstack()
    if (noise := _from_predictions(a, b, rows, metric)) is None:
        noise = _from_counts(rows, metric)
        missing = "the pairing of trials, their dependence" if noise else "the number of test trials"
        notes.append(f"without the predictions, {missing} and chance could not be allowed for")
    tests = chance[a.name], chance[b.name]
    passed = [test.passed for test in tests if test is not None and not np.isnan(test.p)]
    above = any(passed) if len(passed) == 2 else None
    overlap = min(map(overlap_of, (a, b)), key=["folds", "seeds", "none"].index)
    test = overall_test(table.to_numpy(float), noise, inflation(overlap, noise, all(passed)), margin)
    if test.n_seeds == 1 and any(len(entry.table("history.csv")) for entry in (a, b)):
        notes.append("one seed cannot show how much training varies")
    return {
        "unit": verdict.OVERALL,
        "question": verdict.OTHER_PEOPLE if test.n_subjects >= ENOUGH_SUBJECTS else verdict.NEW_TRIALS,
        **dataclasses.asdict(test),
        "note": test.note or "; ".join(notes),
        "above_chance": above,
        **{f"p_chance_{side}": each.p if each else np.nan for side, each in zip("ab", tests, strict=True)},
    }


def _from_predictions(a: Entry, b: Entry, rows: pd.DataFrame, metric: str) -> TrialNoise | None:
    tables = [entry.usable_rows("probabilities.csv") for entry in (a, b)]
    if rows.empty or any(table.empty for table in tables):
        return None
    first, second = (
        table[table.seed.astype(str).isin(rows.seed) & table.subject.isin(rows.subject)].sort_values(
            ["seed", "trial"]
        )
        for table in tables
    )
    keys = ["seed", "trial", "label"]
    if first.empty or not np.array_equal(first[keys].to_numpy(), second[keys].to_numpy()):
        return None
    one, other = predictions(first), predictions(second)
    # The model with the longer window, or the newer folder, knows more of which trials belong together.
    coarser = min(one, other, key=lambda each: each.group.max()).group
    return paired_noise(one._replace(group=coarser), other, metric)


def _from_counts(rows: pd.DataFrame, metric: str) -> TrialNoise | None:
    """Take the two models' errors as independent, and each score as a share of `n_test` trials."""
    counts = rows.filter(regex="^n_test(_a|_b)?$").max(axis=1)
    if rows.empty or not (counts > 0).all() or metric in NUMBER_METRICS:
        return None
    by_seed = rows.assign(n=counts).groupby(["subject", "seed"]).agg({"n": "sum", "a": "mean", "b": "mean"})
    subjects = by_seed.groupby("subject").mean()
    shares, n = subjects[["a", "b"]].to_numpy(), subjects.n.to_numpy()[:, None]
    shares = ((1 + shares) / 2 if metric == "kappa" else shares) * n / (n + 1) + 0.5 / (n + 1)
    stretch = {"kappa": 4, "roc_auc": 2}.get(metric, 1)
    variance = stretch * float((shares * (1 - shares) / n).sum()) / len(n) ** 2
    return TrialNoise(Variance(variance, max(n.sum() - len(n), 1)), 0.0, round(n.sum()))
