"""The table of file formats.

To add a format, write a module with a function `read(path, reading)` that yields a `Recording` for each
recording in the file, and add a line to `FORMATS`. Folder scanning, the cache and the error messages all use
this table. A format that `mne.io.read_raw` opens needs only the line, with `.mne_files` as its reader.
"""

import dataclasses
import enum
from collections.abc import Callable
from pathlib import Path

from jeeg.data.readers import sidecars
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
    """

    reader: str
    group: Group = Group.STANDARD
    find_sidecars: Callable[[Path, DataSettings], list[Path]] | None = None
    holds_ids: bool = False
    data_suffixes: tuple[str, ...] = ()
    is_folder: bool = False


# Suffixes are in lower case. Of two files that differ only in suffix, the one that comes first here is read.
FORMATS = {
    ".edf": Format(".mne_files", find_sidecars=sidecars.true_labels),
    ".bdf": Format(".mne_files", find_sidecars=sidecars.true_labels),
    ".gdf": Format(".mne_files", find_sidecars=sidecars.true_labels),
    ".vhdr": Format(".mne_files", find_sidecars=sidecars.of_brainvision, data_suffixes=(".eeg", ".vmrk")),
    ".set": Format(".mne_files", find_sidecars=sidecars.of_eeglab, data_suffixes=(".fdt",)),
    ".fif": Format(".mne_files", find_sidecars=sidecars.of_fif),
    ".fif.gz": Format(".mne_files"),
    ".npz": Format(".arrays", Group.ARRAY, holds_ids=True),
    ".mat": Format(".arrays", Group.ARRAY, holds_ids=True),
    ".npy": Format(".arrays", Group.ARRAY, holds_ids=True, find_sidecars=sidecars.of_npy),
    ".xdf": Format(".xdf", Group.RECORDER, holds_ids=True),
    ".xdfz": Format(".xdf", Group.RECORDER, holds_ids=True),
    ".cnt": Format(".mne_files", Group.RECORDER),
    ".mff": Format(".mne_files", Group.RECORDER, is_folder=True),
    ".raw": Format(".mne_files", Group.RECORDER),
    ".csv": Format(".text", Group.TEXT, holds_ids=True),
    ".tsv": Format(".text", Group.TEXT, holds_ids=True),
    ".txt": Format(".text", Group.TEXT, holds_ids=True),
    ".zip": Format(".text", Group.TEXT, holds_ids=True),
    ".parquet": Format(".binary_tables", Group.PARQUET, holds_ids=True),
    ".xlsx": Format(".binary_tables", Group.WORKBOOK, holds_ids=True),
}


def suffix_of(path: Path) -> str:
    """Return a file's suffix in lower case. A double one in `FORMATS`, such as `.fif.gz`, counts as one."""
    name = path.name.lower()
    for suffix in FORMATS:
        if suffix.count(".") > 1 and name.endswith(suffix):
            return suffix
    return path.suffix.lower()


def format_of(path: Path) -> Format | None:
    """Return the format of a file, or None if jeeg does not read its suffix."""
    return FORMATS.get(suffix_of(path))


def is_folder_recording(path: Path) -> bool:
    """Return whether a path is a folder that counts as one recording, such as EGI's `.mff`."""
    file_format = format_of(path)
    return file_format is not None and file_format.is_folder and path.is_dir()


def header_file(path: Path) -> Path | None:
    """Return the header that belongs to a data file: `a.vhdr` for `a.eeg`."""
    for suffix, file_format in FORMATS.items():
        if suffix_of(path) in file_format.data_suffixes:
            return path.with_suffix(suffix)
    return None


def list_suffixes() -> str:
    """Return the supported suffixes, for a message."""
    return ", ".join(FORMATS)
