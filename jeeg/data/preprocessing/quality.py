"""Gaps, saturation and suspect channels."""

from typing import NamedTuple

import numpy as np

from jeeg.data import buffers
from jeeg.data.recording import Reading, Recording

_RAIL_SAMPLES, _RAIL_DEVIATIONS = 3, 5.0
_LONGEST_BRIDGE = 0.05  # seconds; a longer gap costs the trial


def excerpt(recording: Recording) -> np.ndarray:
    """Return (piece, channel, sample) signals from all over the recording, few enough to sort."""
    signals = recording.signals
    if recording.continuous:
        length = min(signals.shape[1], 512)
        starts = np.unique(np.linspace(0, signals.shape[1] - length, 32).astype(int))
        return np.stack([signals[:, start : start + length] for start in starts], dtype=float)
    return signals[:: -(-len(signals) // 32), :, :4096].astype(float)


def runs(mask: np.ndarray, least: int = 1) -> np.ndarray:
    """Return the (start, stop) of each stretch of at least `least` true values."""
    spans = np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)
    return spans[spans[:, 1] - spans[:, 0] >= least]


def _mask(spans: np.ndarray, length: int) -> np.ndarray:
    mask = np.zeros(length, bool)
    for start, stop in spans:
        mask[start:stop] = True
    return mask


def _bridge(signal: np.ndarray, bad: np.ndarray) -> None:
    if bad.all():
        signal[:] = 0
    elif bad.any():
        signal[bad] = np.interp(np.flatnonzero(bad), np.flatnonzero(~bad), signal[~bad])


def _at_rail(signal: np.ndarray, missing: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Mark where a channel sits at an extreme far outside its usual range, and where it jumped there."""
    rail, jumped = np.zeros((2, len(signal)), bool)
    present = signal[~missing]
    for extreme in (present.min(), present.max()) if len(present) else ():
        if len(spans := runs((signal == extreme) & ~missing, _RAIL_SAMPLES)):
            low, centre, high = np.percentile(present, [16, 50, 84])
            if 0 < _RAIL_DEVIATIONS * (high - low) / 2 < abs(extreme - centre):
                beside = np.pad(signal, 1, constant_values=centre)[spans + np.array([0, 1])]
                gradual = (np.abs(beside - extreme) < abs(extreme - centre) / 2).any(axis=1)
                rail |= _mask(spans, len(signal))
                jumped |= _mask(spans[~gradual], len(signal))
    return rail, jumped


class Damage(NamedTuple):
    """The (start, stop) samples of gaps too long to bridge, and of saturation."""

    gaps: np.ndarray
    rails: np.ndarray


def repair(signals: np.ndarray, sfreq: float, reading: Reading) -> Damage:
    """Draw a straight line, in place, over gaps and jumps to the rail, so that no filter rings on them."""
    length = signals.shape[1]
    floor = np.fmin.reduce(signals, axis=1, keepdims=True)
    live = (floor < np.fmax.reduce(signals, axis=1, keepdims=True))[:, 0]
    at_floor = np.full(length, live.any())
    for signal, lowest in zip(signals, floor, strict=True):
        at_floor &= signal == lowest
    # Mostly at the floor is a sparse signal, not a gap.
    blank = _mask(runs(at_floor, _RAIL_SAMPLES), length) & (at_floor.mean() < 0.5)
    missing_any, lost, rails = (np.zeros(length, bool) for _ in range(3))
    for signal in signals:
        missing = blank | ~np.isfinite(signal)
        rail, jumped = _at_rail(signal, missing)
        _bridge(signal, missing | jumped)  # a clipped peak is closer to the truth than a line would be
        missing_any |= missing
        lost |= _mask(runs(missing, int(_LONGEST_BRIDGE * sfreq) + 1), length)
        rails |= rail
    reading.count("Gaps (NaN or the digital minimum) bridged by a line", len(runs(missing_any)))
    reading.count("Stretches with a channel at the rail", len(runs(rails)))
    return Damage(runs(lost), runs(rails))


def repair_trials(X: np.ndarray, sfreq: float, reading: Reading) -> tuple[np.ndarray, np.ndarray]:
    """Bridge NaN in cut trials. Return the signals (a copy if changed), and which trials had a long gap."""
    lost = np.zeros(len(X), bool)
    damaged = [i for i, trial in enumerate(X) if not np.isfinite(trial).all()]
    X = buffers.rows(X, range(len(X))) if damaged else X
    for i in damaged:
        for signal in X[i]:
            missing = ~np.isfinite(signal)
            lost[i] |= missing.all() or bool(len(runs(missing, int(_LONGEST_BRIDGE * sfreq) + 1)))
            _bridge(signal, missing)
    reading.count("Trials with NaN or infinite samples, bridged by a line", len(damaged))
    return X, lost


def suspect_channels(recording: Recording) -> dict[str, str]:
    """Name the EEG channels that are empty, flat, marked bad, or far from the others in amplitude."""
    pieces = excerpt(recording)
    usable = np.isfinite(pieces)
    spread = np.median(np.where(usable, pieces, 0).std(axis=-1), axis=0)
    eeg = [i for i, kind in enumerate(recording.kinds) if kind == "eeg"]
    usual = np.median([spread[i] for i in eeg if spread[i] > 0] or [0])
    suspects = dict.fromkeys(recording.bad_channels, "marked bad")
    for i in eeg:
        if not usable[:, i].any():
            suspects[recording.ch_names[i]] = "no values"
        elif spread[i] <= 1e-6 * usual:
            suspects[recording.ch_names[i]] = "flat"
        elif not 0.2 < spread[i] / usual < 5:
            suspects[recording.ch_names[i]] = f"{spread[i] / usual:.2g} times the usual amplitude"
    return suspects
