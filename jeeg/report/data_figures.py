"""The figures of `jeeg inspect`. Call them inside `report_style()`."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import signal

from jeeg.data.inspection import Excerpt
from jeeg.report.style import BLUE, COLOURS, GREY, PAGE_WIDTH, TEXT_COLOUR, colour
from jeeg.trials import Trials

BANDS = {"delta": (1, 4), "theta": (4, 8), "alpha": (8, 13), "beta": (13, 30), "gamma": (30, 45)}  # Hz
MAX_CLASSES = len(COLOURS)
MAX_TRACES = 16

_MAX_CHANNEL_PANELS = 6
_MAX_POINTS_PER_LINE = 1500
_MAX_EVENTS = 200
_MAX_UNROTATED_EVENTS = 8
_MAX_SPECTRA = 64
_MAX_FREQUENCY = 130  # Hz
_TRACE_SPACING_IN_STDS = 6
_WELCH_SEGMENT_SECONDS = 2


def welch_segment_length(n_samples: int, sfreq: float) -> int:
    """Return the number of samples in a segment of Welch's method."""
    return min(n_samples, max(2, round(_WELCH_SEGMENT_SECONDS * sfreq)))


def plot_traces(excerpt: Excerpt) -> Figure:
    """Plot evenly spaced channels one below the other, with a vertical line at each event."""
    channels = np.unique(np.linspace(0, len(excerpt.ch_names) - 1, MAX_TRACES).round().astype(int))
    signals = _subtract_median(excerpt.signals)[channels]
    typical_std = np.median(signals.std(axis=1))
    spacing = float(f"{_TRACE_SPACING_IN_STDS * typical_std:.1g}") or 1.0  # one significant digit
    offsets = -spacing * np.arange(len(channels))
    step = math.ceil(len(excerpt.times) / _MAX_POINTS_PER_LINE)

    figure = Figure(figsize=(PAGE_WIDTH, 1.4 + 0.32 * len(channels)), layout="constrained")
    ax = figure.add_subplot(xlabel=f"seconds; the channels are {spacing:g} µV apart")
    traces = signals[:, ::step] + offsets[:, None]
    ax.plot(excerpt.times[::step], traces.T, color=TEXT_COLOUR, linewidth=0.5)
    ax.set_yticks(offsets, [excerpt.ch_names[channel][:24] for channel in channels])
    ax.set_ylim(offsets[-1] - spacing, spacing)
    ax.margins(x=0)
    _mark_events(ax, excerpt.events)
    return figure


def _mark_events(ax: Axes, events: Sequence[tuple[float, str]]) -> None:
    names = sorted({name for _, name in events})
    rotation = 90 if len(events) > _MAX_UNROTATED_EVENTS else 0
    for onset, name in events[:_MAX_EVENTS]:
        event_colour = colour(names.index(name))
        ax.axvline(onset, color=event_colour, linewidth=0.9)
        ax.text(
            onset,
            1.01,  # just above the axes
            name[:16],
            color=event_colour,
            rotation=rotation,
            ha="center",
            va="bottom",
            transform=ax.get_xaxis_transform(),
        )


def plot_spectrum(excerpt: Excerpt) -> Figure:
    """Plot the power spectral density of the channels, and their median."""
    signals = _subtract_median(excerpt.signals)
    segment_length = welch_segment_length(signals.shape[1], excerpt.sfreq)
    frequencies, psd = signal.welch(signals, excerpt.sfreq, nperseg=segment_length)
    is_shown = (frequencies > 0) & (frequencies <= _MAX_FREQUENCY)
    decibels = _to_decibels(psd[:, is_shown], floor=1e-6)
    channel_step = math.ceil(len(decibels) / _MAX_SPECTRA)

    figure = Figure(figsize=(PAGE_WIDTH, 3), layout="constrained")
    ax = figure.add_subplot(xlabel="Hz", ylabel="dB of 1 µV²/Hz")
    ax.plot(frequencies[is_shown], decibels[::channel_step].T, color=GREY, linewidth=0.4, alpha=0.6)
    ax.plot(frequencies[is_shown], np.median(decibels, axis=0), color=BLUE, linewidth=1.5)
    ax.margins(x=0)
    return figure


def plot_class_means(trials: Trials, means: np.ndarray) -> Figure:
    """Plot (class, channel, sample) means, at the channels where the classes differ most."""
    times = trials.tmin + np.arange(means.shape[2]) / trials.sfreq
    step = math.ceil(len(times) / _MAX_POINTS_PER_LINE)
    figure, panels = _channel_panels(trials.ch_names, class_spread=means.std(axis=0).mean(axis=1))
    for channel, ax in panels.items():
        ax.plot(times[::step], means[:MAX_CLASSES, channel, ::step].T, linewidth=1)
        ax.set(xlabel="seconds from the event", ylabel="µV")
    _add_class_legend(figure, trials.classes)
    return figure


def plot_band_powers(trials: Trials, powers: np.ndarray, bands: Sequence[str]) -> Figure:
    """Plot (class, channel, band) powers relative to the mean of the classes, where these differ most."""
    decibels = _to_decibels(powers, floor=1e-12)
    relative = decibels - decibels.mean(axis=0)
    tick_labels = [f"{name}\n{BANDS[name][0]}-{BANDS[name][1]}" for name in bands]
    figure, panels = _channel_panels(trials.ch_names, class_spread=decibels.std(axis=0).max(axis=1))
    for channel, ax in panels.items():
        ax.plot(range(len(bands)), relative[:MAX_CLASSES, channel].T, "o-", linewidth=1)
        ax.set_xticks(range(len(bands)), tick_labels)
        ax.set(xlabel="Hz", ylabel="dB from the classes' mean")
    _add_class_legend(figure, trials.classes)
    return figure


def _channel_panels(ch_names: Sequence[str], class_spread: np.ndarray) -> tuple[Figure, dict[int, Axes]]:
    """Create axes for the channels with the largest (channel,) `class_spread`, by channel index."""
    channels = sorted(np.argsort(-class_spread, kind="stable")[:_MAX_CHANNEL_PANELS].tolist())
    n_columns = min(3, len(channels))
    n_rows = math.ceil(len(channels) / n_columns)
    figure = Figure(figsize=(PAGE_WIDTH, 0.4 + 2.4 * n_rows), layout="constrained")
    figure.get_layout_engine().set(hspace=0.08)
    panels = {
        channel: figure.add_subplot(n_rows, n_columns, i + 1, title=ch_names[channel][:40])
        for i, channel in enumerate(channels)
    }
    return figure, panels


def _add_class_legend(figure: Figure, classes: Sequence[str]) -> None:
    lines = figure.axes[0].get_lines()
    # The leading space keeps Matplotlib from hiding a name that starts with an underscore.
    labels = [f" {name[:30]}" for name in classes[: len(lines)]]
    figure.legend(lines, labels, loc="outside lower center", ncols=min(5, len(lines)))


def _subtract_median(signals: np.ndarray) -> np.ndarray:
    """Centre each channel of (channel, sample) signals, and set values that are not finite to zero."""
    masked = np.ma.masked_invalid(signals.astype(float))
    centred = masked - np.ma.median(masked, axis=1, keepdims=True)
    return np.asarray(centred.filled(0))


def _to_decibels(power: np.ndarray, floor: float) -> np.ndarray:
    return 10 * np.log10(np.maximum(power, floor))
