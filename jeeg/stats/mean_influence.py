"""Each prediction's influence on a model's mean score, or on the difference between two models' scores."""

from typing import NamedTuple

import numpy as np

from jeeg.splits.groups import group_ids
from jeeg.stats.metrics import Metric
from jeeg.stats.predictions import Predictions


class MeanInfluence(NamedTuple):
    """What the variance of a mean over seeds and subjects is computed from.

    Attributes:
        scores: (seed, subject) scores, whose mean is the estimate; NaN where there is none. Where subjects
            are pooled these are pseudo-values: the seed's score, plus the subject's influence on it times the
            number of subjects. They vary as the scores of single subjects would.
        values: (row,) each prediction's influence on that mean.
        test_set: (row,) the id of the set of trials within which each row was scored.
    """

    scores: np.ndarray
    values: np.ndarray
    test_set: np.ndarray


def scored_sets(predictions: Predictions, *, pooled: bool) -> np.ndarray:
    """Return the (row,) id of the set within which each row is scored: a seed, or a subject of a seed."""
    return group_ids(predictions.seed) if pooled else group_ids(predictions.seed, predictions.subject)


def mean_influence(a: Predictions, b: Predictions | None, metric: Metric, *, pooled: bool) -> MeanInfluence:
    """Return the influence on the mean score of `a`, or on the mean of a - b.

    Args:
        a, b: Predictions for the same seeds and trials, in the same order.
        metric: The score.
        pooled: Whether a seed's subjects are scored together, and not each on their own.
    """
    test_set = scored_sets(a, pooled=pooled)
    set_scores, values = metric.influence(a.y, a.outputs, test_set)
    if b is not None:
        other = metric.influence(a.y, b.outputs, test_set)
        set_scores, values = set_scores - other.scores, values - other.values
    is_scored = np.isfinite(set_scores)
    values = np.where(is_scored[test_set], values, 0)

    scores = np.full((a.seed.max() + 1, a.subject.max() + 1), np.nan)
    scores[a.seed, a.subject] = set_scores[test_set]
    if pooled:
        by_subject = np.zeros(scores.shape)
        np.add.at(by_subject, (a.seed, a.subject), values)
        is_tested = np.isfinite(scores)
        n_subjects = np.maximum(is_tested.sum(axis=1, keepdims=True), 1)
        # Small-sample corrections can move the influences' sum from 0, which must not move the mean.
        scores += n_subjects * by_subject - by_subject.sum(axis=1, keepdims=True)
    return MeanInfluence(scores, values / max(is_scored.sum(), 1), test_set)
