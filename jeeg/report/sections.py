"""The sections that reports of one model and of several models share.

A function that returns a list of sections returns an empty one when there is nothing to show. Call those that
draw figures inside `report_style()`.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jeeg.report import plots, tables
from jeeg.report.aggregated_scores import aggregated_scores_section
from jeeg.report.page import Section
from jeeg.report.style import COLOURS
from jeeg.report.target_reports import target_report
from jeeg.stats.metrics import get_metric
from jeeg.stats.model_scores import ModelScores
from jeeg.stats.summary import drop_failed_seeds
from jeeg.trials import natural_order

# Each model in a figure needs a colour of its own.
MAX_MODELS_PLOTTED = len(COLOURS)


def scores_section(models: Sequence[ModelScores], metric: str) -> Section:
    """Return the table of mean test scores, with `metric` first."""
    text = (
        "Test scores, averaged over subjects within each seed. ± is the half-width of the 95% confidence "
        "interval over seeds. It shows how much the mean would change if you trained again, not how much "
        "subjects differ."
    )
    table = tables.scores_table(models, metric)
    if tables.ENSEMBLE_COLUMN in table:
        text += f" The ensemble's {get_metric(metric).label} is that of the seeds' mean probabilities."
    return Section("Scores", text, tables={"scores": table})


def detail_sections(models: Sequence[ModelScores], metric: str) -> list[Section]:
    """Return aggregated scores, scores by subject, training curves, and the plots of the predictions."""
    sections = aggregated_scores_section(models, metric)
    if len(models) <= MAX_MODELS_PLOTTED:
        sections += _subjects_section(models, metric)
        sections += _history_section(models)
        sections += target_report(models[0].target_type).prediction_sections(models)
    return sections


def _subjects_section(models: Sequence[ModelScores], metric: str) -> list[Section]:
    scores = {model.name: _seed_scores_by_subject(model, metric) for model in models}
    scores = {name: by_subject for name, by_subject in scores.items() if by_subject}
    subjects = natural_order(subject for by_subject in scores.values() for subject in by_subject)
    if len(subjects) < 2:
        return []

    rows = []
    for subject in subjects:
        seed_scores = [by_subject.get(subject, np.empty(0)) for by_subject in scores.values()]
        rows.append([subject, *(tables.format_mean_with_ci(sample, metric) for sample in seed_scores)])
    table = pd.DataFrame(rows, columns=["Subject", *scores])

    chance_levels = {model.chance(metric) for model in models} - {None}
    shared_chance = chance_levels.pop() if len(chance_levels) == 1 else None
    figure = plots.plot_scores_by_subject(scores, metric, shared_chance)
    text = (
        f"{tables.metric_heading(metric)} for each test subject: the mean over seeds, with its 95% "
        "confidence interval."
    )
    return [Section("Subjects", text, figures={"subjects": figure}, tables={"subjects": table})]


def _seed_scores_by_subject(model: ModelScores, metric: str) -> dict[str, np.ndarray]:
    """Return each subject's (seed,) scores."""
    rows = drop_failed_seeds(model.results).dropna(subset=metric)
    if rows.dataset.nunique() > 1:
        rows = rows.assign(subject=rows.dataset + "/" + rows.subject)
    means = rows[rows.subject != ""].groupby(["subject", "seed"])[metric].mean()
    return {subject: seed_scores.to_numpy() for subject, seed_scores in means.groupby("subject")}


def _history_section(models: Sequence[ModelScores]) -> list[Section]:
    histories = {model.name: model.usable_rows("history.csv") for model in models}
    histories = {name: history for name, history in histories.items() if len(history)}
    if not histories:
        return []
    text = "Validation (solid) and training (dotted) curves, averaged over the runs that reached each epoch."
    return [Section("Learning curves", text, figures={"learning_curves": plots.plot_history(histories)})]
