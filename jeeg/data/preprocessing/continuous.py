"""Epoch a continuous recording. Each contiguous segment between breaks is filtered before it is cut."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jeeg.data import buffers
from jeeg.data.preprocessing import quality, spans, steps
from jeeg.data.preprocessing.selection import Epochs, Selection
from jeeg.data.preprocessing.signal_steps import SignalInfo
from jeeg.data.recording import Reading, Recording
from jeeg.windows import TrialArray, Windows

_DISCARDS_PER_SEGMENT = 32  # how often the signal that has been cut into trials is released


class _Repaired(NamedTuple):
    """A copy of the picked channels with gaps bridged, and the mask of the usable events."""

    signals: np.ndarray
    info: SignalInfo
    keep: np.ndarray


def cut_trials(selection: Selection, frame: spans.Frame, reading: Reading) -> Epochs:
    """Copy the window around each selected event, minus its baseline."""
    recording, sfreq = selection.recording, selection.sfreq
    frame_offset, frame_length = spans.to_samples(frame.span, sfreq, "window")
    repaired = _repair(selection, frame_offset, frame_length, reading)
    info, n_trials = repaired.info, int(repaired.keep.sum())
    n_samples = max(recording.signals.shape[1], n_trials * frame_length)
    reading.check_size(info.output_bytes(n_samples), recording.origin)

    window = spans.to_samples(frame.window, info.new_sfreq, "window")
    new_offset, new_length = window
    baseline = spans.to_samples(frame.baseline, info.new_sfreq, "baseline") if frame.baseline else None
    X = buffers.empty((n_trials, info.n_kept, new_length))
    for segment, rows, onsets in _filtered_segments(selection, repaired, frame_offset, reading):
        n_discarded = 0
        for i in np.argsort(onsets):
            new_onset = round(onsets[i] * float(info.ratio))
            window_slice = _slice_at(new_onset, window, segment)
            baseline_slice = _slice_at(new_onset, baseline, segment) if baseline else None
            X[rows[i]] = steps.cut_epoch(segment, window_slice, baseline_slice)
            first_needed = min(window_slice.start, (baseline_slice or window_slice).start)
            if first_needed - n_discarded > segment.shape[1] / _DISCARDS_PER_SEGMENT:
                buffers.discard(segment[:, :first_needed])
                n_discarded = first_needed
    offset, length = spans.to_samples(frame.window, sfreq, "window")
    times = recording.seconds(recording.onsets, sfreq)
    return Epochs(X, repaired.keep, new_offset / info.new_sfreq, times, offset, length)


def cut_windows(selection: Selection, frame: spans.Frame, reading: Reading) -> Epochs:
    """Return the sliding window that starts at each selected event, as `Windows` that share their signal."""
    recording, sfreq = selection.recording, selection.sfreq
    frame_length = frame.length(sfreq)
    repaired = _repair(selection, 0, frame_length, reading)
    info = repaired.info
    reading.check_size(info.output_bytes(recording.signals.shape[1]), recording.origin)

    signals: list[np.ndarray] = []
    places = np.zeros((int(repaired.keep.sum()), 2), np.int64)
    up, down = info.ratio.as_integer_ratio()
    for segment, rows, onsets in _filtered_segments(selection, repaired, 0, reading):
        # Resampled frames are aligned by their ends, as in a stream, so rounding can put a start before 0.
        stops = ((onsets + frame_length) * up + down - 1) // down  # rounded up, in exact arithmetic
        starts = stops - frame.length(info.new_sfreq)
        padding = max(0, -int(starts.min()))
        places[rows, 0] = len(signals)
        places[rows, 1] = starts + padding
        signals.append(np.pad(segment, ((0, 0), (padding, 0)), "edge") if padding else segment)

    offset, length = spans.to_samples(frame.window, sfreq, "window")
    offset -= round(frame.span[0] * sfreq)
    times = recording.seconds(recording.onsets + offset, sfreq)
    return Epochs(_as_windows(signals, places, frame, info), repaired.keep, 0.0, times, offset, length)


def _as_windows(
    signals: list[np.ndarray], places: np.ndarray, frame: spans.Frame, info: SignalInfo
) -> TrialArray:
    if not signals:
        return np.zeros((0, info.n_kept, 1))
    frames = Windows(signals, places, frame.length(info.new_sfreq))
    if frame.baseline is None:
        return frames
    window, baseline = frame.slices(info.new_sfreq)
    return frames.map(lambda x: steps.cut_epoch(x, window, baseline))


def _break_samples(recording: Recording) -> np.ndarray:
    return np.unique([sample for sample, _ in recording.breaks]).astype(int)


def _repair(selection: Selection, frame_offset: int, frame_length: int, reading: Reading) -> _Repaired:
    """Bridge gaps in a copy of the signals, and drop the events whose frames cannot be used."""
    recording = selection.recording
    starts = recording.onsets[selection.events] + frame_offset
    stops = starts + frame_length
    keep = _drop_misplaced(selection, starts, stops, reading)
    info = selection.signal_info(reading)
    is_long = recording.signals.size > buffers.MAX_FLOAT64_VALUES
    dtype = np.float32 if is_long and recording.signals.dtype == np.float32 else np.float64
    signals = buffers.take_rows(recording.signals, selection.picks.all, dtype)
    damage = quality.repair(signals, selection.sfreq, reading)
    keep = reading.drop(keep, spans.overlap(starts, stops, damage.gaps), "Trials dropped because of a gap")
    marked_bad = spans.overlap(starts, stops, recording.bad_spans)
    clipped = spans.overlap(starts, stops, damage.clipped)
    return _Repaired(signals, info, reading.drop_artifacts(keep, selection.flagged | marked_bad | clipped))


def _drop_misplaced(
    selection: Selection, starts: np.ndarray, stops: np.ndarray, reading: Reading
) -> np.ndarray:
    """Return the selection's mask without frames that leave the recording, repeat, or span a break."""
    recording = selection.recording
    outside = (starts < 0) | (stops > recording.signals.shape[1])
    keep = reading.drop(
        selection.keep, outside, "Events dropped because data.window runs outside the recording"
    )

    _, first_occurrences = np.unique(starts, return_index=True)
    repeated = ~np.isin(np.arange(len(starts)), first_occurrences)
    keep = reading.drop(keep, repeated, "Events dropped because an earlier one is on the same sample")

    breaks = _break_samples(recording)
    spans_break = np.searchsorted(breaks, starts, "right") != np.searchsorted(breaks, stops - 1, "right")
    keep = reading.drop(
        keep, spans_break, "Trials dropped because they span a pause or a join in the recording"
    )
    if len(breaks) and not recording.joined:
        reading.note("A recording has pauses or joins. Each segment between them is filtered alone.")
    return keep


def _filtered_segments(
    selection: Selection, repaired: _Repaired, frame_offset: int, reading: Reading
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Apply the signal steps to each contiguous segment that has a usable event.

    Yields:
        The (channel, sample) segment at the new rate, the positions of its events among the usable ones, and
        their onsets in samples from the start of the segment, at the old rate.
    """
    onsets = selection.recording.onsets[selection.events][repaired.keep]
    breaks = _break_samples(selection.recording)
    borders = [0, *breaks, repaired.signals.shape[1]]
    segment_of_event = np.searchsorted(breaks, onsets + frame_offset, "right")
    for i in np.unique(segment_of_event):
        segment = buffers.detach(repaired.signals[:, borders[i] : borders[i + 1]])
        rows = np.flatnonzero(segment_of_event == i)
        yield steps.apply_signal_steps(segment, repaired.info, reading), rows, onsets[rows] - borders[i]


def _slice_at(onset: int, span: tuple[int, int], segment: np.ndarray) -> slice:
    """Place an (offset, length) span at an onset. Rounding to a new rate can push it out by one sample."""
    offset, length = span
    start = max(0, min(onset + offset, segment.shape[1] - length))
    return slice(start, start + length)
