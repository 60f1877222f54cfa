"""The section of a study's report that shows a paper's published scores beside the measured ones."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from jeeg.report import tables
from jeeg.report.page import Section
from jeeg.report.table_formats import Table
from jeeg.report.training_table import selected_epochs
from jeeg.stats.formatting import format_score
from jeeg.stats.intervals import Interval, score_interval
from jeeg.stats.model_scores import ModelScores
from jeeg.studies.design import Analysis

# The scores that come from history.csv rather than results.csv.
_HISTORY_HEADINGS = {"train_accuracy": "Training accuracy (%)", "valid_accuracy": "Validation accuracy (%)"}


def published_scores_section(
    analysis: Analysis, models: Mapping[str, ModelScores], flags: Mapping[str, str]
) -> list[Section]:
    """Return the section, or none if the study names no paper.

    Args:
        analysis: Holds the published scores.
        models: The results of each finished cell, by its name.
        flags: The config values that the command line set, which the section lists as deviations.
    """
    paper = analysis.paper
    if paper is None:
        return []
    published = {paper.metric or analysis.metric: paper.scores} | paper.others
    table = _published_and_measured(published, models)

    if table.cells.empty:
        introduction = f"This study has no cell for which {paper.source} gives a score."
    else:
        introduction = (
            f"The scores marked 'as published' are copied from {paper.source}. They were not measured here, "
            "and are not used in any test."
        )
    paragraphs = [introduction, paper.note]
    deviations = [f"{key}={value}" for key, value in flags.items() if key != "seeds"]
    if deviations:
        paragraphs.append(f"This run deviates from the study file's settings: {', '.join(deviations)}.")
    section_tables = {} if table.cells.empty else {"paper": table}
    return [Section("Published scores", "\n\n".join(paragraphs), tables=section_tables)]


def _published_and_measured(
    published: Mapping[str, Mapping[str, float]], models: Mapping[str, ModelScores]
) -> Table:
    """Return a row for each cell that has a score in `published[metric][cell name]`."""
    rows: dict[str, dict[str, str]] = {}
    test_scores = []
    for metric, scores in published.items():
        heading = _HISTORY_HEADINGS.get(metric) or tables.metric_heading(metric)
        for name, model in models.items():
            if name not in scores:
                continue
            row = rows.setdefault(name, {"Model": name})
            measured = _measured(model, metric)
            if metric not in _HISTORY_HEADINGS:
                test_scores.append(measured)
            row[f"{heading}, measured here"] = tables.format_mean_with_ci(measured, metric)
            row[f"{heading}, as published"] = format_score(scores[name], metric=metric)
    caption = "Mean scores measured here, beside the published ones."
    if test_scores:
        caption += f" {tables.interval_text(test_scores)}"
    return Table(pd.DataFrame(rows.values()).fillna(""), caption)


def _measured(model: ModelScores, metric: str) -> Interval:
    """Return a test score with its interval, or the plain mean of a training or validation score."""
    if metric in model.metric_names:
        return score_interval(model, metric)
    mean = np.nan
    if metric in _HISTORY_HEADINGS:
        mean = selected_epochs(model).groupby("seed")[metric].mean().mean()
    return Interval(mean, low=np.nan, high=np.nan, over="")
