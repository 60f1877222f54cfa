"""A study's table of training, validation and test accuracy, and of training time."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jeeg.report import tables
from jeeg.report.page import Section
from jeeg.report.target_reports import target_report
from jeeg.stats.formatting import format_score
from jeeg.stats.model_scores import ModelScores
from jeeg.stats.summary import scores_by

_TEXT = (
    "Accuracy at the epoch that was tested, averaged over runs. Training accuracy is measured during "
    "training, with dropout and augmentation, so it can be below test accuracy: compare the train - test gap "
    "only between models that are trained in the same way. Times are for one seed on one fold, without "
    "compilation."
)
# The heading for each column of timing.csv.
_TIME_HEADINGS = {"seconds": "Seconds per run", "cpu_seconds": "CPU seconds per run"}


def selected_epochs(model: ModelScores) -> pd.DataFrame:
    """Return each run's row of history.csv for the epoch whose weights were tested. A pipeline has none."""
    history = model.usable_rows("history.csv")
    if history.empty:
        return pd.DataFrame(columns=["seed", "train_accuracy", "valid_accuracy"], dtype=float)
    train = model.manifest["config"]["train"]
    if train["select"] == "best" and history.valid_loss.notna().any():
        selected_first = history.sort_values(["valid_loss", "epoch"])
        if train["monitor"] == "accuracy":
            selected_first = selected_first.sort_values("valid_accuracy", ascending=False, kind="stable")
    else:
        selected_first = history.sort_values("epoch", ascending=False)
    return selected_first.drop_duplicates(["seed", "fold"])


def training_section(models: Sequence[ModelScores]) -> list[Section]:
    """Return the table, with a row for each model that has a training accuracy or a time."""
    rows = []
    for model in models:
        epochs = selected_epochs(model)
        timing = model.table("timing.csv")
        has_training_accuracy = target_report(model.target_type).has_classes and not epochs.empty
        if timing.empty and not has_training_accuracy:
            continue
        row = {"Model": model.name, **_accuracy_cells(model, epochs)}
        for column, heading in _TIME_HEADINGS.items():
            if column in timing:
                row[heading] = f"{timing[column].mean():.2f}"
        rows.append(row)
    if not rows:
        return []
    return [Section("Training", _TEXT, tables={"training": tables.drop_empty_columns(pd.DataFrame(rows))})]


def _accuracy_cells(model: ModelScores, epochs: pd.DataFrame) -> dict[str, str]:
    train = valid = test = np.nan
    if "accuracy" in model.results:
        train = epochs.train_accuracy.mean()
        valid = epochs.valid_accuracy.mean()
        test = scores_by(model.results, "accuracy", "seed").mean()
    return {
        "Training (%)": format_score(train),
        "Validation (%)": format_score(valid),
        "Test (%)": format_score(test),
        "Train - test gap (points)": format_score(train - test, "+"),
    }
