"""What `auto` chose and why, and where the classes differ."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jeeg.explain.separability import Separation
from jeeg.report.page import Section, style, svg
from jeeg.report.tables import without_empty
from jeeg.report.topomap import Head
from jeeg.stats.verdict import count, points

Account = Mapping[str, Any]

EYES = (
    "Much of the difference between the classes is in slow waves beside the eyes. Unless that is the "
    "response that you expect, it is probably eye movement: leave those channels out with data.channels, or "
    "set data.band=4,40, and see what is left."
)


def _mean_weights(accounts: Sequence[Account]) -> pd.Series:
    weights = [{row["name"]: row.get("weight", 0.0) for row in account["members"]} for account in accounts]
    return pd.DataFrame(weights).fillna(0).mean().sort_values(ascending=False, kind="stable")


def chosen_text(accounts: Sequence[Account]) -> str:
    """Name the learners with the most weight over all runs."""
    weights = _mean_weights(accounts)
    leaders = "; ".join(f"{name} ({weight:.0%})" for name, weight in weights[weights > 0][:4].items())
    return f"The most weight went to: {leaders}."


def signal_text(found: Separation, numeric: bool = False) -> str:
    """Say in a sentence what carries the signal."""
    sides = "trials of a low and a high target" if numeric else "classes"
    if found.peaks.max() <= found.threshold:
        return f"No single band, time and channel separates the {sides} beyond chance."
    measure = found.strongest
    start, stop = found.span(measure)
    near = np.flatnonzero(found.peaks.max(1) > max(0.8 * found.peaks.max(), found.threshold))
    close = [found.measures[k].removeprefix("the power at ") for k in near if k != measure]
    return (
        f"The {sides} differ most in {found.measures[measure]}, from {start:.2g} to {stop:.2g} s, on "
        f"{', '.join(found.channels(measure))}."
    ) + f" Nearly as much: {', '.join(close)}." * bool(close)


def blend_sections(accounts: Sequence[Account], run: str, found: Separation) -> list[Section]:
    """Return the standings of the first run, which `run` names, and the picture of its training trials."""
    first, weights = accounts[0], _mean_weights(accounts)
    numeric = "r2" in first["members"][0]
    rows = [
        {
            "Learner": row["name"],
            "Reads": row.get("kind", ""),
            "Validation balanced accuracy (%)": points(row.get("balanced_accuracy", np.nan)),
            "Validation log loss": f"{row['log_loss']:.3f}" if "log_loss" in row else "",
            "Validation R² (%)": points(row.get("r2", np.nan)),
            "Validation mean absolute error": points(row.get("mae", np.nan), metric="mae"),
            "Weight (%)": points(row.get("weight") or np.nan),
            "Mean weight, all runs (%)": points(weights[row["name"]] or np.nan) * (len(accounts) > 1),
            "Note": row.get("note", ""),
        }
        for row in first["members"]
    ]
    blended = "A learner gets weight for what it adds to the others, so the best need not get the most. "
    chosen = (
        f"{chosen_text(accounts)} The table is that of {run}: {count(first['n_trials'], 'trial')} in "
        f"{first['folds']} folds that hold out {first['held_out']}. "
        f"{blended * (first['members'][0]['weight'] < 1)}The best of many validation scores is too high; "
        "the test scores above are not."
    )
    where = (
        f"{signal_text(found, numeric)} {EYES * found.may_be_eyes}\n\n"
        f"On the training trials of {run}: the share of "
        "each measure's variance that the class explains within a subject, on its best channel and then for "
        "each channel. It looks at one channel at a time, so a learner that combines them can find more."
    )
    return [
        Section("What was chosen", chosen, tables={"members": without_empty(pd.DataFrame(rows))}),
        Section("What carries the signal", where, {"separation": svg(_figure(found))}),
    ]


def _figure(found: Separation) -> Figure:
    with style():
        figure = Figure(figsize=(9, 3.4), layout="constrained")
        grid, scalp = figure.subplots(1, 2, width_ratios=(3, 2))
        rows, top = np.arange(len(found.measures) + 1) - 0.5, max(found.peaks.max(), found.threshold)
        cells = grid.pcolormesh(
            found.edges, rows, 100 * found.shares.max(1), cmap="Reds", vmin=0, vmax=100 * top
        )
        grid.set_yticks(
            rows[1:] - 0.5, [name.removeprefix("the ").removeprefix("power at ") for name in found.measures]
        )
        grid.set_xlabel("Time (s)")
        figure.colorbar(cells, label="Variance explained (%)").solids.set_rasterized(False)
        Head(found.ch_names).show(scalp, found.peaks[found.strongest], top)
        scalp.set_title(found.measures[found.strongest].removeprefix("the ").capitalize().replace("hz", "Hz"))
    return figure
