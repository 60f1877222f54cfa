"""XDF, as LabRecorder writes it: one stream of EEG, with the marker streams on its clock."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jeeg.data import triggers
from jeeg.data.readers import timestamps
from jeeg.data.recording import NoRecordingError, Reading, Recording
from jeeg.errors import DataError, require, suggest
from jeeg.trials import as_text


def read(path: Path, reading: Reading) -> Iterator[Recording]:
    """Yield the recording of the file's EEG stream."""
    with path.open("rb") as file:  # pyxdf leaves a file open if it is not XDF
        if path.suffix.lower() == ".xdf" and file.read(4) != b"XDF:":
            raise ValueError("it does not start as XDF does")
    # pyxdf's own smoothing of the time stamps would spread a short dropout over the whole recording.
    streams, _ = require("pyxdf", "xdf").load_xdf(str(path), dejitter_timestamps=False)
    if not streams:
        raise ValueError("it has no stream")
    streams = [stream for stream in streams if len(stream["time_stamps"])]
    eeg = _eeg_stream(streams, path.name, reading)
    if "footer" not in eeg:
        reading.warn(f"{path.name} has no footer, so it may be truncated.")
    described = _first(_first(eeg["info"], "desc"), "channels") or {}
    channels = described.get("channel", [])
    channels = channels if len(channels) == eeg["time_series"].shape[1] else []
    sfreq = _rate(eeg)
    recording = Recording(
        path.name,
        eeg["time_series"].T,
        sfreq or None,
        [_first(channel, "label") or f"ch{i + 1}" for i, channel in enumerate(channels)],
        [_kind(_first(channel, "type") or "eeg") for channel in channels],
        units=[_first(channel, "unit") or "" for channel in channels],
    )
    times = _sample_times(recording, eeg["time_stamps"], reading)
    markers = [
        s for s in streams if s is not eeg and (not _rate(s) or _type(s).startswith("marker") or _is_text(s))
    ]
    chosen = [s for s in markers if _name(s).casefold() == (reading.settings.marker or "").casefold()]
    markers = (
        chosen or [s for s in markers if _type(s).startswith(("marker", "event", "trig", "stim"))] or markers
    )
    found = [events for stream in markers if (events := _events(stream)) is not None]
    if found:
        stamps, names = (np.concatenate(parts) for parts in zip(*found, strict=True))
        rate = float(recording.sfreq or 0)
        # Drift between the clocks adds up, so go by the samples' own times, not by the nominal rate.
        nominal = recording.seconds(np.arange(len(times)), rate)
        beyond = np.minimum(stamps - times[0], 0) + np.maximum(stamps - times[-1], 0)
        seconds = np.interp(stamps, times, nominal) + beyond
        recording.set_annotations(seconds, np.zeros(len(names)), names, rate, reading)
        reading.guess(
            "marker", f"Events come from the stream {', '.join(map(_name, markers))} (data.marker)."
        )
    triggers.sort_channels(recording, reading, events=not chosen)
    yield recording


def _first(element: Any, key: str) -> Any:
    return (element.get(key) or [None])[0] if isinstance(element, dict) else None


def _name(stream: Any) -> str:
    return str(_first(stream["info"], "name") or "")


def _type(stream: Any) -> str:
    return str(_first(stream["info"], "type") or "").casefold()


def _rate(stream: Any) -> float:
    return float(_first(stream["info"], "nominal_srate") or 0)


def _is_text(stream: Any) -> bool:
    return bool(_first(stream["info"], "channel_format") == "string")


def _kind(declared: str) -> Any:
    text = declared.casefold()
    return (
        "eog"
        if "eog" in text
        else "other"
        if text in ("ecg", "emg", "aux", "misc", "stim", "trigger")
        else "eeg"
    )


def _eeg_stream(streams: list[Any], origin: str, reading: Reading) -> Any:
    numeric, wanted = [stream for stream in streams if not _is_text(stream)], reading.settings.stream
    if wanted:
        fits = [stream for stream in numeric if _name(stream).casefold() == wanted.casefold()]
        if not fits:
            raise DataError(f"{origin} has no stream '{wanted}'. {suggest(wanted, map(_name, numeric))}")
    else:
        regular = [stream for stream in numeric if _rate(stream) and not _type(stream).startswith("marker")]
        fits = [stream for stream in numeric if _type(stream) in ("eeg", "exg")] or regular
    if not fits:
        raise NoRecordingError(f"{origin} has no stream of EEG with samples in it.")
    if len(fits) > 1:
        raise DataError(
            f"The EEG of {origin} could be {' or '.join(map(_name, fits))}. Choose with data.stream."
        )
    if not wanted and len(numeric) > 1:
        reading.guess("stream", f"The EEG is the stream {_name(fits[0])}. data.stream can say otherwise.")
    return fits[0]


def _sample_times(recording: Recording, stamps: np.ndarray, reading: Reading) -> np.ndarray:
    """Return each sample's time without jitter, and set the recording's pauses."""
    pace = timestamps.pace(stamps)
    if pace is None:
        raise ValueError("its EEG has no time stamps that advance")
    measured = timestamps.rounded(1 / pace.step)
    if recording.sfreq is None:
        recording.sfreq = reading.settings.sfreq or measured
        reading.guess(
            "sfreq", f"The stream states no rate. Its time stamps give {measured:g} Hz (data.sfreq)."
        )
    elif abs(measured / recording.sfreq - 1) > 0.02:
        reading.warn(f"A stream states {recording.sfreq:g} Hz, but its time stamps give {measured:g} Hz.")
    recording.breaks = pace.breaks
    pieces = np.split(stamps, [at for at, _ in pace.breaks])
    for i, piece in enumerate(pieces):
        if len(piece) > 2 and np.diff(piece).min() < pace.step / 2:
            index = np.arange(len(piece))
            pieces[i] = piece[0] + np.polyval(np.polyfit(index, piece - piece[0], 1), index)
    return np.maximum.accumulate(np.concatenate(pieces))


def _events(stream: Any) -> tuple[np.ndarray, np.ndarray] | None:
    stamps, values = stream["time_stamps"], stream["time_series"]
    if _is_text(stream):
        return stamps, np.array(["/".join(filter(None, map(str.strip, row))) for row in values], str)
    if values.shape[1] != 1:
        return None
    codes = values[:, 0]
    new = codes != 0
    if _rate(stream):  # a line, not a list of events
        new &= np.r_[True, codes[1:] != codes[:-1]]
    return stamps[new], as_text(codes[new])
