"""Score the trials, annotated spans or recordings that windows were cut from: the windows' parents."""

import numpy as np
import pandas as pd

from jeeg.stats.levels import scoring_level
from jeeg.stats.metrics import ScoringContext
from jeeg.stats.predictions import predictions_from_table
from jeeg.stats.results_table import score_predictions
from jeeg.stats.target_scoring import scoring_of_table

_ALL = "all"  # the fold or subject of a row that covers several
_KEYS = ["seed", "fold", "subject"]


def parent_predictions(predictions: pd.DataFrame) -> pd.DataFrame:
    """Average the outputs over each parent's windows.

    Args:
        predictions: Rows of probabilities.csv. The column `whole` holds the id of each window's parent.

    Returns:
        Such rows, with the parent's id as `trial`. The table is empty if the trials are not windows, or if
        the windows of one parent differ in their label.
    """
    scoring = scoring_of_table(predictions)
    truth = scoring.truth_column
    if "whole" not in predictions or predictions.groupby("whole")[truth].nunique().max() > 1:
        return pd.DataFrame()
    if predictions.groupby(["seed", "whole"]).fold.nunique().max() > 1:  # a parent is tested in several folds
        predictions = predictions.assign(fold=_ALL)
    by_parent = predictions.groupby([*_KEYS, "whole"], sort=False)
    first = by_parent[list(dict.fromkeys(["session", "label", truth, "group"]))].first()
    means = by_parent[scoring.output_columns(predictions)].mean()
    return first.join(means).reset_index().rename(columns={"whole": "trial"})


def score_parents(
    predictions: pd.DataFrame, context: ScoringContext, label_level: str | None
) -> pd.DataFrame:
    """Score `parent_predictions` into rows like those of results.csv.

    If the target is a property of the subject, there is one row for each seed, over all parents.
    """
    parents = parent_predictions(predictions)
    if parents.empty:
        return parents
    scoring = scoring_of_table(parents)
    scored = predictions_from_table(parents)
    if scoring.is_subject_level(scored.subject, scored.y):
        parents = parents.assign(fold=_ALL, subject=_ALL)
    level = scoring_level(predictions_from_table(parents), scoring, label_level)
    rows = score_predictions(parents, context, level)
    failed_seeds = parents.seed[~np.isfinite(scored.outputs).all(axis=1)]
    return rows.assign(status=np.where(rows.seed.isin(failed_seeds), "failed", "ok"))
