"""Open Neuroscan's CNT files, whose header does not say whether a sample has 16 or 32 bits."""

import inspect
import struct
from pathlib import Path
from typing import Any

import mne
import numpy as np

from jeeg.data.recording import Reading
from jeeg.errors import DataError

# A file has a setup header, a header for each channel, the samples, and then a table of events.
_SETUP_BYTES = 900
_CHANNEL_HEADER_BYTES = 75
_N_CHANNELS_OFFSET = 370
_N_SAMPLES_OFFSET = 864
_EVENT_TABLE_OFFSET = 886
_ANT_SIGNATURES = (b"RIFF", b"RF64")
_MAX_PROBE_BYTES = 2**18
_MAX_24_BIT_VALUE = 2**23


def open_cnt(path: Path, reading: Reading) -> Any:
    """Return a file as a `Raw`, with the sample width that its size or else its values show."""
    with path.open("rb") as file:
        setup = file.read(_SETUP_BYTES)
    if setup.startswith(_ANT_SIGNATURES):
        raise DataError(
            f"{path.name} is an ANT Neuro .cnt file, not a Neuroscan one. Export it as BrainVision or EDF, "
            "or read it with mne.io.read_raw_ant and pass the Raw to jeeg.load."
        )
    [n_channels] = struct.unpack_from("<H", setup, _N_CHANNELS_OFFSET)
    [n_samples] = struct.unpack_from("<i", setup, _N_SAMPLES_OFFSET)
    [data_end] = struct.unpack_from("<I", setup, _EVENT_TABLE_OFFSET)
    data_start = _SETUP_BYTES + _CHANNEL_HEADER_BYTES * n_channels
    if not data_start < data_end <= path.stat().st_size:
        raise ValueError("its table of events is not where the header says")
    data_bytes = data_end - data_start

    sample_bytes = next((width for width in (2, 4) if width * n_channels * n_samples == data_bytes), None)
    options = {}
    if sample_bytes is None:
        sample_bytes = _sample_bytes_from_values(path, data_start, data_bytes, n_channels)
        reading.warn(
            "A CNT header has the wrong number of samples. The values suggest a width of "
            f"{8 * sample_bytes} bits."
        )
        if "recompute_n_samples" in inspect.signature(mne.io.read_raw_cnt).parameters:
            options["recompute_n_samples"] = True
    raw = mne.io.read_raw_cnt(path, data_format=f"int{8 * sample_bytes}", **options)
    actual_samples = data_bytes // (sample_bytes * n_channels)
    if raw.n_times != actual_samples:
        raise DataError(
            f"{path.name} holds {actual_samples} samples, but its header says {n_samples}, and this version "
            "of MNE trusts the header. Run: pip install --upgrade mne"
        )
    return raw


def _sample_bytes_from_values(path: Path, data_start: int, data_bytes: int, n_channels: int) -> int:
    """Return 2 or 4. Amplifiers have at most 24 bits, but two 16-bit samples read as one fill all 32."""
    half = data_bytes // 2
    with path.open("rb") as file:
        file.seek(data_start + half - half % (4 * n_channels))  # a first channel, near the middle
        probe = file.read(min(_MAX_PROBE_BYTES, half) // 4 * 4)
    as_32_bits = np.frombuffer(probe, "<i4").astype(float)
    return 4 if np.abs(as_32_bits).max() <= _MAX_24_BIT_VALUE else 2
