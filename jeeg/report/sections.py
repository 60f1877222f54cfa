"""The sections that reports of one model and of several models share.

A function that returns a list of sections returns an empty one when there is nothing to show. Call those that
draw figures inside `report_style()`.
"""

from collections.abc import Sequence

import pandas as pd

from jeeg.report import levels, plots, score_tables, tables
from jeeg.report.aggregated_scores import aggregated_scores_section
from jeeg.report.page import Section
from jeeg.report.style import COLOURS
from jeeg.report.table_formats import Table
from jeeg.report.target_reports import target_report
from jeeg.stats.formatting import format_score
from jeeg.stats.intervals import Interval
from jeeg.stats.model_scores import ModelScores
from jeeg.stats.summary import drop_failed_seeds, mean_and_interval
from jeeg.trials import natural_order

# Each model in a figure needs a colour of its own.
MAX_MODELS_PLOTTED = len(COLOURS)
_MAX_SUBJECTS_UNFOLDED = 15


def scores_section(models: Sequence[ModelScores], metric: str) -> Section:
    """Return the tables of test scores, with `metric` first."""
    candidates = {
        "scores": score_tables.scores_table(models, metric),
        "clinical_scores": score_tables.clinical_table(models),
        "class_f1": score_tables.class_f1_table(models) if len(models) <= MAX_MODELS_PLOTTED else None,
    }
    return Section("Scores", tables={name: table for name, table in candidates.items() if table is not None})


def detail_sections(models: Sequence[ModelScores], metric: str) -> list[Section]:
    """Return aggregated scores, scores by subject, training curves, and the plots of the predictions."""
    sections = aggregated_scores_section(models, metric)
    if len(models) <= MAX_MODELS_PLOTTED:
        sections += _subjects_section(models, metric)
        sections += _history_section(models)
        sections += target_report(models[0].target_type).prediction_sections(models)
    return sections


def _subjects_section(models: Sequence[ModelScores], main_metric: str) -> list[Section]:
    column, metric = levels.subject_score(models, main_metric)
    scores = {model.name: _scores_by_subject(model, column) for model in models if column in model.results}
    scores = {name: by_subject for name, by_subject in scores.items() if by_subject}
    subjects = natural_order(subject for by_subject in scores.values() for subject in by_subject)
    if len(subjects) < 2:
        return []

    rows = []
    for subject in subjects:
        cells = [
            format_score(by_subject[subject].mean, metric=metric) if subject in by_subject else ""
            for by_subject in scores.values()
        ]
        rows.append([subject, *cells])
    what = f"{tables.metric_heading(metric)} for each test subject"
    if column != metric:
        what += f", on their single {levels.sample_noun(models[0])}s"
    table = Table(
        pd.DataFrame(rows, columns=["Subject", *scores]),
        caption=f"{what}: the mean over seeds.",
        folded_as=f"Table of {len(subjects)} subjects" if len(subjects) > _MAX_SUBJECTS_UNFOLDED else "",
    )

    # The chance level of a score over people does not apply to one person.
    is_within_subjects = all(levels.has_subject_scores(model, metric) for model in models)
    chance = score_tables.shared_chance(models, metric) if is_within_subjects else None
    figure = plots.plot_scores_by_subject(scores, metric, chance)
    text = f"{what}. A bar is the 95% confidence interval over seeds alone, which shows how training varies."
    return [Section("Subjects", text, figures={"subjects": figure}, tables={"subjects": table})]


def _scores_by_subject(model: ModelScores, column: str) -> dict[str, Interval]:
    """Return each subject's mean score, with its interval over seeds."""
    rows = drop_failed_seeds(model.results).dropna(subset=column)
    if rows.dataset.nunique() > 1:
        rows = rows.assign(subject=rows.dataset + "/" + rows.subject)
    means = rows[rows.subject != ""].groupby(["subject", "seed"])[column].mean()
    return {
        subject: Interval(*mean_and_interval(seed_scores), over="seeds")
        for subject, seed_scores in means.groupby("subject")
    }


def _history_section(models: Sequence[ModelScores]) -> list[Section]:
    histories = {model.name: model.usable_rows("history.csv") for model in models}
    histories = {name: history for name, history in histories.items() if len(history)}
    if not histories:
        return []
    text = "Validation (solid) and training (dotted) curves, averaged over the runs that reached each epoch."
    return [Section("Learning curves", text, figures={"learning_curves": plots.plot_history(histories)})]
