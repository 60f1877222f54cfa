"""Parse a text table of numbers: detect its separator, header row and decimal mark, then let pandas read it.

This module knows nothing of what the columns mean; `table.py` turns a `Table` into a recording.
"""

import array
import csv
import dataclasses
import io
import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from jeeg.data.electrodes import is_electrode
from jeeg.errors import DataError
from jeeg.trials import as_text

_SEPARATORS = ("\t", ";", "|", ",", " ")
_NUMBER = re.compile(r"[-+\N{MINUS SIGN}]?([\d.,'\s]*\d[.,]?(e[-+]?\d+)?|nan|inf)", re.IGNORECASE)
_LAST_MARK_IN_NUMBER = re.compile(r"\D?[\d.,'\s]*?([.,])\d+([eE].\d*)?")
_SPREADSHEET_ERROR = r"(DIV/0!|N/A|VALUE!|REF!|NUM!|NAME\?)"  # each follows a #
_COMMENT = re.compile(rf'[ "\ufeff]*(%|#(?!{_SPREADSHEET_ERROR}))')
_UNIT = re.compile(r"[(\[]?([uμm]?V|m?s|sec|-+)[)\]]?")
_PADDING = ' \t\r\n,;|"\x1a\xa0\0\ufeff'  # a line of nothing else is empty
_MISSING_WORDS = ("nan", "NaN", "NAN", "NA", "N/A", "n/a", "#N/A", "null", "NULL")
_MISSING = ("", *_MISSING_WORDS)
_TIME_OF_DAY = r"(?<![\d:])(\d\d?):(\d\d(?:[.,]\d+)?)(?::(\d\d(?:[.,]\d+)?))?"
# Such as `Sample Rate = 250 Hz`, Emotiv's `sampling rate:eeg_128`, or OpenViBE's heading `Time:512Hz`.
_STATED_RATE = re.compile(
    r"(?:sampl\w*[ _]?(?:rate|freq\w*)|sfreq|\bfs|\btime(?=:\d+hz))"
    r"\W{0,4}(?:eeg_)?(\d+(?:[.,]\d+(?![\d.,]*\w*:))?)",
    re.IGNORECASE,
)
_MINUTE = 60
_HOUR = 3600

_HEAD_LINES = 300  # the layout is detected from this many lines
_SEPARATOR_LINES = 20  # and the separator from the last of those
_CHUNK_LINES = 50_000
_MIN_ONE_COLUMN_ROWS = 8

_NumberedLine = tuple[int, str]


@dataclasses.dataclass
class Table:
    """The cells of a text table.

    Attributes:
        origin: What to call the file in messages.
        cells: (row, column), with columns numbered from 0.
        names: The header row; empty if there is none.
        preamble: The text above the first row of data.
        decimal: The decimal mark.
        line_numbers: The line of the file that each row is on.
    """

    origin: str
    cells: pd.DataFrame
    names: list[str]
    preamble: str
    decimal: str
    line_numbers: "array.array[int]"
    _parsed_columns: dict[int, np.ndarray] = dataclasses.field(default_factory=dict, init=False)

    @property
    def n_columns(self) -> int:
        return int(self.cells.shape[1])

    @property
    def stated_rate(self) -> float | None:
        """The sampling rate that the preamble or the header row gives, if any."""
        match = _STATED_RATE.search("\n".join([self.preamble, *self.names]))
        return float(match[1].replace(",", ".")) or None if match else None

    def numbers(self, column: int, *, strict: bool = False) -> np.ndarray:
        """Return a column as floats. A cell that is not a number is NaN, or with `strict` an error."""
        cells = self.cells[column]
        if cells.dtype.kind in "biuf":
            return cells.to_numpy(float)
        if column not in self._parsed_columns:
            self._parsed_columns[column] = np.array(cells.map(self._parse_number, na_action="ignore"), float)
        values = self._parsed_columns[column]
        if strict:
            self._check_all_parsed(column, values)
        return values

    def text(self, column: int) -> np.ndarray:
        """Return a column as text, with '' for an empty cell."""
        values = self.numbers(column)
        if not np.isnan(values).any():
            return as_text(values)
        cells = self.cells[column].to_numpy(object, na_value="").astype(str)
        words, inverse = np.unique(cells, return_inverse=True)
        return np.array([unicodedata.normalize("NFC", word).strip() for word in words])[inverse]

    def times(self, column: int) -> tuple[np.ndarray, bool]:
        """Return a column of timestamps as numbers, and whether their unit is known to be seconds."""
        values = self.numbers(column)
        if not np.isnan(values).all():
            return values, False
        # The time of day is enough, and unlike the date it has the same order in every country.
        fields = self.cells[column].astype(str).str.extract(_TIME_OF_DAY)
        first, second, third = (fields[i].str.replace(",", ".").astype(float).to_numpy() for i in range(3))
        # Excel shortens a time to minutes and seconds, as in 56:05.4.
        lacks_hours = np.isnan(third) & fields[1].str.contains("[.,]", na=False).to_numpy(bool)
        seconds = np.where(
            lacks_hours, _MINUTE * first + second, _HOUR * first + _MINUTE * second + np.nan_to_num(third)
        )
        known = np.isfinite(seconds)
        period = _HOUR if lacks_hours.any() else 12 * _HOUR  # 12 hours unwraps a 24-hour clock too
        seconds[known] = np.unwrap(seconds[known], period=period)
        return seconds, True

    def _parse_number(self, cell: object) -> float:
        if not isinstance(cell, str):
            return float(str(cell))
        text = unicodedata.normalize("NFKC", cell).strip().lstrip("'").replace("\N{MINUS SIGN}", "-")
        thousands_mark = "," if self.decimal == "." else "."
        text = re.sub(rf"(?<=\d)[{thousands_mark}'\s](?=\d{{3}}(?!\d))", "", text)
        try:
            return float(text.replace(self.decimal, "."))
        except ValueError:
            return np.nan

    def _check_all_parsed(self, column: int, values: np.ndarray) -> None:
        cells = self.cells[column]
        for row in np.flatnonzero(np.isnan(values) & cells.notna().to_numpy()):
            cell = str(cells.iloc[row]).strip()
            if cell not in _MISSING:
                name = self.names[column] if self.names else f"column {column + 1}"
                raise DataError(
                    f"Line {self.line_numbers[row]} of {self.origin} has '{cell[:40]}' for {name}, which "
                    f"is not a number with '{self.decimal}' as its decimal mark. Correct or remove that "
                    "line."
                )


def read_table(lines: Iterator[str], origin: str) -> Table:
    """Read the rows of numbers, skipping titles, comments, empty rows and repeats of the header row.

    Args:
        lines: The lines of the file, which are read once.
        origin: What to call the file in messages.
    """
    rest = ((number, line) for number, line in enumerate(lines, 1) if line.strip(_PADDING))
    head = list(itertools.islice(rest, _HEAD_LINES))
    separator = _detect_separator([line for _, line in head if not _is_comment(line)])
    if separator is None:
        return _read_one_column(head, rest, origin)
    layout = _detect_layout(head, separator)

    data_lines = (
        (number, line)
        for number, line in itertools.chain(head[layout.first_row :], rest)
        if not _is_comment(line) and line.strip(_PADDING) != layout.header_line
    )
    line_numbers = array.array("q")
    chunks = []
    while chunk := list(itertools.islice(data_lines, _CHUNK_LINES)):
        line_numbers.extend(number for number, _ in chunk)
        chunks.append(_read_chunk(chunk, layout, origin))
    if not chunks:
        raise DataError(f"{origin} has a header row but no data.")
    preamble = "".join(line for _, line in head[: layout.first_row])
    cells = pd.concat(chunks, ignore_index=True)
    return Table(origin, cells, layout.names, preamble, layout.decimal, line_numbers)


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":
        line = line.strip()
    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    return [unicodedata.normalize("NFKC", cell).strip(" \t\r\n\ufeff\u200b") for cell in cells]


def _is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell.lstrip("'")) is not None  # a spreadsheet marks text with a leading '


def _is_data_row(cells: list[str]) -> bool:
    """Return whether a row has several cells that are filled, at least half of them with numbers."""
    filled = [cell for cell in cells if cell]
    return len(filled) > 1 and sum(map(_is_number, filled)) >= len(filled) / 2


def _is_comment(line: str) -> bool:
    return _COMMENT.match(line) is not None


def _detect_separator(lines: list[str]) -> str | None:
    """Return the first separator that splits most lines into numbers, or None if none does."""
    sample = lines[len(lines) // 2 :][-_SEPARATOR_LINES:]  # titles are at the top
    for separator in _SEPARATORS:
        n_data_rows = sum(_is_data_row(_split(line, separator)) for line in sample)
        if n_data_rows > len(sample) / 2:
            return None if separator == "," and _is_one_column_with_decimal_commas(lines) else separator
    return None


def _is_one_column_with_decimal_commas(lines: list[str]) -> bool:
    """Tell `12,05` from two columns of integers, by the digits after the comma."""
    cells = [line.strip(_PADDING) for line in lines]
    fractions = [cell.split(",")[1] for cell in cells if re.fullmatch(r"[-\N{MINUS SIGN}]?\d+,\d+", cell)]
    if len(fractions) <= len(cells) / 2:
        return False
    has_header_with_comma = "," in cells[0] and not _NUMBER.fullmatch(cells[0])
    has_more_columns = any(",-" in cell or cell.count(",") > 1 for cell in cells[len(cells) // 2 :])
    if has_header_with_comma or has_more_columns:
        return False
    if any(len(digits) > 1 and digits.startswith("0") for digits in fractions):
        return True
    # A single digit is a tenth if it changes on most lines, which a marker does not.
    if len(fractions) <= _MIN_ONE_COLUMN_ROWS or any(len(digits) > 1 for digits in fractions):
        return False
    return bool(np.mean([a != b for a, b in itertools.pairwise(fractions)]) > 0.7)


def _read_one_column(head: list[_NumberedLine], rest: Iterator[_NumberedLine], origin: str) -> Table:
    """Read a file with one number on each line."""
    cells = [unicodedata.normalize("NFKC", line).strip(_PADDING) for _, line in head]
    is_value = [
        cell in _MISSING_WORDS or _is_number(cell) or bool(re.fullmatch(f"#{_SPREADSHEET_ERROR}", cell))
        for cell in cells
    ]
    if sum(is_value) < max(_MIN_ONE_COLUMN_ROWS, len(cells) / 2):
        raise DataError(
            f"{origin} is neither MindBigData text nor a table of numbers with a row for each sample and a "
            "column for each channel and the marker."
        )
    first_row = is_value.index(True)
    titles = [cell for cell in cells[:first_row] if not _is_comment(cell) and not _UNIT.fullmatch(cell)]
    names = [titles[-1]] if titles and re.fullmatch(r"(EEG )?\w[\w.-]*", titles[-1]) else []

    line_numbers = array.array("q")
    values = []
    for number, line in itertools.chain(head[first_row:], rest):
        cell = line.strip(_PADDING)
        if not _is_comment(line) and cell not in names:
            line_numbers.append(number)
            values.append(cell)
    preamble = "".join(line for _, line in head[:first_row])
    column = pd.DataFrame({0: values}, dtype=object)
    return Table(origin, column, names, preamble, _detect_decimal_mark(cells), line_numbers)


@dataclasses.dataclass(frozen=True)
class _Layout:
    """How a table is written. `first_row` is the index of the first line of data among the non-empty ones."""

    separator: str
    decimal: str
    n_columns: int
    names: list[str]
    header_line: str | None
    first_row: int


def _detect_layout(head: list[_NumberedLine], separator: str) -> _Layout:
    lines = [line for _, line in head]
    rows = [_split(line, separator) for line in lines]
    data_rows = [i for i, row in enumerate(rows) if _is_data_row(row) and not _is_comment(lines[i])]
    decimal = _detect_decimal_mark([cell for i in data_rows for cell in rows[i]])
    width, _ = Counter(len(rows[i]) for i in data_rows).most_common(1)[0]

    # A title may hold numbers too, but far fewer than a row of samples.
    n_filled = {i: sum(cell != "" for cell in rows[i]) for i in data_rows}
    usual_filled = np.median(list(n_filled.values()))
    first_row = next(i for i in data_rows if n_filled[i] > usual_filled / 2 and len(rows[i]) >= width - 1)
    if _counts_columns(rows[first_row]):
        first_row += 1
    header_row = _find_header_row(rows[:first_row], width)
    if header_row is None:
        return _Layout(separator, decimal, width, [], None, first_row)

    names = [f"ch{cell}" if cell.isdecimal() else cell for cell in rows[header_row]]
    names[0] = names[0].lstrip("%# ")
    first_cells = [rows[i][0] for i in data_rows if i >= first_row]
    if len(names) == width - 1 and first_cells[:2] == ["1", "2"]:
        names.insert(0, "")  # R writes no name for its column of row numbers
    # Rows of events may come before the first sample. They start with a timestamp.
    for i in reversed(range(header_row + 1, first_row)):
        if len(rows[i]) != len(names) or not rows[i][0][:1].isdecimal():
            break
        first_row = i
    return _Layout(separator, decimal, len(names), names, lines[header_row].strip(_PADDING), first_row)


def _counts_columns(row: list[str]) -> bool:
    """Return whether a row is `0,1,2,...` or `1,2,3,...`, as pandas names columns that have no names."""
    numbers = [cell for cell in row if _NUMBER.fullmatch(cell)]
    counting = [str(i) for i in range(len(numbers) + 1)]
    return len(numbers) > 2 and numbers in (counting[:-1], counting[1:])


def _find_header_row(rows: list[list[str]], width: int) -> int | None:
    """Return the index of the last row that names most of the columns. A row of units does not count."""
    for i in reversed(range(len(rows))):
        filled = [cell for cell in rows[i] if cell]
        holds_units = sum(bool(_UNIT.fullmatch(cell)) for cell in filled) > len(filled) / 2
        fits_width = len(filled) > width / 2 and abs(len(rows[i]) - width) <= max(1, width // 4)
        names_electrodes = sum(map(is_electrode, filled)) > max(1, len(filled) / 3)
        if not holds_units and (fits_width or names_electrodes):
            return i
    return None


def _detect_decimal_mark(cells: Sequence[str]) -> str:
    """Return the decimal mark: whichever of comma and point is more often the last mark in a number."""
    last_marks = Counter(match[1] for match in map(_LAST_MARK_IN_NUMBER.fullmatch, cells) if match)
    return "," if last_marks[","] > last_marks["."] else "."


def _read_chunk(chunk: list[_NumberedLine], layout: _Layout, origin: str) -> pd.DataFrame:
    separator = layout.separator
    width = layout.n_columns
    lines = [separator.join(["0"] * width)]  # a dummy header fixes the width, however short the first row is
    for number, line in chunk:
        line = line.strip() if separator == " " else line.rstrip("\r\n\x1a\0")
        if line.count(separator) >= width and any(_split(line, separator)[width:]):
            raise DataError(
                f"Line {number} of {origin} has more cells than the table's {width} columns. If its "
                "numbers have decimal commas, save it with semicolons between the cells."
            )
        lines.append(line)
    return pd.read_csv(
        io.StringIO("\n".join(lines)),
        sep=separator,
        decimal=layout.decimal,
        usecols=range(width),
        index_col=False,
        skipinitialspace=True,
        keep_default_na=False,
        na_values=_MISSING,
        low_memory=False,
    ).set_axis(range(width), axis=1)
