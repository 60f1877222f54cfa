"""A study's scores against the amount of data: along `split.train_size` or `split.calibration`."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import pandas as pd

from jeeg.report import plots, tables
from jeeg.report.page import Section
from jeeg.report.table_formats import Table
from jeeg.stats.intervals import Interval, score_interval
from jeeg.stats.model_scores import ModelScores


class CurveType(NamedTuple):
    """How the curve along one config key is shown.

    Attributes:
        title: The section's heading.
        file_name: The name of its figure's and its table's files, without the extension.
        xlabel: The label of the x axis.
        key_is_fraction: Whether the key is a fraction rather than a number of trials. If so, the x axis
            shows the resulting number of training trials, on a log scale.
    """

    title: str
    file_name: str
    xlabel: str
    key_is_fraction: bool


CURVE_TYPES = {
    "split.train_size": CurveType(
        "Learning curve", "learning_curve_of_data", "Training trials", key_is_fraction=True
    ),
    "split.calibration": CurveType(
        "Calibration curve", "calibration_curve", "Trials from the new subject", key_is_fraction=False
    ),
}


def curve_section(key: str, models_by_curve: Mapping[str, Sequence[ModelScores]], metric: str) -> Section:
    """Plot and tabulate scores against the amount of data. Call it inside `report_style()`.

    Args:
        key: One of `CURVE_TYPES`.
        models_by_curve: By the name of each curve, its points: models that differ only in `key`.
        metric: The score to show.
    """
    curve_type = CURVE_TYPES[key]
    all_models = [model for models in models_by_curve.values() for model in models]

    def key_value(model: ModelScores) -> float:
        return float(model.manifest["config"]["split"][key.removeprefix("split.")])

    rows = []
    curves: dict[str, list[tuple[float, Interval]]] = {}
    for name, models in models_by_curve.items():
        for model in sorted(models, key=key_value):
            value = key_value(model)
            n_train = model.results.groupby(["seed", "fold"]).n_train.first().mean()
            score = score_interval(model, metric)
            x = n_train if curve_type.key_is_fraction else value
            curves.setdefault(name, []).append((x, score))
            rows.append((name, f"{value:g}", f"{n_train:,.0f}", tables.format_mean_with_ci(score, metric)))

    cells = pd.DataFrame(rows, columns=["Model", key, "Training trials", tables.metric_heading(metric)])
    brackets = tables.interval_text(score for curve in curves.values() for _, score in curve)
    table = Table(cells, f"Test scores against the amount of data. {brackets}")
    chance = all_models[0].chance(metric)
    figure = plots.plot_learning_curve(
        curves, metric, chance, xlabel=curve_type.xlabel, log_x=curve_type.key_is_fraction
    )
    text = (
        "Test scores, with their overall 95% confidence intervals. Every point is tested on the same "
        "trials, and its training set includes those of the points before it."
    )
    file_name = curve_type.file_name
    return Section(curve_type.title, text, figures={file_name: figure}, tables={file_name: table})
