"""The page of `jeeg inspect`: the raw signal, its spectrum, and each class's mean and band power."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy import signal

from jeeg.data.inspection import Excerpt
from jeeg.report import data_figures
from jeeg.report.data_figures import BANDS, MAX_CLASSES, MAX_TRACES, welch_segment_length
from jeeg.report.page import Page, Section
from jeeg.report.style import report_style
from jeeg.trials import Trials

# A class with more signal values than this has its band power estimated from every n-th trial.
_MAX_VALUES_PER_CLASS = 2**23


def data_page(
    name: str,
    excerpt: Excerpt | None,
    trials: Trials | None,
    guesses: Mapping[str, str],
    notes: Sequence[str],
    command: str,
) -> Page:
    """Build the page that describes a data source.

    Args:
        name: The source's name.
        excerpt: A few seconds of unfiltered signal, if there are any.
        trials: The preprocessed trials, if the source could be epoched.
        guesses: Maps the description of each setting that was guessed to the config key that overrides it.
        notes: Caveats about the data.
        command: The command that trains on these data, or "".

    Returns:
        The page, for `write_data_page`.
    """
    sections = []
    if guesses:
        table = pd.DataFrame({"Guess": list(guesses), "Key that overrides it": list(guesses.values())})
        sections.append(Section("Guesses", tables={"guesses": table}))
    with report_style():
        if excerpt is not None:
            sections += _raw_signal_sections(excerpt)
        if trials is not None:
            sections += [*_class_sections(trials), _trial_counts_section(trials)]
    if command:
        sections.append(Section("To train", command))

    subtitle = "What jeeg reads from this source"
    if trials is not None:
        # The repr is "<Trials NAME: DESCRIPTION>".
        subtitle = repr(trials).partition(": ")[2][:-1]
    simulated = trials is not None and trials.simulated
    return Page(name, subtitle, simulated, findings=(), notes=notes, sections=sections)


def class_means(trials: Trials) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Average the signal and the band power over each class's trials.

    Returns:
        The (class, channel, sample) means in µV, the (class, channel, band) powers in µV², and the names of
        the bands: those of `BANDS` that contain a frequency bin. A class without trials has zeros.
    """
    _, n_channels, n_samples = trials.X.shape
    n_classes = len(trials.classes)
    segment_length = welch_segment_length(n_samples, trials.sfreq)
    frequencies = np.fft.rfftfreq(segment_length, 1 / trials.sfreq)
    band_masks = {name: (frequencies >= low) & (frequencies < high) for name, (low, high) in BANDS.items()}
    band_masks = {name: mask for name, mask in band_masks.items() if mask.any()}

    means = np.zeros((n_classes, n_channels, n_samples))
    powers = np.zeros((n_classes, n_channels, len(band_masks)))
    for k in range(n_classes):
        indices = np.flatnonzero(trials.y == k)
        for i in indices:  # one at a time, so that windows are never all copied
            means[k] += trials.X[i] / len(indices)
        if len(indices) and band_masks:
            step = math.ceil(len(indices) * n_channels * n_samples / _MAX_VALUES_PER_CLASS)
            _, psd = signal.welch(trials.X[indices[::step]], trials.sfreq, nperseg=segment_length)
            mean_psd = psd.mean(axis=0)
            band_sums = np.stack([mean_psd[:, mask].sum(axis=1) for mask in band_masks.values()], axis=1)
            bin_width = frequencies[1]
            powers[k] = band_sums * bin_width
    return means, powers, list(band_masks)


def _raw_signal_sections(excerpt: Excerpt) -> list[Section]:
    signal_text = f"From {excerpt.origin}, unfiltered, with each channel's median subtracted."
    if len(excerpt.ch_names) > MAX_TRACES:
        signal_text += f" {MAX_TRACES} of the {len(excerpt.ch_names)} channels are shown."
    spectrum_text = (
        "The power spectral density of that excerpt: each channel in grey, and their median in blue. Line "
        "noise shows as a spike."
    )
    return [
        Section("Signal and events", signal_text, figures={"signal": data_figures.plot_traces(excerpt)}),
        Section("Spectrum", spectrum_text, figures={"spectrum": data_figures.plot_spectrum(excerpt)}),
    ]


def _class_sections(trials: Trials) -> list[Section]:
    means, powers, bands = class_means(trials)
    means -= means.mean(axis=2, keepdims=True)
    truncation_note = ""
    if len(trials.classes) > MAX_CLASSES:
        truncation_note = f" The first {MAX_CLASSES} of {len(trials.classes)} classes are shown."

    text = (
        "The mean of the preprocessed trials, with its DC offset removed, at the channels where the classes "
        f"differ most.{truncation_note}"
    )
    figure = data_figures.plot_class_means(trials, means)
    sections = [Section("Each class's mean", text, figures={"means": figure})]
    if bands:
        text = (
            "At the channels where the classes differ most. The table has the mean of all channels, in "
            f"µV².{truncation_note}"
        )
        figure = data_figures.plot_band_powers(trials, powers, bands)
        table = pd.DataFrame(powers.mean(axis=1), columns=bands).map(_three_significant_digits)
        table.insert(0, "Class", trials.classes)
        sections.append(
            Section("Each class's band power", text, figures={"power": figure}, tables={"power": table})
        )
    return sections


def _trial_counts_section(trials: Trials) -> Section:
    is_labelled = trials.y >= 0
    counts = [
        np.bincount(trials.y[is_labelled & (trials.subject == subject)], minlength=len(trials.classes))
        for subject in trials.subjects
    ]
    table = pd.DataFrame(counts, columns=trials.classes)
    table.insert(0, "Subject", trials.subjects, allow_duplicates=True)
    return Section("Trials for each subject and class", tables={"counts": table})


def _three_significant_digits(value: float) -> str:
    text = f"{value:.3g}"
    if value >= 100:  # 12,300 rather than 1.23e+04
        return f"{float(text):,.0f}"
    return text
