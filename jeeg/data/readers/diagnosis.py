"""Say why a library could not read a file. A file is called damaged only where its bytes show that."""

import gzip
import os
import re
import struct
import zipfile
import zlib
from pathlib import Path
from typing import BinaryIO

from jeeg.data.readers import formats

_MAX_CAUSE_LENGTH = 300  # characters of a library's error that a message quotes
_HEAD_BYTES = 256
_EDF_BLOCK_BYTES = 256
_FIF_TAG = struct.Struct(">4i")  # kind, type, bytes of data, and where the next tag is
# How every file with this suffix begins.
_SIGNATURES = {
    ".edf": b"0",
    ".bdf": b"\xffBIOSEMI",
    ".gdf": b"GDF",
    ".fif": b"\0\0\0d",
    ".fif.gz": b"\x1f\x8b",
    ".xdf": b"XDF:",
    ".npy": b"\x93NUMPY",
    ".npz": b"PK",
    ".zip": b"PK",
    ".xlsx": b"PK",
    ".parquet": b"PAR1",
}
_WEB_PAGE = re.compile(rb"\s*<(!doctype html|html)", re.IGNORECASE)
# What libraries raise, or say, when bytes are missing or fail a checksum.
_BROKEN_BYTES = (EOFError, struct.error, zlib.error, zipfile.BadZipFile, gzip.BadGzipFile)
_MISSING_BYTES = re.compile(r"truncated|could not read bytes|end of (file|data)|\bEOF\b", re.IGNORECASE)


def quote(error: BaseException) -> str:
    """Return a library's error on one short line."""
    return " ".join(str(error).split())[:_MAX_CAUSE_LENGTH] or type(error).__name__


def _is_cut_short(path: Path, suffix: str) -> bool:
    """Return whether a file has fewer bytes than its own header or tags call for."""
    if suffix not in _MIN_SIZES:
        return False
    with path.open("rb") as file:
        try:
            return path.stat().st_size < _MIN_SIZES[suffix](file)
        except struct.error:  # it ends inside a header
            return True
        except ValueError:
            return False


def _min_edf_size(file: BinaryIO) -> int:
    """Count a block of header for the file and for each signal, and one sample of each in each record."""
    n_records, n_signals = map(int, struct.unpack("236x8s8x4s", file.read(_EDF_BLOCK_BYTES)))
    return _EDF_BLOCK_BYTES * (n_signals + 1) + max(n_records, 0) * n_signals


def _min_gdf_size(file: BinaryIO) -> int:
    """Count as for EDF, whose fields GDF stores as binary numbers."""
    n_records, n_signals = struct.unpack("<236xq8xH2x", file.read(_EDF_BLOCK_BYTES))
    return _EDF_BLOCK_BYTES * (n_signals + 1) + max(n_records, 0) * n_signals


def _min_fif_size(file: BinaryIO) -> int:
    """Follow the tags for as long as each says that another comes right after it."""
    while True:
        _, _, n_bytes, next_tag = _FIF_TAG.unpack(file.read(_FIF_TAG.size))
        end = file.seek(max(n_bytes, 0), os.SEEK_CUR)
        if next_tag != 0:
            return end


_MIN_SIZES = {".edf": _min_edf_size, ".bdf": _min_edf_size, ".gdf": _min_gdf_size, ".fif": _min_fif_size}


def explain(path: Path, error: Exception) -> str:
    """Return the message for a file whose reader has raised this error."""
    suffix = formats.suffix_of(path)
    if path.is_file():
        with path.open("rb") as file:
            head = file.read(_HEAD_BYTES)
        if _WEB_PAGE.match(head):
            return f"{path} is a web page, not a {suffix} file. Its download may have needed a login."
        if not head.startswith(_SIGNATURES.get(suffix, b"")):
            return f"{path} is damaged or not a {suffix} file: it does not begin as one does."
        if _is_cut_short(path, suffix):
            return f"{path} is truncated: it ends before its header says it does. Copy or download it again."
    if isinstance(error, _BROKEN_BYTES) or _MISSING_BYTES.search(str(error)):
        return f"{path} is damaged or truncated ({quote(error)}). Copy or download it again."
    return (
        f"{path} could not be read as a {suffix} file ({quote(error)}). If the program that wrote it can "
        "open it, export it from there in another format."
    )
