"""Read the events beside a recording: MNE's `-eve.fif` and annotation files, and BIDS-style event tables."""

import csv
import io
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jeeg.data.readers import text
from jeeg.data.recording import Reading, Recording
from jeeg.errors import DataError
from jeeg.trials import as_text

# The columns that may hold the names of events, in order of preference.
_NAME_COLUMNS = (
    *("trial_type", "value", "marker_value", "description", "label", "condition"),
    *("event", "type", "marker", "stage", "annotation"),
)
_EMOTIV_COLUMN = "marker_value"  # by which EmotivPRO's table is recognised
_MISSING = ("", "n/a", "na", "nan")
_MAX_TITLE_LINES = 50


def apply_mne_events(recording: Recording, file: Path, raw: Any, reading: Reading) -> None:
    """Replace a recording's events with those in a file of MNE's events or annotations for `raw`."""
    samples, durations, names = _read_mne_events(file, raw)
    seconds = (samples - raw.first_samp) / raw.info["sfreq"]
    if not reading.settings.windows:
        durations = np.zeros(len(names))
    recording.set_annotations(seconds, durations, names, float(recording.sfreq or 0), reading)
    reading.guess("marker", "Events come from MNE's event file beside a recording (data.marker).")


def _read_mne_events(file: Path, raw: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the events' samples as MNE counts them, their durations in seconds, and their names."""
    import mne

    try:
        if "annot" in file.name.lower()[-len("-annot.fif") :]:
            annotations = raw.copy().set_annotations(mne.read_annotations(file)).annotations
            samples = np.round(annotations.onset * raw.info["sfreq"]).astype(int)
            return (
                samples,
                annotations.duration,
                np.array([str(name) for name in annotations.description], str),
            )
        events = mne.read_events(file)
    except Exception as error:
        raise DataError(f"The event file {file} cannot be read: {error}") from error
    return events[:, 0], np.zeros(len(events)), as_text(events[:, 2])


def apply_event_table(recording: Recording, file: Path, reading: Reading) -> None:
    """Replace a recording's events with those of a table that has an `onset` in seconds for each."""
    columns = read_columns(file, reading, "onset")
    if not columns:
        raise DataError(f"{file} has no column 'onset', in seconds. Add one, or move the file away.")
    n_rows = len(columns["onset"])
    has_target = (reading.settings.target or "").casefold() in columns
    if has_target and not any(columns.get(name) for name in _NAME_COLUMNS):
        columns["event"] = ["event"] * n_rows  # events with a number to predict need no names
    name_column = _choose_name_column(columns, recording, file, reading)
    if name_column is None:
        return
    sfreq = require_sfreq(recording, reading)

    rows = [i for i in range(n_rows) if columns["onset"][i] and columns[name_column][i]]
    reading.count("Rows of an event table skipped because they have no onset or no name", n_rows - len(rows))
    seconds = parse_onsets([columns["onset"][i] for i in rows], file)
    durations = np.zeros(len(rows))
    if reading.settings.windows and "duration" in columns:
        cells = [columns["duration"][i] or "0" for i in rows]
        durations = parse_numbers(cells, f"Each duration in {file.name} must be in seconds")
    names = np.array([normalize_code(columns[name_column][i]) for i in rows], str)
    recording.set_annotations(seconds, durations, names, sfreq, reading)
    reading.guess(
        "marker",
        f"Events come from the column {name_column} of the event table beside a recording (data.marker).",
    )


def _choose_name_column(
    columns: dict[str, list[str]], recording: Recording, file: Path, reading: Reading
) -> str | None:
    """Return the column that names the events, or None if the recording keeps the events that it has."""
    marker = reading.settings.marker
    has_events = len(recording.events) > 0
    if marker and marker.casefold() not in columns:
        if not has_events and reading.purpose.strict_settings:
            raise DataError(
                f"data.marker is {marker}, but no channel of {recording.origin} or column of {file.name} "
                "with that name has events."
            )
        return None
    # EmotivPRO's table only repeats the markers of a recording that holds them.
    is_repeat = _EMOTIV_COLUMN in columns and has_events and not marker
    if is_repeat or not columns["onset"]:
        return None
    for name in [marker.casefold()] if marker else _NAME_COLUMNS:
        if any(columns.get(name, ())):
            return name
    raise DataError(
        f"Cannot tell which column of {file.name} names the events. Set data.marker to one of: "
        f"{', '.join(columns)}."
    )


def require_sfreq(recording: Recording, reading: Reading) -> float:
    """Return the sampling rate, without which times in seconds cannot be placed."""
    sfreq = recording.sfreq or reading.settings.sfreq
    if sfreq is None:
        raise DataError(f"{recording.origin} does not give its sampling rate. Set data.sfreq, in Hz.")
    return sfreq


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


def parse_onsets(cells: Sequence[str], file: Path) -> np.ndarray:
    """Parse the `onset` column of an event table, in seconds."""
    return parse_numbers(cells, f"Each onset in {file.name} must be a number of seconds")


def read_columns(file: Path, reading: Reading, *expected: str) -> dict[str, list[str]]:
    """Read a small table of text, such as `events.tsv` or `participants.tsv`.

    Args:
        file: The table, with any usual separator, and perhaps with titles above its header row.
        reading: The settings, for `data.encoding`.
        *expected: Column names in lower case. The header row is the first that has one of them.

    Returns:
        The cells of each column by its name in lower case, with '' for a missing value. Empty if no row has
        one of the expected names.
    """
    lines = text.read_text(file, reading).splitlines(keepends=True)
    for i, line in enumerate(lines[:_MAX_TITLE_LINES]):
        for separator in "\t;|,":
            header = _parse_header(line, separator)
            if any(name in header for name in expected):
                rows = _parse_rows("".join(lines[i + 1 :]), separator, header, file)
                return {name: [_cell(row, column) for row in rows] for column, name in enumerate(header)}
    return {}


def _parse_header(line: str, separator: str) -> list[str]:
    names = []
    for cell in next(csv.reader([line], delimiter=separator), []):
        name = cell.strip().casefold()
        name = re.sub(r"^(onset|duration)\W*\(?s(ec\w*)?\)?$", r"\1", name)  # `onset (s)`
        names.append(re.sub(r"^trial[ -]?type$", "trial_type", name))
    if _EMOTIV_COLUMN in names:  # EmotivPRO's latency is in seconds, unlike EEGLAB's
        return ["onset" if name == "latency" else name for name in names]
    return names


def _parse_rows(body: str, separator: str, header: list[str], file: Path) -> list[list[str]]:
    rows = []
    for cells in csv.reader(io.StringIO(body), delimiter=separator):
        row = [cell.strip(" \t\xa0\x1a\0") for cell in cells]
        lower_case = [cell.casefold() for cell in row]
        repeats_header = "onset" in lower_case or lower_case == header
        if not any(row) or row[0].startswith("#") or repeats_header:
            continue
        if any(row[len(header) :]):
            raise DataError(
                f"A row of {file.name} has more cells than the header row. If its numbers have decimal "
                "commas, save it with semicolons or tabs between the cells."
            )
        rows.append(row)
    return rows


def _cell(row: list[str], column: int) -> str:
    is_missing = column >= len(row) or row[column].casefold() in _MISSING
    return "" if is_missing else row[column]
