"""Recognise the files of recording systems by their content, and find the other files of a recording.

Folders are scanned and the cache is looked up with these functions, so this module imports nothing heavy.
"""

import glob
import os
import re
from collections.abc import Callable
from pathlib import Path

from jeeg.data.settings import DataSettings

_NIHON_KOHDEN_DEVICE = re.compile(rb"[A-Z]{2,3}-\d{3,4}[A-Z]? +V\d\d\.\d\d")  # as in `EEG-1100C V01.00`
_BCI2000_FIRST_LINE = re.compile(rb"(BCI2000V= *\S+ +)?HeaderLen=")
_START_BYTES = 4096


def start_of(path: Path) -> bytes:
    """Return the first bytes of a file, or none if it cannot be opened."""
    try:
        with path.open("rb") as file:
            return file.read(_START_BYTES)
    except OSError:
        return b""


def is_nihon_kohden(path: Path) -> bool:
    """Tell Nihon Kohden's `.EEG` from BrainVision's data file."""
    return _NIHON_KOHDEN_DEVICE.match(start_of(path)) is not None


def is_bci2000(path: Path) -> bool:
    """Tell whether a file starts with the header of BCI2000."""
    return _BCI2000_FIRST_LINE.match(start_of(path)) is not None


def is_bci2000_or_curry(path: Path) -> bool:
    """Tell a `.dat` that is a recording from the data file of another format's header."""
    return is_bci2000(path) or os.path.lexists(path.with_suffix(".dap"))


def is_nicolet(path: Path) -> bool:
    """Tell whether a `.data` file has Nicolet's header beside it."""
    return os.path.lexists(path.with_suffix(".head"))


def is_persyst(path: Path) -> bool:
    """Tell Persyst's `.lay` from a layout of sensors, as MNE and FieldTrip have."""
    return b"[fileinfo]" in start_of(path).lower()


def with_suffixes(*suffixes: str) -> Callable[[Path, DataSettings], list[Path]]:
    """Return a function that lists the files that differ from a recording only by these suffixes."""
    return lambda path, settings: [path.with_suffix(suffix) for suffix in suffixes]


def of_persyst(path: Path, settings: DataSettings) -> list[Path]:
    """Return the data file that a `.lay` names. MNE looks for it beside the `.lay`."""
    names = re.findall(r"^file=(.+)$", path.read_text("latin-1"), re.IGNORECASE | re.MULTILINE)
    return [path.parent / Path(name.strip()).name for name in names]


def in_subfolders(path: Path, settings: DataSettings) -> list[Path]:
    """Return what lies in the subfolders of a recording that is a folder."""
    return sorted(path.glob("*/**/[!.]*"))


def with_same_stem(path: Path, settings: DataSettings) -> list[Path]:
    """Return every file that may belong to a recording of a format that only MNE knows."""
    stem = path.name.partition(".")[0]
    return sorted(path.parent.glob(glob.escape(stem) + ".*"))
