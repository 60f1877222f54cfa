"""The tables of scores and of paired tests, with every number formatted as text."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jeeg.stats.formatting import format_interval, format_p, format_score, unit_suffix
from jeeg.stats.intervals import ensemble_scores
from jeeg.stats.metrics import METRICS, get_metric
from jeeg.stats.model_scores import ModelScores
from jeeg.stats.paired_tests import MAX_UNITS
from jeeg.stats.summary import failed_seeds, mean_and_interval, scores_by
from jeeg.stats.verdict import OVERALL

ENSEMBLE_COLUMN = "Ensemble"


def metric_heading(metric: str) -> str:
    """Return a metric's name and unit for a column or an axis, such as "Accuracy (%)"."""
    name = get_metric(metric).label
    # A coefficient, such as kappa, is shown times 100 like the other scores, but is not a percentage.
    can_be_negative = get_metric(metric).bounds[0] == -1
    suffix = " (\N{MULTIPLICATION SIGN}100)" if can_be_negative else " (%)"
    return name[0].upper() + name[1:] + unit_suffix(metric, suffix)


def format_unscaled(value: float | None, metric: str) -> str:
    """Format a score without scaling it: "0.712", an error to three significant digits, or "n/a"."""
    if value is None or np.isnan(value):
        return "n/a"
    return f"{value:.3f}" if get_metric(metric).is_fraction else format_score(value, metric=metric)


def format_mean_with_ci(scores: ArrayLike, metric: str = "") -> str:
    """Format a mean with the half-width of its 95% confidence interval, such as "71.2 ± 1.3"."""
    mean, _, ci_high = mean_and_interval(scores)
    text = format_score(mean, metric=metric)
    if not np.isnan(ci_high):
        text += f" ± {format_score(ci_high - mean, metric=metric)}"
    return text


def drop_empty_columns(table: pd.DataFrame) -> pd.DataFrame:
    """Drop the columns in which every cell is missing or empty."""
    table = table.fillna("")
    return table.loc[:, (table != "").any()]


def scores_table(models: Sequence[ModelScores], main_metric: str) -> pd.DataFrame:
    """Tabulate the test scores of some models.

    Args:
        models: The scores of each model.
        main_metric: The metric of the first column, and of the ensemble of all seeds.

    Returns:
        A row for each model, with each metric's mean and confidence interval over seeds.
    """
    rows = []
    for model in models:
        row = {"Model": model.name}
        for metric in dict.fromkeys([main_metric, *METRICS]):
            if metric in model.results:
                seed_scores = scores_by(model.results, metric, "seed")
                row[metric_heading(metric)] = format_mean_with_ci(seed_scores, metric)
        row["Seeds"] = _format_seed_count(model, main_metric)
        ensemble = ensemble_scores(model)
        row[ENSEMBLE_COLUMN] = format_score(ensemble.get(main_metric, np.nan))
        rows.append(row)
    return drop_empty_columns(pd.DataFrame(rows))


def _format_seed_count(model: ModelScores, metric: str) -> str:
    seeds = set(scores_by(model.results, metric, "seed").index)
    if seeds == {""}:  # a table from another tool, with no seed column
        return ""
    failed = failed_seeds(model.results)
    return f"{len(seeds)} ({len(failed)} failed)" if failed else str(len(seeds))


def tests_table(tests: pd.DataFrame) -> pd.DataFrame:
    """Format rows of comparison.csv for reading, with each pair's overall test first."""
    rows = []
    for _, pair_tests in tests.groupby(["a", "b"], sort=False):
        overall_first = sorted(pair_tests.itertuples(), key=lambda test: test.unit != OVERALL)
        rows += [_format_test(test) for test in overall_first]
    return drop_empty_columns(pd.DataFrame(rows))


def _format_test(test: Any) -> dict[str, str]:
    higher_is_better = get_metric(test.metric).sign > 0
    return {
        "Pair": f"{test.a} minus {test.b}",
        "Over": OVERALL if test.unit == OVERALL else f"{test.unit}s",
        "n": str(test.n),
        "Difference" + unit_suffix(test.metric, " (points)"): format_score(
            test.mean_difference, "+", test.metric
        ),
        "95% CI": "" if np.isnan(test.ci_low) else format_interval(test, test.metric),
        "Effect size": "" if np.isnan(test.effect_size) else f"{test.effect_size:+.2f}",
        "p": format_p(test.p),
        "p, Holm": format_p(test.p_holm),
        "p, Wilcoxon": format_p(test.p_wilcoxon),
        "p, sign flip": format_p(test.p_sign_flip),
        "p, non-inferior": format_p(test.p_non_inferior_holm) if higher_is_better else "",
        "p, equivalent": format_p(test.p_equivalent_holm),
        "n for 80% power": _format_sample_size(test.n_needed),
        "Verdict": test.verdict,
    }


def _format_sample_size(n: float) -> str:
    if np.isnan(n):
        return ""
    if np.isinf(n):
        return f"> {MAX_UNITS:,}"
    return f"{n:,.0f}"
