"""Where the windows of a continuous recording lie, and which annotation or label covers each."""

import copy
from typing import NamedTuple

import numpy as np

from jeeg.data.preprocessing import events, spans
from jeeg.data.recording import Reading, Recording
from jeeg.errors import DataError
from jeeg.trials import listed

_MARK_SECONDS = 0.5  # a pulse is shorter


class Stretches(NamedTuple):
    """Samples from `starts` to `stops` of one class. `event` is the number of the event that began each."""

    starts: np.ndarray
    stops: np.ndarray
    labels: np.ndarray
    event: np.ndarray

    def take(self, index: np.ndarray) -> "Stretches":
        return Stretches(*(column[index] for column in self))


def as_windows(recording: Recording, sfreq: float, frame: spans.Frame, reading: Reading) -> Recording:
    """Return the recording with an event at the start of each window, named after its class.

    For training, windows start anew with each stretch of one class. For a prediction they slide over it all.
    """
    length, total = frame.length(sfreq), recording.signals.shape[1]
    stride = sfreq * (reading.stride or (reading.settings.windows or (0, 0))[1])
    found = _stretches(recording, sfreq, length, reading)
    borders = np.unique([0, *(at for at, _ in recording.breaks), total]).astype(int)

    def within(start: int, stop: int) -> np.ndarray:
        edges = [start, *borders[np.searchsorted(borders, start, "right") : np.searchsorted(borders, stop)]]
        pieces = zip(edges, [*edges[1:], stop], strict=True)
        return np.concatenate([first + spans.strides(last - first, length, stride) for first, last in pieces])

    if reading.stride:
        starts = within(0, total)
        owner = _covering(found, starts, length)
    else:
        each = [within(start, stop) for start, stop in zip(found.starts, found.stops, strict=True)]
        starts = np.concatenate([np.zeros(0, int), *each])
        owner = np.repeat(np.arange(len(each)), list(map(len, each))).astype(int)
        reading.count("Stretches that are shorter than data.windows", sum(not len(own) for own in each))
        if len(each) and not len(starts):
            longest = min((found.stops - found.starts).max(), np.diff(borders).max()) / sfreq
            reading.warn(f"The longest stretch of {recording.origin} lasts {longest:.3g} s.")
    labels = np.array([*found.labels, ""], str)[owner]
    mixed = _mixed(found, starts, length, labels)
    if reading.stride:
        labels, owner = np.where(mixed, "", labels), np.where(mixed, -1, owner)
    else:
        reading.count("Windows dropped because annotations of two classes reach into them", mixed.sum())
        order = np.flatnonzero(~mixed)[np.argsort(starts[~mixed], kind="stable")]
        starts, owner, labels = starts[order], owner[order], labels[order]

    windows, event = copy.copy(recording), np.array([*found.event, -1], int)[owner]
    windows.onsets, windows.events = starts, labels
    windows.flagged = np.r_[np.broadcast_to(recording.flagged, len(recording.events)), False][event]
    for key in ("subject", "session"):
        if key in recording.owners:
            setattr(windows, key, recording.owners[key][starts])
        elif np.size(own := getattr(recording, key)) > 1:
            setattr(windows, key, np.ravel(own)[np.maximum(event, 0)])
    if recording.target is not None and recording.target.size > 1:
        windows.target = np.r_[recording.target, np.nan][event]
    piece = np.searchsorted(borders, starts, "right") * recording.joined
    windows.whole = piece if reading.stride else owner * (len(borders) + 1) + piece
    return windows


def _stretches(recording: Recording, sfreq: float, length: int, reading: Reading) -> Stretches:
    settings, total = reading.settings, recording.signals.shape[1]
    numbered = recording.trace is not None or (recording.target is not None and recording.target.size == 1)
    if recording.label is not None:
        return _of_label(recording, recording.label, reading)
    if numbered and not settings.events:
        return Stretches(np.array([0]), np.array([total]), np.array([""]), np.array([-1]))
    chosen, labels = events.classify(recording, reading)
    starts = recording.onsets[chosen]
    keys = zip(starts.tolist(), recording.events[chosen].tolist(), strict=True)
    stops = np.array([recording.ends.get(key, key[0]) for key in keys], int)
    # A kind of event that never lasts is a mark, whatever the others are.
    lasting = stops - starts >= min(length, _MARK_SECONDS * sfreq)
    marks = ~np.isin(recording.events[chosen], recording.events[chosen][lasting])
    if window := settings.window or recording.window:  # a model of trials, which now slides
        first, count = spans.samples(window, sfreq, "window")
        starts, stops = starts + first, np.maximum(starts + first + count, stops)
    elif marks.any() and (settings.events or marks.all()):
        later = np.r_[np.unique(recording.onsets), total]
        stops = np.where(marks, later[np.searchsorted(later[:-1], starts, "right")], stops)
        reading.guess(
            "window",
            "An event without a duration is taken to last until the next event. data.window gives it a "
            "fixed span instead.",
        )
    elif marks.any():
        reading.guess(
            "events",
            f"Events without a duration are no classes unless data.events says so: {listed(labels[marks])}.",
        )
    found = Stretches(np.maximum(starts, 0), np.minimum(stops, total), labels, chosen)
    found = found.take(found.starts < found.stops)
    return _with_background(_merged(found, recording), total, settings.background)


def _of_label(recording: Recording, names: np.ndarray, reading: Reading) -> Stretches:
    """`data.label_from` gives one label, or one for each sample of a file that holds several people."""
    if len(names) not in (1, recording.signals.shape[1]):
        raise DataError(
            f"data.label_from gives each event of {recording.origin} a class, so set data.window."
        )
    starts = np.flatnonzero(np.r_[True, names[1:] != names[:-1]])
    named = copy.copy(recording)
    named.events, named.classes = names[starts], None
    chosen, labels = events.classify(named, reading)
    stops = np.r_[starts[1:], recording.signals.shape[1]]
    found = Stretches(starts[chosen], stops[chosen], labels, np.full(len(chosen), -1))
    return found.take(labels != "")


def _merged(found: Stretches, recording: Recording) -> Stretches:
    """Join stretches of one class that touch, as a hypnogram's epochs do."""
    if not len(found.starts) or (recording.target is not None and recording.target.size > 1):
        return found
    found, breaks = found.take(np.lexsort((found.starts, found.labels))), {at for at, _ in recording.breaks}
    kept, stops = [0], [found.stops[0]]
    for i in range(1, len(found.starts)):
        touches = found.starts[i] <= stops[-1] + 1 and found.starts[i] not in breaks  # 1 for rounding
        if touches and found.labels[i] == found.labels[kept[-1]]:
            stops[-1] = max(stops[-1], found.stops[i])
        else:
            kept.append(i)
            stops.append(found.stops[i])
    found = found.take(np.array(kept))._replace(stops=np.array(stops))
    return found.take(np.argsort(found.starts, kind="stable"))


def _with_background(found: Stretches, total: int, background: str | None) -> Stretches:
    if background is None:
        return found
    starts, stops = np.r_[0, np.maximum.accumulate(found.stops)], np.r_[found.starts, total]
    rest = Stretches(starts, stops, np.full(len(starts), background), np.full(len(starts), -1))
    both = Stretches(*map(np.concatenate, zip(found, rest.take(starts < stops), strict=True)))
    return both.take(np.argsort(both.starts, kind="stable"))


def _covering(found: Stretches, starts: np.ndarray, length: int) -> np.ndarray:
    """Return the number of a stretch that holds all of each window, or -1."""
    owner = np.full(len(starts), -1)
    firsts, lasts = (
        np.searchsorted(starts, found.starts),
        np.searchsorted(starts, found.stops - length, "right"),
    )
    for number, (first, last) in enumerate(zip(firsts, lasts, strict=True)):
        owner[first:last] = number
    return owner


def _mixed(found: Stretches, starts: np.ndarray, length: int, labels: np.ndarray) -> np.ndarray:
    mixed = np.zeros(len(starts), bool)
    for name in np.unique(labels):
        own, others = labels == name, np.c_[found.starts, found.stops][found.labels != name]
        mixed[own] = spans.overlap(starts[own] + 1, starts[own] + length - 1, others)  # 1 for rounding
    return mixed


def check_classes(classes: tuple[str, ...], name: str, reading: Reading) -> None:
    """Refuse `data.background` where it can have had no effect."""
    if (background := reading.settings.background) and background not in classes:
        raise DataError(
            f"No window of {name} lies outside its annotations, so the class '{background}' of "
            "data.background is empty. Name the annotations that are classes with data.events."
        )
