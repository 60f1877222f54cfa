"""Read the annotations of the Temple University Hospital (TUH) corpora. Times are seconds from the start.

`.csv` and `.csv_bi` have the columns `channel,start_time,stop_time,label,confidence`, below comments. The
older `.tse` and `.tse_bi` have a line `version = ...`, and then `START STOP LABEL CONFIDENCE` on each line.
The `_bi` files know only `seiz` and `bckg`. The others give types, such as `fnsz` for a focal seizure.
"""

import dataclasses
import re
from pathlib import Path
from typing import TypeAlias

import numpy as np

from jeeg.data import event_rules
from jeeg.data.event_table import EventTable
from jeeg.data.readers import event_files, text
from jeeg.data.recording import Reading, Recording
from jeeg.errors import DataError

_BACKGROUND = "bckg"
_COLUMNS = ("start_time", "stop_time", "label")

_Span: TypeAlias = tuple[float, float]


def read_binary(file: Path, recording_path: Path, reading: Reading) -> EventTable:
    """Read a `.csv_bi` or a `.tse_bi`."""
    table = _read(file, "TUH's file of seizures and background", reading)
    return dataclasses.replace(table, known_names=("seiz", _BACKGROUND))


def read_types(file: Path, recording_path: Path, reading: Reading) -> EventTable:
    """Read a `.csv` or a `.tse`. Only these have the field `type`, so `data.marker=type` chooses them."""
    table = _read(file, "TUH's file of event types", reading)
    return dataclasses.replace(table, fields={"type": table.names, **table.fields})


def _read(file: Path, source: str, reading: Reading) -> EventTable:
    is_csv = file.suffix.startswith(".csv")
    spans = _spans_by_label(_csv_rows(file, reading) if is_csv else _tse_rows(file, reading), file)
    background = spans.pop(_BACKGROUND, [])
    if reading.settings.background and not _user_names_background(reading):
        background = []  # `data.background` names that time instead
    elif is_csv and reading.settings.windows:
        background = [(0, np.inf)]  # a file that has seizures may list nothing else
        reading.note(f"In TUH's annotations, time without a label on any channel is {_BACKGROUND}.")
    # One channel may show background during a seizure on another.
    spans[_BACKGROUND] = _subtract(background, _union([span for each in spans.values() for span in each]))

    rows = sorted((start, stop, label) for label, each in spans.items() for start, stop in each)
    starts, stops = np.reshape([row[:2] for row in rows], (-1, 2)).T
    labels = np.array([label for _, _, label in rows], str)

    def align(recording: Recording) -> tuple[np.ndarray, np.ndarray]:
        end = event_rules.end_seconds(recording, reading)
        return starts, np.where(np.isinf(stops), np.maximum(starts, end), stops) - starts

    return EventTable(
        source,
        starts,
        stops - starts,
        labels,
        {"label": labels},
        align=align,
        suggested_keys={"windows": "4,4"},
    )


def _user_names_background(reading: Reading) -> bool:
    return any(name.casefold() == _BACKGROUND for name in reading.settings.events or ())


def _csv_rows(file: Path, reading: Reading) -> list[tuple[str, ...]]:
    columns = event_files.read_columns(file, reading, "start_time")
    if not all(name in columns for name in _COLUMNS):
        raise DataError(f"{file} must have the columns {', '.join(_COLUMNS)}, as TUH's annotations do.")
    return list(zip(*(columns[name] for name in _COLUMNS), strict=True))


def _tse_rows(file: Path, reading: Reading) -> list[tuple[str, ...]]:
    rows = []
    for number, line in enumerate(text.read_text(file, reading).splitlines(), 1):
        cells = line.strip("\x1a\0").split()
        if not cells or re.match(r"#|version\b", cells[0]):
            continue
        if len(cells) < len(_COLUMNS):
            raise DataError(f"Line {number} of {file} must have a start, a stop and a label.")
        rows.append(tuple(cells[: len(_COLUMNS)]))
    if not rows:
        raise DataError(f"{file} has no annotation, not even of background. Download it again.")
    return rows


def _spans_by_label(rows: list[tuple[str, ...]], file: Path) -> dict[str, list[_Span]]:
    """Return the time that each label covers on any channel."""
    spans: dict[str, list[_Span]] = {}
    for *times, label in rows:
        start, stop = event_files.parse_numbers(times, f"Each time in {file.name} must be in seconds")
        if not (label and 0 <= start <= stop < np.inf):
            raise DataError(
                f"Each row of {file} needs a start, a stop and a label, unlike: {' '.join(times)} {label}"
            )
        spans.setdefault(label.casefold(), []).append((start, stop))
    return {label: _union(each) for label, each in spans.items()}


def _union(spans: list[_Span]) -> list[_Span]:
    """Merge spans that overlap, and sort them. Those that only touch stay separate events."""
    merged: list[_Span] = []
    for start, stop in sorted(spans):
        if merged and start < merged[-1][1]:
            merged[-1] = merged[-1][0], max(stop, merged[-1][1])
        else:
            merged.append((start, stop))
    return merged


def _subtract(spans: list[_Span], holes: list[_Span]) -> list[_Span]:
    """Return the parts of `spans` outside the `holes`, which are sorted and do not overlap."""
    gaps = list(zip([0, *(stop for _, stop in holes)], [*(start for start, _ in holes), np.inf], strict=True))
    parts = [(max(span[0], gap[0]), min(span[1], gap[1])) for span in spans for gap in gaps]
    return [(start, stop) for start, stop in parts if start < stop]
