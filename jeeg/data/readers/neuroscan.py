"""Open Neuroscan's CNT files, whose header does not say whether a sample has 16 or 32 bits."""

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
_MAX_PROBE_BYTES = 2**18
_MIN_PROBE_BYTES = 2**12
# The low half of a 32-bit sample is at least this many times the high half. Two 16-bit samples are alike.
_MIN_RATIO_OF_HALVES = 8
# Bytes are samples if their steps are within this factor of those of the samples before them.
_MAX_RATIO_OF_STEPS = 10
# By the type of the event table, the bytes of an event. In these types it has its position in the file.
_EVENT_BYTES = {1: 8, 2: 19}
_EVENT_POSITION_OFFSET = 4


def open_cnt(path: Path, reading: Reading) -> Any:
    """Return a file as a `Raw`, with the sample width that its size or else its values show."""
    content = np.memmap(path, np.uint8, "r")
    [n_channels] = struct.unpack_from("<H", content.data, _N_CHANNELS_OFFSET)
    [n_samples] = struct.unpack_from("<i", content.data, _N_SAMPLES_OFFSET)
    [data_end] = struct.unpack_from("<I", content.data, _EVENT_TABLE_OFFSET)
    data_start = _SETUP_BYTES + _CHANNEL_HEADER_BYTES * n_channels
    if not n_channels or not data_start < data_end <= len(content):
        raise ValueError("its table of events is not where the header says")
    data = content[data_start:data_end]

    width = next((width for width in (2, 4) if width * n_channels * n_samples == len(data)), None)
    recount = False
    if width is None:
        width = _width_from_values(data, n_channels, n_samples)
        positions = _event_positions(content[data_end:]) - data_start
        if (positions % (width * n_channels)).any():
            raise DataError(
                f"The sample width of {path.name} is unclear: its values suggest {8 * width} bits, but then "
                "its events lie between samples. Read it with mne.io.read_raw_cnt and its data_format, and "
                "pass the Raw to jeeg.load."
            )
        # Either the header miscounts, or something other than samples lies before the event table.
        recount = not _ends_as_promised(data, width, n_channels, n_samples)
        problem = "has the wrong number of samples" if recount else "does not tell the width of a sample"
        reading.warn(f"A CNT header {problem}. The values suggest a width of {8 * width} bits.")
    return mne.io.read_raw_cnt(path, data_format=f"int{8 * width}", recompute_n_samples=recount)


def _width_from_values(data: np.ndarray, n_channels: int, n_samples: int) -> int:
    """Return 2 or 4 bytes, going by the part of the data that holds samples at either width."""
    promised_bytes = 2 * n_channels * n_samples
    certain = data[:promised_bytes] if promised_bytes >= _MIN_PROBE_BYTES else data
    middle = len(certain) // 8 * 4
    probe = certain[middle : middle + min(_MAX_PROBE_BYTES, middle)]
    low, high = np.abs(probe.view("<i2").reshape(-1, 2).astype(float)).sum(axis=0)
    return 4 if low > _MIN_RATIO_OF_HALVES * high else 2


def _event_positions(table: np.ndarray) -> np.ndarray:
    """Return the byte of the file to which each event points; none if the events count samples instead."""
    table_type, n_bytes, _ = struct.unpack_from("<Bii", table.data)
    if table_type not in _EVENT_BYTES:
        return np.array([], int)
    first = struct.calcsize("<Bii") + _EVENT_POSITION_OFFSET
    starts = range(first, first + n_bytes, _EVENT_BYTES[table_type])
    return np.array([struct.unpack_from("<I", table.data, start)[0] for start in starts], int)


def _ends_as_promised(data: np.ndarray, width: int, n_channels: int, n_samples: int) -> bool:
    """Tell whether the signals stop after the header's `n_samples`, though more bytes follow."""
    bytes_per_sample = width * n_channels
    n_fitting = len(data) // bytes_per_sample
    if not 1 < n_samples <= n_fitting:
        return False
    if n_fitting - n_samples < 2:
        return True
    samples = data[: n_fitting * bytes_per_sample].view(f"<i{width}").reshape(n_fitting, n_channels)
    n_probed = max(2, _MAX_PROBE_BYTES // bytes_per_sample)
    before, after = (
        np.abs(np.diff(part.astype(float), axis=0)).mean()
        for part in (samples[:n_samples][-n_probed:], samples[n_samples:][:n_probed])
    )
    return not before / _MAX_RATIO_OF_STEPS <= after <= before * _MAX_RATIO_OF_STEPS
