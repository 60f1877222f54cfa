"""The page and the printed summary of `jeeg explain`."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jeeg.explain.importance_result import Importance
from jeeg.report.page import Finding, Page, Section
from jeeg.report.plot_helpers import panel_grid, set_category_ticks, wrap
from jeeg.report.style import BLUE, DARK_GREY, GREY, PAGE_WIDTH, RED, report_style
from jeeg.report.topomap import ChannelLayout
from jeeg.stats.formatting import format_interval, format_score, unit_suffix
from jeeg.stats.metrics import get_metric
from jeeg.stats.model_scores import ModelScores

# Each heading, with the kinds of part under it.
_TOPICS = {"Frequency": ("band", "wide_band"), "Channels": ("channel", "region"), "Time": ("time",)}
_MAX_NAMED = {"band": 3, "wide_band": 1, "channel": 3, "region": 1, "time": 3}
_PREFIXES = {"wide_band": "Of the wide bands, ", "region": "Of the regions, "}
_MAX_CHANNEL_BARS = 24
_MAX_SPATIAL_PATTERNS = 12
_MAX_LINEAR_PATTERNS = 4
_PATTERNS_PER_ROW = 6
_VERBS = {"permute": "permuted between test trials", "remove": "removed"}
_HOW_TO_READ = (
    "A drop shows what this model uses, which may be an artifact. A part that others can stand in for has a "
    "small drop even if it is informative, and one that only cancels noise can have a large one."
)
_PATTERNS_TEXT = (
    "A pattern is the covariance of the signal with a filter's output (Haufe et al., 2014). Unlike the "
    "weights, it shows where that output comes from. Each map has its own scale, and red is positive. The "
    "sign of a spatial filter is arbitrary, and a filter that has learnt nothing still has a pattern."
)


def importance_text(found: Importance) -> str:
    """Return the score, the largest drops and the notes, for the terminal."""
    lines = [_headline(found)]
    for finding in _findings(found):
        lines.append(f"  {finding.heading + ':':11}{finding.text}")
    return "\n".join([*lines, *found.notes])


def importance_page(found: Importance, model: ModelScores) -> Page:
    """Lay out a spectrum, a scalp map, a time course and the patterns."""
    table = found.table
    by_kind = {kind: table[table.kind == kind] for kinds in _TOPICS.values() for kind in kinds}
    bars = "Lines are 95% intervals, and a bar is red where its interval is above zero."
    with report_style():
        spectrum = _bar_figure(by_kind["band"], by_kind["wide_band"], found.metric, "Frequency (Hz)")
        sections = [Section("Frequency", bars, {"bands": spectrum})]
        if len(by_kind["channel"]):
            channels = _channel_figure(by_kind["channel"], by_kind["region"], found.metric)
            sections.append(Section("Channels", figures={"channels": channels}))
        times = _bar_figure(by_kind["time"], table[:0], found.metric, "Time (s)")
        sections.append(Section("Time", figures={"times": times}))
        if len(found.patterns):
            sections.append(Section("Patterns", _PATTERNS_TEXT, _pattern_figures(found.patterns)))
    return Page(
        title=f"What drives the score of {model.name}",
        subtitle=model.manifest["data"]["name"],
        simulated=model.simulated,
        findings=_findings(found),
        notes=[*found.notes, _HOW_TO_READ],
        sections=sections,
        summary=_headline(found),
    )


def _headline(found: Importance) -> str:
    metric = found.metric
    score = format_score(found.score, metric=metric) + unit_suffix(metric, "%")
    if found.chance is not None:
        score += f" (chance: {format_score(found.chance, metric=metric)}{unit_suffix(metric, '%')})"
    return (
        f"The unaltered {get_metric(metric).label} is {score}. How much worse it gets"
        f"{unit_suffix(metric, ', in points,')} when one part is {_VERBS[found.method]}:"
    )


def _findings(found: Importance) -> list[Finding]:
    """Name the largest drops under each heading, and say if none is beyond doubt."""
    findings = []
    for heading, kinds in _TOPICS.items():
        rows = found.table[found.table.kind.isin(kinds)].dropna(subset="drop")
        if rows.empty:
            continue
        falls = rows[rows["drop"] > 0]
        largest = [falls[falls.kind == kind].nlargest(_MAX_NAMED[kind], "drop") for kind in kinds]
        sentences = [_list_drops(of_kind, found.metric) for of_kind in largest if len(of_kind)]
        if not (rows.ci_low > 0).any():
            sentences.append("No interval is above zero.")
        findings.append(Finding(heading, " ".join(sentences)))
    return findings


def _list_drops(rows: pd.DataFrame, metric: str) -> str:
    texts = []
    for row in rows.itertuples():
        interval = "no interval" if np.isnan(row.ci_low) else format_interval(row, metric)
        texts.append(f"{row.name}: {format_score(row.drop, metric=metric)} ({interval})")
    return _PREFIXES.get(rows.kind.iloc[0], "") + "; ".join(texts) + "."


def _bar_figure(spans: pd.DataFrame, wide: pd.DataFrame, metric: str, label: str) -> Figure:
    """Draw drops over frequency or time, and beside them those of any `wide` spans."""
    figure = Figure(figsize=(PAGE_WIDTH, 3), layout="constrained")
    widths = [3, 1] if len(wide) else [1]
    ax, *others = figure.subplots(1, len(widths), width_ratios=widths, sharey=True, squeeze=False)[0]
    centres, lengths = (spans.start + spans.stop) / 2, spans.stop - spans.start
    _plot_drops(ax, centres.to_numpy(), 0.9 * lengths.to_numpy(), spans, metric)
    ax.set(xlabel=label, ylabel=_drop_label(metric), xlim=(spans.start.min(), spans.stop.max()))
    if others:
        _plot_named_drops(others[0], wide, metric, "Wide bands")
    return figure


def _channel_figure(channels: pd.DataFrame, regions: pd.DataFrame, metric: str) -> Figure:
    layout = ChannelLayout(channels.name)
    figure = Figure(figsize=(PAGE_WIDTH, 3), layout="constrained")
    widths = {"map": 1.3, "channels": 3.0, "regions": 1.0}
    if not layout.supports_topomap:
        del widths["map"]
    if regions.empty:
        del widths["regions"]
    axes = figure.subplot_mosaic([list(widths)], width_ratios=list(widths.values()))
    title = "Channels"
    if layout.supports_topomap:
        drops = get_metric(metric).display_scale * channels["drop"].fillna(0).to_numpy()
        layout.plot_values(axes["map"], drops, limit=abs(drops).max() or 1.0)
        figure.colorbar(axes["map"].images[0], ax=axes["map"], location="bottom", shrink=0.8)
    if len(channels) > _MAX_CHANNEL_BARS:
        channels = channels.nlargest(_MAX_CHANNEL_BARS, "drop")
        title = f"The {_MAX_CHANNEL_BARS} channels with the largest drop"
    _plot_named_drops(axes["channels"], channels, metric, title)
    axes["channels"].set_ylabel(_drop_label(metric))
    if len(regions):
        _plot_named_drops(axes["regions"], regions, metric, "Regions")
    return figure


def _drop_label(metric: str) -> str:
    change = "Drop" if get_metric(metric).greater_is_better else "Rise"
    return f"{change} in {get_metric(metric).label}{unit_suffix(metric, ' (points)')}"


def _plot_named_drops(ax: Axes, rows: pd.DataFrame, metric: str, title: str) -> None:
    _plot_drops(ax, np.arange(len(rows)), np.full(len(rows), 0.8), rows, metric)
    set_category_ticks(ax, list(rows.name), max_characters=0)
    ax.tick_params(axis="x", labelsize=7)
    ax.set_title(title)


def _plot_drops(ax: Axes, x: np.ndarray, widths: np.ndarray, rows: pd.DataFrame, metric: str) -> None:
    drop, low, high = get_metric(metric).display_scale * rows[["drop", "ci_low", "ci_high"]].to_numpy(float).T
    ax.bar(x, drop, widths, color=np.where(low > 0, RED, BLUE))
    ax.vlines(x, low, high, color=DARK_GREY, linewidth=0.8)
    ax.axhline(0, color=GREY, linewidth=0.8)
    ax.grid(axis="y")


def _pattern_figures(patterns: pd.DataFrame) -> dict[str, Figure]:
    figures = {}
    for number, (_, rows) in enumerate(patterns.groupby(["model", "method"], sort=False), 1):
        model, method = rows.model.iloc[0], rows.method.iloc[0]
        layout = ChannelLayout(rows.channel.unique())
        by_name = {str(name): one for name, one in rows.groupby("name", sort=False)}
        figure = (_linear_figure if method == "linear" else _spatial_figure)(by_name, layout)
        figure.suptitle(f"{model}: {method} patterns", fontweight="bold")
        figures[f"patterns_{number}"] = figure
    return figures


def _spatial_figure(by_name: dict[str, pd.DataFrame], layout: ChannelLayout) -> Figure:
    names = list(by_name)[:_MAX_SPATIAL_PATTERNS]
    figure, axes = panel_grid(len(names), height=1.9, max_columns=_PATTERNS_PER_ROW)
    for ax, name in zip(axes, names, strict=True):
        values = by_name[name].value.to_numpy()
        layout.plot_values(ax, values, limit=abs(values).max() or 1.0)
        ax.set_title(wrap(name, 14), fontweight="normal")
    return figure


def _linear_figure(by_name: dict[str, pd.DataFrame], layout: ChannelLayout) -> Figure:
    """Draw each class's pattern over time, with a line for each channel, and its map where it is largest."""
    names = list(by_name)[:_MAX_LINEAR_PATTERNS]
    figure = Figure(figsize=(PAGE_WIDTH, 0.3 + 2.2 * len(names)), layout="constrained")
    axes = figure.subplots(len(names), 2, width_ratios=[3, 1], squeeze=False)
    for (course, scalp), name in zip(axes, names, strict=True):
        times = by_name[name].time.unique()
        values = by_name[name].value.to_numpy().reshape(-1, len(times))
        peak = (values**2).sum(axis=0).argmax()
        course.plot(times, values.T, color=BLUE, linewidth=0.6, alpha=0.7)
        course.axvline(times[peak], color=GREY, linestyle="--", linewidth=0.8)
        course.set(xlabel="Time (s)", ylabel="Pattern")
        course.set_title(name, fontweight="normal")
        layout.plot_values(scalp, values[:, peak], limit=abs(values[:, peak]).max() or 1.0)
        scalp.set_title(f"{times[peak]:.3g} s", fontweight="normal")
    return figure
