"""Small recordings, written in the layouts that users have."""

import struct

import mne
import numpy as np

NAMES = ["C3", "Cz", "C4"]
MOTOR = ["FC3", "FCz", "FC4", "C3", "Cz", "C4", "CP3", "CPz", "CP4"]


def noise(*shape, seed=0):
    """Microvolts, in steps that text and 16-bit formats keep."""
    return np.round(np.random.default_rng(seed).normal(0, 10, shape), 1)


def raw(signals=None, events=((2, "T1"), (5, "T2"), (8, "T1")), names=NAMES, sfreq=100.0):
    """An MNE Raw from microvolts and (second, name) events."""
    signals = noise(len(names), int(12 * sfreq)) if signals is None else signals
    made = mne.io.RawArray(signals * 1e-6, mne.create_info(list(names), sfreq, "eeg"), verbose="error")
    onsets, descriptions = zip(*events, strict=True) if events else ((), ())
    return made.set_annotations(mne.Annotations(onsets, 0.0, descriptions))


def save(made, path):
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.suffix in (".fif", ".gz"):
        made.save(path, verbose="error", overwrite=True)
    else:
        mne.export.export_raw(path, made, verbose="error", overwrite=True)
    return path


def npz(path, count=8, seed=0, **changes):
    """The exchange file; a change of None leaves a variable out."""
    variables = {
        "X": noise(count, 3, 50, seed=seed),
        "y": np.resize(["a", "b"], count),
        "sfreq": 50,
        "ch_names": NAMES,
    }
    path.parent.mkdir(parents=True, exist_ok=True)
    np.savez(path, **{name: value for name, value in (variables | changes).items() if value is not None})
    return path


def gdf(path, signals, events, names=NAMES, sfreq=250, records=None):
    """GDF 1.25, as in the competition: microvolts in steps of 0.1, and (sample, code) events."""
    n, length = signals.shape
    header = b"GDF 1.25" + b" " * 160 + b"2008010112000000" + struct.pack("<q", 256 * (n + 1)) + bytes(44)
    header += struct.pack("<qIII", records or length, 1, sfreq, n)
    header += b"".join(name.encode().ljust(16) for name in names) + b" " * 80 * n + b"\xb5V      " * n
    for value, kind in ((-3276.8, "<f8"), (3276.7, "<f8"), (-32768, "<i8"), (32767, "<i8")):
        header += np.full(n, value, kind).tobytes()
    header += b" " * 80 * n + np.ones(n, "<i4").tobytes() + np.full(n, 3, "<i4").tobytes() + bytes(32 * n)
    samples, codes = np.transpose(events)
    table = b"\x01" + sfreq.to_bytes(3, "little") + struct.pack("<I", len(codes))
    table += (samples + 1).astype("<u4").tobytes() + codes.astype("<u2").tobytes()
    path.write_bytes(header + np.round(signals.T * 10).astype("<i2").tobytes() + table)
    return path


def windows(signals, onsets, length):
    return np.stack([signals[:, onset : onset + length] for onset in onsets])


def noted(trials, *words):
    """Whether one note holds all these words."""
    return any(all(word in note for word in words) for note in trials.notes)
