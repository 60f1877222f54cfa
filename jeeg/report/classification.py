"""The parts of a report that only classification has: its headline, and the plots of its predictions."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from jeeg.report import levels, plots
from jeeg.report.aggregated_scores import aggregated_scores_text
from jeeg.report.page import Finding, Section
from jeeg.report.roc import roc_section
from jeeg.report.table_formats import Table
from jeeg.report.tables import interval_sentence
from jeeg.stats.chance import chance_text
from jeeg.stats.classification import confusion_matrix, reliability
from jeeg.stats.formatting import format_count, format_score
from jeeg.stats.intervals import score_interval
from jeeg.stats.metrics import get_metric
from jeeg.stats.model_scores import ModelScores
from jeeg.stats.predictions import Predictions
from jeeg.stats.summary import scores_by

# The classes count as imbalanced if the largest has over this many times the trials of the smallest.
_MAX_BALANCED_RATIO = 2


def headline_metric(model: ModelScores) -> str:
    """Return accuracy, or balanced accuracy if the test classes are imbalanced."""
    predictions = model.predictions()
    if predictions is None:
        return "accuracy"
    _, class_sizes = np.unique(predictions.y, return_counts=True)
    is_imbalanced = class_sizes.max() > _MAX_BALANCED_RATIO * class_sizes.min()
    return "balanced_accuracy" if is_imbalanced else "accuracy"


def headline(model: ModelScores, metric: str) -> Finding:
    """State one model's test score, its confidence interval, and whether it is above chance."""
    interval = score_interval(model, metric)
    sentences = [interval_sentence(interval, lambda end: f"{format_score(end)}%")]

    chance = model.chance(metric)
    if chance is not None:
        sentence = f"Chance is {format_score(chance)}%"
        subject_scores = scores_by(model.results, metric, "subject")
        if levels.has_subject_scores(model, metric) and len(subject_scores) > 1:
            n_above = (subject_scores > chance).sum()
            sentence += f", which {n_above} of {format_count(len(subject_scores), 'subject')} exceed"
        sentences.append(f"{sentence}.")

    sentences += [chance_text(model, metric), aggregated_scores_text(model), *model.findings]
    heading = f"{format_score(interval.mean)}% {get_metric(metric).label} {levels.scope([model])}"
    return Finding(heading, " ".join(sentences))


def prediction_sections(models: Sequence[ModelScores]) -> list[Section]:
    """Return the confusion matrices, ROC curves and calibration of the models with stored predictions."""
    predictions = {model.name: rows for model in models if (rows := model.predictions()) is not None}
    models = [model for model in models if model.name in predictions]
    if not models:
        return []
    sections = [_confusion_section(models, predictions)]
    models = [model for model in models if model.has_probabilities]
    if models:
        predictions = {model.name: predictions[model.name] for model in models}
        sections += [*roc_section(models), _calibration_section(predictions, levels.scored_units(models))]
    return sections


def _confusion_section(models: Sequence[ModelScores], predictions: Mapping[str, Predictions]) -> Section:
    matrices = {}
    for model in models:
        classes = levels.class_names(model)
        rows = predictions[model.name]
        counts = confusion_matrix(rows.y, rows.outputs.argmax(axis=1), len(classes))
        matrices[model.name] = pd.DataFrame(counts, index=classes, columns=classes)
    text = f"Percent of each true class, over the {levels.scored_units(models)} of every seed."
    return Section("Confusion matrices", text, figures={"confusion": plots.plot_confusion_matrices(matrices)})


def _calibration_section(predictions: Mapping[str, Predictions], units: str) -> Section:
    table_rows = []
    curves = {}
    for name, rows in predictions.items():
        calibration = reliability(rows.y, rows.outputs)
        table_rows.append((name, format_score(calibration.calibration_error)))
        curves[name] = (calibration.confidence, calibration.accuracy)
    table = Table(
        pd.DataFrame(table_rows, columns=["Model", "Calibration error (points)"]),
        f"The mean distance between predicted probability and accuracy, in bins of equally many {units}.",
    )
    text = (
        f"Reliability diagram, over the {units} of every seed: how often the predicted class is correct, "
        "against its predicted probability. Below the diagonal, a model is overconfident."
    )
    return Section(
        "Calibration",
        text,
        figures={"reliability": plots.plot_reliability(curves)},
        tables={"calibration": table},
    )
