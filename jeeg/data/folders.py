"""Find the recordings among the files of a folder or a glob."""

import os
import re
from pathlib import Path

from jeeg.data import device_layouts, file_names
from jeeg.data.readers import event_sources, formats, sidecars

_BIDS_NON_RAW_FOLDERS = ("derivatives", "sourcedata", "code", "stimuli")
_DOCUMENTATION = re.compile(
    r"^(readme|licen[cs]e|changes|sha\d+sums|notes|participants|requirements)\b"
    r"|(^|[-_. ])(read_?me|licen[cs]e)s?([-_. ].*)?\.(txt|csv|tsv|xlsx|zip)$"
    r"|[-_](channels|electrodes|scans|sessions)\.[ct]sv$",
    re.IGNORECASE,
)
# MNE opens the later parts of a split FIF file along with the first.
_LATER_FIF_PART = re.compile(r"(?<=raw|epo|eeg)-\d+(?=\.fif$)|(?<=_split-)(?!0*1_)\d+")
# What MNE saves in FIF files besides recordings.
_DERIVED_FIF = re.compile(
    r"[-_](ave|ica|cov|proj|fwd|inv|trans|src|bem|sol|info|dig|fiducials|eve|annot)\.fif(\.gz)?$",
    re.IGNORECASE,
)
_EPOCHS_FIF = re.compile(r"[-_]epo\.fif(\.gz)?$")
_PROSE_SAMPLE_BYTES = 2**15
_MIN_LETTERS_PER_DIGIT_IN_PROSE = 5


def walk(folder: Path) -> list[Path]:
    """Return the files under a folder, following links. A folder such as EGI's `.mff` counts as one file."""
    skipped = ["__MACOSX"]
    if (folder / "dataset_description.json").exists():
        skipped += _BIDS_NON_RAW_FOLDERS
    paths = []
    for parent, subfolders, files in os.walk(folder, followlinks=True):
        recordings = [name for name in subfolders if formats.is_folder_recording(Path(parent, name))]
        paths += [Path(parent, name) for name in files + recordings if not name.startswith((".", "~$"))]
        subfolders[:] = [
            name
            for name in subfolders
            if not name.startswith(".")
            and name not in skipped + recordings
            and not _links_to_ancestor(Path(parent, name))
        ]
    return paths


def _links_to_ancestor(folder: Path) -> bool:
    return folder.parent.resolve().is_relative_to(folder.resolve())


def common_folder(paths: list[Path]) -> Path:
    """Return the deepest folder that holds all these files."""
    return Path(os.path.commonpath([os.path.abspath(path.parent) for path in paths]))  # noqa: PTH100


def select_recordings(paths: list[Path]) -> tuple[list[Path], list[Path]]:
    """Choose which files of a folder or a glob to read.

    Returns:
        The recordings, and the skipped files that the user should be told of, since they could be recordings.
    """
    paths = [path for path in paths if not is_auxiliary(path)]
    motion_files = {path.with_suffix(f".md{path.suffix}") for path in paths}  # EmotivPRO's second file
    derived = {path for path in paths if _DERIVED_FIF.search(path.name) or path in motion_files}
    by_group: dict[formats.Group, list[Path]] = {}
    for path in paths:
        file_format = formats.listed_format_of(path)
        if file_format and path not in derived:
            by_group.setdefault(file_format.group, []).append(path)
    prose = []
    if min(by_group, default=None) == formats.Group.TEXT:
        text_files = by_group.pop(formats.Group.TEXT)
        prose = sorted(filter(_is_prose, text_files))
        if tables := [path for path in text_files if path not in prose]:
            by_group[formats.Group.TEXT] = tables
    if not by_group:
        return [path for path in paths if _is_left_to_mne(path)], []
    candidates, *later_groups = (by_group[group] for group in sorted(by_group))

    # A copy in a second format, or cut into epochs, would put test trials into training.
    by_stem: dict[Path, Path] = {}
    for path in sorted(candidates, key=_preference_among_copies):
        by_stem.setdefault(path.parent / file_names.stem(path), path)
    recordings = _without_second_exports(list(by_stem.values()))
    copies = set(candidates) - set(recordings)

    # A file with a recording's stem belongs to it, and a .tsv is metadata. Neither is worth a note.
    stems = {path.stem for path in candidates}
    in_other_formats = [
        path
        for group in later_groups
        for path in group
        if path.stem not in stems and formats.suffix_of(path) != ".tsv"
    ]
    return recordings, in_other_formats + sorted(copies) + sorted(derived) + prose


def _is_left_to_mne(path: Path) -> bool:
    """Tell whether only MNE knows a file's format. This imports MNE, so it is the last thing to try."""
    return formats.suffix_of(path) not in formats.FORMATS and formats.format_of(path) is not None


def _is_prose(path: Path) -> bool:
    """Tell a licence or a description, whatever its name, from a `.txt` file of samples."""
    if formats.suffix_of(path) != ".txt" or sidecars.fetch_command(path):
        return False
    with path.open("rb") as file:
        text = file.read(_PROSE_SAMPLE_BYTES).decode("utf-8", "ignore")
    n_letters = len(re.findall(r"[^\W\d_]", text))
    return n_letters > _MIN_LETTERS_PER_DIGIT_IN_PROSE * sum(map(text.count, "0123456789"))


def _without_second_exports(paths: list[Path]) -> list[Path]:
    """Leave out the copies that a recorder writes beside its own files, under other names."""
    for original, copy in device_layouts.SECOND_EXPORTS.items():
        with_original = {path.parent for path in paths if path.name.startswith(original)}
        paths = [path for path in paths if not (path.name.startswith(copy) and path.parent in with_original)]
    return paths


def is_auxiliary(path: Path) -> bool:
    """Tell whether a file is documentation, a sidecar or a later part of another file."""
    if _DOCUMENTATION.search(path.name) or _LATER_FIF_PART.search(path.name):
        return True
    return sidecars.is_npy_part(path) or event_sources.is_event_file(path)


def _preference_among_copies(path: Path) -> tuple[bool, int, Path]:
    is_epochs = _EPOCHS_FIF.search(path.name) is not None
    return is_epochs, list(formats.FORMATS).index(formats.suffix_of(path)), path


def describe_suffix(path: Path) -> str:
    """Return the suffix, with the word by which MNE tells what a FIF file holds, as in `-ave.fif`."""
    match = _DERIVED_FIF.search(path.name) or _EPOCHS_FIF.search(path.name)
    return match[0] if match else formats.suffix_of(path)
