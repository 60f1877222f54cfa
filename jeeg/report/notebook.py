"""Show the result of `jeeg.compare` in a Jupyter notebook as verdicts and scores."""

import functools

import pandas as pd

from jeeg.report import tables
from jeeg.report.score_tables import scores_table
from jeeg.report.templates import render_template
from jeeg.stats import verdict
from jeeg.stats.comparison import Comparison

_MAX_OPEN_PAIRS = 6


def with_html(comparison: Comparison) -> pd.DataFrame:
    """Return the table of tests, which a notebook displays as verdicts until the table is modified.

    The display method is set on this one object rather than on a subclass. So its slices, copies and pickles
    are ordinary DataFrames, which need no jeeg.
    """
    table = comparison.table.copy()
    repr_html = functools.partial(_repr_html, table, comparison)
    object.__setattr__(table, "_repr_html_", repr_html)
    return table


def _repr_html(table: pd.DataFrame, comparison: Comparison) -> str | None:
    if not table.equals(comparison.table):
        return pd.DataFrame._repr_html_(table)
    overall_tests = [verdict.get_overall_row(tests) for _, tests in table.groupby(["a", "b"], sort=False)]
    return render_template(
        "notebook.html",
        simulated=table.simulated.any(),
        open_pairs=overall_tests[:_MAX_OPEN_PAIRS],
        collapsed_pairs=overall_tests[_MAX_OPEN_PAIRS:],
        population=verdict.population,
        notes=comparison.notes,
        scores=scores_table(comparison.models, comparison.metric),
        tests=tables.tests_table(table),
    )
