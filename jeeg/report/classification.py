"""The parts of a report that only classification has: its headline, confusion matrices and calibration."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jeeg.report import plots
from jeeg.report.aggregated_scores import aggregated_scores_text, sample_noun
from jeeg.report.page import Finding, Section
from jeeg.stats.chance import chance_text
from jeeg.stats.classification import confusion_matrix, reliability
from jeeg.stats.formatting import format_count, format_score
from jeeg.stats.metrics import get_metric
from jeeg.stats.model_scores import ModelScores
from jeeg.stats.predictions import predictions_from_table
from jeeg.stats.summary import mean_and_interval, scores_by

# The classes count as imbalanced if the largest has over this many times the trials of the smallest.
_MAX_BALANCED_RATIO = 2


def headline_metric(model: ModelScores) -> str:
    """Return accuracy, or balanced accuracy if the test classes are imbalanced."""
    test_trials = model.usable_rows("probabilities.csv")
    if len(test_trials) == 0:
        return "accuracy"
    class_sizes = test_trials.label.value_counts()
    is_imbalanced = class_sizes.max() > _MAX_BALANCED_RATIO * class_sizes.min()
    return "balanced_accuracy" if is_imbalanced else "accuracy"


def headline(model: ModelScores, metric: str) -> Finding:
    """State one model's test score, its confidence intervals, and whether it is above chance."""
    seed_scores = scores_by(model.results, metric, "seed")
    subject_scores = scores_by(model.results, metric, "subject")
    sentences = [_ci_sentence(seed_scores, "seed"), _ci_sentence(subject_scores, "subject")]

    chance = model.chance(metric)
    if chance is not None:
        sentence = f"Chance is {format_score(chance)}%"
        if len(subject_scores) > 1:
            n_above = (subject_scores > chance).sum()
            sentence += f", which {n_above} of {format_count(len(subject_scores), 'subject')} exceed"
        sentences.append(f"{sentence}.")

    sentences += [chance_text(model, metric), aggregated_scores_text(model), *model.findings]
    heading = f"{format_score(seed_scores.mean())}% {get_metric(metric).label} on test {sample_noun(model)}s"
    return Finding(heading, " ".join(sentences))


def _ci_sentence(scores: pd.Series, unit: str) -> str:
    _, low, high = mean_and_interval(scores)
    if np.isnan(low):
        return f"With one {unit} there is no confidence interval over {unit}s."
    limits = f"{format_score(max(low, 0))}% to {format_score(min(high, 1))}%"
    return f"Over {format_count(len(scores), unit)} the 95% confidence interval is {limits}."


def prediction_sections(models: Sequence[ModelScores]) -> list[Section]:
    """Return the confusion matrices and the calibration of the models that have stored predictions."""
    test_trials = {model.name: model.usable_rows("probabilities.csv") for model in models}
    test_trials = {name: rows for name, rows in test_trials.items() if len(rows)}
    if not test_trials:
        return []
    return [_confusion_section(test_trials), _calibration_section(test_trials)]


def _confusion_section(test_trials: dict[str, pd.DataFrame]) -> Section:
    matrices = {}
    for name, rows in test_trials.items():
        classes = pd.Index([column.removeprefix("p_") for column in rows if column.startswith("p_")])
        y_true = classes.get_indexer(rows.label)
        y_pred = rows["p_" + classes].to_numpy().argmax(axis=1)
        matrices[name] = pd.DataFrame(
            confusion_matrix(y_true, y_pred, len(classes)), index=classes, columns=classes
        )
    text = "Percent of each true class, over the test trials of every seed."
    return Section("Confusion matrices", text, figures={"confusion": plots.plot_confusion_matrices(matrices)})


def _calibration_section(test_trials: dict[str, pd.DataFrame]) -> Section:
    table_rows = []
    curves = {}
    for name, rows in test_trials.items():
        predicted = predictions_from_table(rows)
        log_loss, calibration_error, confidence, accuracy = reliability(predicted.y, predicted.outputs)
        table_rows.append((name, f"{log_loss:.3f}", format_score(calibration_error)))
        curves[name] = (confidence, accuracy)
    table = pd.DataFrame(table_rows, columns=["Model", "Log loss", "Calibration error (points)"])
    text = (
        "Reliability diagram: how often the predicted class is correct, against its predicted probability. "
        "Below the diagonal, a model is overconfident."
    )
    return Section(
        "Calibration",
        text,
        figures={"reliability": plots.plot_reliability(curves)},
        tables={"calibration": table},
    )
