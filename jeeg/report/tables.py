"""The tables of scores and of paired tests, with every number formatted as text."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jeeg.stats.metrics import METRICS, direction, label
from jeeg.stats.model_scores import Entry
from jeeg.stats.paired_tests import MOST_UNITS
from jeeg.stats.summary import ensemble_scores, failed_seeds, interval, scores_by
from jeeg.stats.verdict import OVERALL, ends, p_text, points, unit

ENSEMBLE_COLUMN = "Ensemble"
# These are shown times 100 like the other scores, but are not percentages.
_COEFFICIENTS = ("kappa", "pearson_r")


def metric_heading(metric: str) -> str:
    """Return a metric's name and unit for a column or an axis, such as "Accuracy (%)"."""
    name = label(metric)
    suffix = " (\N{MULTIPLICATION SIGN}100)" if metric in _COEFFICIENTS else " (%)"
    return name[0].upper() + name[1:] + unit(metric, suffix)


def format_score(value: float | None, metric: str) -> str:
    """Format a score without scaling it: "0.712", an error to three significant digits, or "n/a"."""
    if value is None or np.isnan(value):
        return "n/a"
    return points(value, metric=metric) if metric == "mae" else f"{value:.3f}"


def format_mean_with_ci(scores: ArrayLike, metric: str = "") -> str:
    """Format a mean with the half-width of its 95% confidence interval, such as "71.2 ± 1.3"."""
    mean, _, ci_high = interval(scores)
    text = points(mean, metric=metric)
    if not np.isnan(ci_high):
        text += f" ± {points(ci_high - mean, metric=metric)}"
    return text


def drop_empty_columns(table: pd.DataFrame) -> pd.DataFrame:
    """Drop the columns in which every cell is missing or empty."""
    table = table.fillna("")
    return table.loc[:, (table != "").any()]


def scores_table(entries: Sequence[Entry], main_metric: str) -> pd.DataFrame:
    """Tabulate the test scores of some models.

    Args:
        entries: The models.
        main_metric: The metric of the first column, and of the ensemble of all seeds.

    Returns:
        A row for each model, with each metric's mean and confidence interval over seeds.
    """
    rows = []
    for entry in entries:
        row = {"Model": entry.name}
        for metric in dict.fromkeys([main_metric, *METRICS]):
            if metric in entry.results:
                seed_scores = scores_by(entry.results, metric, "seed")
                row[metric_heading(metric)] = format_mean_with_ci(seed_scores, metric)
        row["Seeds"] = _format_seed_count(entry, main_metric)
        ensemble = ensemble_scores(entry.usable_rows("probabilities.csv"))
        row[ENSEMBLE_COLUMN] = points(ensemble.get(main_metric, np.nan))
        rows.append(row)
    return drop_empty_columns(pd.DataFrame(rows))


def _format_seed_count(entry: Entry, metric: str) -> str:
    seeds = set(scores_by(entry.results, metric, "seed").index)
    if seeds == {""}:  # a table from another tool, with no seed column
        return ""
    failed = failed_seeds(entry.results)
    return f"{len(seeds)} ({len(failed)} failed)" if failed else str(len(seeds))


def tests_table(tests: pd.DataFrame) -> pd.DataFrame:
    """Format rows of comparison.csv for reading, with each pair's overall test first."""
    rows = []
    for _, pair_tests in tests.groupby(["a", "b"], sort=False):
        overall_first = sorted(pair_tests.itertuples(), key=lambda test: test.unit != OVERALL)
        rows += [_format_test(test) for test in overall_first]
    return drop_empty_columns(pd.DataFrame(rows))


def _format_test(test: Any) -> dict[str, str]:
    higher_is_better = direction(test.metric) > 0
    return {
        "Pair": f"{test.a} minus {test.b}",
        "Over": OVERALL if test.unit == OVERALL else f"{test.unit}s",
        "n": str(test.n),
        "Difference" + unit(test.metric, " (points)"): points(test.mean_difference, "+", test.metric),
        "95% CI": "" if np.isnan(test.ci_low) else ends(test, test.metric),
        "Effect size": "" if np.isnan(test.effect_size) else f"{test.effect_size:+.2f}",
        "p": p_text(test.p),
        "p, Holm": p_text(test.p_holm),
        "p, Wilcoxon": p_text(test.p_wilcoxon),
        "p, sign flip": p_text(test.p_sign_flip),
        "p, non-inferior": p_text(test.p_non_inferior_holm) if higher_is_better else "",
        "p, equivalent": p_text(test.p_equivalent_holm),
        "n for 80% power": _format_sample_size(test.n_needed),
        "Verdict": test.verdict,
    }


def _format_sample_size(n: float) -> str:
    if np.isnan(n):
        return ""
    if np.isinf(n):
        return f"> {MOST_UNITS:,}"
    return f"{n:,.0f}"
