"""A reader for each family of formats. Each has `read(path, reading)`, which yields `Recording`s."""

import importlib
import re
from collections.abc import Iterator
from pathlib import Path

from jeeg.data.readers import companions
from jeeg.data.recording import Reading, Recording
from jeeg.errors import DataError, JeegError

# Module: extensions. In a folder only the first family that is present is read, since the files of later ones
# are then labels, notes and logs.
FAMILIES = {
    "mne_files": (".edf", ".bdf", ".gdf", ".vhdr", ".set", ".fif", ".fif.gz"),
    "arrays": (".npz", ".mat", ".npy"),
    "text": (".csv", ".tsv", ".txt", ".zip"),
}
_ORDER = [suffix for suffixes in FAMILIES.values() for suffix in suffixes]
SUPPORTED = ", ".join(_ORDER)
_PAPERWORK = re.compile(
    r"(readme|licen[cs]e|changes|sha\d+sums|notes|participants|requirements)\b", re.IGNORECASE
)
_SPLIT_FIF = re.compile(r"(?<=raw|epo|eeg)-\d+(?=\.fif$)|(?<=_split-)(?!0*1_)\d+")
_HEADER_OF = {".eeg": ".vhdr", ".vmrk": ".vhdr", ".fdt": ".set"}


def extension(path: Path) -> str:
    """Return the extension in lower case, `.fif.gz` as one."""
    return ".fif.gz" if path.name.lower().endswith(".fif.gz") else path.suffix.lower()


def is_mne(path: Path) -> bool:
    """Tell whether MNE reads this file."""
    return extension(path) in FAMILIES["mne_files"]


def recordings_among(paths: list[Path]) -> tuple[list[Path], list[Path]]:
    """Return the files of a folder that are recordings, and those that could be but are passed over."""
    paths = [
        path
        for path in paths
        if not (
            _PAPERWORK.match(path.name) or _SPLIT_FIF.search(path.name) or companions.is_label_array(path)
        )
    ]
    groups = [
        group for suffixes in FAMILIES.values() if (group := [p for p in paths if extension(p) in suffixes])
    ]
    if not groups:
        return [], []
    # A copy in a second format is the same recording, and would put test trials into training.
    first: dict[Path, Path] = {}
    for path in sorted(groups[0], key=lambda path: (_ORDER.index(extension(path)), path)):
        first.setdefault(path.with_suffix(""), path)
    stems = {path.stem for path in groups[0]}
    others = [path for group in groups[1:] for path in group if path.stem not in stems]
    passed = [path for path in others if extension(path) != ".tsv"] + sorted({*groups[0]} - {*first.values()})
    return list(first.values()), passed


def files_behind(path: Path, reading: Reading) -> list[Path]:
    """Return every file that reading this one opens."""
    return [path, *companions.of(path, reading.settings.labels)]


def read(path: Path, reading: Reading) -> Iterator[Recording]:
    """Yield a file's recordings. Whatever a damaged file makes a library raise becomes a `DataError`."""
    suffix = extension(path)
    family = next((name for name, suffixes in FAMILIES.items() if suffix in suffixes), None)
    if family is None:
        header = _HEADER_OF.get(suffix)
        advice = (
            f"Give its header, {path.with_suffix(header).name}." if header else f"jeeg reads {SUPPORTED}."
        )
        raise DataError(f"{path.name} is not a file that jeeg can read. {advice}")
    if not (size := path.stat().st_size):
        raise DataError(f"{path} is empty.")
    reading.allow(size, path.name)
    module = importlib.import_module(f"{__name__}.{family}")
    try:
        yield from module.read(path, reading)
    except JeegError:
        raise
    except FileNotFoundError as error:
        raise DataError(
            f"{path.name} needs another file, which is missing: {error.filename or error}"
        ) from error
    except PermissionError:
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:300] or type(error).__name__
        raise DataError(f"{path} is damaged, truncated or not a {suffix} file ({cause}).") from error
