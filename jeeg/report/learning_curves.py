"""How much data is needed: a study's scores along `split.train_size` or `split.calibration`."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from jeeg.report import plots, tables
from jeeg.report.page import Section
from jeeg.stats.model_scores import Entry
from jeeg.stats.overall import ENOUGH_SUBJECTS
from jeeg.stats.summary import scores_by

# key: (title, what lies along the axis)
CURVES = {
    "split.train_size": ("Learning curve", "Trials that a model is fitted on"),
    "split.calibration": ("Calibration curve", "Trials from the new subject"),
}


def curve_section(key: str, lines: Mapping[str, list[Entry]], metric: str) -> Section:
    """Join each line's cells, which differ in `key` alone. Call it inside `page.style()`."""
    title, axis = CURVES[key]
    entries = [entry for cells in lines.values() for entry in cells]
    # A pipeline gives the same score for every seed, so seeds would promise too much.
    unit = "subject" if min(e.results.subject.nunique() for e in entries) >= ENOUGH_SUBJECTS else "seed"
    rows, drawn = [], dict[str, list[tuple[float, Any]]]()
    for name, cells in lines.items():
        for entry in sorted(cells, key=lambda entry: _value(entry, key)):
            fitted = entry.results.groupby(["seed", "fold"]).n_train.first().mean()
            scores = scores_by(entry.results, metric, unit).to_numpy()
            drawn.setdefault(name, []).append(
                (fitted if key == "split.train_size" else _value(entry, key), scores)
            )
            rows.append((name, f"{_value(entry, key):g}", f"{fitted:,.0f}", tables.mean_text(scores, metric)))
    table = pd.DataFrame(rows, columns=["Model", key, "Trials fitted", tables.heading(metric)])
    figure = plots.curve(
        drawn, axis, metric, entries[0].chance(metric), logarithmic=key == "split.train_size"
    )
    text = (
        f"Test scores, with the 95% interval over {unit}s. Every point is tested on the same trials, and has "
        "the training trials of the points before it."
    )
    stem = title.lower().replace(" ", "_") + "_of_data" * (key == "split.train_size")
    return Section(title, text, {stem: figure}, {stem: table})


def _value(entry: Entry, key: str) -> float:
    return float(entry.about["config"]["split"][key.removeprefix("split.")])
