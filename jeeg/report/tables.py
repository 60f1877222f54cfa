"""Tables for people, and their Markdown and LaTeX forms. Every cell is text, and stays text."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jeeg.stats.metrics import METRICS, direction, label
from jeeg.stats.model_scores import Entry
from jeeg.stats.paired_tests import MOST_UNITS
from jeeg.stats.summary import ensemble_scores, failed_seeds, interval, scores_by
from jeeg.stats.verdict import OVERALL, ends, p_text, points, unit

ENSEMBLE = "Ensemble"
_HUNDREDTHS = "\N{MULTIPLICATION SIGN}100"
_LATEX = {
    "\N{MULTIPLICATION SIGN}": r"$\times$",
    **{character: f"\\{character}" for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "±": r"$\pm$",
    "²": r"$^2$",
    # After the end of a row, TeX would take these for an argument.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}


def heading(metric: str) -> str:
    """Return a metric's name for a column or an axis. Scores are shown in hundredths, errors as they are."""
    name = label(metric)
    return (
        name[0].upper()
        + name[1:]
        + unit(metric, f" ({_HUNDREDTHS if metric in ('kappa', 'pearson_r') else '%'})")
    )


def mean_text(scores: ArrayLike, metric: str = "") -> str:
    """Format the mean of some scores, with half the width of its 95% interval."""
    mean, _, high = interval(scores)
    return points(mean, "", metric) + ("" if np.isnan(high) else f" ± {points(high - mean, '', metric)}")


def scores_table(entries: Sequence[Entry], first: str) -> pd.DataFrame:
    """Return a row for each model: every metric over seeds, with `first` leading."""
    rows = [
        {
            "Model": entry.name,
            **{
                heading(metric): mean_text(scores_by(entry.results, metric, "seed"), metric)
                for metric in dict.fromkeys([first, *METRICS])
                if metric in entry.results
            },
            "Seeds": _seeds(entry, first),
            ENSEMBLE: points(ensemble_scores(entry.usable_rows("probabilities.csv")).get(first, np.nan)),
        }
        for entry in entries
    ]
    return without_empty(pd.DataFrame(rows))


def _seeds(entry: Entry, metric: str) -> str:
    seeds, failed = set(scores_by(entry.results, metric, "seed").index), failed_seeds(entry.results)
    return "" if seeds == {""} else f"{len(seeds)}" + (f" ({len(failed)} failed)" if failed else "")


def without_empty(table: pd.DataFrame) -> pd.DataFrame:
    """Drop the columns that say nothing."""
    table = table.fillna("")
    return table.loc[:, (table != "").any()]


def tests_table(tests: pd.DataFrame) -> pd.DataFrame:
    """Return rows of comparison.csv as people read them."""
    rows = [
        {
            "Pair": f"{test.a} minus {test.b}",
            "Over": test.unit + "s" * (test.unit != OVERALL),
            "n": str(test.n),
            "Difference" + unit(test.metric, " (points)"): points(test.mean_difference, "+", test.metric),
            "95% interval": "" if np.isnan(test.ci_low) else ends(test, test.metric),
            "Effect size": "" if np.isnan(test.effect_size) else f"{test.effect_size:+.2f}",
            "p": p_text(test.p),
            "p, Holm": p_text(test.p_holm),
            "p, Wilcoxon": p_text(test.p_wilcoxon),
            "p, sign flip": p_text(test.p_sign_flip),
            "p, non-inferior": p_text(test.p_non_inferior_holm) * (direction(test.metric) > 0),
            "p, equivalent": p_text(test.p_equivalent_holm),
            "n for 80% power": _needed(test.n_needed),
            "Verdict": test.verdict,
        }
        for _, pair in tests.groupby(["a", "b"], sort=False)
        for test in sorted(pair.itertuples(), key=lambda test: test.unit != OVERALL)
    ]
    return without_empty(pd.DataFrame(rows))


def _needed(n: float) -> str:
    return "" if np.isnan(n) else f"{n:,.0f}" if np.isfinite(n) else f"> {MOST_UNITS:,}"


def column_kinds(table: pd.DataFrame) -> list[str]:
    """Tell each `number` column, which lines up on the right, from `text`."""
    figure = re.compile(r"[-+<>±\d.,\s]*(to [-+\d.]+|\(\d+ failed\))?")
    return ["number" if all(map(figure.fullmatch, map(str, cells))) else "text" for _, cells in table.items()]


def markdown(table: pd.DataFrame) -> str:
    """Format a table as GitHub Markdown."""
    header, *rows = (
        [re.sub(r"[\\`*_\[\]<>|&~$]", r"\\\g<0>", cell) for cell in row] for row in _cells(table)
    )
    rule = ["---:" if kind == "number" else "---" for kind in column_kinds(table)]
    return "".join(f"| {' | '.join(row)} |\n" for row in (header, rule, *rows))


def latex(table: pd.DataFrame) -> str:
    """Format a table as a LaTeX tabular, for the booktabs package."""
    header, *rows = (
        " & ".join(cell.translate(str.maketrans(_LATEX)) for cell in row) + r" \\" for row in _cells(table)
    )
    columns = "".join("r" if kind == "number" else "l" for kind in column_kinds(table))
    lines = [rf"\begin{{tabular}}{{{columns}}}", r"\toprule", header, r"\midrule", *rows, r"\bottomrule"]
    return "\n".join([*lines, r"\end{tabular}", ""])


def _cells(table: pd.DataFrame) -> list[list[str]]:
    return [[" ".join(str(cell).split()) for cell in row] for row in (table.columns, *table.to_numpy())]
