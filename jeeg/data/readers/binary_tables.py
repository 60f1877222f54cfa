"""Read Parquet files and Excel workbooks through pandas. What their columns mean is left to `table.py`."""

import array
import csv
import io
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jeeg.data import channel_types
from jeeg.data.readers import delimited, table
from jeeg.data.readers.delimited import Table
from jeeg.data.recording import Reading, Recording
from jeeg.errors import DataError, require

_FLOAT64_BYTES = 8
_MAX_SHARE_OF_OTHER_SHEETS = 0.1  # a sheet with fewer cells, relative to the largest, holds notes


def read(path: Path, reading: Reading) -> Iterator[Recording]:
    """Yield the recording of a Parquet file or a workbook."""
    read_cells = _read_workbook if path.suffix.lower() == ".xlsx" else _read_parquet
    yield table.to_recording(read_cells(path, reading), path, reading)


def _read_parquet(path: Path, reading: Reading) -> Table:
    metadata = require("pyarrow.parquet", "parquet").read_metadata(path)
    reading.check_size(_FLOAT64_BYTES * metadata.num_rows * metadata.num_columns, f"{path.name}, unpacked,")
    frame = pd.read_parquet(path, engine="pyarrow")
    if frame.empty:
        raise DataError(f"{path.name} has no rows.")
    preamble = "\n".join(f"{key} = {value}" for key, value in frame.attrs.items())
    if frame.index.dtype.kind in "mMf" and frame.index.name is None:
        frame = frame.rename_axis("time")
    frame = frame.reset_index(drop=not any(frame.index.names), allow_duplicates=True)

    names, cells = [], {}
    for i, (heading, column) in enumerate(frame.items()):
        name = str(heading).strip()
        if column.dtype.kind in "mM" and channel_types.role_from_name(name) != "time":
            name = f"time ({name})"
        names.append(f"ch{name}" if name.isdecimal() else name)
        cells[i] = _as_numbers_or_text(column, name, path)
    row_numbers = array.array("q", range(1, len(frame) + 1))
    return Table(path.name, pd.DataFrame(cells), names, preamble, ".", row_numbers)


def _as_numbers_or_text(column: pd.Series, name: str, path: Path) -> Any:
    """Return a column as a text table would have it, with times in seconds."""
    if column.dtype.kind == "M":
        column = pd.to_datetime(column, utc=True) - pd.Timestamp(0, tz="UTC")
    if column.dtype.kind == "m":
        column = column.dt.total_seconds()
    if column.dtype.kind in "biuf":
        return column.to_numpy(float, na_value=np.nan)
    values = column.astype(object).dropna()
    if any(isinstance(value, np.ndarray | list | dict) for value in values):
        raise DataError(
            f"The column {name} of {path.name} holds a list in each cell. Give each value a cell of its own, "
            "or save the trials as an .npz file."
        )
    text = values.map(lambda value: value.decode() if isinstance(value, bytes) else str(value))
    return text[text != ""].astype(object).reindex(column.index)


def _read_workbook(path: Path, reading: Reading) -> Table:
    """Parse a sheet as the text that a spreadsheet would save, so that titles and the like are skipped."""
    require("openpyxl", "xlsx")
    with zipfile.ZipFile(path) as archive:
        reading.check_size(sum(member.file_size for member in archive.infolist()), f"{path.name}, unpacked,")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which hold no signals
        sheets = pd.read_excel(
            path, sheet_name=None, header=None, dtype=object, na_filter=False, engine="openpyxl"
        )
    sheet = _sheet_with_signals(sheets, path, reading)
    sheet = sheet.loc[:, (sheet != "").any().cummax()]  # a table need not start in column A
    sheet = sheet.map(lambda cell: " ".join(str(cell).splitlines()))
    if sheet.shape[1] == 1:  # one channel, or whole lines of a CSV file that were never split
        return delimited.read_table(iter(sheet.iloc[:, 0] + "\n"), path.name)
    text = io.StringIO()
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(sheet.itertuples(index=False))
    text.seek(0)
    return delimited.read_table(text, path.name)


def _sheet_with_signals(sheets: dict[str, pd.DataFrame], path: Path, reading: Reading) -> pd.DataFrame:
    largest = max((sheet.size for sheet in sheets.values()), default=0)
    if not largest:
        raise DataError(f"{path.name} has no cells with values.")
    names = [name for name, sheet in sheets.items() if sheet.size > _MAX_SHARE_OF_OTHER_SHEETS * largest]
    if len(names) > 1:
        raise DataError(
            f"{path.name} has several large sheets: {', '.join(names)}. Save each recording as a file of its "
            "own, and give their folder."
        )
    if sum(not sheet.empty for sheet in sheets.values()) > 1:
        reading.note(f"Only the largest sheet of a workbook is read: {names[0]}.")
    return sheets[names[0]]
