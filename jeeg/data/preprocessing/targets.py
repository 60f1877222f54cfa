"""The number that `data.target` names, for each trial or window."""

import numpy as np

from jeeg.data.recording import Recording

_LEAST_KNOWN = 0.5  # of a window's samples


def of(recording: Recording, event: np.ndarray, first: np.ndarray, length: int) -> np.ndarray:
    """Return each event's number, or a channel's mean over `length` samples, `first` after the event.

    In cut trials, `first` counts from the start of the trial.
    """
    if recording.trace is None:
        held = np.full(1, np.nan) if recording.target is None else recording.target
        return np.broadcast_to(held, len(recording.events))[event]
    trace = np.ravel(recording.trace).astype(float)
    origin = recording.onsets[event] if recording.continuous else event * recording.trace.shape[1]
    starts, stops = (np.clip(origin + first + shift, 0, len(trace)) for shift in (0, length))
    known = np.isfinite(trace)
    # Unlike differences of a running sum, this gives the same mean for the same values anywhere.
    sums, counts = (
        np.add.reduceat(np.r_[values, 0], np.c_[starts, stops].ravel())[::2] if len(event) else np.zeros(0)
        for values in (np.where(known, trace, 0), known.astype(np.int64))
    )
    # A slower channel, such as a rating each second, is mostly empty throughout.
    enough = (counts > 0) & (counts >= _LEAST_KNOWN * length * known.mean())
    return np.where(enough, sums / np.maximum(counts, 1), np.nan)
