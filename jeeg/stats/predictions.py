"""A model's predictions for its test trials, as arrays."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jeeg.stats.target_scoring import scoring_of_table


class Predictions(NamedTuple):
    """The test predictions of one model, with a row for each seed and test trial.

    Attributes:
        seed, subject: (row,) ids, counted from 0.
        group: (row,) ids of the clusters that are resampled as one, such as overlapping windows. A trial has
            the same id in every seed, and ids rise with time.
        y: (row,) class indices or true values.
        outputs: (row, output), as `Metric.score` takes them.
    """

    seed: np.ndarray
    subject: np.ndarray
    group: np.ndarray
    y: np.ndarray
    outputs: np.ndarray


def predictions_from_table(table: pd.DataFrame) -> Predictions:
    """Convert rows of probabilities.csv. Without a `group` column, each trial is a group of its own."""
    seed, subject = (pd.factorize(table[key])[0] for key in ("seed", "subject"))
    group = pd.factorize(table.get("group", table.trial), sort=True)[0]  # sorted, to stay in time order
    y, outputs = scoring_of_table(table).from_table(table)
    return Predictions(seed, subject, group, y, outputs)


def seeds_redraw_test_trials(table: pd.DataFrame | None) -> bool:
    """Tell from rows of probabilities.csv whether a fold has other test trials in other seeds."""
    if table is None or not {"seed", "fold", "trial"}.issubset(table.columns):
        return False
    test_sets = table.groupby(["fold", "seed"]).trial.agg(frozenset)
    return bool(test_sets.groupby("fold").nunique().max() > 1)
