"""What MNE's reader of EDF and BDF leaves to us: each channel's rate and unit, and the pauses of EDF+D."""

import re
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import mne
import numpy as np

from jeeg.data import buffers, channel_types, electrodes, event_rules
from jeeg.data.event_table import EventTable
from jeeg.data.preprocessing import filters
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
# Nihon Kohden leaves out the zero byte that ends a TAL, so that the next onset passes for a text.
_ONSET_AS_TEXT = re.compile(r"[+-]\d+\.\d+")
_UNENDED_FIRST_TAL = re.compile(rb"[+-][\d.]+\x14\x14[+-]\d+\.\d+(\x15[\d.]+)?\x14[^\x00]")
_BEFORE_ONSET = re.compile(rb"(?<=\x14)(?=[+-]\d+\.\d+[\x14\x15][^\x00])")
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
    n_values = len(raw.ch_names) * int(raw.n_times)
    is_long = n_values > buffers.MAX_FLOAT64_VALUES
    # float32 has bits to spare for EDF's 16, but not for BDF's 24, most of which an offset may take.
    dtype = np.dtype(np.float32 if is_long and path.suffix.lower() != ".bdf" else np.float64)
    if len(set(header.without_annotations(header.samples_per_record))) == 1:
        reading.check_size(dtype.itemsize * n_values, path.name)
        signals = mne_objects.read_signals(raw, has_one_rate=True, dtype=dtype)
        sfreq = raw.info["sfreq"]
        channels = list(range(len(signals)))
    else:
        signals, sfreq, channels = _read_at_common_rate(raw, path, header, reading, dtype, is_long=is_long)
    picked = raw.copy().pick(channels)  # picking would lose the annotations of the other channels
    recording = mne_objects.new_recording(picked, path.name, signals, sfreq)
    units = header.without_annotations(header.units)
    recording.units = [units[i] for i in channels]
    recording.applied_factors = [_MNE_SCALES.get(unit, 1.0) for unit in recording.units]
    if header.is_discontinuous or any(map(_ONSET_AS_TEXT.fullmatch, raw.annotations.description)):
        _add_pauses_and_annotations(recording, path, header, reading)
    else:
        mne_objects.add_annotations(recording, raw, reading)
    named_triggers = [i for i, name in enumerate(picked.ch_names) if name.lower() in _TRIGGER_NAMES]
    stim_channels = sorted({*mne_objects.stim_channels(picked), *named_triggers})
    channel_roles.assign_roles(recording, reading, stim_channels=stim_channels)
    return recording


def _read_at_common_rate(
    raw: Any, path: Path, header: Header, reading: Reading, dtype: np.dtype, *, is_long: bool
) -> tuple[np.ndarray, float, list[int]]:
    """Read the channels at the rate of the fastest one that is kept.

    MNE would upsample all to the fastest channel, which may be audio or ECG.

    Returns:
        The (channel, sample) signals, their rate, and the indices of their channels. A long recording lacks
        the sensors that no key asks for, since at the EEG's rate they can outweigh the EEG.
    """
    names = raw.ch_names
    samples_per_record = header.without_annotations(header.samples_per_record)
    n_records = int(raw.n_times) // max(samples_per_record)
    reading.check_size(dtype.itemsize * n_records * sum(samples_per_record), path.name)
    rows = _read_at_native_rates(path, names, samples_per_record, reading, dtype)
    guesses = channel_types.infer_roles(names, rows, header.without_annotations(header.units))
    roles = [guess.role for guess in guesses]
    kept = [i for i, name in enumerate(names) if electrodes.is_among(name, reading.wanted_channels)]
    if not kept:
        kept_roles = ("eeg", "eog") if reading.settings.reads_eog else ("eeg",)
        kept = [i for i, role in enumerate(roles) if role in kept_roles]
    common_per_record = max([samples_per_record[i] for i in kept] or samples_per_record)
    n_samples = n_records * common_per_record
    sfreq = common_per_record / header.record_seconds
    reading.guess(
        "resample",
        "The channels have different sampling rates. The highest among the kept channels is used: "
        f"{sfreq:g} Hz.",
    )

    unused = []
    if is_long and kept and not reading.settings.ch_names:
        unused_roles = ("other",) if reading.settings.reads_eog else ("other", "eog")
        unused = [
            i for i, role in enumerate(roles) if role in unused_roles and not _is_needed(names[i], reading)
        ]
    left_out = [i for i in unused if roles[i] == "other"]
    if left_out:
        listing = ", ".join(names[i] for i in left_out)
        reading.note(f"These channels are not EEG, and are read only if data.channels names them: {listing}.")
    for i in left_out:
        buffers.discard(rows[i])
    channels = [i for i in range(len(names)) if i not in left_out]

    reading.check_size(dtype.itemsize * len(channels) * n_samples, path.name)
    signals = buffers.empty((len(channels), n_samples), dtype)
    for signal, i in zip(signals, channels, strict=True):
        row = rows[i]
        if len(row) == n_samples:
            signal[:] = row
        elif _holds_codes(names[i], roles[i], row, reading):
            # Filtering would change the codes, so each new sample takes the highest one that falls in it.
            signal[:] = np.maximum.reduceat(row, np.arange(n_samples) * len(row) // n_samples)
        elif i in unused:  # the FFT of a whole night takes many times its memory
            signal[:] = filters.resample_poly(row, Fraction(n_samples, len(row)))
        else:  # as MNE does it. Work folders recognise their data by the result.
            signal[:] = mne.filter.resample(row.astype(float), up=n_samples, down=len(row), npad=0)
        buffers.discard(row)
    return signals, sfreq, channels


def _is_needed(name: str, reading: Reading) -> bool:
    """Return whether a channel may be a trigger, or some key names it."""
    settings = reading.settings
    single_names = [key for key in (settings.marker, settings.target, settings.label_from) if key]
    named = [*reading.wanted_channels, *(settings.reference or ()), *settings.named_eog, *single_names]
    return name.lower() in _TRIGGER_NAMES or electrodes.is_among(name, named)


def _read_at_native_rates(
    path: Path, names: list[str], samples_per_record: list[int], reading: Reading, dtype: np.dtype
) -> list[np.ndarray]:
    by_name: dict[str, np.ndarray] = {}
    for count in set(samples_per_record):
        same_rate = [name for name, n in zip(names, samples_per_record, strict=True) if n == count]
        raw = open_raw(path, reading, include=same_rate, exclude_after_unique=True)
        signals = mne_objects.read_signals(raw, has_one_rate=True, dtype=dtype)
        by_name.update(zip(raw.ch_names, signals, strict=True))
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
                content = file.read(sample_bytes * header.samples_per_record[i]) + b"\0"
                if _UNENDED_FIRST_TAL.match(content):
                    content = _BEFORE_ONSET.sub(b"\0", content)
                tals += _TAL.findall(content)
            if not tals:
                raise ValueError(f"record {record + 1} has no timestamp")
            yield tals


def _decode_annotation(text: bytes, reading: Reading) -> str:
    try:
        name = text.decode("utf-8")
    except UnicodeDecodeError:
        name = text.decode(reading.settings.encoding or "latin1")
    return name.partition("@@")[0].strip()  # MNE's export appends an annotation's channel after @@
