"""Summarise results.csv: one score for each seed or subject, and their mean with a confidence interval."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from jeeg.stats.metrics import METRICS
from jeeg.trials import natural_order

ALPHA = 0.05  # the significance level of every test; intervals cover 1 - ALPHA


def failed_seeds(results: pd.DataFrame) -> list[str]:
    """List the seeds that have a failed run."""
    if "status" not in results:
        return []
    return natural_order(results.seed[results.status == "failed"])


def drop_failed_seeds(results: pd.DataFrame) -> pd.DataFrame:
    """Drop every seed that has a failed run, since its other folds cover only some of the test trials."""
    return results[~results.seed.astype(str).isin(failed_seeds(results))]


def scores_by(results: pd.DataFrame, metric: str, unit: str) -> pd.Series:
    """Return the mean of a column for each `seed`, `subject` or `fold`, without the failed seeds.

    A subject counts once in a seed's score, however many folds or trials they have.
    """
    rows = drop_failed_seeds(results).dropna(subset=metric)
    keys = [unit, *(key for key in ("seed", "subject") if key != unit)]
    return rows.groupby(keys, sort=False)[metric].mean().groupby(level=unit, sort=False).mean()


def t_critical(df: ArrayLike) -> np.ndarray:
    """Return the quantile of Student's t that bounds a two-sided 95% confidence interval."""
    return special.stdtrit(df, 1 - ALPHA / 2)


def mean_and_interval(values: ArrayLike) -> tuple[float, float, float]:
    """Return the mean and the ends of its 95% t interval. The ends are NaN for fewer than two values."""
    sample = np.asarray(values, float)
    n = len(sample)
    if n == 0:
        return np.nan, np.nan, np.nan
    if n == 1:
        return float(sample[0]), np.nan, np.nan
    mean = float(sample.mean())
    half_width = float(t_critical(n - 1) * sample.std(ddof=1) / n**0.5)
    return mean, mean - half_width, mean + half_width


def summarise(results: pd.DataFrame) -> pd.DataFrame:
    """Average each metric over the subjects within a seed, and then over the seeds.

    Args:
        results: Rows of results.csv. Metrics that it has no column for are skipped.

    Returns:
        A row for each metric: `mean`, `ci_low` and `ci_high` (95%, over seeds), `n` (the seeds averaged) and
        `n_failed` (the seeds left out because one of their runs failed).
    """
    by_seed = {metric: scores_by(results, metric, "seed") for metric in METRICS if metric in results}
    table = pd.DataFrame(
        [(*mean_and_interval(scores), len(scores)) for scores in by_seed.values()],
        index=pd.Index(list(by_seed), name="metric"),
        columns=["mean", "ci_low", "ci_high", "n"],
    )
    return table.assign(n_failed=len(failed_seeds(results)))
