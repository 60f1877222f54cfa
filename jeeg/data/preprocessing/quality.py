"""Signal quality: gaps, clipping and suspect channels."""

import math
from typing import NamedTuple

import numpy as np

from jeeg.data import buffers
from jeeg.data.recording import Reading, Recording

# A channel is clipped where it stays at its minimum or maximum for this many samples, if that value is this
# many robust standard deviations from its median.
_MIN_CLIPPED_SAMPLES = 3
_MIN_CLIPPED_DEVIATIONS = 5.0
# A trial with a longer gap is dropped.
_MAX_GAP_SECONDS = 0.05

# The size of an excerpt: its pieces, and the samples of each if the recording is continuous or epoched.
_EXCERPT_PIECES = 32
_CONTINUOUS_PIECE_SAMPLES = 512
_EPOCH_PIECE_SAMPLES = 4096

# Limits on a channel's amplitude, as a multiple of the median channel's.
_FLAT_RATIO = 1e-6
_MIN_NORMAL_RATIO = 0.2
_MAX_NORMAL_RATIO = 5


class Damage(NamedTuple):
    """The (start, stop) samples of the gaps that are too long to ignore, and of clipping."""

    gaps: np.ndarray
    clipped: np.ndarray


def excerpt(recording: Recording) -> np.ndarray:
    """Return a small (piece, channel, sample) float64 sample of signals from all over the recording."""
    signals = recording.signals
    if recording.continuous:
        length = min(signals.shape[1], _CONTINUOUS_PIECE_SAMPLES)
        starts = np.unique(np.linspace(0, signals.shape[1] - length, _EXCERPT_PIECES).astype(int))
        return np.stack([signals[:, start : start + length] for start in starts], dtype=float)
    step = math.ceil(len(signals) / _EXCERPT_PIECES)
    return signals[::step, :, :_EPOCH_PIECE_SAMPLES].astype(float)


def repair(signals: np.ndarray, sfreq: float, reading: Reading) -> Damage:
    """Interpolate linearly over gaps, and over jumps to a clipped value, so that no filter rings on them.

    Args:
        signals: (channel, sample) floats, which are changed in place.
        sfreq: Their sampling rate.
        reading: Where the counts are reported.
    """
    n_samples = signals.shape[1]
    blank = _at_digital_minimum(signals)
    any_missing = np.zeros(n_samples, bool)
    any_long_gap = np.zeros(n_samples, bool)
    any_clipped = np.zeros(n_samples, bool)
    for signal in signals:
        missing = blank | ~np.isfinite(signal)
        clipped, jumped = _find_clipping(signal, missing)
        _interpolate(signal, missing | jumped)  # a clipped peak is closer to the truth than a line would be
        any_missing |= missing
        any_long_gap |= _to_mask(_long_gaps(missing, sfreq), n_samples)
        any_clipped |= clipped
    reading.count("Gaps (NaN or the digital minimum) bridged by a line", len(_true_runs(any_missing)))
    reading.count("Segments in which a channel is clipped", len(_true_runs(any_clipped)))
    return Damage(_true_runs(any_long_gap), _true_runs(any_clipped))


def repair_trials(X: np.ndarray, sfreq: float, reading: Reading) -> tuple[np.ndarray, np.ndarray]:
    """Interpolate over NaN and infinite samples of (trial, channel, sample) signals.

    Returns:
        The signals, copied if any changed, and a (trial,) mask of a long gap or an empty channel.
    """
    has_gap = np.zeros(len(X), bool)
    damaged = [i for i, trial in enumerate(X) if not np.isfinite(trial).all()]
    if damaged:
        X = buffers.take_rows(X, range(len(X)))
    for i in damaged:
        for signal in X[i]:
            missing = ~np.isfinite(signal)
            if missing.all() or len(_long_gaps(missing, sfreq)):
                has_gap[i] = True
            _interpolate(signal, missing)
    reading.count("Trials with NaN or infinite samples, bridged by a line", len(damaged))
    return X, has_gap


def suspect_channels(recording: Recording) -> dict[str, str]:
    """Return, by name, why an EEG channel is suspect: marked bad, empty, flat or of odd amplitude."""
    pieces = excerpt(recording)
    finite = np.isfinite(pieces)
    amplitude = np.median(np.where(finite, pieces, 0).std(axis=-1), axis=0)
    eeg = recording.channels_of_type("eeg")
    typical = np.median([amplitude[i] for i in eeg if amplitude[i] > 0] or [0])
    suspects = dict.fromkeys(recording.bad_channels, "marked bad")
    for i in eeg:
        name = recording.ch_names[i]
        if not finite[:, i].any():
            suspects[name] = "no values"
        elif amplitude[i] <= _FLAT_RATIO * typical:
            suspects[name] = "flat"
        elif not _MIN_NORMAL_RATIO < amplitude[i] / typical < _MAX_NORMAL_RATIO:
            suspects[name] = f"{amplitude[i] / typical:.2g} times the usual amplitude"
    return suspects


def _true_runs(mask: np.ndarray, min_length: int = 1) -> np.ndarray:
    """Return the (start, stop) of each run of at least `min_length` true values, as (run, 2)."""
    runs = np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)
    return runs[runs[:, 1] - runs[:, 0] >= min_length]


def _long_gaps(missing: np.ndarray, sfreq: float) -> np.ndarray:
    return _true_runs(missing, min_length=int(_MAX_GAP_SECONDS * sfreq) + 1)


def _to_mask(runs: np.ndarray, n_samples: int) -> np.ndarray:
    mask = np.zeros(n_samples, bool)
    for start, stop in runs:
        mask[start:stop] = True
    return mask


def _interpolate(signal: np.ndarray, bad: np.ndarray) -> None:
    if bad.all():
        signal[:] = 0
    elif bad.any():
        signal[bad] = np.interp(np.flatnonzero(bad), np.flatnonzero(~bad), signal[~bad])


def _at_digital_minimum(signals: np.ndarray) -> np.ndarray:
    """Mark the runs in which every channel is at its minimum, which is how some formats store a gap."""
    n_samples = signals.shape[1]
    minima = np.fmin.reduce(signals, axis=1)
    any_channel_varies = (minima < np.fmax.reduce(signals, axis=1)).any()
    at_minimum = np.full(n_samples, any_channel_varies)
    for signal, minimum in zip(signals, minima, strict=True):
        at_minimum &= signal == minimum
    if at_minimum.mean() >= 0.5:  # a signal that is mostly at its minimum is sparse, and has no gap
        return np.zeros(n_samples, bool)
    return _to_mask(_true_runs(at_minimum, _MIN_CLIPPED_SAMPLES), n_samples)


def _find_clipping(signal: np.ndarray, missing: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return two (sample,) masks: where a channel is clipped, and the clipped runs that it jumped to."""
    clipped = np.zeros(len(signal), bool)
    jumped = np.zeros(len(signal), bool)
    present = signal[~missing]
    if not len(present):
        return clipped, jumped
    for extreme in (present.min(), present.max()):
        runs = _true_runs((signal == extreme) & ~missing, _MIN_CLIPPED_SAMPLES)
        if not len(runs):
            continue
        low, median, high = np.percentile(present, [16, 50, 84])  # one standard deviation to each side
        threshold = _MIN_CLIPPED_DEVIATIONS * (high - low) / 2
        distance = abs(extreme - median)
        if threshold > 0 and distance > threshold:
            # The samples just before and just after each run. The padding shifts the indices by one.
            neighbours = np.pad(signal, 1, constant_values=median)[runs + np.array([0, 1])]
            is_gradual = (np.abs(neighbours - extreme) < distance / 2).any(axis=1)
            clipped |= _to_mask(runs, len(signal))
            jumped |= _to_mask(runs[~is_gradual], len(signal))
    return clipped, jumped
