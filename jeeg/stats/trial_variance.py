"""The variance that a mean score owes to the sampling of its test trials.

It is the cluster-robust variance of the trials' influence on the score (see `influence.py`): influences are
summed within each group of dependent trials, over all seeds, and those sums are squared and added up.
"""

from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from jeeg.splits.protocols import PROTOCOLS
from jeeg.stats.metrics import Metric
from jeeg.stats.predictions import Predictions
from jeeg.stats.target_scoring import get_scoring

# Where the test trials of one run are training trials of another: nowhere, in other seeds only (each seed
# draws its own test set), or in other folds (cross-validation).
Overlap: TypeAlias = Literal["none", "seeds", "folds"]
_OVERLAPS_IN_RISING_ORDER: tuple[Overlap, ...] = ("none", "seeds", "folds")

# With such an overlap the errors of two trials are correlated. That doubles the variance for a model that has
# learnt nothing, and matters less for a better model. scripts/calibration.py checks both factors.
INFLATION_AT_CHANCE = 2.0
INFLATION_ABOVE_CHANCE = 1.6


class Variance(NamedTuple):
    """An estimate of the variance of a mean, and the degrees of freedom of that estimate."""

    value: float
    df: float


class TrialVariance(NamedTuple):
    """The variance of a mean over seeds if the test trials were sampled anew.

    Attributes:
        total: All of it.
        seed_specific: What it would be if the seeds' errors were independent. This part also shows in the
            spread between seeds, and more seeds would remove it.
        n_trials: The number of test trials of one seed.
    """

    total: Variance
    seed_specific: float
    n_trials: int


def paired_trial_variance(a: Predictions, b: Predictions, metric: Metric) -> TrialVariance:
    """Return the trial variance of the difference a - b, averaged over seeds and subjects.

    Args:
        a, b: Two models' predictions for the same seeds and trials, in the same order. The groups are a's.
        metric: The score that is compared.
    """
    if get_scoring(metric.target_type).scores_across_subjects(a.subject, a.y):
        # All subjects form one test set, in which it is they that are sampled.
        a = a._replace(group=a.subject, subject=np.zeros_like(a.subject))
    n_subjects = a.subject.max() + 1
    _, test_set = np.unique(a.seed * n_subjects + a.subject, return_inverse=True)

    influence_a = metric.influence(a.y, a.outputs, test_set)
    influence_b = metric.influence(a.y, b.outputs, test_set)
    is_scored = np.isfinite(influence_a.scores - influence_b.scores)
    influence_on_mean = (
        (influence_a.values - influence_b.values) * is_scored[test_set] / max(is_scored.sum(), 1)
    )

    score_scale = 1.0 if metric.is_fraction else metric.chance_level(a.y, a.outputs)
    return cluster_variance(a, influence_on_mean, n_strata=n_subjects, score_scale=score_scale)


def cluster_variance(
    predictions: Predictions, influence: np.ndarray, *, n_strata: int, score_scale: float = 1.0
) -> TrialVariance:
    """Return the variance of a mean score from the influence of each row on it.

    With n trials in G groups and S strata, and U_g the summed influence of group g over all seeds:

        variance = max(1, G / (G - S) * (n - S) / n) * sum(U_g²) + (score_scale / n)²,    df = G - S

    The first factor is the small-sample correction for G groups, divided by the correction for n trials that
    the influences include already. The last term is one more trial that could have gone either way, so that
    a few trials which all agree do not give a variance of zero.

    Args:
        predictions: The seed and the group of each row.
        influence: (row,) the influence on the mean.
        n_strata: The number of test sets of one seed. Each costs a degree of freedom.
        score_scale: The size of one trial's score: 1 for a fraction, and a typical error for an error.
    """
    seed, group = predictions.seed, predictions.group
    group_sizes = np.bincount(group)
    n_groups = int(np.count_nonzero(group_sizes))
    n_trials = round(len(influence) / (seed.max() + 1))
    df = max(n_groups - n_strata, 1)

    by_group = np.bincount(group, influence)
    correction = max(1.0, n_groups / df * max(n_trials - n_strata, 1) / n_trials)
    total = correction * float(by_group @ by_group) + (score_scale / n_trials) ** 2

    _, seed_and_group = np.unique(seed * len(group_sizes) + group, return_inverse=True)
    seed_specific = float((np.bincount(seed_and_group, influence) ** 2).sum())
    return TrialVariance(Variance(total, df), seed_specific, n_trials)


def train_test_overlap(results: pd.DataFrame) -> Overlap:
    """Tell from rows of results.csv where a model's test trials are training trials of its other runs."""
    cross_validations = [name for name, protocol in PROTOCOLS.items() if protocol.is_cross_validation]
    if results.protocol.isin(cross_validations).any():
        return "folds"
    # Another tool's table may not name its protocol, so its folds are looked at too.
    n_folds = results.fold.nunique()
    if n_folds > 1:
        subject_in_several_folds = results.groupby("subject").fold.nunique().max() > 1
        folds_of_several_subjects = n_folds < results.subject.nunique()
        if subject_in_several_folds or folds_of_several_subjects:
            return "folds"
    if "redrawn" in results and results.redrawn.any():
        return "seeds"
    return "none"


def larger_overlap(first: Overlap, second: Overlap) -> Overlap:
    """Return the overlap that inflates the variance more."""
    return max(first, second, key=_OVERLAPS_IN_RISING_ORDER.index)


def variance_inflation(overlap: Overlap, variance: TrialVariance | None, *, above_chance: bool) -> float:
    """Return the factor by which an overlap of training and test trials raises the trial variance.

    The factor is 1 + affected * (inflation - 1). In cross-validation all of the variance is affected. If only
    the seeds overlap, it is the fraction that they have in common.

    Args:
        overlap: From `train_test_overlap`.
        variance: The trial variance, if it is known.
        above_chance: Whether every model concerned is above chance.
    """
    if overlap == "none":
        return 1.0
    affected = 1.0
    if overlap == "seeds" and variance is not None and variance.total.value != 0:
        affected = max(1 - variance.seed_specific / variance.total.value, 0)
    inflation = INFLATION_ABOVE_CHANCE if above_chance else INFLATION_AT_CHANCE
    return 1 + affected * (inflation - 1)
