"""The variance that a mean score owes to the sampling of its test trials.

It is the cluster-robust variance of the trials' influence on the score (see `influence.py`): influences are
summed within each group of dependent trials, over all seeds, and those sums are squared and added up.
"""

from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from jeeg.splits.autocorrelation import consecutive_blocks, correlation_time
from jeeg.splits.groups import first_of_each, group_ids
from jeeg.splits.protocols import PROTOCOLS
from jeeg.stats.mean_influence import MeanInfluence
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

# No test is made with fewer independent units than this. Units of unequal weight count for fewer.
MIN_UNITS = 5
_MIN_RESIDUAL_DF = 3
_ROUNDING = 1e-9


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
        n_units: The number of independent groups or blocks that they form, if that is known.
        has_enough_units: Whether those are enough for a test.
        unit_weight: The mean weight of a unit in the score, which is 1 / n_units if all weigh the same.
    """

    total: Variance
    seed_specific: float
    n_trials: int
    n_units: float = np.nan
    has_enough_units: bool = True
    unit_weight: float = 0.0


def cluster_variance(predictions: Predictions, influence: MeanInfluence, metric: Metric) -> TrialVariance:
    """Return the variance of a mean score, with each group of dependent trials resampled as one.

    If the groups' influences are autocorrelated, as when a model fails for minutes at a time, neighbouring
    groups are joined into blocks, and the larger of the two variances is taken.
    """
    variance = _variance_of_groups(predictions, influence, metric)
    blocks = _independent_blocks(predictions, influence, metric)
    if blocks is None:
        return variance
    of_blocks = _variance_of_groups(predictions._replace(group=blocks), influence, metric)
    total = Variance(max(variance.total.value, of_blocks.total.value), of_blocks.total.df)
    return of_blocks._replace(total=total)


def _independent_blocks(
    predictions: Predictions, influence: MeanInfluence, metric: Metric
) -> np.ndarray | None:
    """Return the (row,) id of each row's block of groups, or None if the groups are independent."""
    # A model that suits one class better does not err in runs merely because a file is sorted by class.
    classes = get_scoring(metric.target_type).classes(predictions.y)
    class_means = np.bincount(classes, influence.values) / np.maximum(np.bincount(classes), 1)
    group = group_ids(predictions.subject, predictions.group)
    by_group = np.bincount(group, influence.values - class_means[classes])
    subject = predictions.subject[first_of_each(group)]
    if np.abs(by_group).max() < _ROUNDING:
        return None
    time = correlation_time(by_group, subject)
    return None if time == 1 else consecutive_blocks(subject, time)[group]


def _variance_of_groups(predictions: Predictions, influence: MeanInfluence, metric: Metric) -> TrialVariance:
    """Return the cluster-robust variance.

    With n trials in G groups and S strata, U_g the summed influence of group g over all seeds, and h_g its
    weight in the score (the weights add up to 1):

        variance = max(1, G / (G - S) * (n - S) / n) * sum(U_g²) + (scale * h)²
        df = min(G - S, sum(h_g²)² / sum(h_g⁴) - 1)

    The first factor is the small-sample correction for G groups, minus the correction for n trials that the
    influences include already. The last term is one more group, of a typical weight h = sum(h_g³) / sum(h_g²)
    among those that weigh most, which could have gone either way. So a few groups that all agree do not give
    a variance of zero. The second bound on df (Satterthwaite, 1946) counts when a few groups dominate.
    """
    seed, group = predictions.seed, group_ids(predictions.group)
    n_seeds = len(np.unique(seed))
    n_trials = round(len(seed) / n_seeds)
    n_groups = int(group.max()) + 1

    # A score loses a degree of freedom in each of its test sets, or in each class of those.
    classes = get_scoring(metric.target_type).classes(predictions.y)
    stratum = group_ids(influence.test_set, classes) if metric.weights_classes_equally else influence.test_set
    groups_have_one_class = group_ids(group, classes).max() == group.max()
    n_strata = round(len(np.unique(stratum if groups_have_one_class else influence.test_set)) / n_seeds)
    residual_df = n_groups - n_strata

    group_sizes = np.bincount(group, 1 / np.bincount(stratum)[stratum])
    weights = group_sizes / group_sizes.sum()
    unit_weight = float(weights @ weights)
    df = max(min(residual_df, unit_weight**2 / (weights**4).sum() - 1), 1)
    extra_weight = max((weights**3).sum() / unit_weight, 1 / n_trials)
    scale = metric.scale(predictions.y, predictions.outputs)

    by_group = np.bincount(group, influence.values)
    correction = max(1.0, n_groups / max(residual_df, 1) * max(n_trials - n_strata, 1) / n_trials)
    total = correction * float(by_group @ by_group) + (scale * extra_weight) ** 2
    seed_specific = float((np.bincount(group_ids(seed, group), influence.values) ** 2).sum())
    has_enough_units = 1 / unit_weight > MIN_UNITS - _ROUNDING and residual_df >= _MIN_RESIDUAL_DF
    return TrialVariance(
        Variance(total, df), seed_specific, n_trials, n_groups, bool(has_enough_units), unit_weight
    )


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
