"""Read XDF, as LabRecorder writes it: one stream of EEG, and marker streams that are put on its clock."""

import dataclasses
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jeeg.data import event_rules
from jeeg.data.channel_types import ChannelType
from jeeg.data.event_table import EventTable, as_cells, fields_of_rows
from jeeg.data.readers import channel_roles, timestamps
from jeeg.data.recording import NoRecordingError, Reading, Recording
from jeeg.errors import DataError, require, suggest

_MARKER_STREAM_TYPES = ("marker", "event", "trig", "stim")  # prefixes
_NON_EEG_CHANNEL_TYPES = ("ecg", "emg", "aux", "misc", "stim", "trigger")
_RATE_TOLERANCE = 0.02  # relative
_MIN_TRIGGER_SFREQ = 20  # Hz; a slower stream is one of single markers, whatever rate it states


@dataclasses.dataclass(frozen=True, eq=False)
class _Stream:
    """One of pyxdf's streams.

    Attributes:
        type: Such as `eeg` or `markers`, in lower case.
        sfreq: The nominal rate; 0 for an irregular stream.
        channels: The XML description of each channel.
        times: (sample,) in seconds.
        values: (sample, channel) numbers, or lists of text.
    """

    name: str
    type: str
    sfreq: float
    is_text: bool
    has_footer: bool
    channels: list[Any]
    times: np.ndarray
    values: Any

    @classmethod
    def from_pyxdf(cls, stream: dict[str, Any]) -> "_Stream":
        info = stream["info"]
        channel_list = _child(_child(info, "desc"), "channels")
        return cls(
            name=str(_child(info, "name") or ""),
            type=str(_child(info, "type") or "").casefold(),
            sfreq=float(_child(info, "nominal_srate") or 0),
            is_text=_child(info, "channel_format") == "string",
            has_footer="footer" in stream,
            channels=channel_list.get("channel", []) if isinstance(channel_list, dict) else [],
            times=stream["time_stamps"],
            values=stream["time_series"],
        )

    @property
    def is_sampled(self) -> bool:
        """Whether it has samples at about the rate that it states. Many marker streams state a false one."""
        if self.sfreq < _MIN_TRIGGER_SFREQ or len(self.times) < 2:
            return False
        expected = self.sfreq * (self.times[-1] - self.times[0])
        # The count allows for dropouts. The interval alone would be fooled by markers that come in bursts.
        return bool(len(self.times) > expected / 10 and np.median(np.diff(self.times)) < 2 / self.sfreq)

    @property
    def has_marker_type(self) -> bool:
        return self.type.startswith(_MARKER_STREAM_TYPES)

    @property
    def may_hold_markers(self) -> bool:
        if self.is_text or not self.sfreq or self.type.startswith("marker"):
            return True
        return self.has_marker_type and not self.is_sampled


def _child(element: Any, tag: str) -> Any:
    """Return the first child with this tag, or None. pyxdf gives an XML element as a dict of lists."""
    children = element.get(tag) if isinstance(element, dict) else None
    return children[0] if children else None


def read(path: Path, reading: Reading) -> Iterator[Recording]:
    """Yield the recording of the file's EEG stream."""
    streams = _load_streams(path)
    eeg = _choose_eeg_stream(streams, path.name, reading)
    if not eeg.has_footer:
        reading.warn(f"{path.name} has no footer, so it may be truncated.")
    channels = eeg.channels if len(eeg.channels) == eeg.values.shape[1] else []
    recording = Recording(
        path.name,
        eeg.values.T,
        eeg.sfreq or None,
        [_child(channel, "label") or f"ch{i + 1}" for i, channel in enumerate(channels)],
        [_channel_type(_child(channel, "type") or "eeg") for channel in channels],
        units=[_child(channel, "unit") or "" for channel in channels],
    )
    timing = timestamps.estimate_timing(eeg.times)
    if timing is None:
        raise ValueError("the timestamps of its EEG do not advance")
    _check_rate(recording, timestamps.round_rate(1 / timing.period), reading)
    recording.breaks = timing.breaks

    table = _marker_table(recording, streams, eeg, _dejitter(eeg.times, timing), reading)
    counts = event_rules.add_table(recording, table, reading)
    if counts and not reading.has_events_beside and not reading.settings.marker:
        reading.guess("marker", f"Events come from {table.source} (data.marker).")
    channel_roles.assign_roles(recording, reading, add_events=not table.has_field(reading.settings.marker))
    yield recording


def _load_streams(path: Path) -> list[_Stream]:
    """Return the streams that have samples."""
    with path.open("rb") as file:  # pyxdf leaves a file open if it is not XDF
        if path.suffix.lower() == ".xdf" and file.read(4) != b"XDF:":
            raise ValueError("it does not start with 'XDF:'")
    # pyxdf's smoothing of the timestamps would spread a short dropout over the whole recording.
    streams, _ = require("pyxdf", "xdf").load_xdf(str(path), dejitter_timestamps=False)
    if not streams:
        raise ValueError("it has no stream")
    return [_Stream.from_pyxdf(stream) for stream in streams if len(stream["time_stamps"])]


def _channel_type(declared: str) -> ChannelType:
    declared = declared.casefold()
    if "eog" in declared:
        return "eog"
    return "other" if declared in _NON_EEG_CHANNEL_TYPES else "eeg"


def _choose_eeg_stream(streams: list[_Stream], origin: str, reading: Reading) -> _Stream:
    numeric = [stream for stream in streams if not stream.is_text]
    unique_names = _unique_names(numeric)
    wanted = reading.settings.stream
    if wanted:
        matches = [
            stream
            for stream in numeric
            if wanted.casefold() in (stream.name.casefold(), unique_names[stream].casefold())
        ]
        if not matches:
            raise DataError(
                f"{origin} has no stream '{wanted}'. {suggest(wanted, list(unique_names.values()))}"
            )
    else:
        matches = [stream for stream in numeric if stream.type in ("eeg", "exg")]
        matches = matches or [stream for stream in numeric if not stream.may_hold_markers]
    if not matches:
        raise NoRecordingError(f"{origin} has no stream of EEG with samples in it.")
    if len(matches) > 1:
        names = " or ".join(unique_names[stream] for stream in matches)
        sizes = ", and ".join(
            f"{stream.values.shape[1]} channels for {np.ptp(stream.times):.0f} s" for stream in matches
        )
        raise DataError(f"The EEG of {origin} could be {names} ({sizes}). Choose with data.stream.")
    if not wanted and len(numeric) > 1:
        reading.guess("stream", f"The EEG is the stream {matches[0].name}. Override with data.stream.")
    return matches[0]


def _unique_names(streams: list[_Stream]) -> dict[_Stream, str]:
    """Return each stream's name. Streams that share one are numbered in the file's order: amp#1, amp#2."""
    totals = Counter(stream.name.casefold() for stream in streams)
    seen: Counter[str] = Counter()
    names = {}
    for stream in streams:
        key = stream.name.casefold()
        seen[key] += 1
        names[stream] = stream.name if totals[key] == 1 else f"{stream.name}#{seen[key]}"
    return names


def _check_rate(recording: Recording, measured: float, reading: Reading) -> None:
    """Compare the nominal rate with the measured one, which stands in for it if the stream states none."""
    if recording.sfreq is None:
        recording.sfreq = reading.settings.sfreq or measured
        reading.guess(
            "sfreq", f"The stream states no rate. Its timestamps give {measured:g} Hz (data.sfreq)."
        )
    elif abs(measured / recording.sfreq - 1) > _RATE_TOLERANCE:
        reading.warn(f"A stream states {recording.sfreq:g} Hz, but its timestamps give {measured:g} Hz.")


def _dejitter(times: np.ndarray, timing: timestamps.Timing) -> np.ndarray:
    """Return non-decreasing sample times. Between pauses, jittery ones are replaced by a straight line."""
    segments = np.split(times, [sample for sample, _ in timing.breaks])
    for i, segment in enumerate(segments):
        if len(segment) > 2 and np.diff(segment).min() < timing.period / 2:
            index = np.arange(len(segment))
            line = np.polyfit(index, segment - segment[0], deg=1)
            segments[i] = segment[0] + np.polyval(line, index)
    return np.maximum.accumulate(np.concatenate(segments))


def _marker_table(
    recording: Recording, streams: list[_Stream], eeg: _Stream, sample_times: np.ndarray, reading: Reading
) -> EventTable:
    """Return the markers of all streams, with a field for each stream and for each of its channels."""
    marker = (reading.settings.marker or "").casefold()
    others = [stream for stream in streams if stream is not eeg]
    candidates = [stream for stream in others if stream.may_hold_markers]
    # The streams whose markers are the events, unless `data.marker` chooses.
    default = [stream for stream in candidates if stream.has_marker_type]
    default = default or [stream for stream in candidates if stream.is_text or stream.values.shape[1] == 1]
    named = [stream for stream in others if marker and stream.name.casefold() == marker]

    times = []
    names = []
    rows = []
    for stream, unique_name in _unique_names(others).items():
        if stream not in default + named and not (stream in candidates and stream.is_text):
            continue
        labels = [_child(channel, "label") for channel in stream.channels]
        for time, cells in _markers(stream):
            name = "/".join(filter(None, cells))
            row = {stream.name: name, unique_name: name}
            for i, cell in enumerate(cells):
                if len(labels) == len(cells) and labels[i]:
                    row[labels[i]] = cell
                elif len(cells) > 1:
                    row[f"{stream.name}/{i + 1}"] = cell
            times.append(time)
            names.append(name if stream in default else "")
            rows.append(row)

    source = f"the stream {', '.join(stream.name for stream in default)}"
    onsets = _on_eeg_clock(np.array(times, float), sample_times, recording)
    return EventTable(source, onsets, np.zeros(len(rows)), np.array(names, str), fields_of_rows(rows))


def _markers(stream: _Stream) -> Iterator[tuple[float, list[str]]]:
    """Yield the time of each marker of a stream, and its value in each channel."""
    rows = np.arange(len(stream.times))
    if not stream.is_text and stream.is_sampled:  # a trigger, which holds a code for a while and rests at 0
        codes = np.nan_to_num(stream.values)
        is_new = np.r_[True, (codes[1:] != codes[:-1]).any(axis=1)]
        rows = rows[is_new & codes.any(axis=1)]
    for row in rows:
        yield stream.times[row], as_cells(stream.values[row]).tolist()


def _on_eeg_clock(times: np.ndarray, sample_times: np.ndarray, recording: Recording) -> np.ndarray:
    """Convert timestamps to seconds in the recording. Drift adds up, so the nominal rate would not do."""
    nominal_times = recording.seconds(np.arange(len(sample_times)), float(recording.sfreq or 0))
    # `np.interp` clips, but an event outside the recording must stay outside.
    overhang = np.minimum(times - sample_times[0], 0) + np.maximum(times - sample_times[-1], 0)
    return np.interp(times, sample_times, nominal_times) + overhang
