"""The number that `data.target` names, for each trial or window."""

import numpy as np

from jeeg.data.recording import Recording

# A trial needs at least this share of the finite target samples that an average trial would have.
_MIN_COVERAGE = 0.5


def values(recording: Recording, event: np.ndarray, offset: np.ndarray, length: int) -> np.ndarray:
    """Return the (trial,) targets: each event's number, or the mean of a target channel. NaN if unknown.

    Args:
        recording: The recording, with its `target` or its `target_signal`.
        event: (trial,) indices into its events.
        offset: (trial,) samples from the event, or from the start of the epoch, to the trial's first sample.
        length: The samples of a trial.
    """
    if recording.target_signal is None:
        per_event = np.full(1, np.nan) if recording.target is None else recording.target
        return np.broadcast_to(per_event, len(recording.events))[event]
    signal = np.ravel(recording.target_signal).astype(float)
    origin = recording.onsets[event] if recording.continuous else event * recording.target_signal.shape[1]
    starts = np.clip(origin + offset, 0, len(signal))
    stops = np.clip(origin + offset + length, 0, len(signal))
    finite = np.isfinite(signal)
    sums = _sums(np.where(finite, signal, 0), starts, stops)
    counts = _sums(finite.astype(np.int64), starts, stops)
    # Relative to the whole channel, because a slow one, such as a rating each second, is mostly empty.
    covered = (counts > 0) & (counts >= _MIN_COVERAGE * length * finite.mean())
    return np.where(covered, sums / np.maximum(counts, 1), np.nan)


def _sums(signal: np.ndarray, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """Sum each interval by itself. Differences of a running sum would round differently at each position."""
    if not len(starts):
        return np.zeros(0)
    edges = np.c_[starts, stops].ravel()
    return np.add.reduceat(np.r_[signal, 0], edges)[::2]  # every other sum lies between two intervals
