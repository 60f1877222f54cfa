"""Score the trials, annotated spans or recordings that windows were cut from: the windows' parents."""

import numpy as np
import pandas as pd

from jeeg.stats.metrics import score_test_set
from jeeg.stats.target_scoring import scoring_of_table

_ALL = "all"  # the fold or subject of a row that covers several
_KEYS = ["seed", "fold", "subject"]


def score_parents(predictions: pd.DataFrame) -> pd.DataFrame:
    """Average the outputs over each parent's windows, and score those means.

    Args:
        predictions: Rows of probabilities.csv. The column `whole` holds the id of each window's parent.

    Returns:
        Rows like those of results.csv, one for each seed, fold and subject. If the target is a property of
        the subject, there is one row for each seed. The table is empty if the trials are not windows, or if
        the windows of one parent differ in their label.
    """
    scoring = scoring_of_table(predictions)
    truth = scoring.truth_column
    if "whole" not in predictions or predictions.groupby("whole")[truth].nunique().max() > 1:
        return pd.DataFrame()
    if predictions.groupby(["seed", "whole"]).fold.nunique().max() > 1:  # a parent is tested in several folds
        predictions = predictions.assign(fold=_ALL)

    by_parent = predictions.groupby([*_KEYS, "whole", truth], sort=False)
    parents = by_parent[scoring.output_columns(predictions)].mean().reset_index()
    y, outputs = scoring.from_table(parents)
    if scoring.is_subject_level(parents.subject.to_numpy(), y):
        parents = parents.assign(fold=_ALL, subject=_ALL)

    rows = []
    for key, test_set in parents.groupby(_KEYS, sort=False):
        index = test_set.index
        rows.append(
            {
                **dict(zip(_KEYS, key, strict=True)),
                "n_test": len(index),
                **score_test_set(scoring.target_type, y[index], outputs[index]),
                "status": "ok" if np.isfinite(outputs[index]).all() else "failed",
            }
        )
    return pd.DataFrame(rows)
