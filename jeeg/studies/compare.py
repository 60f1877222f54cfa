"""`jeeg.compare`: paired tests between work folders, tables of scores, and other tools' predictions."""

import logging
import os
from collections.abc import Iterable, Mapping
from pathlib import Path

import pandas as pd

from jeeg.errors import ConfigError, DataError, WorkdirError
from jeeg.report.notebook import with_html
from jeeg.runs.sources import NamedSource, Source, default_metric_of, read_models, work_folders
from jeeg.runs.stored_metrics import HOW_TO_REGISTER, using_stored_metrics
from jeeg.stats.comparison import DEFAULT_MARGIN, Comparison, check_metric_and_margin, compare_models
from jeeg.stats.metrics import get_metric

log = logging.getLogger(__name__)


def compare(
    *sources: Source | Mapping[str, Source] | list[Source],
    metric: str | None = None,
    margin: float = DEFAULT_MARGIN,
    out: str | os.PathLike[str] | None = None,
) -> pd.DataFrame:
    """Test every pair of models for a difference, and for equivalence.

    Each pair gets an overall test over seeds, test trials and subjects together, and paired tests over seeds,
    subjects and folds alone. Holm's method corrects for the number of pairs. docs/statistics.md describes the
    methods and every column.

    Args:
        *sources: Work folders, study folders, results.csv files or DataFrames like them, singly or in a list.
            A table of `seed`, `fold`, `trial` and `p_CLASS` or `prediction` holds another tool's predictions
            for the folds of a work folder among the sources. A table may hold several models. A mapping gives
            each source a name.
        metric: A built-in or registered metric: by default `accuracy`, or `r2` for regression.
        margin: The largest difference that does not matter: a fraction, or for `mae` a value in the unit of
            the target.
        out: A folder for comparison.csv, report.html, and the report's tables and figures.

    Returns:
        The rows of comparison.csv, one for each pair and unit, with the pair's verdict in `sentence`. A
        notebook displays the table as verdicts and scores.

    Raises:
        ConfigError: If the metric is unknown, or the margin is out of range.
        DataError: If there are fewer than two models, or two were scored on different data or splits.
        WorkdirError: If a work folder is damaged, or `out` is a work folder.
    """
    named_sources = _flatten(sources)
    with using_stored_metrics(work_folders(named_sources), metric) as stored_names:
        comparison = _compare(named_sources, metric or default_metric_of(named_sources), margin, out)
    # A notebook draws the table later, when a stored metric is no longer known.
    return comparison.table if comparison.metric in stored_names else with_html(comparison)


def _compare(
    named_sources: list[NamedSource], metric: str, margin: float, out: str | os.PathLike[str] | None
) -> Comparison:
    try:
        get_metric(metric)
    except ConfigError as error:
        raise ConfigError(f"{error} For a metric of your own, {HOW_TO_REGISTER}.") from None
    check_metric_and_margin(metric, margin)
    models = read_models(named_sources, metric)
    if len(models) < 2:
        raise DataError(f"A comparison needs two models, and there is {len(models)}. Name another result.")
    if out is not None and any((Path(out) / name).exists() for name in ("config.json", "study.json")):
        raise WorkdirError(f"{out} is a work folder, with a report of its own. Choose another for --out.")

    comparison = compare_models(models, metric, margin)
    for note in comparison.notes:
        log.warning(note)
    if out is not None:
        from jeeg.report.comparison_page import write_comparison_report

        write_comparison_report(comparison, Path(out))
    return comparison


def _flatten(sources: Iterable[Source | Mapping[str, Source] | list[Source]]) -> list[NamedSource]:
    named: list[NamedSource] = []
    for source in sources:
        if isinstance(source, Mapping):
            named += source.items()
        elif isinstance(source, list | tuple):
            named += [(None, item) for item in source]
        else:
            named.append((None, source))
    return named
