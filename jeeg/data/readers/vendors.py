"""Open the formats of recording systems for which `mne.io.read_raw` needs a package, an option or a check."""

import logging
import math
import re
from pathlib import Path
from typing import Any

import mne

from jeeg.data import channel_types
from jeeg.data.readers import bci2000, mne_objects, neuroscan, sidecars, vendor_files
from jeeg.data.recording import Reading
from jeeg.errors import DataError, require

# ANT's files start with one of these, and then their size in this many bytes.
_ANT_SIZE_BYTES = {b"RIFF": 4, b"RF64": 8}
_CURRY_HEADERS = (".cdt.dpa", ".cdt.dpo", ".dap")
_CURRY_VALUE_BYTES = 4  # float32
_RATE_TOLERANCE = 1e-3  # relative; allows for a rounded sampling interval


def open_brainvision(path: Path, reading: Reading) -> Any:
    """Open a `.vhdr` or `.ahdr`. MNE counts the samples by the data file's size, whatever the header says."""
    named = sidecars.named_in_brainvision_header(path)
    if named and not named[0].exists() and not path.with_suffix(".eeg").exists():
        raise DataError(f"{path.name} is only a header. Put its data file, {named[0].name}, beside it.")
    raw = mne.io.read_raw(path)
    promised = int(_header_number(path.read_text("latin-1"), "DataPoints"))
    if promised and promised != raw.n_times:
        raise DataError(
            f"{path.name} promises {promised} samples, but its data file holds {raw.n_times}. That file is "
            "truncated, or the header's DataPoints, BinaryFormat or NumberOfChannels is wrong."
        )
    return raw


def open_cnt(path: Path, reading: Reading) -> Any:
    """Open a `.cnt` of ANT Neuro or of Neuroscan."""
    start = vendor_files.start_of(path)
    size_bytes = _ANT_SIZE_BYTES.get(start[:4])
    if size_bytes is None:
        return neuroscan.open_cnt(path, reading)
    promised = int.from_bytes(start[4 : 4 + size_bytes], "little")
    actual = path.stat().st_size
    if actual < promised:
        raise DataError(f"{path} is truncated: its header promises {promised} bytes, but it has {actual}.")
    require("antio", "ant")
    return mne.io.read_raw_ant(path)


def open_dat(path: Path, reading: Reading) -> Any:
    """Open a `.dat` of BCI2000 or of Curry 7."""
    return bci2000.open_dat(path, reading) if vendor_files.is_bci2000(path) else open_curry(path, reading)


def open_curry(path: Path, reading: Reading) -> Any:
    """Open a Curry recording by its data file or by one of its other files."""
    require("curryreader", "curry")
    stem = path.with_suffix("") if path.with_suffix("").suffix == ".cdt" else path
    headers = [stem.with_suffix(suffix) for suffix in _CURRY_HEADERS]
    header = next((file for file in headers if file.is_file()), None)
    if header is None:
        raise DataError(f"{path.name} needs its header beside it: {headers[0].name}, or one in .dpo or .dap.")
    text = header.read_text("latin-1")
    _check_curry_header(text, header.name)
    _check_curry_size(text, header.with_suffix(".dat" if header.suffix == ".dap" else ""))

    # Without a handler, curryreader would configure the root logger, and every note would be printed twice.
    handler = logging.NullHandler()
    logging.root.addHandler(handler)
    try:
        return mne.io.read_raw_curry(path)
    finally:
        logging.root.removeHandler(handler)


def _check_curry_size(text: str, data_file: Path) -> None:
    if re.search(r"=\s*ASCII\s*$", text, re.MULTILINE):
        return
    promised = int(_header_number(text, "NumSamples") * max(1, _header_number(text, "NumTrials")))
    sample_bytes = _CURRY_VALUE_BYTES * int(_header_number(text, "NumChannels"))
    if promised and sample_bytes and (actual := data_file.stat().st_size // sample_bytes) != promised:
        raise DataError(
            f"{data_file.name} holds {actual} samples, but its header promises {promised} samples."
        )


def _check_curry_header(text: str, name: str) -> None:
    sfreq = _header_number(text, "SampleFreqHz")
    interval = _header_number(text, "SampleTimeUsec")
    if sfreq and interval and not math.isclose(sfreq, 1e6 / interval, rel_tol=_RATE_TOLERANCE):
        raise DataError(
            f"{name} gives two sampling rates: {sfreq:g} Hz by SampleFreqHz, and {1e6 / interval:g} Hz by "
            "SampleTimeUsec. Correct the wrong one."
        )
    if re.search(r"DataSampOrder\s*=\s*CHAN", text):
        raise DataError(
            f"{name} says that the channels are stored one after another, which MNE would misread. Export "
            "the recording from Curry as EDF."
        )


def _header_number(text: str, key: str) -> float:
    """Return the number in a line such as `key = 5`, or 0 if there is none."""
    match = re.search(rf"^[ \t]*{key}[ \t]*=[ \t]*(\d+\.?\d*(e[-+]?\d+)?)", text, re.MULTILINE)
    return float(match[1]) if match else 0.0


def open_egi(path: Path, reading: Reading) -> Any:
    """Open EGI's `.mff` or `.raw`."""
    if path.suffix.lower() == ".mff":
        require("defusedxml.ElementTree", "egi")  # which MNE 1.11 uses without importing it
        require("mffpy", "egi")
    return mne.io.read_raw_egi(path, events_as_annotations=True)


def open_mef(path: Path, reading: Reading) -> Any:
    """Open a MEF3 session."""
    require("pymef", "mef")
    return mne.io.read_raw(path)


def open_nedf(path: Path, reading: Reading) -> Any:
    """Open a file of Neuroelectrics."""
    require("defusedxml.ElementTree", "nedf")
    return mne.io.read_raw(path)


def open_nicolet(path: Path, reading: Reading) -> Any:
    """Open Nicolet's `.data`, whose header has no channel types."""
    return mne.io.read_raw(path, ch_type="eeg")


def open_nihon_kohden(path: Path, reading: Reading) -> Any:
    """Open Nihon Kohden's `.EEG`."""
    raw = mne.io.read_raw_nihon(path)
    for suffix, loss in ((".21E", "its channels have the default names"), (".LOG", "its events are missing")):
        if not path.with_suffix(suffix).exists():
            reading.warn(f"{path.name} has no {suffix} file beside it, so {loss}.")
    # MNE takes any name with a capital Z, such as CZ, for that of a system channel.
    electrodes = filter(channel_types.is_electrode_or_pair, raw.ch_names)
    raw.set_channel_types(dict.fromkeys(electrodes, "eeg"), on_unit_change="ignore")
    reading.check_size(mne_objects.FLOAT64_BYTES * len(raw.ch_names) * int(raw.n_times), path.name)
    return raw.load_data()  # MNE 1.13 cannot read a piece that spans two of the file's blocks
