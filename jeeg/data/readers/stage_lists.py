"""Read a hypnogram that lists its stages in order, perhaps beside epoch numbers or times."""

import csv
import re
from collections import Counter
from pathlib import Path

import numpy as np

from jeeg.data import event_rules
from jeeg.data.event_table import EventTable
from jeeg.data.readers import text
from jeeg.data.recording import Reading, Recording
from jeeg.errors import DataError

_EPOCH_SECONDS = (30.0, 20.0, 10.0, 5.0, 4.0, 1.0)  # the usual lengths of a line's epoch, the likeliest first
# A hypnogram's length must differ from its recording's by less than one of these.
_MAX_MISMATCH_EPOCHS = 2
_MAX_MISMATCH_SHARE = 0.002
_STAGE_GRID_SECONDS = 5  # of which the usual epochs are multiples
_MAX_STAGES = 12  # R&K has 8, with movement and unscored
_MAX_COUNTING_STAGES = 6  # 0 to 5 in turn
_MAX_SHORT_NAME = 3  # characters, as in N1 and REM

_NUMBER = re.compile(r"[-+]?\d+([.,]\d*)?(e[-+]?\d+)?", re.IGNORECASE)
_CLOCK_OR_DATE = re.compile(r"\d+([-:/.]\d+){2}[-\d:/.,+ TZ]*([AP]M)?|\d+:\d\d", re.IGNORECASE)
_STAGE_NAME = re.compile(
    r"(sleep[-_ ]?)?(stage[-_ ]*)?(a?wake\w*|(non-?|n)?rem ?\d?|[ns]?\d|[wr?]|movement( time)?|"
    r"art[ie]fact|unscored|unknown|light|deep)( sleep)?",
    re.IGNORECASE,
)
_STAGE_HEADING = re.compile("stag|hypno|score|label", re.IGNORECASE)
_PADDING = " \t\"'\xa0\x1a\0"
_ADVICE = "Give it columns onset, duration (both in seconds) and stage."


def read(file: Path, source: str, reading: Reading) -> EventTable:
    """Return the stages, whose times follow from the recording's length unless the file gives them."""
    titles, rows = _split_titles(_read_rows(file, reading))
    if not rows:
        raise DataError(f"{file} has no sleep stages. {_ADVICE}")
    if titles:
        reading.note("Lines above a hypnogram's first stage are taken as its title or header.")
    width = max(map(len, rows))
    columns = [[row[i] if i < len(row) else "" for row in rows] for i in range(width)]
    stage_column = _find_stage_column(columns, titles[-1] if titles else [], file)
    stages = np.array([_normalize(cell) for cell in columns.pop(stage_column)], str)
    if len(set(stages.tolist())) > _MAX_STAGES:
        raise DataError(f"{file} has {len(set(stages))} different values, too many for stages. {_ADVICE}")
    if len(stages) > _MAX_COUNTING_STAGES and _rises(_as_numbers(stages.tolist())):
        raise DataError(f"{file} has only numbers that count up, and no stages. {_ADVICE}")
    numbers = [values for values in map(_as_numbers, columns) if values is not None]

    def align(recording: Recording) -> tuple[np.ndarray, np.ndarray]:
        return _times(len(stages), numbers, event_rules.end_seconds(recording, reading), file, reading)

    unknown = np.zeros(len(stages))
    return EventTable(source, unknown, unknown, stages, {"stage": stages}, align=align)


def _read_rows(file: Path, reading: Reading) -> list[list[str]]:
    lines = [line.strip(" \xa0\x1a\0") for line in text.read_text(file, reading).splitlines()]
    lines = [line for line in lines if line.strip(_PADDING + ",;") and not re.match(r'"?[#%*]', line)]
    separator = next((mark for mark in "\t;," if 2 * sum(mark in line for line in lines) > len(lines)), None)
    rows = []
    for line in lines:
        cells = next(csv.reader([line], delimiter=separator)) if separator else _split_at_spaces(line)
        rows.append([cell.strip(_PADDING) for cell in cells])
    if len(rows) == 1 and len(rows[0]) > 1:  # all stages on one line
        return [[cell] for cell in rows[0]]
    return rows


def _split_at_spaces(line: str) -> list[str]:
    """Split off the numbers and times that lead a line. The rest is one name, such as `Sleep stage 1`."""
    words = line.strip(_PADDING + ",;").split()
    n_leading = next((i for i, word in enumerate(words) if not _is_number_or_time(word)), len(words))
    return words[:n_leading] + ([" ".join(words[n_leading:])] if words[n_leading:] else [])


def _is_number_or_time(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or _CLOCK_OR_DATE.fullmatch(cell))


def _split_titles(rows: list[list[str]]) -> tuple[list[list[str]], list[list[str]]]:
    """Return the rows above the first that holds only numbers, times and stages; and the others."""
    counts = Counter(cell for row in rows for cell in set(row))

    def is_value(cell: str) -> bool:
        is_stage = len(cell) <= _MAX_SHORT_NAME or _STAGE_NAME.fullmatch(cell)
        repeats = counts[cell] > 1 and not _STAGE_HEADING.search(cell)
        return bool(is_stage or repeats or _is_number_or_time(cell))

    def is_data(row: list[str]) -> bool:
        last = rows[-1]
        # pandas heads a series with `,0`, and a row of units may follow the header.
        starts_alike = len(last) == 1 or _is_number_or_time(row[0]) == _is_number_or_time(last[0])
        return starts_alike and len(row) >= len([*filter(None, last)]) and all(map(is_value, row))

    first = next((i for i, row in enumerate(rows) if is_data(row)), len(rows))
    # Without its index, pandas heads a series with `0`, which is no stage if the others have names.
    if len(rows) > 1 and rows[0] == ["0"] and not any(_NUMBER.fullmatch(row[0]) for row in rows[1:]):
        first = 1
    return rows[:first], [row for row in rows[first:] if row not in rows[:first]]  # a header may be repeated


def _normalize(cell: str) -> str:
    """Write a number in one way, so that 2, 2.0 and 2.000e+00 are one stage."""
    return f"{float(cell.replace(',', '.')):g}" if _NUMBER.fullmatch(cell) else cell


def _as_numbers(cells: list[str]) -> np.ndarray | None:
    if not all(map(_NUMBER.fullmatch, cells)):
        return None
    return np.array([float(cell.replace(",", ".")) for cell in cells])


def _rises(values: np.ndarray | None) -> bool:
    return values is not None and bool((np.diff(values) > 0).all())


def _find_stage_column(columns: list[list[str]], header: list[str], file: Path) -> int:
    """Return the column that the header names, or else the only one that can hold stages."""
    candidates = [i for i, cells in enumerate(columns) if any(cells)]
    if len(candidates) == 1:
        return candidates[0]
    named = [i for i in candidates if i < len(header) and _STAGE_HEADING.search(header[i])]
    if len(named) == 1 and len([*filter(None, header)]) > 1:
        return named[0]
    candidates = [
        i
        for i in candidates
        if not _rises(_as_numbers(columns[i])) and not all(map(_CLOCK_OR_DATE.fullmatch, columns[i]))
    ]
    candidates = [i for i in candidates if len(set(columns[i])) > 1] or candidates
    candidates = [i for i in candidates if any(map(str.isalpha, "".join(columns[i])))] or candidates
    if len(candidates) != 1:
        raise DataError(f"Cannot tell which column of {file} holds the stages. Head it with the word stage.")
    return candidates[0]


def _times(
    n_stages: int, numbers: list[np.ndarray], end: float, file: Path, reading: Reading
) -> tuple[np.ndarray, np.ndarray]:
    """Return the onsets and durations, given the other columns of `numbers` and the recording's `end`."""
    rising = [i for i, values in enumerate(numbers) if _rises(values) and n_stages > 1]
    if not rising:
        epochs = np.arange(n_stages)
    else:
        values, *later_columns = numbers[rising[0] :]
        if np.diff(values).min() != 1:
            return _times_from_seconds(values, later_columns, end, file, reading)
        epochs = values - min(values[0], 1)  # they count from 0 or 1, and some may be left out
    n_epochs = int(epochs[-1]) + 1
    for epoch in _EPOCH_SECONDS:
        if _fits(n_epochs * epoch, end, epoch):
            reading.note(
                f"Each line of a hypnogram is taken as {epoch:g} s, which fits the recording's length."
            )
            if not rising and abs(n_stages * epoch - end) >= epoch:
                reading.warn(
                    f"{file.name} has {n_stages} stages, but its recording has {end / epoch:.0f} epochs. "
                    "Check its first lines and its empty ones: a line too many or too few shifts all later "
                    "stages."
                )
            return epoch * epochs, np.full(n_stages, epoch)
    raise DataError(
        f"{file} has {n_epochs} stages, but its recording has {end / 30:.0f} epochs of 30 s, so the stages "
        f"cannot be aligned with it. {_ADVICE}"
    )


def _fits(seconds: float, end: float, epoch: float) -> bool:
    return abs(seconds - end) < max(_MAX_MISMATCH_EPOCHS * epoch, _MAX_MISMATCH_SHARE * end)


def _times_from_seconds(
    seconds: np.ndarray, later_columns: list[np.ndarray], end: float, file: Path, reading: Reading
) -> tuple[np.ndarray, np.ndarray]:
    """Read a column as the start or the end of each stage. The unit is unknown, so the length must fit."""
    steps = np.diff(seconds)
    readings = []
    for column in later_columns[:1]:
        readings += [("start and end", seconds, column - seconds), ("start and duration", seconds, column)]
    if seconds[0] != 0:
        readings.append(("end", np.r_[0, seconds[:-1]], np.r_[seconds[0], steps]))
    elif np.ptp(steps) == 0:
        readings.append(("start", seconds, np.r_[steps, steps[0]]))
    elif not (steps % _STAGE_GRID_SECONDS).any():  # only changes of stage are listed
        readings.append(("start", seconds, np.r_[steps, end - seconds[-1]]))
    for meaning, onsets, durations in readings:
        are_in_turn = (durations > 0).all() and (durations[:-1] <= np.diff(onsets) + 1e-6).all()
        if are_in_turn and _fits(onsets[-1] + durations[-1], end, _EPOCH_SECONDS[0]):
            reading.note(f"A hypnogram's numbers are taken as the {meaning} of each stage, in seconds.")
            return onsets, durations
    raise DataError(f"The times in {file} do not fit its recording, which lasts {end:g} s. {_ADVICE}")
