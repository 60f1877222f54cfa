"""The figures of an `Explanation`: filters, the first layer's output, saliency, graph and token patterns."""

import math

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.ndimage import uniform_filter1d

from jeeg.explain.explanation import Explanation, Saliency
from jeeg.explain.kernels import Kernels, rank_one_by_chance
from jeeg.explain.stem_signal import StemSignal
from jeeg.report.style import BLUE, COLOURS, DIVERGING_COLORMAP, GREY, PAGE_WIDTH, report_style
from jeeg.report.topomap import ChannelLayout

MAX_EDGES = 40
_MAX_PATTERNS = 24
_MAX_UNROTATED_PATTERNS = 8
_MAX_SALIENCY_CLASSES = 12
_FILTERS_PER_ROW = 4
_LEGEND_COLUMNS = 3
_RANK_ONE_TOLERANCE = 1e-4
# The frequency axis of the saliency ends where this fraction of its absolute sum is reached.
_SALIENCY_FRACTION_SHOWN = 0.95
_TINY = 1e-30  # avoids a division by zero, and an axis of zero height


def plot_explanation(explanation: Explanation, max_filters: int | None = None) -> dict[str, Figure]:
    """Return a figure for each part that the model has, by file name."""
    layout = ChannelLayout(explanation.ch_names)
    figures = {}
    with report_style():
        if explanation.kernels is not None:
            figures["kernels"] = _plot_filters(explanation.kernels, layout, max_filters)
            # Where every kernel is of rank one by construction, there is nothing to show.
            if explanation.kernels.rank_one.min() < 1 - _RANK_ONE_TOLERANCE:
                figures["rank_one"] = _plot_rank_one(explanation.kernels)
        if explanation.stem_signal is not None:
            figures["stem_signal"] = _plot_stem_signal(explanation.stem_signal, explanation.classes)
        if explanation.saliency is not None:
            figures["saliency"] = _plot_saliency(explanation.saliency, explanation.classes, layout)
        if explanation.graph is not None:
            figures["graph"] = _plot_graph(explanation.graph, layout)
        if explanation.patterns is not None:
            figures["patterns"] = _plot_patterns(explanation.patterns)
    return figures


def _plot_filters(kernels: Kernels, layout: ChannelLayout, max_filters: int | None) -> Figure:
    """Plot each filter's spatial pattern above its frequency response."""
    best = kernels.best_filters(max_filters)
    n_rows = math.ceil(len(best) / _FILTERS_PER_ROW)
    n_columns = min(_FILTERS_PER_ROW, len(best))
    # Bars in place of a topomap need room below them for the channels' names.
    row_height, pattern_bottom = (2.5, 0.42) if layout.supports_topomap else (2.9, 0.55)
    figure = Figure(figsize=(2.2 * n_columns, row_height * n_rows))

    # The axes are placed by hand, because a layout engine takes seconds for this many.
    width = 0.76 / n_columns
    for position, i in enumerate(best):
        row, column = divmod(position, _FILTERS_PER_ROW)
        left = (column + 0.14) / n_columns
        bottom = (n_rows - 1 - row) / n_rows

        pattern_height = (0.9 - pattern_bottom) / n_rows
        pattern_ax = figure.add_axes((left, bottom + pattern_bottom / n_rows, width, pattern_height))
        layout.plot_values(pattern_ax, kernels.patterns[i], limit=1)
        peak_channel = layout.ch_names[kernels.patterns[i].argmax()]
        pattern_ax.set_title(f"Filter {i}: {peak_channel}, {kernels.peaks[i]:.0f} Hz", pad=3)

        response_ax = figure.add_axes((left, bottom + 0.17 / n_rows, width, 0.23 / n_rows))
        response = kernels.responses[i]
        response_ax.plot(kernels.frequencies, response / max(response.max(), _TINY))
        response_ax.set(xlim=(0, kernels.frequencies[-1]), ylim=(0, 1.05), yticks=[])
        response_ax.set(xlabel="Hz", ylabel="gain")
        response_ax.xaxis.labelpad = 0
        response_ax.locator_params(axis="x", nbins=5)
    return figure


def _plot_rank_one(kernels: Kernels) -> Figure:
    figure = Figure(figsize=(5.5, 2.6), layout="constrained")
    ax = figure.subplots()
    ax.plot(kernels.rank_one, kernels.separation, "o", markersize=4, alpha=0.8, label="a filter")
    _, n_channels, n_taps = kernels.weights.shape
    chance = rank_one_by_chance(n_channels, n_taps)
    ax.axvline(chance, color=GREY, linestyle="--", linewidth=1, label="random weights")
    ax.set(xlim=(0, 1.02), ylim=(0, max(1.1 * kernels.separation.max(), 0.01)))
    ax.set(xlabel="Rank-one fraction of the kernel", ylabel="Separation of the classes")
    ax.legend()
    return figure


def _plot_stem_signal(signal: StemSignal, classes: tuple[str, ...]) -> Figure:
    """Plot each filter's mean waveform and power, half a page wide so that a study can show two in a row."""
    has_trials = np.isfinite(signal.power).all(axis=(0, 2))
    shown_classes = np.flatnonzero(has_trials)[: len(COLOURS)]
    n_rows = len(signal.filters)
    legend_height = 0.2 * math.ceil(len(shown_classes) / _LEGEND_COLUMNS)
    height = 1.15 * n_rows + 0.75 + legend_height
    figure = Figure(figsize=(4.6, height))
    top = 1 - (0.35 + legend_height) / height
    margins = {"left": 0.14, "right": 0.98, "bottom": 0.45 / height, "top": top}
    axes = figure.subplots(n_rows, 2, sharex=True, sharey="col", squeeze=False, gridspec_kw=margins)

    for row, (waveform_ax, power_ax) in enumerate(axes):
        lines = waveform_ax.plot(signal.times, signal.waveforms[row, shown_classes].T, linewidth=0.8)
        power_ax.plot(signal.times, signal.power[row, shown_classes].T, linewidth=1.2)
        waveform_ax.set_ylabel(f"Filter {signal.filters[row]}")
    axes[0, 1].set_ylim(bottom=0)
    for column, title in enumerate(["Mean waveform", "Power"]):
        axes[0, column].set_title(title, pad=3)
        axes[-1, column].set_xlabel("Time (s)")
    names = [classes[k] for k in shown_classes]
    figure.legend(lines, names, loc="upper center", ncols=_LEGEND_COLUMNS, borderaxespad=0)
    return figure


def _plot_saliency(saliency: Saliency, classes: tuple[str, ...], layout: ChannelLayout) -> Figure:
    """Plot a row for each class: saliency by channel, by channel and frequency, and over time."""
    has_trials = np.isfinite(saliency.by_time).all(axis=(1, 2))
    shown_classes = np.flatnonzero(has_trials)[:_MAX_SALIENCY_CLASSES]
    by_time = saliency.by_time[shown_classes]

    by_channel = by_time.sum(axis=2)
    channel_limit = max(abs(by_channel).max(), _TINY)
    # Saliency is noisy from bin to bin and from sample to sample.
    spectra = _smooth(saliency.by_frequency[shown_classes], half_width=len(saliency.frequencies) // 100)
    time_courses = _smooth(abs(by_time).sum(axis=1), half_width=len(saliency.times) // 50)
    spectrum_limit = abs(spectra).max()
    n_frequencies = _count_relevant_frequencies(spectra)
    frequencies = saliency.frequencies[:n_frequencies]
    half_bin = frequencies[1] / 2

    n_rows = len(shown_classes)
    height = 2.3 * n_rows + 0.1
    figure = Figure(figsize=(PAGE_WIDTH, height))
    margins = {"left": 0.04, "right": 0.98, "bottom": 0.45 / height, "top": 1 - 0.28 / height, "hspace": 0.32}
    axes = figure.subplots(n_rows, 3, squeeze=False, width_ratios=(2, 3.6, 2.6), gridspec_kw=margins)
    for row, (topomap_ax, spectrum_ax, time_ax) in enumerate(axes):
        layout.plot_values(topomap_ax, by_channel[row], channel_limit)
        topomap_ax.set_title(classes[shown_classes[row]], pad=3)
        spectrum_ax.imshow(
            spectra[row, :, :n_frequencies],
            aspect="auto",
            extent=(-half_bin, frequencies[-1] + half_bin, len(layout.ch_names) - 0.5, -0.5),
            cmap=DIVERGING_COLORMAP,
            vmin=-spectrum_limit,
            vmax=spectrum_limit,
            interpolation="none",
        )
        layout.set_channel_ticks(spectrum_ax.yaxis)
        spectrum_ax.tick_params(axis="y", length=0)
        time_ax.plot(saliency.times, time_courses[row], color=BLUE, linewidth=1)
        time_ax.set(ylim=(0, 1.05 * time_courses.max()), yticks=[], ylabel="magnitude, all channels")
    axes[-1, 1].set_xlabel("Frequency (Hz)")
    axes[-1, 2].set_xlabel("Time (s)")
    return figure


def _smooth(values: np.ndarray, half_width: int) -> np.ndarray:
    """Take a centred moving average along the last axis."""
    return uniform_filter1d(values, size=2 * half_width + 1, axis=-1)


def _count_relevant_frequencies(spectra: np.ndarray) -> int:
    """Count the low bins that hold nearly all of (class, channel, frequency) saliency: at least a third."""
    cumulative = np.cumsum(abs(spectra).sum(axis=(0, 1)))
    n_needed = int(np.searchsorted(cumulative, _SALIENCY_FRACTION_SHOWN * cumulative[-1])) + 1
    return max(n_needed, len(cumulative) // 3, 2)


def _plot_graph(weights: np.ndarray, layout: ChannelLayout) -> Figure:
    figure = Figure(figsize=(PAGE_WIDTH, 4.2), layout="constrained")
    graph_ax, matrix_ax = figure.subplots(1, 2)
    layout.plot_graph(graph_ax, weights, MAX_EDGES)
    image = matrix_ax.imshow(weights, cmap="Blues", vmin=0, interpolation="none")
    layout.set_channel_ticks(matrix_ax.xaxis, rotation=90)
    layout.set_channel_ticks(matrix_ax.yaxis)
    matrix_ax.set(xlabel="From", ylabel="Into")
    figure.colorbar(image, label="Edge weight", shrink=0.8)
    return figure


def most_frequent_patterns(frequencies: pd.DataFrame) -> pd.DataFrame:
    """Keep the rows of a (pattern, class) table that are plotted: those with the highest mean."""
    return frequencies.loc[frequencies.mean(axis=1).nlargest(_MAX_PATTERNS).index]


def _plot_patterns(frequencies: pd.DataFrame) -> Figure:
    percentages = 100 * most_frequent_patterns(frequencies)
    n_patterns, n_classes = percentages.shape
    mean = percentages.mean(axis=1)
    x = np.arange(n_patterns)

    figure = Figure(figsize=(PAGE_WIDTH, 4.2), layout="constrained")
    mean_ax, difference_ax = figure.subplots(2, sharex=True)
    mean_ax.bar(x, mean, color=GREY)
    mean_ax.set_ylabel("% of windows")
    group_width = 0.8
    bar_width = group_width / n_classes
    bars = [
        difference_ax.bar(x - group_width / 2 + (k + 0.5) * bar_width, percentages[name] - mean, bar_width)
        for k, name in enumerate(percentages)
    ]
    difference_ax.axhline(0, color=GREY, linewidth=0.8)
    difference_ax.set_xticks(x, percentages.index, rotation=90 if n_patterns > _MAX_UNROTATED_PATTERNS else 0)
    difference_ax.set(xlabel="Pattern", ylabel="Class - mean (points)")
    figure.legend(bars, list(percentages), loc="outside right upper")
    return figure
