"""From trigger lines and marker columns to events, for every format."""

import re
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from jeeg.data import channel_types, device_layouts, electrodes
from jeeg.data.recording import Reading, Recording
from jeeg.errors import DataError
from jeeg.trials import as_text

Events = tuple[np.ndarray, np.ndarray]

_COMPOSITE = ("sti101", "sti 014", "sti014")  # MNE's sums of the single lines
_STATE = re.compile(r"label|class|target|condition|state|^y$", re.IGNORECASE)
_WIRE = re.compile(r"trig|sti|status", re.IGNORECASE)
_LONGEST_PULSE = 32  # samples
_SAME = 0.98  # the correlation of a channel that repeats the events


class Line(NamedTuple):
    """A value for each sample.

    Attributes:
        told: What makes it a marker: the file's `type` for it, its `name`, its `values`, or a known `layout`.
    """

    name: str
    values: np.ndarray
    told: Literal["type", "name", "values", "layout"] = "name"


def events_of(line: Line, reading: Reading) -> Events:
    """Return the samples at which events start, and their names.

    Pulses are read as `mne.find_events` reads them: an event is a step up. A column that labels every sample
    has an event at each new value instead.
    """
    mode = reading.settings.trigger
    if line.values.dtype.kind == "U":
        starts, levels = _runs(line.values)
        return starts[levels != ""], levels[levels != ""]
    starts, levels = _runs(_without_idle_bits(line, reading))
    zero_counts = "0" in (reading.settings.events or ())
    if reading.settings.windows and not (reading.settings.window or reading.settings.events):
        lengths = np.diff(starts, append=len(line.values))
        # In a column that labels every sample, such as 0 for eyes open and 1 for closed, 0 is a state too.
        labels_all = _STATE.search(line.name) and not np.isnan(line.values).any()
        if labels_all and (levels != 0).any() and np.median(lengths[levels != 0]) > _LONGEST_PULSE:
            reading.guess(
                "events", f"{line.name} labels every sample, so its 0 is a class too (data.events)."
            )
            zero_counts = not reading.settings.background
    written = line.told == "layout" or np.isnan(line.values).mean() > 0.5  # by software, so without bounce
    if mode == "levels" or (mode == "auto" and (zero_counts or written)):
        return starts[(levels != 0) | zero_counts], as_text(levels[(levels != 0) | zero_counts])

    starts, levels = _merged(starts, levels, len(line.values), reading)
    lengths = np.diff(starts, append=len(line.values))
    idle = levels[0] == levels.min() > 0 and lengths[levels == levels[0]].sum() > 0.75 * lengths.sum()
    resting = levels == (levels[0] if idle and levels[2:].size else 0)
    held = lengths[1:][resting[1:]].sum() <= lengths[1:].sum() / 2
    held &= not (_WIRE.search(line.name) and resting.sum() > 2)
    if mode == "auto" and line.told != "type" and (held or _STATE.search(line.name)):
        if lengths[levels != 0].sum() > lengths.sum() / 4:
            reading.guess(
                "trigger",
                "The marker holds its values for long, so each new value is an event (data.trigger). Its 0 "
                "is no event, unless data.events names it.",
            )
        return starts[levels != 0], as_text(levels[levels != 0])

    rises = np.r_[False, np.abs(levels[1:]) >= np.abs(levels[:-1])]
    if line.told != "type":  # a column may start on a cue
        rises[0] = (
            levels[0] != 0
            and not resting[0]
            and (lengths[0] == 1 or (rises & (levels == levels[0]) & (lengths == lengths[0])).any())
        )
        rises[1:] |= levels[1:] * levels[:-1] < 0
    if levels[0] != 0 and not rises[0]:
        reading.guess(
            "trigger", "A trigger level that is there from the first sample is no event (data.trigger)."
        )
    back = np.r_[False, False, levels[2:] == levels[:-2]][: len(levels)]
    reading.count(
        "Steps down to another code, which as in MNE are no events (data.trigger=levels takes them)",
        np.sum((~rises & ~resting & ~back & (levels != 0))[1:]),
    )
    return starts[rises], as_text(levels[rises])


def _runs(values: np.ndarray) -> Events:
    starts = np.flatnonzero(np.r_[True, values[1:] != values[:-1]])
    return starts, values[starts]


def _without_idle_bits(line: Line, reading: Reading) -> np.ndarray:
    values = np.nan_to_num(line.values.astype(float), posinf=0, neginf=0)
    if (values != np.round(values)).any() or np.abs(values).max() > 2**53:
        return values
    codes, status = values.astype(np.int64), line.name.casefold() == "status"
    codes = codes & device_layouts.BIOSEMI_TRIGGERS if status else codes
    always = int(np.bitwise_and.reduce(codes))
    # Elsewhere a low bit that all codes share, as 769 and 770 do, is a part of them.
    mask = always if status else always & ~0xFF if always >= 0x1000 else 0
    named = any(name.isdecimal() and int(name) & mask == mask for name in reading.named_events)
    if mask <= 0 or named or not (codes == always).any():
        return codes
    reading.guess(
        "events",
        f"Bits of {line.name} that are always high carry no code, and were masked: {mask} is taken off each "
        "value. data.events may name the whole values instead.",
    )
    return codes & ~mask


def _merged(starts: np.ndarray, levels: np.ndarray, length: int, reading: Reading) -> Events:
    """Join the one-sample steps by which a port's bits settle to the code beside them."""
    brief = (np.diff(starts, append=length) == 1) & (levels != 0)
    pulse = np.cumsum(np.r_[True, np.sign(levels[1:]) != np.sign(levels[:-1])]) - 1
    firsts = np.flatnonzero(np.diff(pulse, prepend=-1))
    has_held = np.logical_or.reduceat(~brief, firsts)[pulse]
    peak = np.abs(levels) == np.maximum.reduceat(np.abs(levels), firsts)[pulse]
    kept = ~brief | (peak & ~has_held)
    reading.count("One-sample steps of the trigger merged into the code beside them", np.sum(~kept))
    at, levels = _runs(levels[kept])
    return np.r_[0, starts[kept][at][1:]] if levels[0] == 0 else starts[kept][at], levels


def combined(lines: Sequence[Line], origin: str, reading: Reading) -> tuple[Events, list[Line]]:
    """Return the events of the lines that are most surely markers, and those lines."""
    sure = [line for line in lines if line.told != "values"] or list(lines)
    found = [(line, events) for line in sure if len((events := events_of(line, reading))[0])]
    if own := [each for each in found if each[0].told == "layout"]:
        order = {name: i for layout in device_layouts.LAYOUTS for i, name in enumerate(layout.markers)}
        best = min(own, key=lambda each: order.get(device_layouts.plain(each[0].name), 0))
        found = [best, *(each for each in found if each[0].told != "layout")]
    if composite := [each for each in found if each[0].name.casefold() in _COMPOSITE]:
        found = sorted(composite, key=lambda each: _COMPOSITE.index(each[0].name.casefold()))[:1]
    found = [each for each in found if each[0].told == "type"] or found
    if not found:
        return (np.array([], int), np.array([], str)), []
    first = found[0][1]
    if all(alike(first, events) for _, events in found[1:]):
        found = found[:1]
    names = [line.name for line, _ in found]
    onsets = np.concatenate([at for _, (at, _) in found])
    codes = [set(events.tolist()) for _, (_, events) in found]
    one_each = all(len(own) == 1 for own in codes) and len(set(onsets.tolist())) == len(onsets)
    if len(found) > 1 and found[0][0].told != "type" and (not one_each or found[0][0].told == "values"):
        raise DataError(
            f"The events of {origin} could be those of {' or of '.join(names)}, which differ. Choose with "
            f"data.marker, as in data.marker={names[0]}."
        )
    labels = [events for _, (_, events) in found]
    if sum(map(len, codes)) > len(set.union(*codes)):  # the same code on two lines is two kinds of event
        labels = [
            np.full(len(events), name) if len(own) == 1 else np.char.add(f"{name}/", events)
            for name, events, own in zip(names, labels, codes, strict=True)
        ]
    if not reading.settings.marker:
        reading.guess("marker", f"Events come from {', '.join(names)}. data.marker can say otherwise.")
    by_time = np.argsort(onsets, kind="stable")
    return (onsets[by_time], np.concatenate(labels)[by_time]), [line for line, _ in found]


def alike(a: Events, b: Events) -> bool:
    """Tell whether two lines give the same trials in the same classes, whatever they call them."""
    if not np.array_equal(a[0], b[0]):
        return False
    return len(set(zip(a[1].tolist(), b[1].tolist(), strict=True))) == len(set(a[1])) >= len(set(b[1]))


def sort_channels(
    recording: Recording,
    reading: Reading,
    *,
    stim: Sequence[int] = (),
    given: Line | None = None,
    events: bool = True,
) -> None:
    """Decide what each channel of a recording is, and add the events of those that are markers.

    Args:
        stim: The channels that the file itself calls triggers.
        given: The line that holds the events, if that is known and is not a channel.
        events: Whether to look for events at all.
    """
    names, marker = recording.ch_names, reading.settings.marker
    rows = list(np.moveaxis(recording.signals, -2, 0))
    verdicts = channel_types.judge(names, rows, recording.units)
    sought = (reading.marker_needed and reading.like is None) or electrodes.key(marker or "") in map(
        electrodes.key, names
    )
    if marker and sought and recording.continuous and given is None and events:
        chosen = electrodes.find([marker], names, recording.origin)[0]
        recording.onsets, recording.events = recording.onsets[:0], recording.events[:0]
        verdicts = [v._replace(role="other") if v.role == "marker" else v for v in verdicts]
        verdicts[chosen], stim = channel_types.Verdict("marker"), [i for i in stim if i == chosen]
    for i, name in enumerate(names):
        if electrodes.key(name) == electrodes.key(reading.settings.target or ""):
            verdicts[i], stim = channel_types.Verdict("other"), [other for other in stim if other != i]
            recording.kinds = [("other" if j == i else kind) for j, kind in enumerate(recording.kinds)]
            recording.trace = rows[i] / (recording.scaled[i] if len(recording.scaled) else 1.0)
    recording.take_verdicts(verdicts)
    if not recording.continuous or not events:
        return
    layout = None if marker else device_layouts.of(names)
    lines = [
        Line(
            name,
            _codes(
                rows[i], recording.units[i] if recording.units else "", recording.volts is True, i in stim
            ),
            "layout"
            if layout and device_layouts.plain(name) in layout.markers
            else "type"
            if i in stim
            else "values"
            if verdict.by_values
            else "name",
        )
        for i, (name, verdict) in enumerate(zip(names, verdicts, strict=True))
        if i in stim or (verdict.role == "marker" and not (verdict.by_values and len(recording.events)))
    ]
    if layout and (ends := [i for i, name in enumerate(names) if device_layouts.plain(name) in layout.ends]):
        over = _codes(rows[ends[0]], "", recording.volts is True, stim=False) < 0
        lines = [line._replace(values=np.where(over, 0, line.values)) for line in lines]
    (onsets, found), used = combined([given] if given else lines, recording.origin, reading)
    order = np.argsort(np.r_[recording.onsets, onsets], kind="stable")
    recording.onsets = np.r_[recording.onsets, onsets][order]
    recording.events = np.concatenate([recording.events, found])[order]
    note_ends(recording, used, onsets, found)
    leave_out_echoes(recording, used)


def note_ends(recording: Recording, lines: Sequence[Line], onsets: np.ndarray, names: np.ndarray) -> None:
    """An event of a line lasts as long as the line keeps its value."""
    for line in lines:
        values = line.values if line.values.dtype.kind == "U" else np.nan_to_num(line.values)
        starts = _runs(values)[0]
        own = np.isin(onsets, starts)
        stops = np.r_[starts, len(values)][np.searchsorted(starts, onsets[own], "right")]
        recording.set_ends(onsets[own], names[own], stops)


def _codes(values: np.ndarray, unit: str, volts: bool, stim: bool) -> np.ndarray:
    """Undo what was done to a marker that was stored as a voltage."""
    if not volts:
        return values
    values = np.nan_to_num(values)
    if 0 < np.abs(values).max() < 0.5 and not (stim and unit == ""):
        values = values / (1e-3 if channel_types.volts_in(unit) == 1e-3 else 1e-6)
    return np.round(values)


def leave_out_echoes(recording: Recording, lines: Sequence[Line]) -> None:
    """Find the channels that repeat an event line, such as a light sensor's: they give the label away."""
    eeg = [i for i, kind in enumerate(recording.kinds) if kind == "eeg"]
    echoes = set()
    for line in (line for line in lines if line.values.dtype.kind != "U"):
        values = np.nan_to_num(line.values.astype(float), posinf=0, neginf=0)
        active = np.flatnonzero(values != np.median(values))
        if not len(active):
            continue
        at = np.union1d(
            active[:: 1 + len(active) // 2000], np.arange(0, len(values), 1 + len(values) // 20_000)
        )
        for model in (values[at], 1.0 * np.isin(at, active)):
            for i in eeg:
                with np.errstate(all="ignore"):
                    if abs(np.corrcoef(model, recording.signals[i, at])[0, 1]) > _SAME:
                        echoes.add(i)
    for i in sorted(echoes):
        if channel_types.is_lead(recording.ch_names[i]) or len(echoes) == len(eeg):
            recording.doubts[recording.ch_names[i]] = "it follows the event line"
        else:
            recording.kinds = [("other" if j == i else kind) for j, kind in enumerate(recording.kinds)]
