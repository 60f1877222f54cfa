"""Format scores, p-values and counts for sentences and tables."""

from typing import Any

import numpy as np

from jeeg.stats.metrics import METRICS

_MIN_SHOWN_P = 0.001


def format_score(value: float, sign: str = "", metric: str = "") -> str:
    """Format a score or a difference of scores: a fraction in percent, any other to 3 significant digits.

    Args:
        value: The number. NaN gives ''.
        sign: '+' to show the sign of a positive number too.
        metric: The column that it comes from. A column that is no metric, such as `train_accuracy`, holds
            fractions, and so does the default.
    """
    if np.isnan(value):
        return ""
    # Adding 0.0 turns -0.0 into 0.0.
    if _is_fraction(metric):
        return f"{round(100 * value, 1) + 0.0:{sign}.1f}"
    return np.format_float_positional(value + 0.0, precision=3, fractional=False, trim="-", sign=bool(sign))


def unit_suffix(metric: str, text: str = " points") -> str:
    """Return `text` if the metric is shown in percent, and '' if it is in a unit of its own."""
    return text if _is_fraction(metric) else ""


def _is_fraction(column: str) -> bool:
    return column not in METRICS or METRICS[column].is_fraction


def format_difference(value: float, metric: str) -> str:
    """Format a difference of scores with its sign and unit, as in '+2.5 points'."""
    return format_score(value, "+", metric) + unit_suffix(metric)


def format_interval(row: Any, metric: str) -> str:
    """Format the `ci_low` and `ci_high` of a row, as in '-0.4 to +2.5'."""
    return f"{format_score(row.ci_low, '+', metric)} to {format_score(row.ci_high, '+', metric)}"


def format_p(p: float) -> str:
    """Format a p-value so that it never rounds to zero: '0.026' or '< 0.001'. NaN gives ''."""
    if np.isnan(p):
        return ""
    return f"< {_MIN_SHOWN_P}" if p < _MIN_SHOWN_P else f"{p:.3f}"


def format_named_p(p: float, name: str = "p") -> str:
    """Return 'p = 0.026' or 'p < 0.001'."""
    return f"{name} {format_p(p)}" if p < _MIN_SHOWN_P else f"{name} = {format_p(p)}"


def format_holm_p(row: Any) -> str:
    """Format the `p_holm` of a row, and call it adjusted if it differs from `p`."""
    return format_named_p(row.p_holm, "p" if row.p_holm == row.p else "adjusted p")


def format_count(n: float, noun: str) -> str:
    """Return '1 seed' or '8 seeds'."""
    return f"{n:.0f} {noun}" if n == 1 else f"{n:.0f} {noun}s"
