"""The report's sections for `auto` and searches: the candidates' weights, and where the classes differ."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jeeg.explain.separability import Separability
from jeeg.report.page import Section
from jeeg.report.style import PAGE_WIDTH, report_style, to_svg
from jeeg.report.tables import drop_empty_columns
from jeeg.report.target_reports import target_report
from jeeg.report.topomap import ChannelLayout
from jeeg.splits.design import plural
from jeeg.stats.formatting import format_count, format_score
from jeeg.targets import Target

# One run's model selection, stored as "account" in its members.json. "members" lists the candidates, the
# largest weight first; "n_trials", "folds" and "held_out" describe the nested cross-validation.
SelectionRecord = Mapping[str, Any]

_MAX_CANDIDATES_NAMED = 4
# A feature is mentioned beside the best one if it explains over this fraction of the best one's variance.
_RUNNER_UP_FRACTION = 0.8
_EYE_MOVEMENT_WARNING = (
    "Much of the difference between the classes is in slow waves on channels near the eyes. Unless that is "
    "the response that you expect, it is probably eye movement: leave those channels out with data.channels, "
    "or set data.band=4,40, and see what is left."
)


def selection_remarks(
    records: Sequence[SelectionRecord], separability: Separability, target: Target
) -> list[str]:
    """Summarise `selection_sections` in a few sentences, for the terminal and the top of the report."""
    return [
        _describe_weights(records),
        *_describe_rare_classes(records),
        *_describe_separability(separability, target),
    ]


def selection_sections(
    records: Sequence[SelectionRecord], run_name: str, separability: Separability, target: Target
) -> list[Section]:
    """Return the table of candidates, and the figure of where the classes differ.

    Args:
        records: The model selection of each run. The table shows the first.
        run_name: The name of the first run, such as "seed 0, fold 1".
        separability: Measured on the first run's training and validation trials.
        target: What the model predicts.
    """
    return [_candidates_section(records, run_name), _separability_section(separability, run_name, target)]


def _mean_weights(records: Sequence[SelectionRecord]) -> pd.Series:
    """Return each candidate's ensemble weight, averaged over runs, the largest first."""
    weights = [{row["name"]: row.get("weight", 0.0) for row in record["members"]} for record in records]
    return pd.DataFrame(weights).fillna(0).mean().sort_values(ascending=False, kind="stable")


def _describe_weights(records: Sequence[SelectionRecord]) -> str:
    weights = _mean_weights(records)
    largest = weights[weights > 0][:_MAX_CANDIDATES_NAMED]
    listing = "; ".join(f"{name} ({weight:.0%})" for name, weight in largest.items())
    return f"Largest ensemble weights: {listing}."


def _describe_rare_classes(records: Sequence[SelectionRecord]) -> list[str]:
    missed = dict.fromkeys(name for record in records for name in record.get("never_predicted", ()))
    if not missed:
        return []
    return [
        f"Never predicted in cross-validation: {', '.join(missed)}. To select "
        "for rare classes, set auto.metric to balanced_accuracy, kappa or f1_macro."
    ]


def _candidates_section(records: Sequence[SelectionRecord], run_name: str) -> Section:
    record = records[0]
    mean_weights = _mean_weights(records)
    rows = []
    for candidate in record["members"]:
        # A weight of zero is left blank, so with one run the column of means is dropped.
        mean_weight = mean_weights[candidate["name"]] if len(records) > 1 else 0.0
        rows.append(
            {
                "Candidate": candidate["name"],
                "Features": candidate.get("kind", ""),
                "Validation balanced accuracy (%)": format_score(candidate.get("balanced_accuracy", np.nan)),
                "Validation log loss": f"{candidate['log_loss']:.3f}" if "log_loss" in candidate else "",
                "Validation R² (%)": format_score(candidate.get("r2", np.nan)),
                "Validation mean absolute error": format_score(candidate.get("mae", np.nan), metric="mae"),
                "Ensemble weight (%)": _format_weight(candidate.get("weight")),
                "Mean weight, all runs (%)": _format_weight(mean_weight),
                "Note": candidate.get("note", ""),
            }
        )

    sentences = [
        _describe_weights(records),
        f"The table is for {run_name}: nested cross-validation on "
        f"{format_count(record['n_trials'], 'trial')}, in {record['folds']} folds that hold out "
        f"{record['held_out']}.",
    ]
    if record.get("unit", "trial") != "trial":  # a release has not recorded it
        sentences.append(f"Its {record['n_units']:,} {plural(record['unit'])} count as the observations.")
    is_stacked = record["members"][0]["weight"] < 1
    if is_stacked:
        sentences.append(
            "Stacking weights a candidate by what it adds to the others, so the best one need not get the "
            "largest weight."
        )
    sentences.append("The best of many validation scores is optimistic; the test scores above are not.")
    table = drop_empty_columns(pd.DataFrame(rows))
    return Section("Model selection", " ".join(sentences), tables={"members": table})


def _format_weight(weight: float | None) -> str:
    return format_score(weight) if weight else ""


def _describe_separability(separability: Separability, target: Target) -> list[str]:
    """Name the feature, time and channels that differ most, and warn if that looks like eye movement."""
    groups = target_report(target).contrasted_groups
    peak_by_feature = separability.peaks.max(axis=1)
    if peak_by_feature.max() <= separability.threshold:
        return [f"No single band, time and channel separates the {groups} beyond chance."]

    best = separability.best_feature
    start, stop = separability.best_times(best)
    text = (
        f"The {groups} differ most in {separability.features[best]}, from {start:.2g} to {stop:.2g} s, on "
        f"{', '.join(separability.best_channels(best))}."
    )
    cutoff = max(_RUNNER_UP_FRACTION * peak_by_feature.max(), separability.threshold)
    runners_up = [
        name.removeprefix("the power at ")
        for k, name in enumerate(separability.features)
        if k != best and peak_by_feature[k] > cutoff
    ]
    if runners_up:
        text += f" Nearly as much: {', '.join(runners_up)}."
    if separability.suggests_eye_movement:
        return [text, _EYE_MOVEMENT_WARNING]
    return [text]


def _separability_section(separability: Separability, run_name: str, target: Target) -> Section:
    caption = (
        f"On the training trials of {run_name}: the fraction of each feature's within-subject variance that "
        "the class explains. The left panel shows the best channel at each time, and the right panel every "
        "channel for the best feature. The analysis is univariate, so a model that combines channels can "
        "find more."
    )
    text = " ".join(_describe_separability(separability, target)) + "\n\n" + caption
    svg = to_svg(_plot_separability(separability))
    return Section("What carries the signal", text, figures={"separation": svg})


def _plot_separability(separability: Separability) -> Figure:
    names = [name.removeprefix("the ") for name in separability.features]
    row_centres = np.arange(len(names))
    row_edges = np.arange(len(names) + 1) - 0.5
    limit = max(separability.peaks.max(), separability.threshold)
    best = separability.best_feature
    with report_style():
        figure = Figure(figsize=(PAGE_WIDTH, 3.4), layout="constrained")
        heatmap_ax, topomap_ax = figure.subplots(1, 2, width_ratios=(3, 2))
        on_best_channel = 100 * separability.explained.max(axis=1)
        mesh = heatmap_ax.pcolormesh(
            separability.time_edges, row_edges, on_best_channel, cmap="Reds", vmin=0, vmax=100 * limit
        )
        heatmap_ax.set_yticks(row_centres, [name.removeprefix("power at ") for name in names])
        heatmap_ax.set_xlabel("Time (s)")
        colorbar = figure.colorbar(mesh, label="Variance explained (%)")
        colorbar.solids.set_rasterized(False)
        ChannelLayout(separability.ch_names).plot_values(topomap_ax, separability.peaks[best], limit)
        topomap_ax.set_title(names[best][0].upper() + names[best][1:])
    return figure
