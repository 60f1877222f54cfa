"""What the other columns of a device's table say about its markers: Emotiv's index, and OpenViBE's times.

The rules that turn the markers' cells into events are in `triggers`.
"""

import re

import numpy as np

from jeeg.data import device_layouts
from jeeg.data.readers.table_columns import Columns
from jeeg.data.recording import Reading
from jeeg.data.triggers import Events
from jeeg.errors import DataError

_UNNAMED = "marker"  # the name of a marker that has no value


def marker_cells(
    columns: Columns, column: int, reading: Reading, *, has_event_table: bool
) -> np.ndarray | None:
    """Return the (row,) markers of a column as text, with '' for none; or None if the column is a trigger."""
    table, layout = columns.table, columns.layout
    name = columns.names[column]
    if layout is None or not layout.is_marker(name) or reading.settings.trigger != "auto":
        return None
    if layout.event_times:
        cells = _without_decimal_zeros(table.text(column))
        _check_codes_are_whole(cells, columns)
        return cells
    index_column = layout.find_interval_ends(columns.names)
    if index_column is None or device_layouts.marker_rank(name) > 0:
        return None
    is_marker = table.numbers(index_column) > 0
    if not is_marker.any():
        return None
    return _indexed_markers(_without_decimal_zeros(table.text(column)), is_marker, reading, has_event_table)


def _without_decimal_zeros(cells: np.ndarray) -> np.ndarray:
    words, inverse = np.unique(cells, return_inverse=True)
    return np.array([re.sub(r"^(-?\d+)[.,]0*$", r"\1", word) for word in words.tolist()])[inverse]


def _indexed_markers(
    cells: np.ndarray, is_marker: np.ndarray, reading: Reading, has_event_table: bool
) -> np.ndarray:
    """Return Emotiv's markers. One column numbers them all, but the other is meant for integer values."""
    may_be_text = is_marker & np.isin(cells, ("", "0", "-1"))
    if may_be_text.any() and has_event_table and not reading.settings.marker:
        return np.full(len(cells), "")  # the table beside the file has them all, with their values
    has_no_value = is_marker & (cells == "")
    reading.count(
        f"Markers that are named '{_UNNAMED}', because their value is text and only NAME_intervalMarker.csv "
        "would hold it",
        has_no_value.sum(),
    )
    return np.where(has_no_value, _UNNAMED, np.where(is_marker, cells, ""))


def _check_codes_are_whole(cells: np.ndarray, columns: Columns) -> None:
    for row in np.flatnonzero(cells != "").tolist():
        if re.search(r"\d[.,]\d", cells[row]):
            raise DataError(
                f"Line {columns.table.line_numbers[row]} of {columns.table.origin} has the event code "
                f"'{cells[row]}'. A spreadsheet may have taken codes such as 786:769 for a time. Use the "
                "original file."
            )


def at_stated_times(events: Events, columns: Columns) -> Events:
    """Move events from the rows in which they are written to their own times, if the table gives those."""
    time_column = columns.layout.find_event_times(columns.names) if columns.layout else None
    if time_column is None:
        return events
    time_cells = columns.table.text(time_column)
    seconds = []
    for row, n_events in zip(*np.unique(events.onsets, return_counts=True), strict=True):
        seconds += _parse_times(time_cells[row], n_events)
    onsets = _nearest_rows(np.array(seconds), events.onsets, columns)
    by_time = np.argsort(onsets, kind="stable")
    return Events(onsets[by_time], events.names[by_time])


def _parse_times(cell: str, n_events: int) -> list[float]:
    """Return the seconds of each event of a row, or NaN if the cell holds something else, such as a date."""
    try:
        seconds = [float(part.replace(",", ".")) for part in cell.split(":")]
    except ValueError:
        seconds = []
    return seconds if len(seconds) == n_events else [np.nan] * n_events


def _nearest_rows(seconds: np.ndarray, written_rows: np.ndarray, columns: Columns) -> np.ndarray:
    """Return the row of each time. An event whose time is not on the table's clock stays in its row."""
    clocks = columns.with_role("time")
    if not clocks:
        return written_rows
    times = columns.table.numbers(clocks[0])
    timed_rows = np.flatnonzero(np.isfinite(times))
    if not len(timed_rows) or not (np.diff(times[timed_rows]) > 0).all():
        return written_rows
    rows = np.interp(seconds, times[timed_rows], timed_rows, left=np.nan, right=np.nan)
    return np.where(np.isnan(rows), written_rows, np.round(rows)).astype(int)
