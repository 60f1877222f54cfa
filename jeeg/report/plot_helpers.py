"""Layout, labels and error bars that the plots of scores share. Sizes are in inches."""

import math
import textwrap
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jeeg.report.style import GREY, PAGE_WIDTH, colour
from jeeg.report.tables import metric_heading
from jeeg.stats import formatting
from jeeg.stats.intervals import Interval
from jeeg.stats.metrics import get_metric
from jeeg.targets import Regression

# About this many characters of the figures' font fit across the page.
PAGE_WIDTH_IN_CHARACTERS = 120
_LEGEND_KEY_IN_CHARACTERS = 8
_LEGEND_ROW_HEIGHT = 0.2
_MAX_TICK_LABELS = 50
_MARKERS = "osD^v"
_PERCENT_AXIS_PADDING = 2


def panel_grid(
    n_panels: int, *, height: float, max_columns: int = 3, max_width: float = PAGE_WIDTH
) -> tuple[Figure, list[Axes]]:
    """Create a figure with a grid of axes. `height` and `max_width` are those of one panel."""
    n_columns = min(n_panels, max_columns)
    n_rows = math.ceil(n_panels / n_columns)
    figure = Figure(figsize=(min(PAGE_WIDTH, max_width * n_columns), height * n_rows), layout="constrained")
    return figure, [figure.add_subplot(n_rows, n_columns, i + 1) for i in range(n_panels)]


def wrap(name: str, width: int) -> str:
    """Wrap each line of a name to at most three lines of `width` characters."""
    return "\n".join(textwrap.fill(line, width, max_lines=3, placeholder="…") for line in name.split("\n"))


def set_category_ticks(
    ax: Axes, names: Sequence[str], *, max_characters: int, max_labels: int = _MAX_TICK_LABELS
) -> None:
    """Label x = 0, 1, ... with names, rotated if side by side they would exceed `max_characters`."""
    step = math.ceil(len(names) / max_labels)
    # A study's cell is named "model (key=value)", which reads best on two lines.
    labels = [wrap(name.replace(" (", "\n(", 1), 28) for name in names[::step]]
    longest_line = max(len(line) for text in labels for line in text.split("\n"))
    is_crowded = (longest_line + 1) * len(labels) > max_characters
    rotation = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if is_crowded else {}
    ax.set_xticks(range(0, len(names), step), labels, **rotation)
    ax.set_xlim(-0.5, len(names) - 0.5)


def add_legend(figure: Figure, handles: Mapping[str, Artist]) -> None:
    """Put a legend above the panels, and make the figure taller to fit it."""
    column_width = _LEGEND_KEY_IN_CHARACTERS + max(len(name) for name in handles)
    n_columns = max(1, min(len(handles), PAGE_WIDTH_IN_CHARACTERS // column_width))
    n_rows = math.ceil(len(handles) / n_columns)
    figure.legend(list(handles.values()), list(handles), loc="outside upper center", ncols=n_columns)
    figure.set_figheight(figure.get_figheight() + _LEGEND_ROW_HEIGHT * n_rows)


def dodge(index: int, n_series: int) -> float:
    """Return the x offset that sets one of several series beside the others at the same category."""
    spacing = min(0.12, 0.7 / n_series)
    return (index - (n_series - 1) / 2) * spacing


def plot_means_with_ci(
    ax: Axes, x: Sequence[float], intervals: Sequence[Interval], metric: str, *, series: int, joined: bool
) -> Artist:
    """Plot the score and its confidence interval at each x, and return the legend handle.

    `series` chooses the colour and marker, and `joined` connects the means with a line.
    """
    scores = np.array([(interval.mean, interval.low, interval.high) for interval in intervals])
    means, lows, highs = get_metric(metric).display_scale * scores.T
    error_bars = ax.errorbar(
        x,
        means,
        yerr=np.nan_to_num([means - lows, highs - means]).clip(min=0),
        color=colour(series),
        marker=_MARKERS[series % len(_MARKERS)],
        linestyle="-" if joined else "",
        markersize=4.5,
        elinewidth=1,
    )
    return error_bars[0]


def plot_chance_level(ax: Axes, level: float, metric: str) -> dict[str, Artist]:
    """Draw the chance level (for regression, the training mean's score), and return its legend entry."""
    line = ax.axhline(get_metric(metric).display_scale * level, color=GREY, linestyle="--", linewidth=1)
    name = "training mean" if get_metric(metric).target_type is Regression else "chance"
    return {name: line}


def share_score_axis(panels: Sequence[Axes], metric: str) -> None:
    """Give the panels one y axis. It ends at the metric's bounds, which a wide interval may exceed."""
    limits = np.array([ax.get_ylim() for ax in panels])
    lowest, highest = get_metric(metric).display_scale * np.array(get_metric(metric).bounds)
    padding = _PERCENT_AXIS_PADDING if get_metric(metric).display_scale > 1 else 0
    for ax in panels:
        ax.set_ylim(max(limits.min(), lowest - padding), min(limits.max(), highest + padding))
        ax.set_ylabel(metric_heading(metric))
        ax.grid(axis="y")


def difference_label(metric: str) -> str:
    """Return an axis label such as "Difference in accuracy (points)"."""
    return f"Difference in {get_metric(metric).label}" + formatting.unit_suffix(metric, " (points)")
