"""Helpers that make small synthetic recordings, in the file formats that users have."""

import struct

import mne
import numpy as np

CH_NAMES = ["C3", "Cz", "C4"]
MOTOR = ["FC3", "FCz", "FC4", "C3", "Cz", "C4", "CP3", "CPz", "CP4"]

_EDF_GENERAL_WIDTHS = (8, 80, 80, 8, 8, 8, 44, 8, 8, 4)
_EDF_SIGNAL_WIDTHS = (16, 80, 8, 8, 8, 8, 8, 80, 8, 32)
_EDF_ANNOTATION_SAMPLES = 200  # in each record


def noise(*shape, seed=0):
    """Return Gaussian noise in µV, in steps of 0.1 that text and 16-bit formats keep exactly."""
    return np.round(np.random.default_rng(seed).normal(0, 10, shape), 1)


def trigger_line(length, pulses):
    """Return a trigger that is 0 except for `pulses`, a dict from a sample to the values from there on."""
    values = np.zeros(length)
    for start, pulse in pulses.items():
        values[start : start + np.size(pulse)] = pulse
    return values


def cut_trials(signals, onsets, length):
    """Return the (trial, channel, sample) trials that start at these samples."""
    return np.stack([signals[:, onset : onset + length] for onset in onsets])


def has_note(trials, *words):
    """Return whether one of the trials' notes contains all these words."""
    return any(all(word in note for word in words) for note in trials.notes)


def make_raw(signals=None, events=((2, "T1"), (5, "T2"), (8, "T1")), names=CH_NAMES, sfreq=100.0):
    """Return an MNE Raw of signals in µV (by default 12 s of noise), with (second, name) events."""
    if signals is None:
        signals = noise(len(names), int(12 * sfreq))
    info = mne.create_info(list(names), sfreq, "eeg")
    annotations = mne.Annotations([second for second, _ in events], 0.0, [name for _, name in events])
    return mne.io.RawArray(signals * 1e-6, info, verbose="error").set_annotations(annotations)


def make_raw_with_stim(signals=None, sfreq=100.0, **triggers):
    """Return an MNE Raw with three EEG channels, and a stim channel for each keyword argument."""
    if signals is None:
        n_samples = len(next(iter(triggers.values())))
        signals = noise(len(CH_NAMES), n_samples)
    types = ["eeg"] * len(CH_NAMES) + ["stim"] * len(triggers)
    info = mne.create_info([*CH_NAMES, *triggers], sfreq, types)
    return mne.io.RawArray(np.vstack([signals * 1e-6, *triggers.values()]), info, verbose="error")


def save_raw(instance, path):
    """Save an MNE Raw in the format that the path's suffix names."""
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.suffix in (".fif", ".gz"):
        instance.save(path, verbose="error", overwrite=True)
    else:
        mne.export.export_raw(path, instance, verbose="error", overwrite=True)
    return path


def write_npz(path, count=8, seed=0, **changes):
    """Write `count` trials in the exchange format. `changes` replace variables, and None leaves one out."""
    variables = {
        "X": noise(count, 3, 50, seed=seed),
        "y": np.resize(["a", "b"], count),
        "sfreq": 50,
        "ch_names": CH_NAMES,
        **changes,
    }
    path.parent.mkdir(parents=True, exist_ok=True)
    np.savez(path, **{name: value for name, value in variables.items() if value is not None})
    return path


def write_gdf(path, signals, events, names=CH_NAMES, sfreq=250, records=None):
    """Write GDF 1.25 as in BCI Competition IV, from signals in µV and (sample, code) events.

    A record is one sample. `records` makes the header claim another number of them.
    """
    n_channels, n_samples = signals.shape

    def for_each_channel(value, dtype):
        return np.full(n_channels, value, dtype).tobytes()

    general_header = [
        b"GDF 1.25",
        b" " * 160,  # patient and recording
        b"2008010112000000",
        struct.pack("<q", 256 * (n_channels + 1)),  # the header's size
        bytes(44),
        struct.pack("<qIII", records or n_samples, 1, sfreq, n_channels),
    ]
    channel_headers = [
        *(name.encode().ljust(16) for name in names),
        b" " * 80 * n_channels,  # transducer
        b"\xb5V      " * n_channels,
        for_each_channel(-3276.8, "<f8"),  # physical range
        for_each_channel(3276.7, "<f8"),
        for_each_channel(-32768, "<i8"),  # digital range
        for_each_channel(32767, "<i8"),
        b" " * 80 * n_channels,  # filters
        for_each_channel(1, "<i4"),  # samples in a record
        for_each_channel(3, "<i4"),  # the type int16
        bytes(32 * n_channels),
    ]
    samples = np.round(signals.T * 10).astype("<i2").tobytes()
    onsets, codes = np.transpose(events)
    event_table = [
        b"\x01" + sfreq.to_bytes(3, "little") + struct.pack("<I", len(codes)),
        (onsets + 1).astype("<u4").tobytes(),
        codes.astype("<u2").tobytes(),
    ]
    path.write_bytes(b"".join([*general_header, *channel_headers, samples, *event_table]))
    return path


def write_edf(path, channels, seconds, units=None, events=(), starts=None):
    """Write EDF+, or BDF+ if that is the suffix, in records of 1 s.

    Args:
        path: The file.
        channels: The values of each channel by its name. Their lengths, and so their rates, may differ.
        seconds: The number of records.
        units: The unit of each channel that is not in µV.
        events: (second, name) annotations.
        starts: The second at which each record starts, which makes the file discontinuous (EDF+D).
    """
    is_bdf = path.suffix == ".bdf"
    label = "BDF" if is_bdf else "EDF"
    sample_bytes = 3 if is_bdf else 2
    digital_max = 2 ** (8 * sample_bytes - 1) - 1

    signal_headers = []
    digital_signals = []
    for name, values in channels.items():
        if name == "Status":  # unscaled, so that its bits survive
            physical_max = digital_max
        else:
            physical_max = float(f"{max(1.3 * np.abs(values).max(), 1e-4):.2g}")
        digital = np.round(np.asarray(values) / physical_max * digital_max).astype("<i4").reshape(seconds, -1)
        digital_signals.append(digital)
        ranges = (-physical_max, physical_max, -digital_max, digital_max)
        signal_headers.append((name, "", (units or {}).get(name, "uV"), *ranges, "", digital.shape[1], ""))
    ranges = (-1, 1, -digital_max - 1, digital_max)
    signal_headers.append((f"{label} Annotations", "", "", *ranges, "", _EDF_ANNOTATION_SAMPLES, ""))

    n_signals = len(signal_headers)
    general_header = (
        *("\xffBIOSEMI" if is_bdf else "0", "X X X X", "Startdate X X X X", "01.01.20", "00.00.00"),
        *(256 * (n_signals + 1), f"{label}+D" if starts else f"{label}+C", seconds, 1, n_signals),
    )
    content = b"".join(map(_edf_field, general_header, _EDF_GENERAL_WIDTHS))
    for i, width in enumerate(_EDF_SIGNAL_WIDTHS):
        content += b"".join(_edf_field(header[i], width) for header in signal_headers)

    for record, start in enumerate(starts or range(seconds)):
        for digital in digital_signals:
            content += digital[record].view(np.uint8).reshape(-1, 4)[:, :sample_bytes].tobytes()
        annotations = "".join(f"+{second}\x14{name}\x14\0" for second, name in events[record::seconds])
        annotation_bytes = _EDF_ANNOTATION_SAMPLES * sample_bytes
        content += f"+{start}\x14\x14\0{annotations}".encode().ljust(annotation_bytes, b"\0")
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content)
    return path


def _edf_field(value, width):
    text = f"{value:.7g}" if isinstance(value, float) else str(value)
    return text.ljust(width).encode("latin-1")


def write_csv(path, columns, separator=",", heading=True):
    """Write a table from the values of each column by its name. NaN becomes an empty cell."""
    rows = [list(columns)] if heading else []
    for row in zip(*columns.values(), strict=True):
        rows.append(["" if _is_nan(cell) else str(cell) for cell in row])
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("".join(separator.join(row) + "\n" for row in rows), encoding="utf-8")
    return path


def _is_nan(cell):
    return isinstance(cell, float | np.floating) and np.isnan(cell)
