"""The page of `jeeg inspect`: what to look at before training."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import signal

from jeeg.data.inspection import Stretch
from jeeg.report.page import COLOURS, GREY, INK, Page, Section, style
from jeeg.trials import Trials

BANDS = {"delta": (1, 4), "theta": (4, 8), "alpha": (8, 13), "beta": (13, 30), "gamma": (30, 45)}
_MOST_TRACES, _MOST_PANELS, _MOST_POINTS = 16, 6, 1500
_MOST_VALUES = 2**23  # of a class, from trials at even steps


def data_page(
    name: str,
    stretch: Stretch | None,
    trials: Trials | None,
    guesses: Mapping[str, str],
    notes: Sequence[str],
    command: str,
) -> Page:
    """Describe a source. `guesses` map a sentence to its key; without `trials` only the signal is shown."""
    sections = []
    if guesses:
        table = pd.DataFrame({"Guess": list(guesses), "Key that overrides it": list(guesses.values())})
        sections.append(Section("Guesses", tables={"guesses": table}))
    with style():
        if stretch is not None:
            text = f"From {stretch.origin}, before any filter, each channel about its own median."
            if len(stretch.ch_names) > _MOST_TRACES:
                text += f" {_MOST_TRACES} of the {len(stretch.ch_names)} channels are drawn."
            sections.append(Section("Signal and events", text, {"signal": _traces(stretch)}))
            text = "Of that stretch: each channel in grey, and their median. Mains hum shows as a spike."
            sections.append(Section("Spectrum", text, {"spectrum": _spectrum(stretch)}))
        if trials is not None:
            sections += _about_classes(trials)
    if command:
        sections.append(Section("To train", command))
    subtitle = "What jeeg reads from this source" if trials is None else repr(trials).partition(": ")[2][:-1]
    return Page(name, subtitle, trials is not None and trials.simulated, (), notes, sections)


def class_means(trials: Trials) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Return each class's (channel, sample) mean and (channel, band) power in µV², and the bands' names."""
    _, channels, samples = trials.X.shape
    width = min(samples, max(2, round(2 * trials.sfreq)))
    hz = np.fft.rfftfreq(width, 1 / trials.sfreq)
    bands = {
        name: within for name, (low, high) in BANDS.items() if (within := (hz >= low) & (hz < high)).any()
    }
    means = np.zeros((len(trials.classes), channels, samples))
    powers = np.zeros((len(trials.classes), channels, len(bands)))
    for label in range(len(trials.classes)):
        members = np.flatnonzero(trials.y == label)
        for i in members:
            means[label] += trials.X[i] / len(members)
        if len(members) and bands:
            some = trials.X[members[:: math.ceil(len(members) * channels * samples / _MOST_VALUES)]]
            density = signal.welch(some, trials.sfreq, nperseg=width)[1].mean(axis=0)
            powers[label] = np.stack([density[:, within].sum(axis=1) for within in bands.values()], 1) * hz[1]
    return means, powers, list(bands)


def _about_classes(trials: Trials) -> list[Section]:
    means, powers, bands = class_means(trials)
    means -= means.mean(axis=2, keepdims=True)
    count, shown = len(trials.classes), slice(len(COLOURS))
    some = f" The first {len(COLOURS)} of {count} classes are drawn." if count > len(COLOURS) else ""
    times = trials.tmin + np.arange(means.shape[2]) / trials.sfreq
    step = math.ceil(len(times) / _MOST_POINTS)
    figure, panels = _panels(trials, means.std(axis=0).mean(axis=1))
    for channel, axes in panels.items():
        axes.plot(times[::step], means[shown, channel, ::step].T, linewidth=1)
        axes.set(xlabel="seconds from the event", ylabel="µV")
    text = "The prepared trials' mean, less its offset, at the channels where the classes differ most."
    sections = [Section("Each class's mean", text + some, {"means": _with_legend(figure, trials)})]
    if bands:
        decibels = 10 * np.log10(np.maximum(powers, 1e-12))
        figure, panels = _panels(trials, decibels.std(axis=0).max(axis=1))
        for channel, axes in panels.items():
            axes.plot(
                range(len(bands)), (decibels - decibels.mean(axis=0))[shown, channel].T, "o-", linewidth=1
            )
            axes.set_xticks(
                range(len(bands)), [f"{name}\n{'-'.join(map(str, BANDS[name]))}" for name in bands]
            )
            axes.set(xlabel="Hz", ylabel="dB from the classes' mean")
        table = pd.DataFrame(powers.mean(axis=1), columns=bands).map(_three_figures)
        table.insert(0, "Class", trials.classes)
        text = (
            "At the channels where the classes differ most. The table has the mean of all channels, in µV²."
        )
        sections.append(
            Section(
                "Each class's band power",
                text + some,
                {"power": _with_legend(figure, trials)},
                {"power": table},
            )
        )
    counts = [
        np.bincount(trials.y[(trials.subject == s) & (trials.y >= 0)], minlength=count)
        for s in trials.subjects
    ]
    table = pd.DataFrame(counts, columns=trials.classes)
    table.insert(0, "Subject", trials.subjects, allow_duplicates=True)
    return [*sections, Section("Trials for each subject and class", tables={"counts": table})]


def _three_figures(value: float) -> str:
    return f"{float(f'{value:.3g}'):,.0f}" if value >= 100 else f"{value:.3g}"


def _panels(trials: Trials, differences: np.ndarray) -> tuple[Figure, dict[int, Axes]]:
    channels = sorted(np.argsort(-differences, kind="stable")[:_MOST_PANELS].tolist())
    across = min(3, len(channels))
    rows = math.ceil(len(channels) / across)
    figure = Figure((9, 0.4 + 2.4 * rows), layout="constrained")
    figure.get_layout_engine().set(hspace=0.08)
    return figure, {
        channel: figure.add_subplot(rows, across, i + 1, title=trials.ch_names[channel][:40])
        for i, channel in enumerate(channels)
    }


def _with_legend(figure: Figure, trials: Trials) -> Figure:
    lines = figure.axes[0].get_lines()
    names = [
        f" {name[:30]}" for name in trials.classes[: len(lines)]
    ]  # Matplotlib hides a name that starts with _
    figure.legend(lines, names, loc="outside lower center", ncols=min(5, len(lines)))
    return figure


def _centred(stretch: Stretch) -> np.ndarray:
    values = np.ma.masked_invalid(stretch.signals.astype(float))
    return np.asarray((values - np.ma.median(values, axis=1, keepdims=True)).filled(0))


def _traces(stretch: Stretch) -> Figure:
    rows = np.unique(np.linspace(0, len(stretch.ch_names) - 1, _MOST_TRACES).round().astype(int))
    signals, step = _centred(stretch)[rows], math.ceil(len(stretch.times) / _MOST_POINTS)
    apart = float(f"{6 * np.median(signals.std(axis=1)):.1g}") or 1.0
    figure = Figure((9, 1.4 + 0.32 * len(rows)), layout="constrained")
    axes = figure.add_subplot(xlabel=f"seconds; the channels are {apart:g} µV apart")
    places = -apart * np.arange(len(rows))
    axes.plot(stretch.times[::step], (signals[:, ::step] + places[:, None]).T, color=INK, linewidth=0.5)
    axes.set_yticks(places, [stretch.ch_names[row][:24] for row in rows])
    axes.set_ylim(places[-1] - apart, apart)
    axes.margins(x=0)
    names = sorted({name for _, name in stretch.events})
    for second, name in stretch.events[:200]:
        colour = COLOURS[names.index(name) % len(COLOURS)]
        axes.axvline(second, color=colour, linewidth=0.9)
        turn = 90 if len(stretch.events) > 8 else 0
        axes.text(
            second,
            1.01,
            name[:16],
            color=colour,
            rotation=turn,
            ha="center",
            va="bottom",
            transform=axes.get_xaxis_transform(),
        )
    return figure


def _spectrum(stretch: Stretch) -> Figure:
    signals = _centred(stretch)
    hz, density = signal.welch(
        signals, stretch.sfreq, nperseg=min(signals.shape[1], max(2, round(2 * stretch.sfreq)))
    )
    shown = (hz > 0) & (hz <= 130)
    decibels = 10 * np.log10(np.maximum(density[:, shown], 1e-6))
    figure = Figure((9, 3), layout="constrained")
    axes = figure.add_subplot(xlabel="Hz", ylabel="dB of 1 µV²/Hz")
    axes.plot(hz[shown], decibels[:: math.ceil(len(decibels) / 64)].T, color=GREY, linewidth=0.4, alpha=0.6)
    axes.plot(hz[shown], np.median(decibels, axis=0), color=COLOURS[0], linewidth=1.5)
    axes.margins(x=0)
    return figure
