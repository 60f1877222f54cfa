"""Combine several datasets: a random-effects mean of each pair's differences, and the models' mean ranks."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

from jeeg.stats.formatting import format_count, format_difference, format_holm_p, format_interval
from jeeg.stats.metrics import get_metric
from jeeg.stats.paired_tests import holm
from jeeg.stats.summary import ALPHA, t_critical
from jeeg.stats.verdict import BETTER, OVERALL, WORSE, Row


def random_effects(effects: np.ndarray, standard_errors: np.ndarray) -> dict[str, float]:
    """Pool effects whose true values vary between datasets with standard deviation tau.

    tau is the estimate of DerSimonian and Laird (1986). With w = 1 / standard_errors² and Cochran's Q:

        tau² = max(0, (Q - (n - 1)) / (sum(w) - sum(w²) / sum(w)))

    The mean is weighted by 1 / (standard_errors² + tau²). Its interval is that of Hartung and Knapp (2001),
    and never narrower than those weights alone would make it.

    Args:
        effects: (dataset,) the difference a - b in each of n >= 2 datasets.
        standard_errors: (dataset,) their standard errors.

    Returns:
        `n`, `mean_difference`, `ci_low`, `ci_high`, the two-sided `p`, and `tau`.
    """
    n = len(effects)
    fixed_weights = standard_errors**-2.0
    q = fixed_weights @ (effects - np.average(effects, weights=fixed_weights)) ** 2
    denominator = fixed_weights.sum() - fixed_weights @ fixed_weights / fixed_weights.sum()
    tau_squared = max(0.0, (q - n + 1) / denominator)

    weights = 1 / (standard_errors**2 + tau_squared)
    mean = np.average(effects, weights=weights)
    hartung_knapp_factor = max(weights @ (effects - mean) ** 2 / (n - 1), 1)
    standard_error = np.sqrt(hartung_knapp_factor / weights.sum())
    half_width = t_critical(n - 1) * standard_error
    return {
        "n": n,
        "mean_difference": mean,
        "ci_low": mean - half_width,
        "ci_high": mean + half_width,
        "p": 2 * special.stdtr(n - 1, -abs(mean) / standard_error),
        "tau": tau_squared**0.5,
    }


def pool_datasets(
    tests: pd.DataFrame, model_and_dataset: Mapping[str, tuple[str, str]]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Pool each pair's overall differences over the datasets of a study.

    Args:
        tests: The study's comparison.csv.
        model_and_dataset: The model and the dataset behind each name in its columns `a` and `b`.

    Returns:
        The `overall` rows, with the models in `a` and `b` and a `dataset` column; and datasets.csv, which has
        a row for each pair that was compared on two datasets or more.
    """
    overall = tests[(tests.unit == OVERALL) & (tests.standard_error > 0)]
    effects = overall.assign(
        dataset=[model_and_dataset[name][1] for name in overall.a],
        a=[model_and_dataset[name][0] for name in overall.a],
        b=[model_and_dataset[name][0] for name in overall.b],
    )
    rows = []
    for (a, b), pair in effects.groupby(["a", "b"], sort=False):
        if a != b and len(pair) > 1:
            estimate = random_effects(
                pair.mean_difference.to_numpy(float), pair.standard_error.to_numpy(float)
            )
            rows.append({"a": a, "b": b, **estimate})
    pooled = pd.DataFrame(rows)
    if rows:
        pooled["p_holm"] = holm(pooled.p)
        pooled["sentence"] = [_sentence(row, overall.metric.iloc[0]) for row in pooled.itertuples()]
    return effects, pooled


def _sentence(row: Row, metric: str) -> str:
    if row.p_holm < ALPHA:
        verdict = BETTER if get_metric(metric).sign * row.mean_difference > 0 else WORSE
        claim = f"{row.a} is {verdict} than {row.b}"
    else:
        claim = f"there is not enough evidence to tell {row.a} from {row.b}"
    return (
        f"For other datasets like these, {claim} ({format_difference(row.mean_difference, metric)} over "
        f"{format_count(row.n, 'dataset')}; 95% interval {format_interval(row, metric)}; "
        f"{format_holm_p(row)})."
    )


class Ranking(NamedTuple):
    """The mean ranks of models over datasets.

    Attributes:
        ranks: Each model's mean rank, the best first.
        critical_difference: Mean ranks that far apart differ significantly, after allowing for
            the number of pairs.
        n_datasets: The number of datasets on which every model has a score.
    """

    ranks: pd.Series
    critical_difference: float
    n_datasets: int


def rank_models(scores: pd.DataFrame) -> Ranking:
    """Rank k models on each of N datasets, with Nemenyi's critical difference (Demšar, 2006).

    That difference is q sqrt(k (k + 1) / (6 N)), where q is the studentized range's quantile over sqrt(2).

    Args:
        scores: (dataset, model), where greater is better. A dataset with a missing score is left out.
    """
    ranks = scores.dropna().rank(axis=1, ascending=False)
    n_datasets, n_models = ranks.shape
    q = stats.studentized_range.ppf(1 - ALPHA, n_models, np.inf) / 2**0.5
    critical_difference = float(q * np.sqrt(n_models * (n_models + 1) / 6 / max(n_datasets, 1)))
    return Ranking(ranks.mean().sort_values(), critical_difference, n_datasets)
