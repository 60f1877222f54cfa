"""The scores and tests that the commands print. Nothing here imports Matplotlib, which is slow to load."""

import numpy as np
import pandas as pd

from jeeg.report.tables import format_unscaled, tests_table
from jeeg.stats.formatting import format_count
from jeeg.stats.intervals import ensemble_scores
from jeeg.stats.metrics import get_metric
from jeeg.stats.model_scores import ModelScores
from jeeg.stats.summary import drop_failed_seeds, failed_seeds, summarise

_MAX_PAIRS_WITH_TABLE = 6
_CI_HEADING = "95% CI over seeds"


def classification_summary(model: ModelScores) -> str:
    """Tabulate a work folder's classification scores beside chance and the ensemble of its seeds."""
    chance = {metric: model.chance(metric) for metric in model.metric_names}
    ensemble = ensemble_scores(model)

    lines = _header_lines(
        model, f"{model.manifest['config']['model']['name']} on {model.manifest['data']['name']}"
    )
    heading = f"\n{'':20}{'mean':>6}   {_CI_HEADING:25}chance"
    lines.append(f"{heading}  ensemble" if ensemble else heading)
    for metric, row in summarise(model.results).iterrows():
        mean = format_unscaled(row["mean"], metric)
        line = f"{get_metric(metric).label:20}{mean:>6}   {_format_ci(row, metric):25}{chance[metric]:6.3f}"
        if ensemble:
            line += f"{format_unscaled(ensemble[metric], metric):>10}"
        lines.append(line)

    lines += ["", *model.manifest["method"].get("remarks", ())]
    if ensemble:
        lines.append("The ensemble averages the seeds' probabilities, as 'jeeg predict' does.")
    return "\n".join(lines + _caveat_lines(model))


def regression_summary(model: ModelScores) -> str:
    """Tabulate a work folder's regression scores beside those of predicting the training mean."""
    data = model.manifest["data"]
    lines = _header_lines(model, f"{model.name} on {data['name']}, predicting {data['classes'][0]}")
    lines.append(f"\n{'':20}{'mean':>9}   {_CI_HEADING:25}training mean")
    for metric, row in summarise(model.results).iterrows():
        mean = format_unscaled(row["mean"], metric)
        baseline = format_unscaled(model.chance(metric), metric)
        lines.append(f"{get_metric(metric).label:20}{mean:>9}   {_format_ci(row, metric):25}{baseline:>13}")

    lines += ["", *model.manifest["method"].get("remarks", ())]
    notes = dict.fromkeys(drop_failed_seeds(model.results).note)
    lines += [f"{note[0].upper()}{note[1:]}." for note in notes if note]
    return "\n".join(lines + _caveat_lines(model))


def _header_lines(model: ModelScores, title: str) -> list[str]:
    method = model.manifest["method"]
    return [
        f"\n{title}, {format_count(model.results.seed.nunique(), 'seed')}",
        f"Split: {method['split']}",
        f"Tested: {method['selection']}",
    ]


def _format_ci(row: pd.Series, metric: str) -> str:
    """Format a confidence interval, clipped to the values that the metric can take."""
    if np.isnan(row.ci_low):
        return "n/a"
    lowest, highest = get_metric(metric).bounds
    low = format_unscaled(max(row.ci_low, lowest), metric)
    high = format_unscaled(min(row.ci_high, highest), metric)
    return f"{low} to {high}"


def _caveat_lines(model: ModelScores) -> list[str]:
    lines = []
    failed = failed_seeds(model.results)
    if failed:
        reason = model.results.note[model.results.status == "failed"].iloc[0]
        lines.append(f"FAILED, and left out of the means: seed {', '.join(failed)} ({reason}).")
    if model.manifest["data"]["simulated"]:
        lines.append("These data are simulated. For your own recordings, add --config.data.source=PATH.")
    if model.manifest["data"]["aligned"]:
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
