"""Open BCI2000's `.dat` files.

MNE's reader (1.13) gives the amplifier's counts as volts, numbers the channels, and keeps only one state.
"""

import re
import urllib.parse
from pathlib import Path
from typing import Any

import mne
import numpy as np

from jeeg.data import channel_types
from jeeg.data.recording import Reading
from jeeg.errors import DataError

_DTYPES = {"int16": "<i2", "int32": "<i4", "float32": "<f4"}
_EVENT_STATES = ("StimulusCode", "TargetCode")  # the first that is ever set gives the events
# A state is defined by its name, number of bits, first value, first byte, and first bit in that byte.
_STATE = re.compile(r"^(\w+) +(\d+) +\d+ +(\d+) +(\d+)\s*$", re.MULTILINE)
_NUMBER_AND_UNIT = re.compile(r"([-+]?[\d.]+(?:e[-+]?\d+)?)(.*)", re.IGNORECASE)
_HERTZ = {"": 1.0, "hz": 1.0, "khz": 1e3}


def open_dat(path: Path, reading: Reading) -> Any:
    """Return a file as a `Raw` in volts. Each annotation has the value of every state among its `extras`."""
    with path.open("rb") as file:
        layout = dict(re.findall(r"(\w+)= *(\S+)", file.readline().decode("latin-1").lower()))
        header_bytes = int(layout["headerlen"])
        file.seek(0)
        header = file.read(min(header_bytes, path.stat().st_size)).decode("latin-1")
    n_channels = int(layout["sourcech"])
    sample = np.dtype(
        [
            ("counts", _DTYPES[layout.get("dataformat", "int16")], (n_channels,)),
            ("states", np.uint8, (int(layout["statevectorlen"]),)),
        ]
    )
    n_samples, extra_bytes = divmod(path.stat().st_size - header_bytes, sample.itemsize)
    if extra_bytes or n_samples <= 0:
        raise DataError(
            f"{path.name} does not end with a whole sample of {sample.itemsize} bytes, so it is truncated or "
            "its header is wrong."
        )
    reading.check_size(np.float64().itemsize * n_channels * n_samples, path.name)
    samples = np.fromfile(path, sample, offset=header_bytes)

    offsets = np.array(_list_parameter(header, "SourceChOffset")[:n_channels], float)
    gains = np.array([_volts(gain) for gain in _list_parameter(header, "SourceChGain")[:n_channels]])
    if not len(offsets) == len(gains) == n_channels:
        raise DataError(f"{path.name} has {n_channels} channels, but its header calibrates fewer.")
    signals = samples["counts"].T.astype(float, order="C")
    signals -= offsets[:, None]
    signals *= gains[:, None]

    names = _list_parameter(header, "ChannelNames")[:n_channels]
    names += [f"ch{i + 1}" for i in range(len(names), n_channels)]
    rate, unit = _split_unit(_parameter(header, "SamplingRate")[0])
    sfreq = rate * _HERTZ[unit.lower()]
    raw = mne.io.RawArray(signals, mne.create_info(names, sfreq, "eeg"))
    return raw.set_annotations(_annotations(header, samples["states"], sfreq))


def _parameter(header: str, name: str) -> list[str]:
    """Return the words after `name=`, without the comment."""
    match = re.search(rf"\s{name}=(.*)", header)
    return match[1].partition("//")[0].split() if match else []


def _list_parameter(header: str, name: str) -> list[str]:
    """Return the values of a list, which starts with their number or with their labels in braces."""
    words = _parameter(header, name)
    if not words:
        return []
    if words[0] == "{":
        start = words.index("}") + 1
        length = start - 2
    else:
        start, length = 1, int(words[0])
    return [urllib.parse.unquote(word) for word in words[start : start + length]]


def _split_unit(text: str) -> tuple[float, str]:
    match = _NUMBER_AND_UNIT.fullmatch(text)
    if not match:
        raise ValueError(f"its header has '{text}' in place of a number")
    return float(match[1]), match[2]


def _volts(gain: str) -> float:
    """Convert `0.1`, which is in µV, `0.1muV` or `1mV`. A channel that is no voltage keeps its unit."""
    number, unit = _split_unit(gain)
    return number * (channel_types.volts_per_unit(unit.replace("mu", "u") or "uV") or 1.0)


def _annotations(header: str, state_bytes: np.ndarray, sfreq: float) -> Any:
    """Return an annotation for each run of samples in which the stimulus or target has a code."""
    definitions = {name: tuple(map(int, numbers)) for name, *numbers in _STATE.findall(header)}
    for name in _EVENT_STATES:
        if name in definitions and (codes := _decode(state_bytes, *definitions[name])).any():
            break
    else:
        return None
    borders = np.flatnonzero(np.diff(codes, prepend=0, append=0))
    is_event = codes[borders[:-1]] != 0
    starts, stops = borders[:-1][is_event], borders[1:][is_event]
    states = {name: _decode(state_bytes[starts], *where).tolist() for name, where in definitions.items()}
    extras = [{name: values[i] for name, values in states.items()} for i in range(len(starts))]
    return mne.Annotations(starts / sfreq, (stops - starts) / sfreq, codes[starts].astype(str), extras=extras)


def _decode(state_bytes: np.ndarray, n_bits: int, first_byte: int, first_bit: int) -> np.ndarray:
    """Return one state's (sample,) values from (sample, byte) state vectors, lowest bit first."""
    values = np.zeros(len(state_bytes), np.int64)
    for i in range(n_bits):
        byte, bit = divmod(8 * first_byte + first_bit + i, 8)
        values |= (state_bytes[:, byte].astype(np.int64) >> bit & 1) << i
    return values
