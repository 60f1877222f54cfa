"""A reader for each family of formats. Each has `read(path, reading)`, which yields `Recording`s."""

import importlib
import re
from collections.abc import Iterator
from pathlib import Path

from jeeg.data import file_names
from jeeg.data.readers import sidecars
from jeeg.data.recording import NoRecordingError, Reading, Recording
from jeeg.errors import DataError, JeegError

# Extension: module, in groups. In a folder only the first group that is present is read, since the files of
# later ones are then labels, notes and logs, or what the others were converted from.
GROUPS = (
    dict.fromkeys((".edf", ".bdf", ".gdf", ".vhdr", ".set", ".fif", ".fif.gz"), "mne_files"),
    dict.fromkeys((".npz", ".mat", ".npy"), "arrays"),
    {".xdf": "xdf", ".xdfz": "xdf", ".cnt": "mne_files", ".mff": "mne_files", ".raw": "mne_files"},
    dict.fromkeys((".csv", ".tsv", ".txt", ".zip"), "text"),
)
_READERS = {suffix: module for group in GROUPS for suffix, module in group.items()}
_ORDER = list(_READERS)
SUPPORTED = ", ".join(_ORDER)
_PAPERWORK = re.compile(
    r"^(readme|licen[cs]e|changes|sha\d+sums|notes|participants|requirements)\b"
    r"|[-_](channels|electrodes|scans|sessions)\.[ct]sv$",
    re.IGNORECASE,
)
_SPLIT_FIF = re.compile(r"(?<=raw|epo|eeg)-\d+(?=\.fif$)|(?<=_split-)(?!0*1_)\d+")
# What MNE saves in FIF files besides recordings.
_DERIVED = re.compile(
    r"[-_](ave|ica|cov|proj|fwd|inv|trans|src|bem|sol|info|dig|fiducials|eve|annot)\.fif(\.gz)?$",
    re.IGNORECASE,
)
_HEADER_OF = {".eeg": ".vhdr", ".vmrk": ".vhdr", ".fdt": ".set"}


def extension(path: Path) -> str:
    """Return the extension in lower case, `.fif.gz` as one."""
    return ".fif.gz" if path.name.lower().endswith(".fif.gz") else path.suffix.lower()


def ending(path: Path) -> str:
    """Return the extension, with the word by which MNE tells what a FIF file holds."""
    match = _DERIVED.search(path.name) or re.search(r"[-_]epo\.fif(\.gz)?$", path.name)
    return match[0] if match else extension(path)


def is_mne(path: Path) -> bool:
    """Tell whether MNE reads this file."""
    return _READERS.get(extension(path)) == "mne_files"


def is_bundle(path: Path) -> bool:
    """Tell whether this is a folder that holds one recording, as EGI's do."""
    return extension(path) == ".mff" and path.is_dir()


def recordings_among(paths: list[Path]) -> tuple[list[Path], list[Path]]:
    """Return the files of a folder that are recordings, and those that could be but are passed over."""
    paths = [
        path
        for path in paths
        if not (_PAPERWORK.search(path.name) or _SPLIT_FIF.search(path.name) or sidecars.is_one(path))
    ]
    motion = {path.with_suffix(f".md{path.suffix}") for path in paths}  # EmotivPRO's second file
    derived = {path for path in paths if _DERIVED.search(path.name) or path in motion}
    paths = [path for path in paths if path not in derived]
    groups = [found for group in GROUPS if (found := [path for path in paths if extension(path) in group])]
    if not groups:
        return [], []
    # A copy in a second format, or cut into epochs, would put test trials into training.
    first: dict[Path, Path] = {}
    for path in sorted(groups[0], key=lambda p: ("epo." in ending(p), _ORDER.index(extension(p)), p)):
        first.setdefault(path.parent / file_names.stem(path), path)
    stems = {path.stem for path in groups[0]}
    others = [path for group in groups[1:] for path in group if path.stem not in stems]
    passed = [path for path in others if extension(path) != ".tsv"] + sorted({*groups[0]} - {*first.values()})
    return list(first.values()), passed + sorted(derived)


def files_behind(path: Path, reading: Reading) -> list[Path]:
    """Return every file that reading this one opens."""
    own = sorted(file for file in path.glob("[!.]*") if file.is_file()) if is_bundle(path) else [path]
    tables = [sidecars.participants(path)] * bool(reading.settings.target or reading.settings.label_from)
    return [*own, *sidecars.of(path, reading.settings.labels), *filter(None, tables)]


def read(path: Path, reading: Reading, *, alone: bool = True) -> Iterator[Recording]:
    """Yield a file's recordings. A file that holds something else is an error only if it came `alone`."""
    table = sidecars.event_table(path)
    reading.marker_needed = reading.like is None and table is None
    try:
        for recording in _read(path, reading):
            if recording.continuous and table:
                from jeeg.data.readers import event_files

                event_files.add_table(recording, table, reading)
            if recording.continuous and (stages := sidecars.hypnogram(path)):
                from jeeg.data.readers import hypnograms

                hypnograms.add(recording, path, stages, reading)
            recording.path = path
            yield recording
    except NoRecordingError as error:
        if alone:
            raise
        reading.say(f"{error} It was passed over.")


def _read(path: Path, reading: Reading) -> Iterator[Recording]:
    """Whatever a damaged file makes a library raise becomes a `DataError`."""
    suffix = extension(path)
    family = _READERS.get(suffix)
    if family is None:
        header = _HEADER_OF.get(suffix)
        advice = (
            f"Give its header, {path.with_suffix(header).name}." if header else f"jeeg reads {SUPPORTED}."
        )
        raise DataError(f"{path.name} is not a file that jeeg can read. {advice}")
    if not (size := path.stat().st_size) and not is_bundle(path):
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
