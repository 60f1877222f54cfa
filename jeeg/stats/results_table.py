"""Score a table of predictions into the rows of results.csv, at the level of `levels.py`."""

from typing import Any

import numpy as np
import pandas as pd

from jeeg.stats.levels import ScoringLevel, at_level, is_pooled
from jeeg.stats.metrics import ScoringContext, score_test_set
from jeeg.stats.predictions import Predictions, predictions_from_table
from jeeg.stats.target_scoring import get_scoring
from jeeg.trials import natural_order

_POOLED_NOTES = {
    "pooled": "scores that need varied labels are over all subjects of this seed together",
    "person": "each person has one label, so scores are over all people of this seed",
}
_OVER_FOLDS_NOTE = "a fold lacks a class, so scores that need every class are over all folds of this subject"

_Row = dict[str, Any]


def score_predictions(table: pd.DataFrame, context: ScoringContext, level: ScoringLevel) -> pd.DataFrame:
    """Return a row of scores for each seed, fold and subject.

    A score that is computed over several rows' trials together is repeated in each of those rows. So the
    mean of a column over a seed's subjects is always that seed's score.

    Args:
        table: Rows of probabilities.csv.
        context: The target and the `score.*` keys.
        level: From `scoring_level`.
    """
    rows = []
    for seed, of_seed in table.groupby("seed", sort=False):
        rows += [{"seed": seed, **row} for row in _score_seed(of_seed, context, level)]
    return pd.DataFrame(rows).assign(level=level)


def _score_seed(table: pd.DataFrame, context: ScoringContext, level: ScoringLevel) -> list[_Row]:
    predictions = predictions_from_table(table)
    scoring = get_scoring(context.target)
    fold, subject = table.fold.to_numpy(), table.subject.to_numpy()

    def score(index: np.ndarray) -> _Row:
        scored = at_level(Predictions(*(column[index] for column in predictions)), level)
        return score_test_set(context, scored.y, scored.outputs)

    rows = []
    trials_by_cell = table.groupby(["fold", "subject"], sort=False).indices
    for fold_name in dict.fromkeys(fold):
        for subject_name in natural_order(np.unique(subject[fold == fold_name])):
            index = trials_by_cell[fold_name, subject_name]
            row = {"fold": fold_name, "subject": subject_name, "n_test": len(index), **score(index)}
            if level == "person":
                row |= scoring.trial_scores(predictions.y[index], predictions.outputs[index])
            rows.append(row)
    if not np.isfinite(predictions.outputs).all():  # a run has failed, and its seed counts nowhere
        return rows

    pooled_names = [name for name, metric in context.metrics.items() if is_pooled(metric, "pooled")]

    def pool(some_rows: list[_Row], index: np.ndarray, note: str) -> None:
        scores = score(index)
        for row in some_rows:
            row.update({name: scores[name] for name in pooled_names}, note=scores["note"] or note)

    if level != "subject":
        pool(rows, np.arange(len(table)), _POOLED_NOTES[level])
        return rows
    for subject_name, index in table.groupby("subject").indices.items():
        if not scoring.can_score_within(fold[index], predictions.y[index]):
            pool([row for row in rows if row["subject"] == subject_name], index, _OVER_FOLDS_NOTE)
    return rows
