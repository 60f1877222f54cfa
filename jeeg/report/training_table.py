"""Accuracy on training, validation and test trials side by side, and the time that training took."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jeeg.report import tables
from jeeg.report.page import Section
from jeeg.stats.model_scores import Entry
from jeeg.stats.summary import scores_by
from jeeg.stats.verdict import points

_TEXT = (
    "Accuracy at the epoch that was tested, as a mean over runs. That on training trials is measured while "
    "training, with dropout and augmentation, so it can be below that on test trials: compare the gaps of "
    "models that are trained alike. Times are for one seed on one fold, without compilation."
)


def tested_epochs(entry: Entry) -> pd.DataFrame:
    """Return each run's row of history.csv for the epoch whose weights were tested. A pipeline has none."""
    if (history := entry.usable_rows("history.csv")).empty:
        return pd.DataFrame(columns=["seed", "train_accuracy", "valid_accuracy"], dtype=float)
    how = entry.about["config"]["train"]
    ranked = history.sort_values("epoch", ascending=False)
    if how["select"] == "best" and history.valid_loss.notna().any():
        ranked = history.sort_values(["valid_loss", "epoch"])
        if how["monitor"] == "accuracy":
            ranked = ranked.sort_values("valid_accuracy", ascending=False, kind="stable")
    return ranked.drop_duplicates(["seed", "fold"])


def training_section(entries: Sequence[Entry]) -> list[Section]:
    """Return the table, unless no model has epochs or a time."""
    rows = []
    for entry in entries:
        epochs, timing = tested_epochs(entry), entry.table("timing.csv")
        if timing.empty and (epochs.empty or entry.has_target):
            continue
        train = valid = test = np.nan
        if "accuracy" in entry.results:  # a predicted number has none
            train, valid = epochs.train_accuracy.mean(), epochs.valid_accuracy.mean()
            test = scores_by(entry.results, "accuracy", "seed").mean()
        times = {"Seconds a run": "seconds", "CPU seconds a run": "cpu_seconds"}
        rows.append(
            {
                "Model": entry.name,
                "Training (%)": points(train),
                "Validation (%)": points(valid),
                "Test (%)": points(test),
                "Training less test (points)": points(train - test, "+"),
                **{name: f"{timing[key].mean():.2f}" for name, key in times.items() if key in timing},
            }
        )
    table = tables.without_empty(pd.DataFrame(rows))
    return [Section("Training", _TEXT, tables={"training": table})] if rows else []
