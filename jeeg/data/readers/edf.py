"""What MNE's reader of EDF and BDF leaves to us: each channel's rate and unit, and the pauses of EDF+D."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import mne
import numpy as np

from jeeg.data import channel_types, electrodes, event_rules
from jeeg.data.event_table import EventTable
from jeeg.data.readers import channel_roles, mne_objects
from jeeg.data.recording import Reading, Recording

# The header has one block for the file, and then one for each signal.
_BLOCK_BYTES = 256
# Fields of the first block.
_CONTINUITY = slice(195, 197)  # the end of EDF+C or EDF+D
_N_RECORDS = slice(236, 244)
_RECORD_SECONDS = slice(244, 252)
_N_SIGNALS = slice(252, 256)
# (offset, width) of a signal's fields. A field is stored for all signals in turn, and then the next field.
_LABEL = (0, 16)
_UNIT = (96, 8)
_SAMPLES_PER_RECORD = (216, 8)

_ANNOTATION_LABELS = ("EDF Annotations", "BDF Annotations")
# EDF+'s time-stamped annotation list (TAL): an onset, perhaps a duration, and texts.
_TAL = re.compile(rb"([+-]\d+\.?\d*)(?:\x15(\d+\.?\d*))?\x14([^\x00]*)\x00")
_TRIGGER_NAMES = ("status", "trigger")  # which MNE takes for stim channels
# The units that MNE converts to volts. It takes any other for volts already.
_MNE_SCALES = {"\xb5V": 1e-6, "\x83\xcaV": 1e-6, "uV": 1e-6, "mV": 1e-3}


class Header(NamedTuple):
    """The fields of a header that MNE does not pass on. The lists include the signals of annotations."""

    labels: list[str]
    units: list[str]
    samples_per_record: list[int]
    record_seconds: float
    is_discontinuous: bool

    def without_annotations(self, values: list[Any]) -> list[Any]:
        """Reduce a value for each signal to one for each of MNE's channels."""
        pairs = zip(self.labels, values, strict=True)
        return [value for label, value in pairs if label not in _ANNOTATION_LABELS]


def _unpadded(field: bytes) -> bytes:
    return field.strip(b" \0")


def read_header(path: Path) -> Header:
    """Read the header of an EDF or BDF file."""
    with path.open("rb") as file:
        general = file.read(_BLOCK_BYTES)
        n_signals = int(_unpadded(general[_N_SIGNALS]))
        of_signals = file.read(_BLOCK_BYTES * n_signals)

    def field(offset: int, width: int) -> list[str]:
        starts = range(offset * n_signals, (offset + width) * n_signals, width)
        return [_unpadded(of_signals[start : start + width]).decode("latin-1") for start in starts]

    return Header(
        labels=field(*_LABEL),
        units=field(*_UNIT),
        record_seconds=float(_unpadded(general[_RECORD_SECONDS])) or 1.0,
        samples_per_record=[int(cell) for cell in field(*_SAMPLES_PER_RECORD)],
        is_discontinuous=general[_CONTINUITY] == b"+D",
    )


def promised_seconds(path: Path) -> float:
    """Return the duration that a file has according to its header."""
    with path.open("rb") as file:
        general = file.read(_BLOCK_BYTES)
    return int(_unpadded(general[_N_RECORDS])) * float(_unpadded(general[_RECORD_SECONDS]))


def open_raw(path: Path, reading: Reading, **options: Any) -> Any:
    """Open a file with `mne.io.read_raw`, which gets the `options`."""
    if path.suffix.lower() != ".bdf":
        options["stim_channel"] = None  # or MNE would round a scaled code of 0.9999 down to 0
    try:
        return mne.io.read_raw(path, **options)
    except Exception as error:
        if "latin1" not in str(error):  # MNE's advice for annotations that are not UTF-8
            raise
        return mne.io.read_raw(path, encoding=reading.settings.encoding or "latin1", **options)


def to_recording(raw: Any, path: Path, header: Header, reading: Reading) -> Recording:
    """Convert the `Raw` of an EDF or BDF file."""
    reading.check_size(mne_objects.FLOAT64_BYTES * len(raw.ch_names) * int(raw.n_times), path.name)
    if len(set(header.without_annotations(header.samples_per_record))) == 1:
        signals = mne_objects.read_signals(raw, has_one_rate=True)
        sfreq = raw.info["sfreq"]
    else:
        signals, sfreq = _read_at_common_rate(path, raw.ch_names, header, reading)
    recording = mne_objects.new_recording(raw, path.name, signals, sfreq)
    recording.units = header.without_annotations(header.units)
    recording.applied_factors = [_MNE_SCALES.get(unit, 1.0) for unit in recording.units]
    if header.is_discontinuous:
        _add_pauses_and_annotations(recording, path, header, reading)
    else:
        mne_objects.add_annotations(recording, raw, reading)
    named_triggers = [i for i, name in enumerate(raw.ch_names) if name.lower() in _TRIGGER_NAMES]
    stim_channels = sorted({*mne_objects.stim_channels(raw), *named_triggers})
    channel_roles.assign_roles(recording, reading, stim_channels=stim_channels)
    return recording


def _read_at_common_rate(
    path: Path, names: list[str], header: Header, reading: Reading
) -> tuple[np.ndarray, float]:
    """Return (channel, sample) signals at the rate of the fastest channel that is kept, and that rate.

    MNE would upsample all to the fastest channel, which may be audio or ECG.
    """
    samples_per_record = header.without_annotations(header.samples_per_record)
    rows = _read_at_native_rates(path, names, samples_per_record, reading)
    guesses = channel_types.infer_roles(names, rows, header.without_annotations(header.units))
    roles = [guess.role for guess in guesses]
    kept = [i for i, name in enumerate(names) if electrodes.is_among(name, reading.wanted_channels)]
    if not kept:
        kept_roles = ("eeg", "eog") if reading.settings.reads_eog else ("eeg",)
        kept = [i for i, role in enumerate(roles) if role in kept_roles]
    common_per_record = max([samples_per_record[i] for i in kept] or samples_per_record)
    n_records = len(rows[0]) // samples_per_record[0]
    n_samples = n_records * common_per_record
    sfreq = common_per_record / header.record_seconds
    reading.guess(
        "resample",
        "The channels have different sampling rates. The highest among the kept channels is used: "
        f"{sfreq:g} Hz.",
    )

    signals = np.empty((len(names), n_samples))
    for i, row in enumerate(rows):
        if len(row) == n_samples:
            signals[i] = row
        elif _holds_codes(names[i], roles[i], row, reading):
            # Filtering would change the codes, so each new sample takes the highest one that falls in it.
            signals[i] = np.maximum.reduceat(row, np.arange(n_samples) * len(row) // n_samples)
        else:
            signals[i] = mne.filter.resample(row, up=n_samples, down=len(row), npad=0)
    return signals, sfreq


def _read_at_native_rates(
    path: Path, names: list[str], samples_per_record: list[int], reading: Reading
) -> list[np.ndarray]:
    by_name: dict[str, np.ndarray] = {}
    for count in set(samples_per_record):
        same_rate = [name for name, n in zip(names, samples_per_record, strict=True) if n == count]
        raw = open_raw(path, reading, include=same_rate, exclude_after_unique=True)
        by_name.update(zip(raw.ch_names, raw.get_data(), strict=True))
    return [by_name[name] for name in names]


def _holds_codes(name: str, role: channel_types.Role, values: np.ndarray, reading: Reading) -> bool:
    is_user_marker = electrodes.key(name) == electrodes.key(reading.settings.marker or "")
    if role == "marker" or is_user_marker or name.lower() in _TRIGGER_NAMES:
        return True
    return role == "other" and channel_types.value_pattern(values, is_voltage=True) != "signal"


def _add_pauses_and_annotations(recording: Recording, path: Path, header: Header, reading: Reading) -> None:
    """Read the pauses and events of an EDF+D file, whose records MNE takes to follow each other directly."""
    sfreq = float(recording.sfreq or 0)
    record_samples = round(header.record_seconds * sfreq)
    record_starts = []
    onsets = []
    durations = []
    names = []
    for tals in _read_tals(path, header, n_records=recording.signals.shape[1] // record_samples):
        record_starts.append(float(tals[0][0]))  # the onset of a record's first TAL is the record's start
        for onset, duration, texts in tals:
            for text in filter(None, texts.split(b"\x14")):
                onsets.append(float(onset))
                durations.append(float(duration or 0))
                names.append(_decode_annotation(text, reading))

    gaps = np.diff(record_starts) - header.record_seconds
    half_a_sample = 0.5 / sfreq
    recording.breaks = [
        (int(i + 1) * record_samples, float(gaps[i])) for i in np.flatnonzero(np.abs(gaps) >= half_a_sample)
    ]
    seconds = np.array(onsets) - record_starts[0]
    descriptions = np.array(names, str)
    table = EventTable(
        mne_objects.ANNOTATIONS, seconds, np.array(durations), descriptions, {"description": descriptions}
    )
    event_rules.add_table(recording, table, reading)


def _read_tals(path: Path, header: Header, n_records: int) -> Iterator[list[tuple[bytes, bytes, bytes]]]:
    """Yield, for each record, the (onset, duration, texts) of its time-stamped annotation lists."""
    sample_bytes = 3 if path.suffix.lower() == ".bdf" else 2
    *signal_offsets, record_bytes = (sample_bytes * np.cumsum([0, *header.samples_per_record])).tolist()
    header_bytes = _BLOCK_BYTES * (len(header.labels) + 1)
    annotation_signals = [i for i, label in enumerate(header.labels) if label in _ANNOTATION_LABELS]
    with path.open("rb") as file:
        for record in range(n_records):
            tals = []
            for i in annotation_signals:
                file.seek(header_bytes + record * record_bytes + signal_offsets[i])
                tals += _TAL.findall(file.read(sample_bytes * header.samples_per_record[i]) + b"\0")
            if not tals:
                raise ValueError(f"record {record + 1} has no timestamp")
            yield tals


def _decode_annotation(text: bytes, reading: Reading) -> str:
    try:
        name = text.decode("utf-8")
    except UnicodeDecodeError:
        name = text.decode(reading.settings.encoding or "latin1")
    return name.partition("@@")[0].strip()  # MNE's export appends an annotation's channel after @@
