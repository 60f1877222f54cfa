"""What each artifact control sees of the trials. `artifacts.py` fits and judges the controls."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jeeg.data import electrodes
from jeeg.data.channel_types import type_from_name
from jeeg.stats import spectral_lines
from jeeg.stats.spectral_lines import Spectrum
from jeeg.trials import Trials

MAX_CHANNELS = 32
_MAX_EYE_CHANNELS = 8
_NEAR_EYES = re.compile(r"fp[z12]|af(7|8|9|10)|f(7|8|9|10)")
_FRONTAL = re.compile(r"(a?f|n)(?!c)\w+")
_MAX_EYE_HZ = 4.0
_MAX_TIME_BINS = 8
_MUSCLE_HZ = (30.0, 100.0)
_MIN_MUSCLE_WIDTH_HZ = 8.0
_RHYTHM_EDGES_HZ = (4.0, 8.0, 13.0, 30.0, 100.0)
# A bad channel's standard deviation is this many times above or below what is usual.
_BAD_CHANNEL_RATIO = 4.0
_MAX_COVARIATE_LEVELS = 20


class Control(NamedTuple):
    """A view of the trials that should not predict the label.

    Attributes:
        kind: line, eye, muscle, amplitude, pre_event or covariate.
        name: What it sees, such as "a line at 54 Hz".
        features: (trial, feature).
        cause: What the model may use if this control predicts the label.
        remedy: What to do then.
        must_also_predict: Features that have to predict the label too, or else the cause is another.
        must_beat: Features that have to predict it less well, likewise.
    """

    kind: str
    name: str
    features: np.ndarray
    cause: str
    remedy: str
    must_also_predict: np.ndarray | None = None
    must_beat: np.ndarray | None = None


class Passband(NamedTuple):
    """The frequencies that reach the model, in Hz."""

    low: float = 0.0
    high: float = np.inf
    notches: tuple[float, ...] = ()

    def contains(self, freqs: np.ndarray) -> np.ndarray:
        """Return a mask of the frequencies above 0 that are between the edges."""
        return (freqs > 0) & (freqs >= self.low) & (freqs <= self.high)

    @property
    def passes_eye_movement(self) -> bool:
        """Whether the slow potentials of the eyes reach the model."""
        return self.low < _MAX_EYE_HZ


def evenly_spaced(count: int, limit: int) -> np.ndarray:
    """Return at most `limit` indices that span `range(count)`."""
    return np.linspace(0, count - 1, min(count, limit)).round().astype(int)


def line_controls(
    spectrum: Spectrum, lines: list[int], trial_sets: Sequence[np.ndarray]
) -> Iterator[Control]:
    """Yield a control for each of these bins. Its flanks tell a line from a broadband change.

    Mains is tried whether it shows or not. It can warn only if it is a peak in one of the `trial_sets`.
    """
    for line in sorted(lines):
        hz = round(float(spectrum.freqs[line]), 1)
        power, flanks = spectral_lines.line_and_flanks(spectrum, line)
        is_peak = spectral_lines.is_peak_in_any(spectrum, line, trial_sets)
        yield Control(
            "line",
            f"a line at {hz:g} Hz",
            power,
            "electrical interference",
            f"Unless that is a stimulus frequency, set a data.band that leaves it out, or data.notch={hz:g}.",
            must_also_predict=power - flanks if is_peak else np.zeros((len(power), 1)),
        )


def eye_controls(trials: Trials, eog: np.ndarray | None) -> Iterator[Control]:
    """Yield controls for the channels near the eyes, and for (trial, channel, sample) EOG that was left out.

    An ERP reaches the forehead too. So these must beat the same features of channels further back.
    """
    X = np.asarray(trials.X)
    keys = [electrodes.key(name).split("-")[0] for name in trials.ch_names]
    is_eog = np.array([type_from_name(name) == "eog" for name in trials.ch_names])
    is_near = is_eog | [bool(_NEAR_EYES.fullmatch(key)) for key in keys]
    is_far = ~is_near & [not _FRONTAL.fullmatch(key) for key in keys]
    if not is_far.any():
        return

    def some_of(mask: np.ndarray) -> np.ndarray:
        return np.flatnonzero(mask)[evenly_spaced(mask.sum(), _MAX_EYE_CHANNELS)]

    views = {}
    if is_near.any():
        names = ", ".join(trials.ch_names[i] for i in some_of(is_near))
        views[f"the slow signal near the eyes ({names})"] = X[:, some_of(is_near)]
    if eog is not None:
        views["the slow signal of the EOG channels"] = eog
    for name, signals in views.items():
        yield Control(
            "eye",
            name,
            _slow_features(signals, trials.sfreq),
            "eye movements or blinks",
            "Set a data.band from 4 Hz up, or data.eog_regression to true or to the channels around the eyes "
            "(docs/cleaning.md).",
            must_beat=_slow_features(X[:, some_of(is_far)], trials.sfreq),
        )


def _slow_features(X: np.ndarray, sfreq: float) -> np.ndarray:
    """Return each channel's mean, its course in a few time bins (gaze), and its slow power (blinks)."""
    step = int(np.clip(sfreq / (2 * _MAX_EYE_HZ), 1, max(1, X.shape[2] // 2)))
    slow = X[..., : X.shape[2] // step * step].reshape(*X.shape[:2], -1, step).mean(axis=3)
    mean = slow.mean(axis=2)
    bins = np.array_split(slow, min(_MAX_TIME_BINS, slow.shape[2]), axis=2)
    return np.hstack([mean, *(part.mean(axis=2) - mean for part in bins), _log(slow.var(axis=2))])


def muscle_controls(spectrum: Spectrum, is_background: np.ndarray) -> Iterator[Control]:
    """Yield a control for each channel's high-frequency power, in the (frequency,) bins without a line."""
    is_used = is_background & (spectrum.freqs >= _MUSCLE_HZ[0]) & (spectrum.freqs <= _MUSCLE_HZ[1])
    freqs = spectrum.freqs[is_used]
    if len(freqs) and np.ptp(freqs) >= _MIN_MUSCLE_WIDTH_HZ:
        yield Control(
            "muscle",
            f"broadband power at {freqs[0]:.0f}-{freqs[-1]:.0f} Hz",
            np.median(spectrum.log_power[..., is_used], axis=2),  # which a few harmonics do not move
            "muscle activity or the noise of the equipment",
            "Set a data.band that ends at 30 Hz or below.",
        )


def gain_controls(spectrum: Spectrum, is_background: np.ndarray) -> Iterator[Control]:
    """Yield a control for the gain of all channels. One channel's variance is band power, and no artifact."""
    bins = np.flatnonzero(is_background)
    if len(bins) > 1:
        # A gain moves both halves of the spectrum and of the channels. A rhythm or a local source does not.
        lower, upper = (spectrum.log_power[..., half].mean(axis=2) for half in np.array_split(bins, 2))
        if lower.shape[1] > 1:
            lower, upper = lower[:, 0::2], upper[:, 1::2]
        lower, upper = np.median(lower, axis=1, keepdims=True), np.median(upper, axis=1, keepdims=True)
        yield Control(
            "amplitude",
            "the overall amplitude",
            lower,
            "a difference in gain, impedance or movement",
            "Check that all recordings have one unit and amplifier, and drop large trials with data.reject.",
            must_also_predict=upper,
        )


def bad_channel_controls(trials: Trials) -> Iterator[Control]:
    """Yield a control for which channels are far flatter or noisier than the trial's others."""
    log_sd = _log(np.asarray(trials.X).var(axis=2)) / 2
    among_channels = log_sd - np.median(log_sd, axis=1, keepdims=True)
    limit = np.log(_BAD_CHANNEL_RATIO)
    is_bad = np.hstack([among_channels > limit, among_channels < -limit])
    varies = is_bad.any(axis=0) & ~is_bad.all(axis=0)
    if varies.any():
        most_variable = np.argsort(-is_bad.std(axis=0), kind="stable")[: min(varies.sum(), MAX_CHANNELS)]
        names = dict.fromkeys(trials.ch_names[i % len(trials.ch_names)] for i in most_variable[:3])
        yield Control(
            "amplitude",
            f"the pattern of flat or noisy channels (such as {', '.join(names)})",
            is_bad[:, most_variable],
            "bad electrodes",
            "Set data.interpolate_bads=auto, or leave them out with data.channels (docs/cleaning.md).",
        )


def pre_event_control(before: Trials, passband: Passband) -> Control:
    """Return a control for the level and the band power of trials that end before their events."""
    X = np.asarray(before.X)[:, evenly_spaced(len(before.ch_names), MAX_CHANNELS)]
    spectrum = spectral_lines.welch_spectrum(X, before.sfreq)
    rhythm = np.where(passband.contains(spectrum.freqs), np.digitize(spectrum.freqs, _RHYTHM_EDGES_HZ), -1)
    features = [spectrum.log_power[..., rhythm == k].mean(axis=2) for k in np.unique(rhythm[rhythm >= 0])]
    if passband.passes_eye_movement or not features:
        features.append(X.mean(axis=2))
    end = before.tmin + X.shape[2] / before.sfreq
    return Control(
        "pre_event",
        f"the signal before the event ({before.tmin:.2g} to {end:.2g} s)",
        np.hstack(features),
        "drift, the order of the trials, or what is left of the trial before",
        "Check the events' timing and order. data.baseline removes an offset, and split.group=recording "
        "keeps drift out of the test.",
    )


def covariate_controls(covariates: Mapping[str, np.ndarray]) -> Iterator[Control]:
    """Yield a control for each (trial,) column of text that holds numbers or a few categories."""
    for name, cells in covariates.items():
        numbers = pd.to_numeric(pd.Series(cells).str.replace(",", "."), errors="coerce")
        numbers = numbers.where(np.isfinite(numbers))
        levels = np.unique(cells)
        if len(levels) > _MAX_COVARIATE_LEVELS and numbers.isna().mean() > 0.5:
            continue  # names or remarks
        is_numeric = numbers.notna()[cells != ""].mean() > 0.5 if len(levels) > 1 else False
        if is_numeric:
            features = numbers.fillna(numbers.median()).to_numpy()[:, None]
        else:
            features = cells[:, None] == levels
        if len(levels) > 1:
            yield Control(
                "covariate",
                f"the column '{name}' of the participants' table",
                features,
                f"what '{name}' does to the EEG",
                "Unless it is a measure of the label itself, match the participants on it (data.subjects).",
            )


def _log(variance: np.ndarray) -> np.ndarray:
    """Take the logarithm, with a floor far below the mean, so that a flat channel stays finite."""
    return np.log(variance + 1e-8 * np.median(variance) + np.finfo(np.float32).tiny)
