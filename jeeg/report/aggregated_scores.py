"""For a model of windows: its scores after averaging the predictions over each trial or recording.

`stats/aggregation.py` computes them, and the work folder stores them in whole_results.csv.
"""

from collections.abc import Sequence

import pandas as pd

from jeeg.report import tables
from jeeg.report.levels import PARENTS_KEY
from jeeg.report.page import Section
from jeeg.report.table_formats import Table
from jeeg.stats.formatting import format_score
from jeeg.stats.metrics import get_metric
from jeeg.stats.model_scores import ModelScores
from jeeg.stats.summary import drop_failed_seeds, scores_by

_RESULTS_FILE = "whole_results.csv"
_METRICS_SHOWN = ("accuracy", "balanced_accuracy", "roc_auc", "r2", "mae", "pearson_r")


def aggregated_scores_text(model: ModelScores) -> str:
    """State the aggregated scores in a sentence. It is empty if there are none."""
    aggregated = _aggregated_scores(model)
    if aggregated is None or drop_failed_seeds(aggregated.results).empty:
        return ""
    means = _mean_scores(aggregated, _METRICS_SHOWN)
    scores = ", ".join(
        f"{get_metric(name).label} {tables.format_unscaled(value, name)}" for name, value in means.items()
    )
    n_tested = aggregated.results.groupby("seed").n_test.sum().mean()
    return (
        "Those scores are per window. With the predictions averaged over each of "
        f"{n_tested:.0f} {model.manifest['data'][PARENTS_KEY]}: {scores}."
    )


def aggregated_scores_section(models: Sequence[ModelScores], metric: str) -> list[Section]:
    """Return the table of aggregated scores, or no section if no model has any."""
    aggregated = [scores for scores in map(_aggregated_scores, models) if scores is not None]
    if not aggregated:
        return []
    units = dict.fromkeys(model.manifest["data"][PARENTS_KEY] for model in aggregated)
    text = (
        f"Every other score in this report is per window. Here each of the tested {' or '.join(units)} "
        "counts once, with the mean of its windows' predictions."
    )
    rows = []
    for model in aggregated:
        means = _mean_scores(model, [metric, *_METRICS_SHOWN])
        cells = {tables.metric_heading(name): format_score(mean, metric=name) for name, mean in means.items()}
        rows.append({"Model": model.name, **cells})
    caption = f"Mean test scores, with the predictions averaged over each of the {' or '.join(units)}."
    table = Table(tables.drop_empty_columns(pd.DataFrame(rows)), caption)
    return [Section("Whole trials and recordings", text, tables={"whole_scores": table})]


def _mean_scores(model: ModelScores, metrics: Sequence[str]) -> dict[str, float]:
    """Return the mean over seeds of those metrics in which the model has a score."""
    by_seed = {name: scores_by(model.results, name, "seed") for name in metrics if name in model.results}
    return {name: scores.mean() for name, scores in by_seed.items() if len(scores)}


def _aggregated_scores(model: ModelScores) -> ModelScores | None:
    """Return the model with the aggregated scores as its results, or None if they would add nothing."""
    rows = model.table(_RESULTS_FILE)
    if len(rows) == 0 or model.level == "person":  # scores over people are aggregated already
        return None
    return ModelScores(model.name, rows.assign(seed=rows.seed.astype(str)), model.manifest)
