"""Find the recordings in a folder, and read each with the subject, session and class that its path gives."""

import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jeeg.data import cache, file_names, readers
from jeeg.data.file_names import FileIds
from jeeg.data.readers import formats, sidecars, trial_files
from jeeg.data.recording import Reading, Recording
from jeeg.errors import DataError
from jeeg.trials import natural_order

_BIDS_NON_RAW_FOLDERS = ("derivatives", "sourcedata", "code", "stimuli")
_DOCUMENTATION = re.compile(
    r"^(readme|licen[cs]e|changes|sha\d+sums|notes|participants|requirements)\b"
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
    paths = [path for path in paths if not _is_auxiliary(path)]
    motion_files = {path.with_suffix(f".md{path.suffix}") for path in paths}  # EmotivPRO's second file
    derived = {path for path in paths if _DERIVED_FIF.search(path.name) or path in motion_files}
    by_group: dict[formats.Group, list[Path]] = {}
    for path in paths:
        file_format = formats.format_of(path)
        if file_format and path not in derived:
            by_group.setdefault(file_format.group, []).append(path)
    if not by_group:
        return [], []
    candidates, *later_groups = (by_group[group] for group in sorted(by_group))

    # A copy in a second format, or cut into epochs, would put test trials into training.
    by_stem: dict[Path, Path] = {}
    for path in sorted(candidates, key=_preference_among_copies):
        by_stem.setdefault(path.parent / file_names.stem(path), path)
    recordings = list(by_stem.values())
    copies = set(candidates) - set(recordings)

    # A file with a recording's stem belongs to it, and a .tsv is metadata. Neither is worth a note.
    stems = {path.stem for path in candidates}
    in_other_formats = [
        path
        for group in later_groups
        for path in group
        if path.stem not in stems and formats.suffix_of(path) != ".tsv"
    ]
    return recordings, in_other_formats + sorted(copies) + sorted(derived)


def _is_auxiliary(path: Path) -> bool:
    if _DOCUMENTATION.search(path.name) or _LATER_FIF_PART.search(path.name):
        return True
    return sidecars.is_sidecar(path)


def _preference_among_copies(path: Path) -> tuple[bool, int, Path]:
    is_epochs = _EPOCHS_FIF.search(path.name) is not None
    return is_epochs, list(formats.FORMATS).index(formats.suffix_of(path)), path


def _describe_suffix(path: Path) -> str:
    """Return the suffix, with the word by which MNE tells what a FIF file holds, as in `-ave.fif`."""
    match = _DERIVED_FIF.search(path.name) or _EPOCHS_FIF.search(path.name)
    return match[0] if match else formats.suffix_of(path)


class FileSet:
    """The files of one source, which share one numbering of subjects.

    Attributes:
        root: The folder that they are in.
        paths: Each file, by its path relative to `root`, which is also its name in messages.
        skipped: Files that lie among them but are not read.
    """

    def __init__(self, paths: list[Path], skipped: list[Path] | None = None, root: Path | None = None):
        # Links are not resolved, since a link's name may be what tells the subject.
        self.root = Path(os.path.abspath(root)) if root else common_folder(paths)  # noqa: PTH100
        by_name = {Path(os.path.relpath(path, self.root)).as_posix(): path for path in paths}
        self.paths = {name: by_name[name] for name in natural_order(by_name)}
        self.skipped = skipped or []

    def with_sidecars(self, reading: Reading) -> list[Path]:
        """Return every file that reading these opens, in order and once each."""
        files = [
            file for path in self.paths.values() for file in readers.files_opened(path, reading.settings)
        ]
        files = list(dict.fromkeys(files))
        for file in files:
            reading.check_size(file.stat().st_size, file.name)
        return files

    def content(self, reading: Reading) -> Any:
        """Return JSON for the cache key, which changes with the files' content and with their names."""
        return [
            self.root.as_posix() if reading.settings.pattern else self.root.name,
            list(self.paths),
            [path.name for path in self.skipped],
            [(file.name, cache.file_digest(file)) for file in self.with_sidecars(reading)],
        ]

    def read(self, reading: Reading) -> Iterator[Recording]:
        """Yield the recordings, each with the subject and session that its path gives."""
        if reading.settings.table:
            self._remove(Path(reading.settings.table).expanduser().resolve())
        if self.skipped:
            suffixes = ", ".join(sorted({_describe_suffix(path) for path in self.skipped}))
            reading.guess(
                "source",
                f"{len(self.skipped)} other files ({suffixes}) were skipped. To read another format, give a "
                "glob such as *.mat.",
            )
        folder_classes = self._folder_classes(reading)
        ids = self._identify(reading)
        # Folders are classes only if no file has events, so recordings are held back until that is known.
        pending: list[tuple[str, Recording]] = []
        for name, path in self.paths.items():
            ids_may_change = bool(folder_classes and ids[name].rule)
            if not ids_may_change and _is_deselected(path, ids[name], reading):
                continue
            for recording in readers.read(path, reading, skip_non_eeg=len(self.paths) > 1):
                pending.append((name, recording))
                if len(recording.events):
                    folder_classes = {}
                if not folder_classes:
                    yield from _flush(pending, ids, reading)
        if pending:
            trial_files.label_by_folder(pending, folder_classes, reading)
            yield from _flush(pending, self._identify(reading, files_are_trials=True), reading)

    def _remove(self, file: Path) -> None:
        """Forget a file that lies among the recordings but is not one."""
        self.paths = {name: path for name, path in self.paths.items() if path.resolve() != file}
        self.skipped = [path for path in self.skipped if path.resolve() != file]

    def _folder_classes(self, reading: Reading) -> dict[str, str]:
        """Return each file's class if the folders may be classes, or else nothing."""
        if reading.settings.target or reading.settings.label_from:
            return {}
        classes = file_names.class_folders(list(self.paths))
        if reading.purpose.discovers_classes or any(map(reading.is_named_event, set(classes.values()))):
            return classes
        return {}

    def _identify(self, reading: Reading, *, files_are_trials: bool = False) -> dict[str, FileIds]:
        if pattern := reading.settings.pattern:
            ids = {name: file_names.identify(self.root / name, pattern) for name in self.paths}
            unmatched = [name for name in ids if ids[name] == FileIds()]
            if unmatched and reading.purpose.strict_settings:
                raise DataError(f"{unmatched[0]} does not match data.pattern, {pattern}.")
            return ids
        if files_are_trials:
            return {name: file_names.identify_trial_file(Path(self.root.name, name)) for name in self.paths}
        return file_names.identify_together(self.root.name, list(self.paths))


def _is_deselected(path: Path, ids: FileIds, reading: Reading) -> bool:
    """Return whether `data.subjects` or `data.sessions` rules a file out by its path alone."""
    file_format = formats.format_of(path)
    if file_format is None or file_format.holds_ids:
        return False
    if ids.subject and not reading.is_selected("subjects", ids.subject):
        return True
    return bool(ids.session and not reading.is_selected("sessions", ids.session))


def _flush(
    pending: list[tuple[str, Recording]], ids: dict[str, FileIds], reading: Reading
) -> Iterator[Recording]:
    """Yield the pending recordings with their IDs. Each leaves the list first, so that it can be freed."""
    while pending:
        name, recording = pending.pop(0)
        recording.origin = name + recording.part
        _set_ids(recording, name, ids[name], reading)
        yield recording


def _set_ids(recording: Recording, name: str, ids: FileIds, reading: Reading) -> None:
    """Fill in the subject and session that a file does not name itself. `data.pattern` overrides the file."""
    pattern = reading.settings.pattern
    from_path = []
    if recording.subject is None or (pattern and ids.subject):
        recording.subject = ids.subject
        if ids.subject:
            from_path.append(f"subject {ids.subject}")
    if recording.session is None or (pattern and ids.session):
        recording.session = ids.session
        recording.test_sessions = [ids.session] if ids.is_test and ids.session else []
        if ids.session:
            from_path.append(f"session {ids.session}")
        if ids.session_from_order:
            reading.sessions_from_file_order.add(reading.source)
    if from_path and not pattern and ids.rule not in reading.reported_rules:
        reading.reported_rules.add(ids.rule)
        example = f"From its path, {name} is {', '.join(from_path)}."
        reading.guess("pattern", f"{ids.rule} {example} Override with data.pattern.".strip())
