"""For a model of windows: its scores after averaging the predictions over each trial or recording.

`stats/aggregation.py` computes them, and the work folder stores them in whole_results.csv.
"""

from collections.abc import Sequence

from jeeg.report import tables
from jeeg.report.page import Section
from jeeg.stats.metrics import get_metric
from jeeg.stats.model_scores import ModelScores
from jeeg.stats.summary import drop_failed_seeds, summarise

_RESULTS_FILE = "whole_results.csv"
# The key of config.json's "data" that names what windows are averaged over. Only windowed data have it.
_UNITS_KEY = "wholes"
_METRICS_LEFT_OUT_OF_TEXT = ["kappa", "f1_weighted"]


def sample_noun(model: ModelScores) -> str:
    """Return what the model takes as one sample: "window" or "trial"."""
    return "window" if _UNITS_KEY in model.manifest["data"] else "trial"


def aggregated_scores_text(model: ModelScores) -> str:
    """State the aggregated scores in a sentence. It is empty if there are none."""
    aggregated = _aggregated_scores(model)
    if aggregated is None or drop_failed_seeds(aggregated.results).empty:
        return ""
    means = summarise(aggregated.results)["mean"].dropna().drop(_METRICS_LEFT_OUT_OF_TEXT, errors="ignore")
    scores = ", ".join(
        f"{get_metric(name).label} {tables.format_unscaled(value, name)}" for name, value in means.items()
    )
    n_tested = aggregated.results.groupby("seed").n_test.sum().mean()
    return (
        "Those scores are per window. With the predictions averaged over each of "
        f"{n_tested:.0f} {model.manifest['data'][_UNITS_KEY]}: {scores}."
    )


def aggregated_scores_section(models: Sequence[ModelScores], metric: str) -> list[Section]:
    """Return the table of aggregated scores, or no section if no model has any."""
    aggregated = [scores for scores in map(_aggregated_scores, models) if scores is not None]
    if not aggregated:
        return []
    units = dict.fromkeys(model.manifest["data"][_UNITS_KEY] for model in aggregated)
    text = (
        f"Every other score in this report is per window. Here each of the tested {' or '.join(units)} "
        "counts once, with the mean of its windows' predictions."
    )
    table = tables.scores_table(aggregated, metric)
    return [Section("Whole trials and recordings", text, tables={"whole_scores": table})]


def _aggregated_scores(model: ModelScores) -> ModelScores | None:
    """Return the model with the aggregated scores as its results, or None if it has none."""
    rows = model.table(_RESULTS_FILE)
    if len(rows) == 0:
        return None
    return ModelScores(model.name, rows.assign(seed=rows.seed.astype(str)), model.manifest)
