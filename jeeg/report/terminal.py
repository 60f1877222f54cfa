"""The scores and tests that the commands print. Nothing here imports Matplotlib, which is slow to load."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jeeg.report.tables import format_score, tests_table
from jeeg.stats.metrics import bounds, label
from jeeg.stats.model_scores import Entry
from jeeg.stats.summary import chance_levels, ensemble_scores, failed_seeds, summarise, usable
from jeeg.stats.verdict import count

_MAX_PAIRS_WITH_TABLE = 6
_CI_HEADING = "95% CI over seeds"


def classification_summary(entry: Entry) -> str:
    """Tabulate a work folder's classification scores beside chance and the ensemble of its seeds."""
    chance = chance_levels(entry.table("probabilities.csv").label)
    ensemble = ensemble_scores(entry.usable_rows("probabilities.csv"))

    lines = _header_lines(entry, f"{entry.about['config']['model']['name']} on {entry.about['data']['name']}")
    heading = f"\n{'':20}{'mean':>6}   {_CI_HEADING:25}chance"
    lines.append(f"{heading}  ensemble" if ensemble else heading)
    for metric, row in summarise(entry.results).iterrows():
        mean = format_score(row["mean"], metric)
        line = f"{label(metric):20}{mean:>6}   {_format_ci(row, metric):25}{chance[metric]:6.3f}"
        if ensemble:
            line += f"{format_score(ensemble[metric], metric):>10}"
        lines.append(line)

    lines += ["", *entry.about["method"].get("remarks", ())]
    if ensemble:
        lines.append("The ensemble averages the seeds' probabilities, as 'jeeg predict' does.")
    return "\n".join(lines + _caveat_lines(entry))


def regression_summary(entry: Entry) -> str:
    """Tabulate a work folder's regression scores beside those of predicting the training mean."""
    data = entry.about["data"]
    lines = _header_lines(entry, f"{entry.name} on {data['name']}, predicting {data['classes'][0]}")
    lines.append(f"\n{'':20}{'mean':>9}   {_CI_HEADING:25}training mean")
    for metric, row in summarise(entry.results).iterrows():
        mean = format_score(row["mean"], metric)
        baseline = format_score(entry.chance(metric), metric)
        lines.append(f"{label(metric):20}{mean:>9}   {_format_ci(row, metric):25}{baseline:>13}")

    lines += ["", *entry.about["method"].get("remarks", ())]
    notes = dict.fromkeys(usable(entry.results).note)
    lines += [f"{note[0].upper()}{note[1:]}." for note in notes if note]
    return "\n".join(lines + _caveat_lines(entry))


def _header_lines(entry: Entry, title: str) -> list[str]:
    method = entry.about["method"]
    return [
        f"\n{title}, {count(entry.results.seed.nunique(), 'seed')}",
        f"Split: {method['split']}",
        f"Tested: {method['selection']}",
    ]


def _format_ci(row: pd.Series, metric: str) -> str:
    """Format a confidence interval, clipped to the values that the metric can take."""
    if np.isnan(row.ci_low):
        return "n/a"
    lowest, highest = bounds(metric)
    low = format_score(max(row.ci_low, lowest), metric)
    high = format_score(min(row.ci_high, highest), metric)
    return f"{low} to {high}"


def _caveat_lines(entry: Entry) -> list[str]:
    lines = []
    failed = failed_seeds(entry.results)
    if failed:
        reason = entry.results.note[entry.results.status == "failed"].iloc[0]
        lines.append(f"FAILED, and left out of the means: seed {', '.join(failed)} ({reason}).")
    if entry.about["data"]["simulated"]:
        lines.append("These data are simulated. For your own recordings, add --config.data.source=PATH.")
    if entry.about["data"]["aligned"]:
        lines.append("Euclidean alignment used the test subjects' signals, without their labels.")
    return lines


def comparison_text(table: pd.DataFrame, *, simulated: bool) -> str:
    """Return the verdict on each pair in comparison.csv and, if the pairs are few, its table of tests."""
    paragraphs = []
    if simulated:
        paragraphs.append("These scores come from simulated data, and say nothing about real EEG.")
    pairs = table.groupby(["a", "b"], sort=False)
    for (a, b), tests in pairs:
        if pairs.ngroups <= _MAX_PAIRS_WITH_TABLE:
            transposed = tests_table(tests).drop(columns="Pair").set_index("Over").T
            paragraphs.append(f"\n{a} minus {b}\n{transposed.to_string()}")
        paragraphs.append(f"\n{tests.sentence.iloc[0]}")
    return "\n".join(paragraphs)


# SHIM: run_text -> target_reports.run_summary
def run_text(manifest: Mapping[str, Any], results: pd.DataFrame, scored: pd.DataFrame) -> str:
    entry = Entry("", results.astype({"seed": str}), dict(manifest), {"probabilities.csv": scored})
    return classification_summary(entry)
