"""The tables of test scores: each mean with its overall confidence interval, and a caption that says so."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jeeg.report import levels
from jeeg.report.table_formats import Table
from jeeg.report.tables import drop_empty_columns, format_mean_with_ci, interval_text, metric_heading
from jeeg.stats.formatting import format_score
from jeeg.stats.intervals import Interval, ensemble_scores, score_interval
from jeeg.stats.metrics import CLASS_F1_PREFIX, get_metric
from jeeg.stats.model_scores import ModelScores
from jeeg.stats.summary import failed_seeds, scores_by

# What clinical and BCI papers add to the usual metrics. They get a table of their own.
_CLINICAL_METRICS = ("sensitivity", "specificity", "f1_macro", "average_precision", "log_loss", "itr")
_SD_COLUMN = "SD over subjects"
_ENSEMBLE_COLUMN = "Ensemble"


def overall_metrics(model: ModelScores) -> list[str]:
    """List a model's metrics, without those of single classes."""
    return [name for name in model.metric_names if not name.startswith(CLASS_F1_PREFIX)]


def subject_sd(model: ModelScores, metric: str) -> float:
    """Return the standard deviation of the subjects' scores, or NaN if they have none of their own."""
    if not levels.has_subject_scores(model, metric):
        return np.nan
    return float(scores_by(model.results, metric, "subject").std())


def shared_chance(models: Sequence[ModelScores], metric: str) -> float | None:
    """Return the chance level, unless the models differ in it or none has one."""
    known = [level for model in models if (level := model.chance(metric)) is not None]
    return known[0] if known and np.allclose(known, known[0]) else None


def positive_class_text(models: Sequence[ModelScores]) -> str:
    """Say which class sensitivity, specificity and average precision are about, if the models have them."""
    classes = dict.fromkeys(model.positive_class for model in models if "sensitivity" in model.metric_names)
    if not classes:
        return ""
    meanings = [
        "means over the classes, each against the rest"
        if name is None
        else f"for the positive class '{name}'"
        for name in classes
    ]
    return f"Sensitivity, specificity and average precision are {', or '.join(meanings)}."


def scores_table(models: Sequence[ModelScores], main_metric: str) -> Table:
    """Tabulate the usual metrics, with a row for each model.

    Args:
        models: The scores of each model.
        main_metric: The metric of the first column, of the SD, and of the ensemble of all seeds.
    """
    usual = [name for model in models for name in overall_metrics(model) if name not in _CLINICAL_METRICS]
    cells, brackets = _interval_cells(models, list(dict.fromkeys([main_metric, *usual])))
    sds = [format_score(subject_sd(model, main_metric), metric=main_metric) for model in models]
    cells.insert(2, _SD_COLUMN, sds)
    cells["Seeds"] = [_format_seed_count(model, main_metric) for model in models]
    cells[_ENSEMBLE_COLUMN] = [
        format_score(ensemble_scores(model).get(main_metric, np.nan), metric=main_metric) for model in models
    ]
    cells = drop_empty_columns(cells)

    label = get_metric(main_metric).label
    sentences = [f"Mean scores {levels.scope(models)}.", levels.scoring_text(models), brackets]
    if _SD_COLUMN in cells:
        sentences.append(f"SD: the standard deviation of the subjects' {label}.")
    if _ENSEMBLE_COLUMN in cells:
        sentences.append(f"Ensemble: the {label} of the seeds' mean probabilities.")
    chance = shared_chance(models, main_metric)
    if chance is not None:
        level = format_score(chance, metric=main_metric)
        sentences.append(f"The chance level of {label} is {level}.")
    if main_metric in _CLINICAL_METRICS:
        sentences.append(positive_class_text(models))
    return Table(cells, " ".join(sentences).strip())


def clinical_table(models: Sequence[ModelScores]) -> Table | None:
    """Tabulate sensitivity, specificity and the like, or return None if no model has them."""
    metrics = [name for name in _CLINICAL_METRICS if any(name in model.metric_names for model in models)]
    if not metrics:
        return None
    cells, brackets = _interval_cells(models, metrics)
    sentences = [f"Further scores {levels.scope(models)}.", positive_class_text(models), brackets]
    return Table(drop_empty_columns(cells), " ".join(filter(None, sentences)))


def class_f1_table(models: Sequence[ModelScores]) -> Table | None:
    """Tabulate F1 with a row for each class and a column for each model, or return None if there is none."""
    names = (name for model in models for name in model.metric_names)
    metrics = list(dict.fromkeys(name for name in names if name.startswith(CLASS_F1_PREFIX)))
    if not metrics:
        return None
    by_model, brackets = _interval_cells(models, metrics)
    rows = [
        [metric.removeprefix(CLASS_F1_PREFIX), *by_model.iloc[:, column]]
        for column, metric in enumerate(metrics, start=1)
    ]
    cells = pd.DataFrame(rows, columns=["Class", *by_model.Model])
    caption = f"F1 (%) of each class against the rest, {levels.scope(models)}. {brackets}"
    return Table(cells, caption, folded_as="F1 of each class")


def _interval_cells(models: Sequence[ModelScores], metrics: Sequence[str]) -> tuple[pd.DataFrame, str]:
    """Return a row for each model and a column for each metric, and the sentence on their intervals."""
    rows = []
    all_intervals: list[Interval] = []
    for model in models:
        intervals = {name: score_interval(model, name) for name in metrics if name in model.metric_names}
        all_intervals += intervals.values()
        cells = [format_mean_with_ci(intervals[name], name) if name in intervals else "" for name in metrics]
        rows.append([model.name, *cells])
    table = pd.DataFrame(rows, columns=["Model", *map(metric_heading, metrics)])
    return table, interval_text(all_intervals)


def _format_seed_count(model: ModelScores, metric: str) -> str:
    seeds = set(scores_by(model.results, metric, "seed").index)
    if seeds == {""}:  # a table from another tool, with no seed column
        return ""
    failed = failed_seeds(model.results)
    return f"{len(seeds)} ({len(failed)} failed)" if failed else str(len(seeds))
