"""The plots of scores, tests and predictions. Call them inside `report_style()`."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from jeeg.report.plot_helpers import (
    PAGE_WIDTH_IN_CHARACTERS,
    add_legend,
    difference_label,
    dodge,
    panel_grid,
    plot_chance_level,
    plot_means_with_ci,
    set_category_ticks,
    share_score_axis,
    wrap,
)
from jeeg.report.style import BLUE, DARK_GREY, GREEN, GREY, LIGHT_GREY, PAGE_WIDTH, RED, TEXT_COLOUR, colour
from jeeg.report.tables import metric_heading
from jeeg.stats import verdict
from jeeg.stats.intervals import Interval
from jeeg.stats.metrics import get_metric
from jeeg.trials import natural_order

_VERDICT_COLOURS = {verdict.BETTER: GREEN, verdict.WORSE: RED, verdict.EQUIVALENT: BLUE}
_MAX_MODELS_IN_HALF_WIDTH_PANEL = 5
_MAX_CLASSES_IN_SMALL_MATRIX = 5
_MAX_CLASSES_WITH_PERCENTAGES = 12
_MAX_CLASSES_LABELLED = 25
_MAX_SCATTER_POINTS = 1000
_MAX_VALUES_WITH_A_TICK_EACH = 6
# A sweep whose largest value is over this many times its smallest is not drawn to scale.
_MAX_LINEAR_RATIO = 50

# series[name][category] is the score of one model at one category on the x axis.
SeriesScores = Mapping[str, Mapping[str, Interval]]


def plot_scores_by_subject(series: SeriesScores, metric: str, chance: float | None) -> Figure:
    """Plot each model's mean over seeds, with its confidence interval, for each subject."""
    figure, (ax,) = panel_grid(1, height=2.9)
    subjects = natural_order(subject for scores in series.values() for subject in scores)
    handles = {}
    for i, (name, scores) in enumerate(series.items()):
        x = [subjects.index(subject) + dodge(i, len(series)) for subject in scores]
        handles[name] = plot_means_with_ci(ax, x, list(scores.values()), metric, series=i, joined=False)
    if chance is not None:
        handles |= plot_chance_level(ax, chance, metric)
    set_category_ticks(ax, subjects, max_characters=PAGE_WIDTH_IN_CHARACTERS)
    ax.set_xlabel("Subject")
    share_score_axis([ax], metric)
    add_legend(figure, handles)
    return figure


def plot_paired_scores(
    scores: Mapping[str, pd.DataFrame], groups: Sequence[Sequence[str]], metric: str
) -> Figure:
    """Draw a line through the models' scores for each seed, and likewise for each subject.

    Args:
        scores: For "seed" or "subject", a table with a row for each of them and a column for each model.
        groups: Lists of model names. Lines connect only the models of one group.
        metric: The name of the score.
    """
    n_models = max(table.shape[1] for table in scores.values())
    n_columns, panel_width = (2, 5.0) if n_models <= _MAX_MODELS_IN_HALF_WIDTH_PANEL else (1, PAGE_WIDTH)
    figure, panels = panel_grid(len(scores), height=3.2, max_columns=n_columns, max_width=panel_width)
    for ax, (unit, table) in zip(panels, scores.items(), strict=True):
        values = get_metric(metric).display_scale * table.to_numpy(float).T  # (model, seed or subject)
        for group in groups:
            x = table.columns.get_indexer(group)
            ax.plot(x, values[x], color=GREY, alpha=0.5, linewidth=0.8)
        for i, model_values in enumerate(values):
            ax.plot(np.full(len(model_values), i), model_values, "o", markersize=4, color=colour(i))
        means = get_metric(metric).display_scale * table.mean().to_numpy()
        ax.plot(means, "_", color=TEXT_COLOUR, markersize=22, markeredgewidth=2)
        set_category_ticks(ax, list(table.columns), max_characters=PAGE_WIDTH_IN_CHARACTERS // n_columns)
        ax.set(title=f"Each line is a {unit}", ylabel=metric_heading(metric))
        ax.grid(axis="y")
    return figure


def plot_differences(tests: pd.DataFrame) -> Figure:
    """Plot rows of comparison.csv as a forest plot, with a panel for each unit and the overall test first."""
    pairs = list(dict.fromkeys(zip(tests.a, tests.b, strict=True)))
    tests_by_unit = {
        unit: rows
        for unit, rows in tests.groupby("unit", sort=False)
        if rows.ci_low.notna().any() or rows.n.max() > 1
    }
    units = sorted(tests_by_unit, key=lambda unit: unit != verdict.OVERALL)
    figure, panels = panel_grid(len(units), height=0.95 + 0.36 * len(pairs), max_columns=4)
    for ax, unit in zip(panels, units, strict=True):
        _draw_differences(ax, unit, tests_by_unit[unit], pairs)

    limits = np.array([ax.get_xlim() for ax in panels])
    for ax in panels:
        ax.set_xlim(limits.min(), limits.max())
    panels[0].set_yticks(range(len(pairs)), [f"{a[:45]}\nminus {b[:45]}" for a, b in pairs], fontsize=8.5)
    panels[0].tick_params(axis="y", length=0)
    return figure


def _draw_differences(ax: Axes, unit: str, tests: pd.DataFrame, pairs: list[tuple[str, str]]) -> None:
    metric = tests.metric.iloc[0]
    factor = get_metric(metric).display_scale
    margin = factor * tests.margin.iloc[0]
    ax.axvspan(-margin, margin, color=LIGHT_GREY, linewidth=0)
    ax.axvline(0, color=GREY, linewidth=0.8)
    for test in tests.itertuples():
        y = pairs.index((test.a, test.b))
        verdict_colour = _VERDICT_COLOURS.get(test.verdict, DARK_GREY)
        ax.plot([factor * test.ci_low, factor * test.ci_high], [y, y], color=verdict_colour, linewidth=2)
        ax.plot(factor * test.mean_difference, y, "o", color=verdict_colour)
    title = "Overall" if unit == verdict.OVERALL else f"Over {unit}s"
    ax.set(title=title, ylim=(len(pairs) - 0.5, -0.5), yticks=[], xlabel=difference_label(metric))
    ax.spines["left"].set_visible(False)


def plot_history(histories: Mapping[str, pd.DataFrame]) -> Figure:
    """Plot the loss and, if there is one, the accuracy by epoch, from each model's history.csv."""
    measures = [("loss", "Loss", 1)]  # column suffix, axis label, scale factor
    if any(history.filter(like="accuracy").notna().any(axis=None) for history in histories.values()):
        measures.append(("accuracy", metric_heading("accuracy"), 100))

    figure, panels = panel_grid(len(measures), height=2.9, max_width=5.0)
    handles = {}
    for ax, (measure, axis_label, factor) in zip(panels, measures, strict=True):
        for i, (name, history) in enumerate(histories.items()):
            for column, linestyle in ((f"train_{measure}", ":"), (f"valid_{measure}", "-")):
                if column not in history or history[column].isna().all():
                    continue
                curve = factor * history.groupby("epoch")[column].mean().dropna()
                marker = "o" if len(curve) == 1 else ""
                (handles[name],) = ax.plot(
                    curve.index, curve.to_numpy(), linestyle=linestyle, color=colour(i), marker=marker
                )
        ax.set(xlabel="Epoch", ylabel=axis_label)
        ax.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
        ax.grid(axis="y")
    if len(handles) > 1:
        add_legend(figure, handles)
    return figure


def plot_confusion_matrices(matrices: Mapping[str, pd.DataFrame]) -> Figure:
    """Plot each model's (true class, predicted class) counts, normalised over each true class."""
    if max(len(matrix) for matrix in matrices.values()) <= _MAX_CLASSES_IN_SMALL_MATRIX:
        figure, panels = panel_grid(len(matrices), height=2.7, max_columns=3, max_width=3.6)
        max_characters = 30
    else:
        figure, panels = panel_grid(len(matrices), height=4.3, max_columns=2, max_width=5.0)
        max_characters = 55

    for ax, (name, matrix) in zip(panels, matrices.items(), strict=True):
        counts = matrix.to_numpy()
        fractions = counts / np.maximum(1, counts.sum(axis=1, keepdims=True))
        ticks = np.arange(len(matrix))
        if len(matrix) > _MAX_CLASSES_WITH_PERCENTAGES:
            # As shapes, the cells of 200 classes would take 8 MB. An image takes a pixel for each.
            ax.imshow(fractions, cmap="Blues", vmin=0, vmax=1, interpolation="none")
        else:
            ax.pcolormesh(ticks, ticks, fractions, cmap="Blues", vmin=0, vmax=1, edgecolor="white")
            for (row, column), fraction in np.ndenumerate(fractions):
                is_dark_cell = fraction > 0.55
                text_colour = "white" if is_dark_cell else TEXT_COLOUR
                ax.text(column, row, f"{100 * fraction:.0f}", ha="center", va="center", color=text_colour)
        classes = list(matrix.index)
        set_category_ticks(ax, classes, max_characters=max_characters, max_labels=_MAX_CLASSES_LABELLED)
        step = math.ceil(len(classes) / _MAX_CLASSES_LABELLED)
        ax.set_yticks(ticks[::step], [wrap(class_name, 16) for class_name in classes[::step]])
        ax.set(xlabel="Predicted", ylabel="True", aspect="equal", ylim=(len(matrix) - 0.5, -0.5))
        ax.set_title(wrap(name, 30) if len(matrices) > 1 else "")
        ax.tick_params(length=0)
        ax.spines[:].set_visible(False)
    return figure


def plot_reliability(curves: Mapping[str, tuple[np.ndarray, np.ndarray]]) -> Figure:
    """Plot a reliability diagram from each model's (bin,) mean confidence and (bin,) accuracy."""
    figure, (ax,) = panel_grid(1, height=3.4, max_width=5.0)
    lowest = 100 * min(float(np.min(curve)) for curve in curves.values())
    ax.plot([lowest, 100], [lowest, 100], color=GREY, linestyle="--", linewidth=1)
    handles = {}
    for i, (name, (confidence, accuracy)) in enumerate(curves.items()):
        (handles[name],) = ax.plot(100 * confidence, 100 * accuracy, "o-", markersize=4, color=colour(i))
    ax.set(xlabel="Probability of the predicted class (%)", ylabel="Accuracy (%)")
    ax.grid()
    add_legend(figure, handles)
    return figure


def plot_predicted_vs_true(predictions: Mapping[str, pd.DataFrame]) -> Figure:
    """Draw a scatter plot for each regression model, from columns like those of probabilities.csv."""
    figure, panels = panel_grid(len(predictions), height=3.3, max_width=4.2)
    for i, (ax, (name, rows)) in enumerate(zip(panels, predictions.items(), strict=True)):
        subsample = rows[:: math.ceil(len(rows) / _MAX_SCATTER_POINTS)]
        ax.plot(subsample.target, subsample.prediction, "o", markersize=2.5, alpha=0.5, color=colour(i))
        diagonal = [rows.target.min(), rows.target.max()]
        ax.plot(diagonal, diagonal, color=TEXT_COLOUR, linestyle="--", linewidth=1)
        ax.axhline(rows.baseline.mean(), color=GREY, linestyle=":", linewidth=1)
        target_name = wrap(rows.label.iloc[0], 30)
        title = wrap(name, 30) if len(predictions) > 1 else ""
        ax.set(xlabel=f"True {target_name}", ylabel="Predicted", title=title)
        ax.grid()
    return figure


def plot_sweep(panels: Mapping[str, SeriesScores], key: str, values: Sequence[str], metric: str) -> Figure:
    """Plot the scores against the values of one axis of a study's grid.

    Args:
        panels: The scores of each panel, by its title.
        key: The name of the axis.
        values: Its values, as text. If all are numbers, they are sorted and the means are joined by lines.
        metric: The name of the score.
    """
    figure, axes = panel_grid(len(panels), height=3.0 if len(panels) <= 3 else 2.4, max_width=7.0)
    names = list(dict.fromkeys(name for series in panels.values() for name in series))

    numbers = pd.to_numeric(pd.Series(values), errors="coerce")
    is_numeric = bool(np.isfinite(numbers).all())
    # Values that span orders of magnitude, as learning rates do, are spaced evenly.
    spans_magnitudes = numbers.min() > 0 and numbers.max() > _MAX_LINEAR_RATIO * numbers.min()
    is_to_scale = is_numeric and not spans_magnitudes
    ordered = [values[i] for i in np.argsort(numbers)] if is_numeric else list(values)
    positions = {value: float(value) if is_to_scale else float(i) for i, value in enumerate(ordered)}

    handles = {}
    for ax, (title, series) in zip(axes, panels.items(), strict=True):
        for name, scores in series.items():
            i = names.index(name)
            offset = 0 if is_numeric else dodge(i, len(names))
            x = [positions[value] + offset for value in ordered if value in scores]
            intervals = [scores[value] for value in ordered if value in scores]
            handles[name] = plot_means_with_ci(ax, x, intervals, metric, series=i, joined=is_numeric)
        if not is_to_scale:
            set_category_ticks(ax, ordered, max_characters=100 // min(3, len(panels)))
        elif len(ordered) <= _MAX_VALUES_WITH_A_TICK_EACH:
            ax.set_xticks(list(positions.values()), ordered)
        ax.set(title=wrap(title, 36), xlabel=key)
    share_score_axis(axes, metric)
    add_legend(figure, handles)
    return figure


def plot_learning_curve(
    curves: Mapping[str, Sequence[tuple[float, Interval]]],
    metric: str,
    chance: float | None,
    *,
    xlabel: str,
    log_x: bool,
) -> Figure:
    """Plot scores against the amount of data. Each model's curve is a list of (number of trials, score)."""
    figure, (ax,) = panel_grid(1, height=3.4, max_width=7.0)
    handles = {}
    for i, (name, curve) in enumerate(curves.items()):
        n_trials, intervals = zip(*curve, strict=True)
        handles[name] = plot_means_with_ci(ax, n_trials, intervals, metric, series=i, joined=True)
    if chance is not None:
        handles |= plot_chance_level(ax, chance, metric)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    if log_x:
        ax.set_xscale("log")
        ax.xaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), minor_formatter=NullFormatter())
        ax.xaxis.set_major_formatter("{x:,.0f}")
    ax.set_xlabel(xlabel)
    share_score_axis([ax], metric)
    add_legend(figure, handles)
    return figure
