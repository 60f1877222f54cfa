"""Read the files of one source, each with the subject, session and class that its path gives."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jeeg.data import cache, file_names, folders, missing_files, readers, subjects
from jeeg.data.file_names import FileIds
from jeeg.data.name_conventions import SAME_PERSON
from jeeg.data.readers import event_sources, formats, sidecars, trial_files
from jeeg.data.recording import Reading, Recording
from jeeg.data.subjects import GivenIds
from jeeg.errors import DataError
from jeeg.trials import listed, natural_order


class FileSet:
    """The files of one source, which share one numbering of subjects.

    Attributes:
        root: The folder that they are in.
        paths: Each file, by its path relative to `root`, which is also its name in messages.
        skipped: Files that lie among them but are not read.
        given: The IDs that the user gave a file.
        guessed_subjects: Those of the subjects read so far that rest on weak evidence.
    """

    def __init__(self, paths: list[Path], skipped: list[Path] | None = None, root: Path | None = None):
        # Links are not resolved, since a link's name may be what tells the subject.
        self.root = Path(os.path.abspath(root)) if root else folders.common_folder(paths)  # noqa: PTH100
        by_name = {Path(os.path.relpath(path, self.root)).as_posix(): path for path in paths}
        self.paths = {name: by_name[name] for name in natural_order(by_name)}
        self.skipped = skipped or []
        self.given: dict[Path, GivenIds] = {}
        self.guessed_subjects: set[str] = set()
        self._subjects_by_header: dict[str, set[str]] = {}

    @classmethod
    def join(cls, parts: list["FileSet"], root: Path | None = None) -> "FileSet":
        """Return the files of several sets as one."""
        paths = [path for part in parts for path in part.paths.values()]
        joined = cls(paths, [path for part in parts for path in part.skipped], root)
        joined.given = {path: ids for part in parts for path, ids in part.given.items()}
        return joined

    def is_partial(self) -> bool:
        """Tell whether the content of some file has not been fetched."""
        paths = list(self.paths.values())
        return any(map(sidecars.fetch_command, paths)) or bool(missing_files.broken_links_beside(paths))

    def with_sidecars(self, reading: Reading, *, only_chosen: bool = True) -> list[Path]:
        """Return every file that reading the chosen recordings, or all, opens: in order and once each."""
        paths = list((self._chosen(reading) if only_chosen else self.paths).values())
        missing_files.check_fetched([*paths, *missing_files.broken_links_beside(paths)])
        files = [file for path in paths for file in readers.files_opened(path, reading.settings)]
        files = list(dict.fromkeys(files))
        missing_files.check_fetched(files)
        for file in files:
            reading.check_size(file.stat().st_size, file.name)
        return files

    def content(self, reading: Reading) -> Any:
        """Return JSON for the cache key, which changes with the files' content and with their names."""
        return [
            self.root.as_posix() if reading.settings.pattern else self.root.name,
            [(name, self.given.get(path)) for name, path in self.paths.items()],
            [path.name for path in self.skipped],
            [(file.name, cache.file_digest(file)) for file in self.with_sidecars(reading)],
        ]

    def read(self, reading: Reading) -> Iterator[Recording]:
        """Yield the recordings, each with the subject and session that its path gives."""
        self.with_sidecars(reading)  # reports a missing file before any is read
        if self.skipped:
            suffixes = ", ".join(sorted({folders.describe_suffix(path) for path in self.skipped}))
            reading.guess(
                "source",
                f"{len(self.skipped)} other files ({suffixes}) were skipped. To read another format, give a "
                "glob such as *.mat.",
            )
        chosen = self._chosen(reading)
        folder_classes = self._folder_classes(reading)
        ids = self.identify(reading)
        # Folders are classes only if no file has events, so recordings are held back until that is known.
        pending: list[tuple[str, Recording]] = []
        without_events = []
        for name, path in chosen.items():
            for recording in readers.read(path, reading, skip_non_eeg=len(self.paths) > 1):
                if not len(recording.events):
                    without_events.append(path)
                pending.append((name, recording))
                if len(recording.events):
                    folder_classes = {}
                if not folder_classes:
                    yield from self._flush(pending, ids, reading)
        if reading.settings.background:
            _warn_of_missing_annotations(without_events, list(chosen.values()), reading)
        if pending:
            trial_files.label_by_folder(pending, folder_classes, reading)
            yield from self._flush(pending, self.identify(reading, files_are_trials=True), reading)

    def identify(self, reading: Reading, *, files_are_trials: bool = False) -> dict[str, FileIds]:
        """Return the subject and the session of each file, by its name in `paths`."""
        if pattern := reading.settings.pattern:
            ids = {name: file_names.identify(self.root / name, pattern) for name in self.paths}
            unmatched = [name for name in ids if ids[name] == FileIds()]
            if unmatched and reading.purpose.strict_settings:
                raise DataError(f"{unmatched[0]} does not match data.pattern, {pattern}.")
        elif files_are_trials:
            ids = {name: file_names.identify_trial_file(Path(self.root.name, name)) for name in self.paths}
        else:
            ids = file_names.identify_together(self.root.name, list(self.paths))
            ids |= _doubt_codes_of_one_person(ids, reading)
        return {name: self.given.get(self.paths[name], GivenIds()).override(ids[name]) for name in ids}

    def _chosen(self, reading: Reading) -> dict[str, Path]:
        """Return the files that `data.subjects` and `data.sessions` do not rule out by their path alone."""
        if reading.settings.table:
            self._remove(Path(reading.settings.table).expanduser().resolve())
        if not (reading.settings.subjects or reading.settings.sessions):
            return self.paths
        ids = self.identify(reading)
        may_be_trials = bool(self._folder_classes(reading))  # if so, they are identified anew
        chosen = {}
        for name, path in self.paths.items():
            ids_may_change = may_be_trials and ids[name].rule
            if ids_may_change or not _is_deselected(path, ids[name], reading):
                chosen[name] = path
        return chosen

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

    def _flush(
        self, pending: list[tuple[str, Recording]], ids: dict[str, FileIds], reading: Reading
    ) -> Iterator[Recording]:
        """Yield the pending recordings with their IDs. Each leaves the list first, to be freed."""
        while pending:
            name, recording = pending.pop(0)
            recording.origin = name + recording.part
            if subjects.set_ids(recording, name, ids[name], reading):
                self.guessed_subjects.add(recording.subject)
            if (
                recording.header_subject
                and isinstance(recording.subject, str)
                and not ids[name].subject_is_given
            ):
                self._doubt_if_header_is_shared(recording.subject, recording.header_subject)
            yield recording

    def _doubt_if_header_is_shared(self, subject: str, header_subject: str) -> None:
        """Files whose headers name the same person may be of one, whatever their paths say."""
        sharing = self._subjects_by_header.setdefault(header_subject, set())
        sharing.add(subject)
        if len(sharing) > 1:
            self.guessed_subjects.update(sharing)


def _doubt_codes_of_one_person(ids: dict[str, FileIds], reading: Reading) -> dict[str, FileIds]:
    """Mark as guesses the subjects that are known to be one person, so that the audit warns of them."""
    subjects = {each.subject for each in ids.values()}
    doubted = {}
    for codes in filter(subjects.issuperset, SAME_PERSON):
        if not all(reading.is_selected("subjects", code) for code in codes):
            continue
        rule = f"{' and '.join(codes)} are the same person, so leave one out if you hold subjects out."
        for path, each in ids.items():
            if each.subject in codes:
                doubted[path] = each._replace(subject_is_guess=True, rule=rule)
    return doubted


def _warn_of_missing_annotations(without_events: list[Path], paths: list[Path], reading: Reading) -> None:
    """Warn where a recording is all background, perhaps only because its annotation file is missing."""
    missing = [path.name for path in without_events if not event_sources.find_files(path)]
    if missing and any(map(event_sources.find_files, paths)):
        reading.warn(
            f"Unlike the other recordings, these have no annotation file, so all their windows count as "
            f"data.background: {listed(missing)}."
        )


def _is_deselected(path: Path, ids: FileIds, reading: Reading) -> bool:
    """Return whether `data.subjects` or `data.sessions` rules a file out by its path alone."""
    file_format = formats.format_of(path)
    holds_ids = file_format is None or file_format.holds_ids
    if holds_ids and not sidecars.fetch_command(path):
        return False
    if ids.subject and not reading.is_selected("subjects", ids.subject):
        return True
    return bool(ids.session and not reading.is_selected("sessions", ids.session))
