"""One answer from several datasets: a random-effects mean of each pair's differences, and mean ranks."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

from jeeg.stats.metrics import direction
from jeeg.stats.paired_tests import holm
from jeeg.stats.summary import ALPHA
from jeeg.stats.verdict import OVERALL, count, ends, points, spelt, unit


def random_effects(means: np.ndarray, errors: np.ndarray) -> dict[str, float]:
    """Pool differences whose true values differ by `tau` (DerSimonian and Laird, 1986).

    The interval is that of Hartung and Knapp (2001), and never narrower than the datasets' own errors allow.
    """
    n, weights = len(means), errors**-2.0
    scatter = weights @ (means - np.average(means, weights=weights)) ** 2
    between = max(0.0, (scatter - n + 1) / (weights.sum() - weights @ weights / weights.sum()))
    weights = 1 / (errors**2 + between)
    mean = np.average(means, weights=weights)
    error = np.sqrt(max(weights @ (means - mean) ** 2 / (n - 1), 1) / weights.sum())
    half, p = special.stdtrit(n - 1, 1 - ALPHA / 2) * error, 2 * special.stdtr(n - 1, -abs(mean) / error)
    return {
        "n": n,
        "mean_difference": mean,
        "ci_low": mean - half,
        "ci_high": mean + half,
        "p": p,
        "tau": between**0.5,
    }


def over_datasets(
    tests: pd.DataFrame, where: Mapping[str, tuple[str, str]]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return each dataset's `overall` rows, and datasets.csv. `where` gives each cell's model and dataset."""
    rows = tests[(tests.unit == OVERALL) & (tests.standard_error > 0)]
    effects = rows.assign(
        dataset=[where[name][1] for name in rows.a],
        **{side: [where[name][0] for name in rows[side]] for side in "ab"},
    )
    summary = pd.DataFrame(
        {
            "a": a,
            "b": b,
            **random_effects(own.mean_difference.to_numpy(float), own.standard_error.to_numpy(float)),
        }
        for (a, b), own in effects.groupby(["a", "b"], sort=False)
        if a != b and len(own) > 1
    )
    if summary.empty:
        return effects, summary
    summary["p_holm"] = holm(summary.p)
    return effects, summary.assign(sentence=[_sentence(r, rows.metric.iloc[0]) for r in summary.itertuples()])


def _sentence(row: Any, metric: str) -> str:
    claim = f"there is not enough evidence to tell {row.a} from {row.b}"
    if row.p_holm < ALPHA:
        claim = (
            f"{row.a} is {'better' if direction(metric) * row.mean_difference > 0 else 'worse'} than {row.b}"
        )
    return (
        f"For other datasets like these, {claim} "
        f"({points(row.mean_difference, '+', metric)}{unit(metric)} over "
        f"{count(row.n, 'dataset')}; 95% interval {ends(row, metric)}; "
        f"{spelt(row.p_holm, 'p' if row.p_holm == row.p else 'adjusted p')})."
    )


class Ranking(NamedTuple):
    """Mean ranks, best first. Two that are `critical` apart differ, whatever the number of pairs."""

    ranks: pd.Series
    critical: float
    datasets: int


def ranking(scores: pd.DataFrame) -> Ranking:
    """Rank the columns within each whole row, with Nemenyi's critical difference (Demšar, 2006)."""
    ranks = scores.dropna().rank(axis=1, ascending=False)
    datasets, models = ranks.shape
    spread = stats.studentized_range.ppf(1 - ALPHA, models, np.inf) / 2**0.5
    return Ranking(
        ranks.mean().sort_values(),
        float(spread * np.sqrt(models * (models + 1) / 6 / max(datasets, 1))),
        datasets,
    )
