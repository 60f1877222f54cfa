"""What MNE's reader of EDF and BDF leaves to us: each signal's own rate and unit, and EDF+D's pauses."""

import re
from pathlib import Path
from typing import Any, NamedTuple

import mne
import numpy as np

from jeeg.data import channel_types, electrodes
from jeeg.data.recording import Reading, Recording

_ANNOTATIONS = ("EDF Annotations", "BDF Annotations")
_TRIGGERS = ("status", "trigger")
_TAL = re.compile(rb"([+-]\d+\.?\d*)(?:\x15(\d+\.?\d*))?\x14([^\x00]*)\x00")
# The units that MNE scales; any other it takes for volts.
_SCALED = {"\xb5V": 1e-6, "\x83\xcaV": 1e-6, "uV": 1e-6, "mV": 1e-3}


class Header(NamedTuple):
    """The label, unit and samples in a record of each signal, annotations included."""

    labels: list[str]
    units: list[str]
    counts: list[int]
    seconds: float
    paused: bool

    def of_channels(self, values: list[Any]) -> list[Any]:
        return [value for label, value in zip(self.labels, values, strict=True) if label not in _ANNOTATIONS]


def header_of(path: Path) -> Header:
    """Read the few fields of a header that MNE does not pass on."""
    with path.open("rb") as file:
        fixed = file.read(256)
        count = int(fixed[252:256].strip(b" \0"))
        signals = file.read(256 * count)

    def field(offset: int, width: int) -> list[str]:
        cells = (signals[offset * count + i * width :][:width] for i in range(count))
        return [cell.strip(b" \0").decode("latin-1") for cell in cells]

    seconds = float(fixed[244:252].strip(b" \0")) or 1.0
    return Header(field(0, 16), field(96, 8), list(map(int, field(216, 8))), seconds, fixed[195:197] == b"+D")


def open_raw(path: Path, reading: Reading, **keys: Any) -> Any:
    """Open a file with MNE. It would round an EDF's trigger down, and so misread a code of 0.9999."""
    keys |= {} if path.suffix.lower() == ".bdf" else {"stim_channel": None}
    try:
        return mne.io.read_raw(path, **keys)
    except Exception as error:
        if "latin1" not in str(error):  # MNE's advice for annotations that are not UTF-8
            raise
        return mne.io.read_raw(path, encoding=reading.settings.encoding or "latin1", **keys)


def triggers_among(names: list[str]) -> list[int]:
    """Return the channels that MNE calls triggers."""
    return [i for i, name in enumerate(names) if name.lower() in _TRIGGERS]


def scales(header: Header) -> list[float]:
    """Return the factor by which MNE has multiplied each channel."""
    return [_SCALED.get(unit, 1.0) for unit in header.of_channels(header.units)]


def at_one_rate(path: Path, raw: Any, header: Header, reading: Reading) -> tuple[np.ndarray, float] | None:
    """Return signals of several rates at the highest rate of those that are kept, or None if all have one."""
    counts, names = header.of_channels(header.counts), raw.ch_names
    if len(set(counts)) == 1:
        return None
    own: dict[str, np.ndarray] = {}
    for count in set(counts):
        group = [name for name, n in zip(names, counts, strict=True) if n == count]
        part = open_raw(path, reading, include=group, exclude_after_unique=True)
        own |= dict(zip(part.ch_names, part.get_data(), strict=True))
    rows = [own.pop(name) for name in names]
    roles = [verdict.role for verdict in channel_types.judge(names, rows, header.of_channels(header.units))]
    wanted = (reading.settings.channels if reading.like is None else reading.like.ch_names) or ()
    kept = [i for i, name in enumerate(names) if electrodes.key(name) in map(electrodes.key, wanted)]
    usual = ("eeg", "eog") if reading.settings.eog else ("eeg",)
    kept = kept or [i for i, role in enumerate(roles) if role in usual]
    target = max([counts[i] for i in kept] or counts)
    length, sfreq = len(rows[0]) // counts[0] * target, target / header.seconds
    reading.guess(
        "resample", f"The channels have several rates; that of the fastest one kept is used, {sfreq:g} Hz."
    )
    signals = np.empty((len(names), length))
    marks = {*triggers_among(names), *(i for i, role in enumerate(roles) if role == "marker")}
    marks |= {
        i for i, n in enumerate(names) if electrodes.key(n) == electrodes.key(reading.settings.marker or "")
    }
    for i, row in enumerate(rows):
        if len(row) == length:
            signals[i] = row
        elif i in marks or (roles[i] == "other" and channel_types.shape_of(row, voltage=True) != "wave"):
            # Codes must stay codes: each sample takes the highest that falls in it.
            signals[i] = np.maximum.reduceat(row, np.arange(length) * len(row) // length)
        else:
            signals[i] = mne.filter.resample(row, length, len(row), npad=0)
    return signals, sfreq


def place_records(recording: Recording, path: Path, header: Header, reading: Reading) -> None:
    """Take an EDF+D file's pauses and events from its time stamps. MNE takes its records for back to back."""
    width = 3 if path.suffix.lower() == ".bdf" else 2
    bounds = width * np.cumsum([0, *header.counts])
    places = [i for i, label in enumerate(header.labels) if label in _ANNOTATIONS]
    sfreq = float(recording.sfreq or 0)
    each = round(header.seconds * sfreq)
    stamps, marks = [], []
    with path.open("rb") as file:
        for record in range(recording.signals.shape[1] // each):
            lists = []
            for i in places:
                file.seek(256 * (len(header.labels) + 1) + record * int(bounds[-1]) + int(bounds[i]))
                lists += _TAL.findall(file.read(width * header.counts[i]) + b"\0")
            if not lists:
                raise ValueError(f"record {record + 1} has no time stamp")
            stamps.append(float(lists[0][0]))
            marks += [
                (float(at), float(span or 0), _decoded(text, reading))
                for at, span, texts in lists
                for text in texts.split(b"\x14")
                if text
            ]
    lost = np.diff(stamps) - header.seconds
    recording.breaks = [
        (int(i + 1) * each, float(lost[i])) for i in np.flatnonzero(np.abs(lost) >= 0.5 / sfreq)
    ]
    seconds, durations = np.reshape([mark[:2] for mark in marks], (-1, 2)).T
    names = np.array([mark[2] for mark in marks], str)
    recording.set_annotations(seconds - stamps[0], durations, names, sfreq, reading)


def _decoded(text: bytes, reading: Reading) -> str:
    try:
        name = text.decode("utf-8")
    except UnicodeDecodeError:
        name = text.decode(reading.settings.encoding or "latin1")
    return name.partition("@@")[0].strip()  # MNE appends an annotation's channel
