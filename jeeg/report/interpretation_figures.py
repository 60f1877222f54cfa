"""Pictures of an `Explanation`."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.ndimage import uniform_filter1d

from jeeg.explain.explanation import Explanation, Saliency
from jeeg.explain.kernels import Kernels, rank_one_by_chance
from jeeg.explain.stem_signal import StemSignal
from jeeg.report.page import COLOURS, GREY, style
from jeeg.report.topomap import DIVERGING, Head

EDGES, PATTERNS, CLASSES = 40, 24, 12
_COLUMNS = 4


def draw(found: Explanation, filters: int | None = None) -> dict[str, Figure]:
    """Return a figure for each part that the model has."""
    head, figures = Head(found.ch_names), {}
    with style():
        if found.kernels is not None:
            figures["kernels"] = _kernels(found.kernels, head, filters)
            if found.kernels.rank_one.min() < 1 - 1e-4:
                figures["rank_one"] = _rank_one(found.kernels)
        if found.stem_signal is not None:
            figures["stem_signal"] = _stem_signal(found.stem_signal, found.classes)
        if found.saliency is not None:
            figures["saliency"] = _saliency(found.saliency, found.classes, head)
        if found.graph is not None:
            figures["graph"] = _graph(found.graph, head)
        if found.patterns is not None:
            figures["patterns"] = _patterns(found.patterns)
    return figures


def _kernels(kernels: Kernels, head: Head, most: int | None) -> Figure:
    order = np.argsort(-kernels.separation)[:most]
    rows, columns = -(-len(order) // _COLUMNS), min(_COLUMNS, len(order))
    height = 2.5 if head.has_map else 2.9
    figure = Figure(figsize=(2.2 * columns, height * rows))
    # Placed by hand: a layout engine takes seconds over this many axes.
    for place, i in enumerate(order):
        row, column = divmod(place, _COLUMNS)
        left, bottom = (column + 0.14) / columns, (rows - 1 - row) / rows
        low = 0.42 if head.has_map else 0.55
        scalp = figure.add_axes((left, bottom + low / rows, 0.76 / columns, (0.9 - low) / rows))
        head.show(scalp, kernels.patterns[i], 1)
        scalp.set_title(
            f"Filter {i}: {head.names[kernels.patterns[i].argmax()]}, {kernels.peaks[i]:.0f} Hz", pad=3
        )
        response = figure.add_axes((left, bottom + 0.17 / rows, 0.76 / columns, 0.23 / rows))
        response.plot(kernels.frequencies, kernels.responses[i] / max(kernels.responses[i].max(), 1e-30))
        response.set(xlim=(0, kernels.frequencies[-1]), ylim=(0, 1.05), yticks=[], xlabel="Hz", ylabel="gain")
        response.xaxis.labelpad = 0
        response.locator_params(axis="x", nbins=5)
    return figure


def _rank_one(kernels: Kernels) -> Figure:
    figure = Figure(figsize=(5.5, 2.6), layout="constrained")
    axes = figure.subplots()
    axes.plot(kernels.rank_one, kernels.separation, "o", markersize=4, alpha=0.8, label="a filter")
    chance = rank_one_by_chance(*kernels.weights.shape[1:])
    axes.axvline(chance, color=GREY, linestyle="--", linewidth=1, label="random weights")
    axes.set(
        xlim=(0, 1.02), xlabel="Share of the kernel that is rank one", ylabel="Separation of the classes"
    )
    axes.set_ylim(0, max(1.1 * kernels.separation.max(), 0.01))
    axes.legend()
    return figure


def _stem_signal(output: StemSignal, classes: tuple[str, ...]) -> Figure:
    """Half as wide as a page, so that a study can set two side by side."""
    present = np.flatnonzero(np.isfinite(output.power).all((0, 2)))[: len(COLOURS)]
    rows, legend = len(output.filters), 0.2 * -(-len(present) // 3)
    height = 1.15 * rows + 0.75 + legend
    figure = Figure(figsize=(4.6, height))
    spacing = {"left": 0.14, "right": 0.98, "bottom": 0.45 / height, "top": 1 - (0.35 + legend) / height}
    grid = figure.subplots(rows, 2, sharex=True, sharey="col", squeeze=False, gridspec_kw=spacing)
    for row, (waveform, power) in enumerate(grid):
        lines = waveform.plot(output.times, output.waveforms[row, present].T, linewidth=0.8)
        power.plot(output.times, output.power[row, present].T, linewidth=1.2)
        waveform.set_ylabel(f"Filter {output.filters[row]}")
    grid[0, 1].set_ylim(bottom=0)
    for column, title in zip(grid.T, ("Mean waveform", "Power"), strict=True):
        column[0].set_title(title, pad=3)
        column[-1].set_xlabel("Time (s)")
    figure.legend(lines, [classes[k] for k in present], loc="upper center", ncols=3, borderaxespad=0)
    return figure


def _saliency(saliency: Saliency, classes: tuple[str, ...], head: Head) -> Figure:
    present = np.flatnonzero(np.isfinite(saliency.by_time).all((1, 2)))[:CLASSES]
    by_channel, times = saliency.by_time[present].sum(2), saliency.times
    # A trial's spectrum is noisy from bin to bin, and its course from sample to sample.
    hertz, spectra = saliency.frequencies, saliency.by_frequency[present]
    spectra = uniform_filter1d(spectra, 1 + 2 * (len(hertz) // 100), axis=2)
    courses = uniform_filter1d(abs(saliency.by_time[present]).sum(1), 1 + 2 * (len(times) // 50), axis=1)
    mass = np.cumsum(abs(spectra).sum((0, 1)))
    shown = max(np.searchsorted(mass, 0.95 * mass[-1]) + 1, len(hertz) // 3, 2)
    hertz, spectra, limit = hertz[:shown], spectra[..., :shown], abs(spectra).max()

    rows = len(present)
    height = 2.3 * rows + 0.1
    figure = Figure(figsize=(9, height))
    spacing = {"left": 0.04, "right": 0.98, "bottom": 0.45 / height, "top": 1 - 0.28 / height, "hspace": 0.32}
    grid = figure.subplots(rows, 3, squeeze=False, width_ratios=(2, 3.6, 2.6), gridspec_kw=spacing)
    for row, (scalp, spectrum, course) in enumerate(grid):
        head.show(scalp, by_channel[row], max(abs(by_channel).max(), 1e-30))
        scalp.set_title(classes[present[row]], pad=3)
        half = hertz[1] / 2
        extent = (-half, hertz[-1] + half, len(head.names) - 0.5, -0.5)
        colours = {"cmap": DIVERGING, "vmin": -limit, "vmax": limit, "interpolation": "none"}
        spectrum.imshow(spectra[row], aspect="auto", extent=extent, **colours)
        head.label_channels(spectrum.yaxis)
        spectrum.tick_params(axis="y", length=0)
        course.plot(times, courses[row], color=COLOURS[0], linewidth=1)
        course.set(ylim=(0, 1.05 * courses.max()), yticks=[], ylabel="size, all channels")
    grid[-1, 1].set_xlabel("Frequency (Hz)")
    grid[-1, 2].set_xlabel("Time (s)")
    return figure


def _graph(weights: np.ndarray, head: Head) -> Figure:
    figure = Figure(figsize=(9, 4.2), layout="constrained")
    scalp, matrix = figure.subplots(1, 2)
    head.show_graph(scalp, weights, EDGES)
    image = matrix.imshow(weights, cmap="Blues", vmin=0, interpolation="none")
    head.label_channels(matrix.xaxis, rotation=90)
    head.label_channels(matrix.yaxis)
    matrix.set(xlabel="From", ylabel="Into")
    figure.colorbar(image, label="Edge weight", shrink=0.8)
    return figure


def commonest(shares: pd.DataFrame) -> pd.DataFrame:
    """Keep the patterns that occur most."""
    return shares.loc[shares.mean(axis=1).nlargest(PATTERNS).index]


def _patterns(shares: pd.DataFrame) -> Figure:
    shares = 100 * commonest(shares)
    mean, places = shares.mean(axis=1), np.arange(len(shares))
    figure = Figure(figsize=(9, 4.2), layout="constrained")
    overall, difference = figure.subplots(2, sharex=True)
    overall.bar(places, mean, color=GREY)
    overall.set_ylabel("% of windows")
    width = 0.8 / shares.shape[1]
    bars = [
        difference.bar(places - 0.4 + (k + 0.5) * width, shares[name] - mean, width)
        for k, name in enumerate(shares)
    ]
    difference.axhline(0, color=GREY, linewidth=0.8)
    difference.set_xticks(places, shares.index, rotation=90 * (len(shares) > 8))
    difference.set(xlabel="Pattern", ylabel="Class less mean (points)")
    figure.legend(bars, list(shares), loc="outside right upper")
    return figure
