"""`EventTable`: the events that one source gives for a recording, in the same form for every format."""

import dataclasses
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np


@dataclasses.dataclass(frozen=True, eq=False)
class EventTable:
    """A row for each event of one source, such as a file's annotations or an `events.tsv`.

    Attributes:
        source: What to call the source in notes. It names no file, so that one note serves for all files.
        onsets: (event,) seconds from the recording's first sample.
        durations: (event,) in seconds; 0 for an event that has none.
        names: (event,) the names that count if `data.marker` is not set; '' for a row without one.
        fields: (event,) text for each of the source's columns, with '' for a missing value.
        is_copy: Whether the source only repeats events that the recording may hold itself.
        align: For a source whose times depend on the recording. It takes the `Recording` and returns the
            onsets and the durations.
        known_names: The events that the source marks wherever they occur. It counts even if it has none.
        suggested_keys: The `data.*` keys that suit its events, for `jeeg inspect`.
    """

    source: str
    onsets: np.ndarray
    durations: np.ndarray
    names: np.ndarray
    fields: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)
    is_copy: bool = False
    align: Callable[[Any], tuple[np.ndarray, np.ndarray]] | None = None
    known_names: tuple[str, ...] = ()
    suggested_keys: Mapping[str, str] = dataclasses.field(default_factory=dict)

    @classmethod
    def of_epochs(cls, source: str, names: np.ndarray, fields: Mapping[str, np.ndarray]) -> "EventTable":
        """Return a table with a row for each epoch, which needs no times."""
        return cls(source, np.full(len(names), np.nan), np.zeros(len(names)), names, fields)

    def field(self, name: str | None) -> np.ndarray | None:
        """Return the field of this name, in any letter case, or None if there is none."""
        if not name:
            return None
        if name in self.fields:
            return self.fields[name]
        return next((cells for key, cells in self.fields.items() if _key(key) == _key(name)), None)

    def has_field(self, name: str | None) -> bool:
        """Return whether the table has a field of this name, in any letter case."""
        return self.field(name) is not None


def _key(name: str) -> str:
    return re.sub(r"[ -]", "_", name.strip().casefold())


def as_cells(values: Iterable[Any]) -> np.ndarray:
    """Return values of any types as the text of a field: 1.0 becomes '1', and None or NaN becomes ''."""
    return np.array([_as_cell(value) for value in values], str)


def _as_cell(value: Any) -> str:
    if isinstance(value, np.ndarray | list | tuple):  # MATLAB stores a missing value as an empty array
        items = value.ravel().tolist() if isinstance(value, np.ndarray) else value
        return "/".join(filter(None, map(_as_cell, items)))
    if isinstance(value, float | np.floating):
        return "" if np.isnan(value) else str(value).removesuffix(".0")
    return "" if value is None else str(value).strip()


def fields_of_rows(rows: Sequence[Mapping[str, Any]]) -> dict[str, np.ndarray]:
    """Return the fields of events that are each a dict, in which any key may be missing."""
    keys = dict.fromkeys(key for row in rows for key in row)
    return {key: as_cells(row.get(key) for row in rows) for key in keys}


def join_distinct(cells: Iterable[str]) -> str:
    """Join the values of simultaneous events with slashes, as MNE writes an event with several tags."""
    return "/".join(dict.fromkeys(filter(None, cells)))
