"""Atomic file writes, checksums, and CSV files that are safe to open in a spreadsheet.

A process that is killed during an atomic write leaves the old file or the new one, never half of either.
"""

from __future__ import annotations

import json
import os
import re
import stat
import uuid
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import platformdirs

if TYPE_CHECKING:
    import pandas as pd

# The start of a cell that a spreadsheet would run as a formula. Plain numbers such as -1 do not match.
# Leading apostrophes do, so that escaping can be undone for any text.
_FORMULA = r"(?![+-]\d+\.?\d*\Z)'*[=+\-@\t\r]"
# Columns that hold names, which are read as text even if they look like numbers. `a` and `b` are the two
# models of a row of comparison.csv.
_TEXT_COLUMNS = (
    "model",
    "dataset",
    "fold",
    "subject",
    "session",
    "recording",
    "event",
    "label",
    "true_label",
    "status",
    "note",
    "data_fingerprint",
    "split_fingerprint",
    "a",
    "b",
)
_MAX_CAUSE_LENGTH = 200
_CHECKSUM_BLOCK_BYTES = 2**20


def cache_dir(name: str) -> Path:
    """Return the path of a subfolder of jeeg's cache: `JEEG_CACHE`, or else the user's cache folder."""
    return Path(os.environ.get("JEEG_CACHE") or platformdirs.user_cache_dir("jeeg")) / name


class WriteError(OSError):
    """A file could not be written. The message names the file, and `cause` says why."""

    cause: str


@contextmanager
def explain_write_errors(path: Path, *other_errors: type[Exception]) -> Iterator[None]:
    """Turn an `OSError` in the block into a `WriteError` that names `path`.

    `other_errors` are the exception types with which a library reports a failed write.
    """
    error_types: tuple[type[Exception], ...] = (OSError, *other_errors)
    try:
        yield
    except error_types as error:
        cause = _cause(error)
        failure = WriteError(
            f"{path} could not be written ({cause}). Nothing finished is lost: make room or allow the write, "
            "and the same command resumes."
        )
        failure.cause = cause
        if isinstance(error, OSError):
            failure.errno = error.errno
        raise failure from error


def _cause(error: Exception) -> str:
    if isinstance(error, WriteError):  # from a nested block
        return error.cause
    if isinstance(error, OSError) and error.strerror:
        return error.strerror
    return str(error)[:_MAX_CAUSE_LENGTH]


@contextmanager
def atomic_write(path: Path) -> Iterator[Path]:
    """Yield a temporary path to write to. It is renamed to `path` if the block ends without an error."""
    temporary = path.with_name(f".partial-{uuid.uuid4().hex[:8]}-{path.name}")
    with explain_write_errors(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield temporary
            with temporary.open("rb+") as file:
                os.fsync(file.fileno())
            temporary.replace(path)
        finally:
            temporary.unlink(missing_ok=True)


def write_private(path: Path, content: bytes) -> None:
    """Write a file atomically, with permissions for the current user only."""
    with atomic_write(path) as temporary:
        temporary.touch(mode=stat.S_IRUSR | stat.S_IWUSR)
        temporary.write_bytes(content)


def is_private(path: Path) -> bool:
    """Tell whether a file exists and no other user can write to it. Check this before running cached code."""
    try:
        status = path.stat()
    except OSError:
        return False
    if not hasattr(os, "getuid"):  # Windows
        return True
    others_can_write = status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    return status.st_uid == os.getuid() and not others_can_write


def checksum(*paths: Path) -> str:
    """Return the CRC-32 of some files together. It finds damage several times as fast as SHA-256 would."""
    value = 0
    for path in paths:
        with path.open("rb") as file:
            while block := file.read(_CHECKSUM_BLOCK_BYTES):
                value = zlib.crc32(block, value)
    return f"{value:08x}"


def checksum_path(path: Path) -> Path:
    """Return the file in which `write_checksum` keeps the checksum of `path`."""
    return path.with_suffix(".crc32")


def write_checksum(path: Path, *others: Path) -> None:
    """Store one checksum for a cached file and the `others` that belong to it."""
    write_text(checksum_path(path), checksum(path, *others))


def is_intact(path: Path, *others: Path) -> bool:
    """Tell whether the files can be read, and are as they were for `write_checksum`."""
    try:
        return checksum_path(path).read_bytes() == checksum(path, *others).encode()
    except OSError:
        return False


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic_write(path) as temporary:
        temporary.write_text(text, encoding="utf-8", newline="")


def write_json(path: Path, value: Any) -> None:
    """Write JSON atomically."""
    write_text(path, json.dumps(value, indent=2, ensure_ascii=False) + "\n")


def csv_text(table: pd.DataFrame, header: bool = True) -> str:
    """Format a table as CSV, with an apostrophe before any cell that a spreadsheet would evaluate."""
    escaped = table.rename(columns=_escape_formula)
    for column in escaped.select_dtypes(exclude=["number", "bool"]):
        escaped[column] = escaped[column].map(_escape_formula)
    # Older Pythons quote a cell with a carriage return only if lines end with one. So they do at first.
    pieces = str(escaped.to_csv(index=False, header=header, lineterminator="\r\n")).split('"')
    outside_quotes = slice(0, None, 2)
    pieces[outside_quotes] = [piece.replace("\r\n", "\n") for piece in pieces[outside_quotes]]
    return '"'.join(pieces)


def write_csv(path: Path, table: pd.DataFrame) -> None:
    """Write `csv_text(table)` atomically."""
    write_text(path, csv_text(table))


def read_csv(path: Path) -> pd.DataFrame:
    """Read a table that `write_csv` wrote. Names such as `01` or `NA` stay text."""
    import pandas as pd

    table = pd.read_csv(path, dtype=dict.fromkeys(_TEXT_COLUMNS, str), keep_default_na=False, na_values=[""])
    for column in table.columns.intersection(list(_TEXT_COLUMNS)):
        table[column] = table[column].fillna("").map(unescape_formula).astype(str)
    return table.rename(columns=unescape_formula)


def _escape_formula(cell: Any) -> Any:
    if isinstance(cell, str) and re.match(_FORMULA, cell):
        return f"'{cell}"
    return cell


def unescape_formula(cell: str) -> str:
    """Remove the apostrophe that `csv_text` puts before a formula."""
    if cell.startswith("'") and re.match(_FORMULA, cell[1:]):
        return cell[1:]
    return cell
