"""Parse MindBigData text, in which a line is one channel of one trial (an "event").

The fields of a line are `id, event, device, channel, code, size, data`. The code is the digit that was shown,
or -1 for none. The original files have tabs between the fields and commas between the samples; copies that
went through a spreadsheet have all sorts of separators and quotes.
"""

import array
import contextlib
import dataclasses
import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jeeg.data.electrodes import CHANNELS_EPOC
from jeeg.data.recording import Reading, Recording
from jeeg.errors import DataError


class Device(NamedTuple):
    sfreq: float
    ch_names: tuple[str, ...]


DEVICES = {
    "EP": Device(128.0, CHANNELS_EPOC),
    "MU": Device(220.0, ("TP9", "FP1", "FP2", "TP10")),
    "IN": Device(128.0, ("AF3", "AF4", "T7", "T8", "PZ")),
    "MW": Device(512.0, ("FP1",)),
}
_MIN_RELATIVE_LENGTH = 0.8  # an event below this share of the median length was cut off

_SEPARATOR = r"""["'\s]*[\s,;|]["'\s]*"""
_INTEGER = r"[-+\N{MINUS SIGN}]?\d{1,15}(?:\.0+|(?:\.\d+)?e\+?[01]?\d)?"  # also as 7.0 or 1.2e+05
_FIELDS = (
    r"""[\ufeff"'\s,;|]*\d[\d.e+]*""",  # the id, which is not needed
    rf"(?P<event>{_INTEGER})",
    rf"(?P<device>{'|'.join(DEVICES)})",
    r"(?P<channel>\w+)",
    rf"(?P<code>{_INTEGER})",
    rf"(?P<size>{_INTEGER})",
)
_FIELDS_BEFORE_DATA = re.compile(_SEPARATOR.join(_FIELDS) + _SEPARATOR, re.IGNORECASE)
_MAX_FIELDS_LENGTH = 200  # characters before the data
_RUN_OF_SAMPLES = re.compile(r"(?:[,;\t]-?\d[\d.]*+){8}")  # tells a damaged row from a title
_MAX_RUN_END = 300  # characters of a line that are searched for such a run
_QUOTED_NUMBER_WITH_COMMA = re.compile(r'"(-?\d+),(\d+)(\.\d+)?"')
_PADDING = "\"' \t\r\n,;|\x1a\xa0\0"


def is_row(line: str) -> bool:
    """Return whether a line starts with MindBigData's fields."""
    return _FIELDS_BEFORE_DATA.match(line, 0, _MAX_FIELDS_LENGTH) is not None


def parse(lines: Iterable[str], origin: str, reading: Reading) -> Recording:
    """Group the lines into trials as they stream by, keeping only the samples in memory.

    Args:
        lines: The lines of the file, in any order. At least one must satisfy `is_row`.
        origin: What to call the file in messages.
        reading: The settings, and where skipped lines and dropped events are counted.

    Returns:
        The complete events, ordered by their number and cropped to the shortest, labelled by their code.
    """
    marker = reading.settings.marker
    if marker and marker.casefold() != "code" and reading.purpose.strict_settings:
        raise DataError(f"data.marker is {marker}, but the only label in MindBigData's {origin} is its code.")
    events = _EventCollector()
    device = ""
    n_short_rows = 0
    n_long_rows = 0
    for number, line in enumerate(lines, 1):
        where = f"Line {number} of {origin}"
        row = _FIELDS_BEFORE_DATA.match(line, 0, _MAX_FIELDS_LENGTH)
        if row is None:
            if _RUN_OF_SAMPLES.search(line, 0, _MAX_RUN_END):
                raise DataError(f"{where} does not hold id, event, device, channel, code, size and data.")
            if device and line.strip(_PADDING):  # titles above the first row are expected
                reading.count("Lines skipped because they hold no data", 1)
            continue
        device = device or row["device"].upper()
        channel = _checked_channel(row, device, where)
        samples = _parse_samples(_data_field(row), where)
        size = _parse_integer(row["size"])
        if len(samples) < size:
            n_short_rows += 1
        elif len(samples) > size:
            n_long_rows += 1

        event = _parse_integer(row["event"])
        parts = events.channels_so_far(event, _parse_integer(row["code"]), where)
        if parts is None or channel in parts:
            reading.count("Lines skipped because they repeat a channel of their event", 1)
            continue
        parts[channel] = samples
        if len(parts) == len(DEVICES[device].ch_names):
            events.complete(event, DEVICES[device].ch_names)
            reading.check_size(events.n_bytes, origin)

    reading.count("Rows with fewer samples than their size field says", n_short_rows)
    reading.count("Rows with more samples than their size field says", n_long_rows)
    reading.count("Events dropped because a channel is missing", len(events.incomplete))
    sfreq, ch_names = DEVICES[device]
    if events.n_bytes == 0:
        raise DataError(
            f"{origin} has no event with all the channels of the {device} device: {', '.join(ch_names)}."
        )
    signals, codes = events.to_trials(len(ch_names), reading)
    return Recording(origin, signals, sfreq, ch_names, events=codes.astype(str), volts=None, ragged=True)


def _checked_channel(row: re.Match[str], device: str, where: str) -> str:
    if row["device"].upper() != device:
        raise DataError(
            f"{where} is from the device {row['device']}, but earlier lines are from {device}. Split the "
            "file."
        )
    channel = row["channel"].upper()
    ch_names = DEVICES[device].ch_names
    if channel not in ch_names:
        raise DataError(f"{where} has the channel {channel}, but {device} has {', '.join(ch_names)}.")
    return channel


def _parse_integer(text: str) -> int:
    return int(float(text.replace("\N{MINUS SIGN}", "-")))


def _data_field(row: re.Match[str]) -> str:
    """Return the rest of the line, with the first sample's opening quote if it has one."""
    start = row.end()
    if row.string[start - 1] == '"':
        start -= 1
    return row.string[start:]


def _parse_samples(text: str, where: str) -> np.ndarray:
    if '"' in text:
        text = _QUOTED_NUMBER_WITH_COMMA.sub(_without_comma, text)
    text = text.strip(_PADDING)
    if not text:
        return np.empty(0, np.float32)
    with contextlib.suppress(ValueError):
        dtype = np.float32 if "." in text else np.int64  # integers parse twice as fast
        return np.loadtxt([text], dtype, comments=None, delimiter=",", ndmin=1).astype(np.float32)
    try:
        return _parse_reformatted_samples(text)
    except ValueError as error:
        raise DataError(f"{where} has a sample that is not a number ({str(error)[:60]}).") from None


def _without_comma(number: re.Match[str]) -> str:
    """Inside quotes a comma is a decimal mark, or a thousands mark if a decimal point follows."""
    before_comma, after_comma, decimals = number.groups()
    return before_comma + after_comma + decimals if decimals else f"{before_comma}.{after_comma}"


def _parse_reformatted_samples(text: str) -> np.ndarray:
    text = re.sub("[\"']", "", text).replace("\N{MINUS SIGN}", "-")
    separator = next((mark for mark in ";\t|" if mark in text), None)
    if separator:
        # Between other separators a comma is a decimal mark, of which a number has at most one.
        cells = [cell.replace(",", ".") if cell.count(",") == 1 else cell for cell in text.split(separator)]
    elif "," in text:
        cells = text.split(",")
    else:
        cells = text.split()
    return np.array([float(cell) if cell.strip() else np.nan for cell in cells], np.float32)


@dataclasses.dataclass
class _IncompleteEvent:
    code: int
    channels: dict[str, np.ndarray]


class _EventCollector:
    """Collects complete events in one growing buffer, which then becomes the trials without a copy."""

    def __init__(self) -> None:
        self.incomplete: dict[int, _IncompleteEvent] = {}
        self._samples = array.array("f")
        self._code_of: dict[int, int] = {}  # of each complete event, in the order of the buffer
        self._lengths: list[int] = []

    @property
    def n_bytes(self) -> int:
        return self._samples.itemsize * len(self._samples)

    def channels_so_far(self, event: int, code: int, where: str) -> dict[str, np.ndarray] | None:
        """Return the dict in which an event's channels are collected, or None if the event is complete."""
        if event in self._code_of:
            return None
        if event not in self.incomplete:
            self.incomplete[event] = _IncompleteEvent(code, {})
        first_code = self.incomplete[event].code
        if code != first_code:
            raise DataError(
                f"{where} gives event {event} the code {code}, but an earlier line has {first_code}."
            )
        return self.incomplete[event].channels

    def complete(self, event: int, ch_names: tuple[str, ...]) -> None:
        """Move an event that has all its channels to the buffer, cropped to its shortest channel."""
        collected = self.incomplete.pop(event)
        signals = [collected.channels[name] for name in ch_names]
        length = min(map(len, signals))
        self._samples.frombytes(b"".join(signal[:length].tobytes() for signal in signals))
        self._code_of[event] = collected.code
        self._lengths.append(length)

    def to_trials(self, n_channels: int, reading: Reading) -> tuple[np.ndarray, np.ndarray]:
        """Rearrange the buffer into (trial, channel, sample) signals, and return them with their codes."""
        lengths = np.array(self._lengths)
        kept = np.flatnonzero(lengths >= _MIN_RELATIVE_LENGTH * np.median(lengths[lengths > 0]))
        reading.count("Events dropped because they are much shorter than the rest", len(lengths) - len(kept))
        n_samples = int(lengths[kept].min())
        if lengths[kept].max() > n_samples:
            reading.note(
                f"Events of up to {lengths.max()} samples were cropped to the shortest, {n_samples}."
            )

        buffer = np.frombuffer(self._samples, np.float32)
        stops = n_channels * np.cumsum(lengths)
        starts = stops - n_channels * lengths
        X = buffer[: len(kept) * n_channels * n_samples].reshape(len(kept), n_channels, n_samples)
        for trial, i in enumerate(kept):  # each moves towards the front, so none is overwritten unread
            X[trial] = buffer[starts[i] : stops[i]].reshape(n_channels, -1)[:, :n_samples]
        event_numbers, codes = np.array(list(self._code_of.items()))[kept].T
        order = np.argsort(event_numbers)
        _permute_in_place(X, order)
        return X, codes[order]


def _permute_in_place(X: np.ndarray, order: np.ndarray) -> None:
    """Do `X[:] = X[order]` without a second array, by following each cycle of the permutation."""
    in_place = order == np.arange(len(X))
    for start in range(len(X)):
        if in_place[start]:
            continue
        first_trial = X[start].copy()
        i = start
        while not in_place[i]:
            X[i] = first_trial if order[i] == start else X[order[i]]
            in_place[i] = True
            i = order[i]
