"""The table of file formats.

To add a format, write a module with a function `read(path, reading)` that yields a `Recording` for each
recording in the file, and add a line to `FORMATS`. Folder scanning, the cache and the error messages all use
this table. A format that `mne.io.read_raw` opens is read without a line, but with one it is also found among
other files, and a cache hit does not import MNE.
"""

import dataclasses
import enum
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from jeeg.data.readers import sidecars, vendor_files
from jeeg.data.readers.vendor_files import with_suffixes
from jeeg.data.settings import DataSettings


class Group(enum.IntEnum):
    """Which files to prefer in a folder of mixed formats.

    Only the first group that is present is read. Files of later groups are then likely to be labels, notes or
    logs, or the originals that the others were converted from.
    """

    STANDARD = 1  # the usual exchange formats, such as EDF and FIF
    ARRAY = 2  # NumPy and MATLAB
    RECORDER = 3  # as acquisition software writes it
    TEXT = 4
    PARQUET = 5
    WORKBOOK = 6


@dataclasses.dataclass(frozen=True)
class Format:
    """How to read the files that have one suffix.

    Attributes:
        reader: The module that has the `read` function; with a leading dot, in this package. It is imported
            on first use, so that a cache hit imports neither MNE nor pandas.
        group: Its precedence in a folder of mixed formats.
        find_sidecars: Returns the other files that the reader may open, so that the cache notices when they
            change. Event tables, hypnograms and BIDS metadata need not be listed.
        holds_ids: Whether a file must be read to learn its subjects and sessions. If not, `data.subjects` and
            `data.sessions` skip files by their path alone.
        data_suffixes: For a header file, the suffixes of its data files. A user who gives one of those is
            told to give the header.
        is_folder: Whether a recording is a folder with this suffix.
        recognise: For a suffix that other files have too, tells by content whether a file is of this format.
        systems: For such a suffix, whose files are read.
    """

    reader: str
    group: Group = Group.STANDARD
    find_sidecars: Callable[[Path, DataSettings], list[Path]] | None = None
    holds_ids: bool = False
    data_suffixes: tuple[str, ...] = ()
    is_folder: bool = False
    recognise: Callable[[Path], bool] | None = None
    systems: str = ""


def _recorder(*other_suffixes: str, **fields: Any) -> Format:
    """Return the format of a recording system that `mne_files` reads, given its other files' suffixes."""
    fields.setdefault("find_sidecars", with_suffixes(*other_suffixes))
    return Format(".mne_files", Group.RECORDER, **fields)


# Suffixes are in lower case. Of two files that differ only in suffix, the one that comes first here is read.
FORMATS = {
    ".edf": Format(".mne_files", find_sidecars=sidecars.true_labels),
    ".bdf": Format(".mne_files", find_sidecars=sidecars.true_labels),
    ".gdf": Format(".mne_files", find_sidecars=sidecars.true_labels),
    ".vhdr": Format(
        ".mne_files", find_sidecars=sidecars.of_brainvision, data_suffixes=(".eeg", ".dat", ".vmrk")
    ),
    ".set": Format(".mne_files", find_sidecars=sidecars.of_eeglab, data_suffixes=(".fdt",)),
    ".fif": Format(".mne_files", find_sidecars=sidecars.of_fif),
    ".fif.gz": Format(".mne_files"),
    ".npz": Format(".arrays", Group.ARRAY, holds_ids=True),
    ".mat": Format(".arrays", Group.ARRAY, holds_ids=True),
    ".npy": Format(".arrays", Group.ARRAY, holds_ids=True, find_sidecars=sidecars.of_npy),
    ".xdf": Format(".xdf", Group.RECORDER, holds_ids=True),
    ".xdfz": Format(".xdf", Group.RECORDER, holds_ids=True),
    ".cnt": _recorder(".evt", ".seg", ".trg"),  # Neuroscan's is one file, and ANT Neuro's has these
    ".mff": _recorder(is_folder=True),
    ".raw": _recorder(),
    ".ahdr": _recorder(find_sidecars=sidecars.of_brainvision, data_suffixes=(".eeg", ".amrk")),
    ".cdt": _recorder(".cdt.dpa", ".cdt.dpo", ".cdt.cef", ".cdt.ceo"),
    ".dat": _recorder(
        ".dap",
        ".rs3",
        ".cef",
        ".ceo",
        recognise=vendor_files.is_bci2000_or_curry,
        systems="BCI2000 and Curry",
    ),
    ".eeg": _recorder(
        ".21E", ".LOG", ".PNT", ".pnt", recognise=vendor_files.is_nihon_kohden, systems="Nihon Kohden"
    ),
    ".data": _recorder(".head", recognise=vendor_files.is_nicolet, systems="Nicolet"),
    ".lay": _recorder(
        find_sidecars=vendor_files.of_persyst,
        recognise=vendor_files.is_persyst,
        systems="Persyst",
        data_suffixes=(".dat",),
    ),
    ".nedf": _recorder(),
    ".nxe": _recorder(),
    ".mefd": _recorder(find_sidecars=vendor_files.in_subfolders, is_folder=True),
    ".ds": _recorder(is_folder=True),
    ".csv": Format(".text", Group.TEXT, holds_ids=True),
    ".tsv": Format(".text", Group.TEXT, holds_ids=True),
    ".txt": Format(".text", Group.TEXT, holds_ids=True),
    ".zip": Format(".text", Group.TEXT, holds_ids=True),
    ".parquet": Format(".binary_tables", Group.PARQUET, holds_ids=True),
    ".xlsx": Format(".binary_tables", Group.WORKBOOK, holds_ids=True),
}
# For any other suffix that the installed MNE knows.
_LEFT_TO_MNE = _recorder(find_sidecars=vendor_files.with_same_stem)


def suffix_of(path: Path) -> str:
    """Return a file's suffix in lower case. A double one in `FORMATS`, such as `.fif.gz`, counts as one."""
    name = path.name.lower()
    for suffix in FORMATS:
        if suffix.count(".") > 1 and name.endswith(suffix):
            return suffix
    return path.suffix.lower()


def listed_format_of(path: Path) -> Format | None:
    """Return the format in `FORMATS` that a file has, if any. This never imports MNE."""
    file_format = FORMATS.get(suffix_of(path))
    if file_format and file_format.recognise and not file_format.recognise(path):
        return None
    return file_format


def format_of(path: Path) -> Format | None:
    """Return the format of a file, or None if neither jeeg nor the installed MNE reads it."""
    if suffix_of(path) in FORMATS:
        return listed_format_of(path)
    if header_file(path):
        return None
    return _LEFT_TO_MNE if path.name.lower().endswith(_suffixes_of_mne()) else None


def _suffixes_of_mne() -> tuple[str, ...]:
    """Return the suffixes that `mne.io.read_raw` knows. The list is private, so a later MNE may give none."""
    try:
        from mne.io._read_raw import _get_supported

        return tuple(map(str, _get_supported()))
    except (ImportError, TypeError):
        return ()


def is_folder_recording(path: Path) -> bool:
    """Return whether a path is a folder that counts as one recording, such as EGI's `.mff`."""
    file_format = FORMATS.get(suffix_of(path))
    return file_format is not None and file_format.is_folder and path.is_dir()


def header_file(path: Path) -> Path | None:
    """Return the header that belongs to a data file: `a.vhdr` for `a.eeg`. It need not exist."""
    suffix = suffix_of(path)
    headers = [path.with_suffix(other) for other in FORMATS if suffix in FORMATS[other].data_suffixes]
    existing = [header for header in headers if os.path.lexists(header)]
    if existing or suffix == ".dat":  # without a header, a `.dat` could be anything
        return next(iter(existing), None)
    return next(iter(headers), None)


def list_suffixes() -> str:
    """Return the supported suffixes, for a message."""
    names = [f"{suffix} ({known.systems})" if known.systems else suffix for suffix, known in FORMATS.items()]
    return f"{', '.join(names)}, and whatever else mne.io.read_raw opens"
