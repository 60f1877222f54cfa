"""Read small tables of text: an event table such as BIDS's `events.tsv`, or a table of participants."""

import csv
import io
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jeeg.data import event_rules
from jeeg.data.event_table import EventTable
from jeeg.data.readers import sidecars, text
from jeeg.data.recording import Reading
from jeeg.errors import DataError

# The columns that may hold the names of events, in order of preference.
_NAME_COLUMNS = (
    *("trial_type", "stim_type", "value", "marker_value", "description", "label", "condition"),
    *("event", "type", "marker", "stage", "annotation", "sleep_stage", "sleep stage"),
)
_TIME_COLUMNS = ("onset", "duration", "sample")
_UNNAMED_EVENT = "event"
_EMOTIV_COLUMN = "marker_value"  # by which EmotivPRO's table is recognised
_MISSING_IN_BIDS = ("", "n/a", "nan")
_MISSING = (*_MISSING_IN_BIDS, "na")
_MAX_TITLE_LINES = 50
_COMMENT = re.compile(r"#(?!N/A$|[A-Z/0]+[!?]$)")  # but not a spreadsheet's error, such as #REF!


def read_event_table(
    file: Path, recording_path: Path, reading: Reading, kind: str = "the event table"
) -> EventTable:
    """Read a table that has an `onset` in seconds for each event. `kind` is what notes call it."""
    is_bids = sidecars.bids_root(recording_path) is not None
    columns = read_columns(file, reading, "onset", is_bids=is_bids)
    if not columns:
        raise DataError(f"{file} has no column 'onset', in seconds. Add one, or move the file away.")
    onsets = parse_numbers(columns["onset"], f"Each onset in {file.name} must be a number of seconds")
    has_onset = np.isfinite(onsets)
    fields = {
        name: np.array([normalize_code(cell) for cell in cells], str)[has_onset]
        for name, cells in columns.items()
        if name
    }
    name_column = _choose_name_column(fields, file, reading)
    table = EventTable(
        f"the column {name_column} of {kind}" if name_column else kind,
        onsets[has_onset],
        _durations(fields, file, reading),
        _event_names(fields, name_column, reading, is_bids=is_bids),
        fields,
        is_copy=_EMOTIV_COLUMN in columns,
    )
    if event_rules.replaces_events(table, reading):
        chosen = table.field(reading.settings.marker)
        is_unnamed = (table.names if chosen is None else chosen) == ""
        is_skipped = is_unnamed & ~event_rules.are_marks(table.names, reading)
        reading.count(
            "Rows of an event table skipped because they have no onset or no name",
            np.sum(~has_onset) + np.sum(is_skipped),
        )
    return table


def _choose_name_column(fields: dict[str, np.ndarray], file: Path, reading: Reading) -> str | None:
    """Return the first usual column that names an event, or None if the events need no names."""
    is_event = _marks(fields, reading) == ""
    usual = [name for name in _NAME_COLUMNS if name in fields]
    for name in usual:
        if (fields[name][is_event] != "").any():
            return name
    others = [name for name in fields if name not in _TIME_COLUMNS and (fields[name][is_event] != "").any()]
    if others and reading.needs_labels and not reading.settings.marker:
        raise DataError(
            f"Cannot tell which column of {file.name} names the events. Set data.marker to one of: "
            f"{', '.join(others)}."
        )
    return None


def _marks(fields: dict[str, np.ndarray], reading: Reading) -> np.ndarray:
    """Return the name of each row that is a mark, such as `boundary`, and '' for the others."""
    names = np.full(len(fields["onset"]), "")
    # Only a row's first name counts, so that a trial whose value is the word "bad" stays a trial.
    for column in (*_NAME_COLUMNS, "event_type"):
        if column in fields:
            names = np.where(names == "", fields[column], names)
    if "value" in fields:  # where EEGLAB exports a join, whatever the row's type
        names = np.where(fields["value"] == "boundary", "boundary", names)
    return np.where(event_rules.are_marks(names, reading), names, "")


def _event_names(
    fields: dict[str, np.ndarray], name_column: str | None, reading: Reading, *, is_bids: bool
) -> np.ndarray:
    marks = _marks(fields, reading)
    if name_column is None:
        names = np.full(len(marks), _UNNAMED_EVENT)
    elif is_bids and name_column == "trial_type" and "value" in fields:
        names = _with_values(np.where(marks == "", fields[name_column], ""), fields["value"])
    else:
        names = fields[name_column]
    return np.where(marks == "", names, marks)


def _with_values(trial_types: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Name the events of a trial type that has several values `type/value`, as MNE-BIDS does."""
    names = trial_types.astype(object)
    for trial_type in set(trial_types.tolist()) - {""}:
        rows = trial_types == trial_type
        if len(set(values[rows].tolist())) > 1:
            names[rows] = [f"{trial_type}/{value or 'na'}" for value in values[rows].tolist()]
    return names.astype(str)


def _durations(fields: dict[str, np.ndarray], file: Path, reading: Reading) -> np.ndarray:
    unknown = np.zeros(len(fields["onset"]))
    if "duration" not in fields:
        return unknown
    try:
        seconds = parse_numbers(
            fields["duration"].tolist(), f"Each duration in {file.name} must be in seconds"
        )
    except DataError as error:
        if reading.settings.windows:
            raise
        reading.warn(f"{error} Its durations are not used.")  # trials need only their onsets
        return unknown
    return np.where(np.isfinite(seconds), seconds, 0)


def normalize_code(cell: str) -> str:
    """Return a cell without the `.0` that a spreadsheet adds to an integer."""
    return re.sub(r"^(-?\d+)[.,]0*$", r"\1", cell)


def parse_numbers(cells: Sequence[str], requirement: str) -> np.ndarray:
    """Parse cells with decimal points or commas; an empty one is NaN. `requirement` starts any error."""
    values = np.full(len(cells), np.nan)
    for i, cell in enumerate(cells):
        try:
            values[i] = float(cell.replace(",", ".").replace("\N{MINUS SIGN}", "-") or "nan")
        except ValueError:
            raise DataError(f"{requirement}, not '{cell}'.") from None
    return values


def read_columns(file: Path, reading: Reading, *expected: str, is_bids: bool = False) -> dict[str, list[str]]:
    """Read a small table of text, such as `events.tsv` or `participants.tsv`.

    Args:
        file: The table, with any usual separator, and perhaps with titles above its header row.
        reading: The settings, for `data.encoding`.
        *expected: Column names in lower case. The header row is the first that has one of them.
        is_bids: Whether the table follows BIDS, where `na` is a value and no cell spans two lines.

    Returns:
        The cells of each column by its name in lower case, with '' for a missing value. Empty if no row has
        one of the expected names.
    """
    missing = _MISSING_IN_BIDS if is_bids else _MISSING
    lines = text.read_text(file, reading).splitlines(keepends=True)
    for i, line in enumerate(lines[:_MAX_TITLE_LINES]):
        for separator in "\t;|,":
            header = _parse_header(line, separator)
            if any(name in header for name in expected):
                cells = _split_cells(lines[i + 1 :], separator, is_bids=is_bids)
                rows = _data_rows(cells, header, file)
                return {
                    name: [_cell(row, column, missing) for row in rows] for column, name in enumerate(header)
                }
    return {}


def _parse_header(line: str, separator: str) -> list[str]:
    names = []
    for cell in next(csv.reader([line], delimiter=separator), []):
        name = cell.strip().casefold()
        name = re.sub(r"^(onset|duration)\W*\(?s(ec\w*)?\)?$", r"\1", name)  # `onset (s)`
        name = re.sub(r"^recording onset$", "onset", name)  # as Polyman exports it
        names.append(re.sub(r"^trial[ -]?type$", "trial_type", name))
    if _EMOTIV_COLUMN in names:  # EmotivPRO's latency is in seconds, unlike EEGLAB's
        return ["onset" if name == "latency" else name for name in names]
    return names


def _split_cells(lines: list[str], separator: str, *, is_bids: bool) -> list[list[str]]:
    body = "".join(lines)
    rows = list(csv.reader(io.StringIO(body, newline=""), delimiter=separator))
    if is_bids and any("\n" in cell for row in rows for cell in row):  # a lone quote has swallowed lines
        return list(csv.reader(io.StringIO(body, newline=""), delimiter=separator, quoting=csv.QUOTE_NONE))
    return rows


def _data_rows(all_cells: list[list[str]], header: list[str], file: Path) -> list[list[str]]:
    rows = []
    for cells in all_cells:
        row = [cell.strip(" \t\xa0\x1a\0") for cell in cells]
        lower_case = [cell.casefold() for cell in row]
        repeats_header = lower_case == header or ("onset", "onset") in zip(header, lower_case, strict=False)
        if not any(row) or _COMMENT.match(row[0]) or repeats_header:
            continue
        if any(row[len(header) :]):
            raise DataError(
                f"A row of {file.name} has more cells than the header row. If its numbers have decimal "
                "commas, save it with semicolons or tabs between the cells."
            )
        rows.append(row)
    return rows


def _cell(row: list[str], column: int, missing: Sequence[str]) -> str:
    is_missing = column >= len(row) or row[column].casefold() in missing
    return "" if is_missing else row[column]
