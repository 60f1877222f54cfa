"""Is a model above chance? From its test trials, and from permuted labels where those were run."""

import numpy as np
import pandas as pd

from jeeg.stats.metrics import label
from jeeg.stats.model_scores import Entry
from jeeg.stats.overall import ChanceTest, Overlap, Predictions, chance_test
from jeeg.stats.summary import scores_by
from jeeg.stats.verdict import points, spelt


def predictions(scored: pd.DataFrame) -> Predictions:
    """Turn rows of probabilities.csv into arrays. In a folder from before `group`, each trial is its own."""
    columns = pd.Index([column for column in scored if column.startswith("p_")])
    seed, subject, group = (
        pd.factorize(scored.get(key, scored.trial))[0] for key in ("seed", "subject", "group")
    )
    if "prediction" in scored:
        outputs = scored[["prediction", "baseline"]].to_numpy(float)
        return Predictions(seed, subject, group, scored.target.to_numpy(float), outputs)
    return Predictions(
        seed, subject, group, columns.get_indexer("p_" + scored.label), scored[columns].to_numpy(float)
    )


def overlap_of(entry: Entry) -> Overlap:
    """Tell how a model's test trials also train its other runs."""
    rows = entry.results
    several = rows.fold.nunique() > 1 and rows.groupby("subject").fold.nunique().max() > 1
    held_out = rows.protocol.isin(["cross_subject", "kfold", "cross_dataset"]).any()
    if several or held_out or 1 < rows.fold.nunique() < rows.subject.nunique():
        return "folds"
    return "seeds" if "redrawn" in rows and rows.redrawn.any() else "none"


def against_chance(entry: Entry, metric: str) -> ChanceTest | None:
    """Return None for a table of scores, which does not say what chance is."""
    scored = entry.usable_rows("probabilities.csv")
    return chance_test(predictions(scored), metric, overlap_of(entry)) if len(scored) else None


def permutation_p(entry: Entry, metric: str) -> tuple[int, float] | None:
    """Return the count of permutations, and the share that score as well as seed 0, itself included."""
    shuffled, observed = entry.table("permutations.csv"), scores_by(entry.results, metric, "seed").get("0")
    if shuffled.empty or observed is None:
        return None
    scores = shuffled[metric][shuffled.status == "ok"].dropna()
    return len(scores), (1 + np.count_nonzero(scores >= observed - 1e-12)) / (1 + len(scores))


def chance_text(entry: Entry, metric: str) -> str:
    """Say in a sentence or two whether a model is above chance."""
    if (test := against_chance(entry, metric)) is None or np.isnan(test.p):
        return ""
    text = (
        f"{'Above' if test.passed else 'Not clearly above'} chance on its pooled test trials: "
        f"{label(test.metric)} {points(test.score)}% against {points(test.level)}% "
        f"(one-sided {spelt(test.p)})."
    )
    if entry.has_target:
        text = (
            f"{'Better' if test.passed else 'Not clearly better'} than predicting the training mean: R² over "
            f"all its test trials is {test.score:.3f} (one-sided {spelt(test.p)})."
        )
    elif not test.passed and (ranked := against_chance(entry, "roc_auc")) and ranked.passed:
        text += f" Its ROC AUC, {points(ranked.score)}%, is above chance all the same."
    if permuted := permutation_p(entry, test.metric):
        text += f" Against {permuted[0]} trainings on permuted labels, {spelt(permuted[1])}."
    return text


def chance_doubt(entry: Entry) -> str:
    """Return the audit's finding for a model that is above chance by neither score, or else nothing."""
    metrics = ("r2",) if entry.has_target else ("accuracy", "roc_auc")
    tests = [against_chance(entry, metric) for metric in metrics]
    return "" if any(test is None or test.passed for test in tests) else chance_text(entry, metrics[0])
