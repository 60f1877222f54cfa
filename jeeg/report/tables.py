"""Headings and cells of tables, and the table of paired tests, with every number formatted as text."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from jeeg.stats.formatting import format_interval, format_p, format_score, unit_suffix
from jeeg.stats.intervals import Interval
from jeeg.stats.metrics import get_metric
from jeeg.stats.paired_tests import MAX_UNITS
from jeeg.stats.verdict import OVERALL

_NO_INTERVAL = "There are too few independent units for a confidence interval."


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


def format_mean_with_ci(interval: Interval, metric: str) -> str:
    """Format a score with its confidence interval, if it has one: "71.2 (68.0 to 74.4)"."""
    mean, low, high = (format_score(x, metric=metric) for x in (interval.mean, interval.low, interval.high))
    return f"{mean} ({low} to {high})" if mean and low and high else mean


def interval_sentence(interval: Interval, format_end: Callable[[float], str]) -> str:
    """State the confidence interval of a headline's score."""
    if np.isnan(interval.low):
        return _NO_INTERVAL
    ends = f"{format_end(interval.low)} to {format_end(interval.high)}"
    return f"The 95% confidence interval over {interval.over} is {ends}."


def interval_text(intervals: Iterable[Interval]) -> str:
    """Say, for a caption, what the brackets of `format_mean_with_ci` hold."""
    defined = [interval for interval in intervals if not np.isnan(interval.mean)]
    sources = dict.fromkeys(interval.over for interval in defined if not np.isnan(interval.low))
    if not sources:
        return _NO_INTERVAL
    text = f"In brackets: the 95% confidence interval over {', or over '.join(sources)}."
    if any(np.isnan(interval.low) for interval in defined):
        text += " It is left out where it cannot be estimated."
    return text


def drop_empty_columns(table: pd.DataFrame) -> pd.DataFrame:
    """Drop the columns in which every cell is missing or empty."""
    table = table.fillna("")
    return table.loc[:, (table != "").any()]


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
