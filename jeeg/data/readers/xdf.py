"""Read XDF, as LabRecorder writes it: one stream of EEG, and marker streams that are put on its clock."""

import dataclasses
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jeeg.data.channel_types import ChannelType
from jeeg.data.readers import channel_roles, timestamps
from jeeg.data.recording import NoRecordingError, Reading, Recording
from jeeg.errors import DataError, require, suggest
from jeeg.trials import as_text

_MARKER_STREAM_TYPES = ("marker", "event", "trig", "stim")  # prefixes
_NON_EEG_CHANNEL_TYPES = ("ecg", "emg", "aux", "misc", "stim", "trigger")
_RATE_TOLERANCE = 0.02  # relative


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
    def may_hold_markers(self) -> bool:
        return self.is_text or not self.sfreq or self.type.startswith("marker")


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

    candidates = [stream for stream in streams if stream is not eeg and stream.may_hold_markers]
    marker = (reading.settings.marker or "").casefold()
    by_name = [stream for stream in candidates if stream.name.casefold() == marker]
    by_type = [stream for stream in candidates if stream.type.startswith(_MARKER_STREAM_TYPES)]
    _add_markers(recording, by_name or by_type or candidates, _dejitter(eeg.times, timing), reading)
    channel_roles.assign_roles(recording, reading, add_events=not by_name)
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
    wanted = reading.settings.stream
    if wanted:
        matches = [stream for stream in numeric if stream.name.casefold() == wanted.casefold()]
        if not matches:
            hint = suggest(wanted, [stream.name for stream in numeric])
            raise DataError(f"{origin} has no stream '{wanted}'. {hint}")
    else:
        matches = [stream for stream in numeric if stream.type in ("eeg", "exg")]
        matches = matches or [stream for stream in numeric if not stream.may_hold_markers]
    if not matches:
        raise NoRecordingError(f"{origin} has no stream of EEG with samples in it.")
    if len(matches) > 1:
        names = " or ".join(stream.name for stream in matches)
        raise DataError(f"The EEG of {origin} could be {names}. Choose with data.stream.")
    if not wanted and len(numeric) > 1:
        reading.guess("stream", f"The EEG is the stream {matches[0].name}. Override with data.stream.")
    return matches[0]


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


def _add_markers(
    recording: Recording, streams: list[_Stream], sample_times: np.ndarray, reading: Reading
) -> None:
    events = [_stream_events(stream) for stream in streams if stream.is_text or stream.values.shape[1] == 1]
    if not events:
        return
    event_times = np.concatenate([times for times, _ in events])
    names = np.concatenate([names for _, names in events])
    sfreq = float(recording.sfreq or 0)
    # Drift adds up, so place each event by the samples' timestamps, not by the nominal rate.
    nominal_times = recording.seconds(np.arange(len(sample_times)), sfreq)
    # `np.interp` clips, but an event outside the recording must stay outside.
    overhang = np.minimum(event_times - sample_times[0], 0) + np.maximum(event_times - sample_times[-1], 0)
    seconds = np.interp(event_times, sample_times, nominal_times) + overhang
    recording.set_annotations(seconds, np.zeros(len(names)), names, sfreq, reading)
    stream_names = ", ".join(stream.name for stream in streams)
    reading.guess("marker", f"Events come from the stream {stream_names} (data.marker).")


def _stream_events(stream: _Stream) -> tuple[np.ndarray, np.ndarray]:
    """Return the times and names of the events in a stream of text, or of one channel of codes."""
    if stream.is_text:
        names = ["/".join(cell.strip() for cell in row if cell.strip()) for row in stream.values]
        return stream.times, np.array(names, str)
    codes = stream.values[:, 0]
    is_event = codes != 0
    if stream.sfreq:  # a trigger channel, which holds a code for several samples
        is_event &= np.r_[True, codes[1:] != codes[:-1]]
    return stream.times[is_event], as_text(codes[is_event])
