"""Where the sliding windows of a continuous recording lie, and the label of each.

Annotations or labels divide the recording into segments of one class. Each window then becomes an event, so
that it can be cut like a trial.
"""

import copy
import itertools
from typing import NamedTuple

import numpy as np

from jeeg.data.preprocessing import events, spans
from jeeg.data.recording import Reading, Recording
from jeeg.errors import DataError
from jeeg.trials import Trials, listed

# An event that is shorter than this, and than a window, is a trigger pulse: its duration means nothing.
_MIN_DURATION_SECONDS = 0.5
# An index that stands for no segment or no event.
_NONE = -1


class Segments(NamedTuple):
    """Intervals of one class each. All attributes are (segment,).

    Attributes:
        starts, stops: In samples.
        labels: The class names.
        event: The index of the event that began each segment, or -1.
        names: That event, or the label, as the source spells it; '' if there is none.
    """

    starts: np.ndarray
    stops: np.ndarray
    labels: np.ndarray
    event: np.ndarray
    names: np.ndarray

    def take(self, index: np.ndarray) -> "Segments":
        """Return the segments that an index array or a mask selects."""
        return Segments(*(column[index] for column in self))

    def in_time_order(self) -> "Segments":
        """Return the segments sorted by their starts."""
        return self.take(np.argsort(self.starts, kind="stable"))


def with_window_events(recording: Recording, sfreq: float, frame: spans.Frame, reading: Reading) -> Recording:
    """Return a copy of the recording with one event at the start of each window, named after its class.

    With a model's stride, windows slide over the whole recording, and those that are not inside one class
    are unlabelled. Otherwise they start anew in each segment, and those that touch another class are dropped.
    """
    length = frame.length(sfreq)
    segments, annotations = _find_segments(recording, sfreq, length, reading)
    n_samples = recording.signals.shape[1]
    borders = np.unique([0, *(sample for sample, _ in recording.breaks), n_samples]).astype(int)
    if reading.purpose.stride:
        starts = _starts_between(0, n_samples, borders, length, sfreq * reading.purpose.stride)
        segment = _enclosing_segment(segments, starts, length)
        segment[_touches_other_class(segments, segment, starts, length)] = _NONE
        parent = np.zeros(len(starts), int)
    else:
        starts, segment = _windows_in_segments(recording, segments, borders, length, sfreq, reading)
        parent = segment * (len(borders) + 1)  # spaced out, so that adding a border's index stays unique
    if recording.joined:  # windows on different sides of a break have different parents
        parent = parent + np.searchsorted(borders, starts, "right")

    windows = copy.copy(recording)
    windows.onsets = starts
    windows.events = _lookup(segments.labels, segment, "")
    windows.original_events = _names_at(annotations, starts + length // 2, windows.events)
    windows.whole = parent
    event = _lookup(segments.event, segment, _NONE).astype(int)
    windows.flagged = _lookup(np.broadcast_to(recording.flagged, len(recording.events)), event, default=False)
    per_sample = recording.ids_per_sample
    windows.subject = _ids_of_windows(recording.subject, per_sample.get("subject"), starts, event)
    windows.session = _ids_of_windows(recording.session, per_sample.get("session"), starts, event)
    if recording.target is not None and recording.target.size > 1:
        windows.target = _lookup(recording.target, event, np.nan)
    return windows


def check_background_used(trials: Trials, reading: Reading) -> None:
    """Raise if no window has the class of `data.background`."""
    background = reading.settings.background
    if background and background not in trials.classes:
        raise DataError(
            f"No window of {trials.name} lies outside its annotations, so the class '{background}' of "
            "data.background is empty. Name the annotations that are classes with data.events."
        )


def _lookup(values: np.ndarray, index: np.ndarray, default: str | float) -> np.ndarray:
    """Return `values[index]`, with `default` where the index is -1."""
    return np.concatenate([values, [default]])[index]


def _names_at(annotations: Segments, samples: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Return, for each of the sorted `samples`, the name of an annotation of its class there, or ''."""
    annotations = annotations.in_time_order()
    found = np.full(len(samples), _NONE)
    firsts = np.searchsorted(samples, annotations.starts)
    stops = np.searchsorted(samples, annotations.stops, "right")  # one sample more, for rounding
    for i, (first, stop) in enumerate(zip(firsts, stops, strict=True)):
        has_its_class = labels[first:stop] == annotations.labels[i]
        found[first:stop][has_its_class] = i
    return _lookup(annotations.names, found, "")


def _ids_of_windows(
    ids: object, per_sample: np.ndarray | None, starts: np.ndarray, event: np.ndarray
) -> object:
    """Return the windows' subjects or sessions, given those of the samples, the events or the recording."""
    if per_sample is not None:
        return per_sample[starts]
    per_event = np.ravel(np.asarray(ids))
    return per_event[np.maximum(event, 0)] if len(per_event) > 1 else ids


def _starts_between(start: int, stop: int, borders: np.ndarray, length: int, stride: float) -> np.ndarray:
    """Return the first samples of the windows from `start` to `stop`. They start anew at each border."""
    inner_borders = borders[np.searchsorted(borders, start, "right") : np.searchsorted(borders, stop)]
    pieces = itertools.pairwise([start, *inner_borders, stop])
    return np.concatenate(
        [first + spans.window_starts(last - first, length, stride) for first, last in pieces]
    )


def _windows_in_segments(
    recording: Recording, segments: Segments, borders: np.ndarray, length: int, sfreq: float, reading: Reading
) -> tuple[np.ndarray, np.ndarray]:
    """Return the first sample and the segment of each window that has one class, in time order."""
    assert reading.settings.windows is not None
    stride = sfreq * reading.settings.windows[1]
    per_segment = [
        _starts_between(start, stop, borders, length, stride)
        for start, stop in zip(segments.starts, segments.stops, strict=True)
    ]
    counts = np.array([len(starts) for starts in per_segment], int)
    starts = np.concatenate([np.zeros(0, int), *per_segment])
    segment = np.repeat(np.arange(len(counts)), counts)
    reading.count("Segments that are shorter than data.windows", np.sum(counts == 0))
    if len(counts) and not len(starts):
        longest = min((segments.stops - segments.starts).max(), np.diff(borders).max()) / sfreq
        reading.warn(f"The longest segment of {recording.origin} lasts {longest:.3g} s.")

    mixed = _touches_other_class(segments, segment, starts, length)
    reading.count("Windows dropped because annotations of two classes reach into them", mixed.sum())
    order = np.flatnonzero(~mixed)[np.argsort(starts[~mixed], kind="stable")]
    return starts[order], segment[order]


def _enclosing_segment(segments: Segments, starts: np.ndarray, length: int) -> np.ndarray:
    """Return, for each window, the index of a segment that contains all of it, or -1."""
    segment = np.full(len(starts), _NONE)
    first_windows = np.searchsorted(starts, segments.starts)
    stop_windows = np.searchsorted(starts, segments.stops - length, "right")
    for i, (first, stop) in enumerate(zip(first_windows, stop_windows, strict=True)):
        segment[first:stop] = i
    return segment


def _touches_other_class(
    segments: Segments, segment: np.ndarray, starts: np.ndarray, length: int
) -> np.ndarray:
    """Return, for each window, whether it overlaps a segment of another class than its own `segment`."""
    labels = _lookup(segments.labels, segment, "")
    intervals = np.c_[segments.starts, segments.stops]
    touches = np.zeros(len(starts), bool)
    for label in np.unique(labels):
        has_label = labels == label
        # One sample at each end is allowed for rounding.
        inner_starts = starts[has_label] + 1
        inner_stops = starts[has_label] + length - 1
        touches[has_label] = spans.overlap(inner_starts, inner_stops, intervals[segments.labels != label])
    return touches


def _find_segments(
    recording: Recording, sfreq: float, length: int, reading: Reading
) -> tuple[Segments, Segments]:
    """Return the segments, and the annotations that they are made of, of which none is merged or added."""
    n_samples = recording.signals.shape[1]
    if recording.label is not None:
        segments = _segments_of_label(recording, recording.label, reading)
        return segments, segments
    has_one_target = recording.target is not None and recording.target.size == 1
    if (has_one_target or recording.target_signal is not None) and not reading.settings.events:
        segments = _without_events(np.array([0]), np.array([n_samples]), label="")
        return segments, segments
    annotations = _segments_of_events(recording, sfreq, length, reading)
    segments = annotations
    has_target_per_event = recording.target is not None and recording.target.size > 1
    if len(segments.starts) and not has_target_per_event:
        segments = _merge_touching(segments, recording)
    if reading.settings.background is not None:
        segments = _add_background(segments, n_samples, reading.settings.background)
    return segments, annotations


def _without_events(starts: np.ndarray, stops: np.ndarray, label: str) -> Segments:
    """Return segments of one class that no event has begun."""
    count = len(starts)
    return Segments(starts, stops, np.full(count, label), np.full(count, _NONE), np.full(count, ""))


def _segments_of_events(recording: Recording, sfreq: float, length: int, reading: Reading) -> Segments:
    settings = reading.settings
    n_samples = recording.signals.shape[1]
    selected, labels = events.select(recording, reading)
    starts, names = recording.onsets[selected], recording.events[selected]
    onsets_and_names = zip(starts.tolist(), names.tolist(), strict=True)
    stops = np.array([recording.ends.get((onset, name), onset) for onset, name in onsets_and_names], int)
    # An event is a pulse if no event with its name has a duration.
    has_duration = stops - starts >= min(length, _MIN_DURATION_SECONDS * sfreq)
    is_pulse = ~np.isin(names, names[has_duration])

    trial_window = settings.window or recording.window
    if trial_window:  # a model that was trained on trials slides over the recording
        offset, trial_length = spans.to_samples(trial_window, sfreq, "window")
        starts = starts + offset
        stops = np.maximum(starts + trial_length, stops)
    elif is_pulse.any() and (settings.events or is_pulse.all()):
        onsets = np.unique(recording.onsets)
        next_onsets = np.r_[onsets, n_samples][np.searchsorted(onsets, starts, "right")]
        stops = np.where(is_pulse, next_onsets, stops)
        reading.guess(
            "window",
            "An event without a duration is taken to last until the next event. data.window gives it a "
            "fixed span instead.",
        )
    elif is_pulse.any():
        reading.guess(
            "events",
            "Events without a duration are no classes unless data.events says so: "
            f"{listed(labels[is_pulse])}.",
        )
    segments = Segments(np.maximum(starts, 0), np.minimum(stops, n_samples), labels, selected, names)
    return segments.take(segments.starts < segments.stops)


def _segments_of_label(recording: Recording, values: np.ndarray, reading: Reading) -> Segments:
    """Follow `data.label_from`: one label, or one for each sample of a file that holds several people."""
    n_samples = recording.signals.shape[1]
    if len(values) not in (1, n_samples):
        raise DataError(
            f"data.label_from gives each event of {recording.origin} a class, so set data.window."
        )
    starts = np.flatnonzero(np.r_[True, values[1:] != values[:-1]])
    stops = np.r_[starts[1:], n_samples]
    # As events, so that `data.events` can select and rename the labels.
    relabelled = copy.copy(recording)
    relabelled.events = values[starts]
    relabelled.classes = None
    selected, labels = events.select(relabelled, reading)
    no_event = np.full(len(selected), _NONE)
    segments = Segments(starts[selected], stops[selected], labels, no_event, relabelled.events[selected])
    return segments.take(labels != "")


def _merge_touching(segments: Segments, recording: Recording) -> Segments:
    """Join segments of one class that touch, as the epochs of a hypnogram do, except across a break."""
    segments = segments.take(np.lexsort((segments.starts, segments.labels)))
    breaks = {sample for sample, _ in recording.breaks}
    firsts = [0]
    stops = [segments.stops[0]]
    for i in range(1, len(segments.starts)):
        touches = segments.starts[i] <= stops[-1] + 1 and segments.starts[i] not in breaks  # 1 for rounding
        if touches and segments.labels[i] == segments.labels[firsts[-1]]:
            stops[-1] = max(stops[-1], segments.stops[i])
        else:
            firsts.append(i)
            stops.append(segments.stops[i])
    return segments.take(np.array(firsts))._replace(stops=np.array(stops)).in_time_order()


def _add_background(segments: Segments, n_samples: int, label: str) -> Segments:
    """Add a segment of class `label` wherever there is no other."""
    starts = np.r_[0, np.maximum.accumulate(segments.stops)]
    stops = np.r_[segments.starts, n_samples]
    between = _without_events(starts, stops, label)
    gaps = between.take(starts < stops)
    columns = [np.concatenate(pair) for pair in zip(segments, gaps, strict=True)]
    return Segments(*columns).in_time_order()
