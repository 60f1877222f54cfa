"""The section of a study's report that shows a paper's published scores beside the measured ones."""

from collections.abc import Mapping

import pandas as pd

from jeeg.report import tables
from jeeg.report.page import Section
from jeeg.report.training_table import selected_epochs
from jeeg.stats.formatting import format_score
from jeeg.stats.model_scores import ModelScores
from jeeg.stats.summary import scores_by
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

    if table.empty:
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
    section_tables = {} if table.empty else {"paper": table}
    return [Section("Published scores", "\n\n".join(paragraphs), tables=section_tables)]


def _published_and_measured(
    published: Mapping[str, Mapping[str, float]], models: Mapping[str, ModelScores]
) -> pd.DataFrame:
    """Return a row for each cell that has a score in `published[metric][cell name]`."""
    rows: dict[str, dict[str, str]] = {}
    for metric, scores in published.items():
        heading = _HISTORY_HEADINGS.get(metric) or tables.metric_heading(metric)
        for name, model in models.items():
            if name not in scores:
                continue
            row = rows.setdefault(name, {"Model": name})
            row[f"{heading}, measured here"] = tables.format_mean_with_ci(_seed_scores(model, metric), metric)
            row[f"{heading}, as published"] = format_score(scores[name], metric=metric)
    return pd.DataFrame(rows.values()).fillna("")


def _seed_scores(model: ModelScores, metric: str) -> pd.Series:
    if metric in _HISTORY_HEADINGS:
        return selected_epochs(model).groupby("seed")[metric].mean().dropna()
    if metric in model.results:
        return scores_by(model.results, metric, "seed")
    return pd.Series(dtype=float)
