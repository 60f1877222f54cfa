"""Which source of events counts, and which of its rows are events.

A recording's sources are added from the weakest to the strongest: its own annotations and trigger channels,
and then the files beside it. The strongest source that has events gives them all. With `data.marker`, that is
the strongest source that has the field. Bad segments and joins are taken from every source.
"""

import dataclasses
import re
from collections.abc import Iterable

import numpy as np

from jeeg.data.event_table import EventTable, join_distinct
from jeeg.data.recording import Reading, Recording
from jeeg.errors import DataError, suggest
from jeeg.trials import listed

# Bad segments, as in MNE: BAD_blink and BadBlink, but not badminton.
_BAD = re.compile(r"(?i:bad(?![a-z]))|(BAD|Bad)(?=[A-Z][a-z])|BAD(?=[a-z])")
# Where two pieces of a recording were joined.
_BOUNDARY = re.compile(r"edge$|(edge[ _]|bad[ _])?boundary($|/)|edge[ _]boundary|new segment", re.IGNORECASE)
# What BrainVision's and ANT's recorders mark about the file or the amplifier, and not about the experiment.
_STRUCTURAL = re.compile(r"(time 0|syncstatus|dc correction|impedance)($|/)", re.IGNORECASE)
_SAMPLES_FROM_TIME_ZERO = 1.5  # allows for onsets that are rounded, or counted from 1


def _is_mark(name: str, reading: Reading) -> bool:
    """Return whether a name marks a bad segment, a join or the file's structure, and so is not an event."""
    is_reserved = any(pattern.match(name) for pattern in (_BAD, _BOUNDARY, _STRUCTURAL))
    return is_reserved and not reading.is_named_event(name)


def are_marks(names: np.ndarray, reading: Reading) -> np.ndarray:
    """Return the (event,) mask of the names that are marks, and not events."""
    return np.isin(names, [name for name in set(names.tolist()) if _is_mark(name, reading)])


def replaces_events(table: EventTable, reading: Reading, *, has_events: bool = True) -> bool:
    """Return whether a table takes the place of weaker sources. `has_events` says whether those gave any."""
    marker = reading.settings.marker
    if table.has_field(marker):
        return True
    if marker and (has_events or reading.purpose.strict_settings):
        return False
    if table.is_copy and has_events:
        return False
    return bool(table.known_names or ((table.names != "") & ~are_marks(table.names, reading)).any())


def add_table(recording: Recording, table: EventTable, reading: Reading) -> bool:
    """Add a source to a continuous recording. Return whether its events have replaced the earlier ones."""
    sfreq = require_sfreq(recording, reading)
    if table.align:
        onsets, durations = table.align(recording)
        table = dataclasses.replace(table, onsets=onsets, durations=durations, align=None)
    recording.event_tables = [*recording.event_tables, table]

    marks = are_marks(table.names, reading)
    starts, in_pause = recording.samples(table.onsets, sfreq)
    stops = starts + np.round(table.durations * sfreq).astype(int)
    _add_marks(recording, table.names[marks], starts[marks], stops[marks], reading)
    if not replaces_events(table, reading, has_events=len(recording.events) > 0):
        return False

    reading.known_events.update(table.known_names)
    for start, stop in recording.skipped_spans:
        in_pause |= (start <= starts) & (starts < stop)
    names = _chosen_names(table, reading)
    is_event = ~marks & (names != "")
    kept = np.flatnonzero(reading.drop(is_event, in_pause, "Events dropped because they fall in a pause"))
    kept = kept[np.argsort(starts[kept], kind="stable")]
    ends, _ = recording.samples((table.onsets + table.durations)[kept], sfreq)
    recording.replace_events(starts[kept], names[kept], ends)
    return True


def _chosen_names(table: EventTable, reading: Reading) -> np.ndarray:
    field = table.field(reading.settings.marker)
    return table.names if field is None else field


def _add_marks(
    recording: Recording, names: np.ndarray, starts: np.ndarray, stops: np.ndarray, reading: Reading
) -> None:
    joins = []
    bad_spans = []
    for name, start, stop in zip(names.tolist(), starts.tolist(), stops.tolist(), strict=True):
        if name.upper() == "BAD_ACQ_SKIP":  # filled with zeros
            joins += [start, stop]
            recording.skipped_spans = [*recording.skipped_spans, (start, stop)]
        elif _BOUNDARY.match(name):  # its duration, in EEGLAB, is that of what was cut out
            joins.append(start)
        elif _BAD.match(name):
            bad_spans.append((start, stop))
    recording.bad_spans = [*recording.bad_spans, *bad_spans]
    recording.add_joins(joins)

    distinct = set(names.tolist())
    if could_be_classes := [name for name in distinct if name.isalpha() and _BAD.match(name)]:
        example = min(could_be_classes)
        reading.guess("events", f"'{example}' marks artifacts, as in MNE. data.events can make it a class.")
    if structural := [name for name in distinct if _STRUCTURAL.match(name)]:
        reading.guess(
            "events",
            f"The recorder's own marks are not events unless data.events says so: {listed(structural)}.",
        )


def label_epochs(recording: Recording, table: EventTable, reading: Reading) -> bool:
    """Add a source with a row for each epoch. Return whether its labels have replaced the earlier ones."""
    recording.event_tables = [*recording.event_tables, table]
    if reading.settings.marker and not table.has_field(reading.settings.marker):
        return False
    labels = _chosen_names(table, reading)
    recording.events = labels
    recording.classes = None
    if reading.needs_labels and (labels == "").any():
        recording.classes = {label: label for label in labels.tolist() if label}
        reading.count(f"Epochs dropped because they have no class in {table.source}", np.sum(labels == ""))
    return True


def rows_by_epoch(table: EventTable, recording: Recording, reading: Reading) -> EventTable:
    """Reduce a table to a row for each epoch: the events at its time 0, with the epochs laid end to end.

    Raises:
        DataError: If the onsets do not fit that, and the table does not have one event for each epoch either.
    """
    n_epochs, _, n_samples = recording.signals.shape
    events = np.flatnonzero(~are_marks(table.names, reading))
    samples = (table.onsets[events] + recording.tmin) * require_sfreq(recording, reading)
    epoch = np.round(samples / n_samples).astype(int)
    at_time_zero = np.abs(samples - epoch * n_samples) <= _SAMPLES_FROM_TIME_ZERO
    is_inside = (epoch >= 0) & (epoch <= n_epochs)  # a late response is nearest to the next epoch's time 0
    n_matched = len(set(epoch[at_time_zero].tolist()) - {n_epochs})
    if is_inside.all() and n_matched > min(n_epochs, len(set(epoch.tolist()))) / 2:
        rows = [events[at_time_zero & (epoch == i)] for i in range(n_epochs)]
    elif len(events) == n_epochs:
        rows = list(events[np.argsort(samples, kind="stable"), None])
        reading.note(f"Epochs are matched to the rows of {table.source} by their order.")
    else:
        raise DataError(
            f"{recording.origin} has {n_epochs} epochs, but the {len(events)} events in {table.source} do "
            "not lie at their time 0. Give the table one row for each epoch."
        )

    def per_epoch(cells: np.ndarray) -> np.ndarray:
        return np.array([join_distinct(cells[each].tolist()) for each in rows], str)

    fields = {name: per_epoch(cells) for name, cells in table.fields.items()}
    return EventTable.of_epochs(table.source, per_epoch(table.names), fields)


def has_marker_field(recording: Recording, reading: Reading) -> bool:
    """Return whether `data.marker` names a field of the recording's own events, or of a file beside it."""
    tables = [*recording.event_tables, *reading.tables_beside]
    return any(table.has_field(reading.settings.marker) for table in tables)


def report_missing_marker(origin: str, choices: Iterable[str], reading: Reading) -> None:
    """Raise because `data.marker` is none of a recording's `choices`. For a trained model, only warn."""
    marker = reading.settings.marker or ""
    if not reading.purpose.strict_settings:
        reading.warn(f"data.marker is {marker}, which the new data lack, so their own events are used.")
        return
    beside = [name for table in reading.tables_beside for name in table.fields]
    choices = list(dict.fromkeys([*beside, *choices]))
    advice = suggest(marker, choices) if choices else "Leave data.marker out."
    raise DataError(f"data.marker is {marker}, but {origin} has no channel or field of that name. {advice}")


def end_seconds(recording: Recording, reading: Reading) -> float:
    """Return the seconds from the start of a continuous recording to its end, pauses included."""
    return float(recording.seconds(np.array(recording.signals.shape[1]), require_sfreq(recording, reading)))


def require_sfreq(recording: Recording, reading: Reading) -> float:
    """Return the sampling rate, without which times in seconds cannot be placed."""
    sfreq = recording.sfreq or reading.settings.sfreq
    if sfreq is None:
        raise DataError(f"{recording.origin} does not give its sampling rate. Set data.sfreq, in Hz.")
    return sfreq
