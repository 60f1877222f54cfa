"""The files of a source: finding them, and reading each with what its path tells."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jeeg.data import cache, file_names, readers
from jeeg.data.readers import trial_files
from jeeg.data.recording import Reading, Recording
from jeeg.errors import DataError
from jeeg.trials import natural_order


def walk(folder: Path) -> list[Path]:
    """Return the files under a folder. An EGI `.mff` folder counts as one."""
    bids = (folder / "dataset_description.json").exists()
    skipped = ("__MACOSX", *(("derivatives", "sourcedata", "code", "stimuli") if bids else ()))
    found = []
    for parent, folders, names in os.walk(folder, followlinks=True):
        inside = Path(parent).resolve()
        bundles = [name for name in folders if readers.is_bundle(Path(parent, name))]
        folders[:] = [
            name
            for name in folders
            if not name.startswith(".")
            and name not in (*skipped, *bundles)
            and not inside.is_relative_to((inside / name).resolve())
        ]
        found += [Path(parent, name) for name in names + bundles if not name.startswith((".", "~$"))]
    return found


def common_folder(paths: list[Path]) -> Path:
    """Return the nearest folder that holds all these files."""
    return Path(os.path.commonpath([os.path.abspath(path.parent) for path in paths]))  # noqa: PTH100


class Files:
    """Files that share one numbering of subjects. `passed` lie among them, but are not read."""

    def __init__(self, paths: list[Path], passed: list[Path] | None = None, root: Path | None = None):
        self.base = Path(os.path.abspath(root)) if root else common_folder(paths)  # noqa: PTH100
        # Links keep their own names, which may be what tells the subject.
        relative = {Path(os.path.relpath(path, self.base)).as_posix(): path for path in paths}
        self.shown = {text: relative[text] for text in natural_order(relative)}
        self.passed = passed or []

    def opened(self, reading: Reading) -> list[Path]:
        """Return every file that reading these opens, in order."""
        behind = (file for path in self.shown.values() for file in readers.files_behind(path, reading))
        used = list(dict.fromkeys(behind))
        for file in used:
            reading.allow(file.stat().st_size, file.name)
        return used

    def content(self, reading: Reading) -> Any:
        """Return JSON that changes when the files, or the names that are read from, do."""
        return [
            self.base.as_posix() if reading.settings.pattern else self.base.name,
            list(self.shown),
            [path.name for path in self.passed],
            [(file.name, cache.file_digest(file)) for file in self.opened(reading)],
        ]

    def read(self, reading: Reading) -> Iterator[Recording]:
        """Yield the recordings, each with its subject and session."""
        if named := reading.settings.table:  # which may lie among the recordings
            table = Path(named).expanduser().resolve()
            self.shown = {shown: path for shown, path in self.shown.items() if path.resolve() != table}
            self.passed = [path for path in self.passed if path.resolve() != table]
        if self.passed:
            kinds = ", ".join(sorted({readers.ending(path) for path in self.passed}))
            reading.guess(
                "source",
                f"{len(self.passed)} other files ({kinds}) were passed over; a glob such as *.mat reads "
                "recordings of another format.",
            )
        labelled = reading.settings.target or reading.settings.label_from
        classes = {} if labelled else file_names.class_folders(list(self.shown))
        if reading.like is not None:
            classes = classes if any(map(reading.names_event, set(classes.values()))) else {}
        # Folders are classes only if no file has events, so files without any wait until that is known.
        waiting: list[tuple[str, Recording]] = []
        identities = self._identities(reading)
        for shown, path in self.shown.items():
            if self._unwanted(path, identities[shown], bool(classes), reading):
                continue
            for recording in readers.read(path, reading, alone=len(self.shown) == 1):
                waiting.append((shown, recording))
                if len(recording.events):
                    classes = {}
                if not classes:
                    yield from self._identified(waiting, identities, reading)
        if waiting:
            trial_files.label(waiting, classes, reading)
            yield from self._identified(waiting, self._identities(reading, trials=True), reading)

    def _identities(self, reading: Reading, *, trials: bool = False) -> dict[str, file_names.Identity]:
        if pattern := reading.settings.pattern:
            found = {shown: file_names.identify(self.base / shown, pattern) for shown in self.shown}
            if reading.like is None and (odd := [s for s in found if found[s] == file_names.Identity()]):
                raise DataError(f"{odd[0]} does not match data.pattern, {pattern}.")
            return found
        if trials:  # whose names count trials, not subjects or sessions
            return {shown: file_names.of_trial(Path(self.base.name, shown)) for shown in self.shown}
        return file_names.identify_together(self.base.name, list(self.shown))

    @staticmethod
    def _unwanted(path: Path, identity: file_names.Identity, in_doubt: bool, reading: Reading) -> bool:
        """Only arrays and tables can name their own subjects, so other files can stay unread."""
        named = {"subjects": identity.subject, "sessions": identity.session}
        sure = readers.is_mne(path) and not (in_doubt and identity.how)
        return sure and any(value and not reading.wants(key, value) for key, value in named.items())

    def _identified(
        self,
        waiting: list[tuple[str, Recording]],
        identities: dict[str, file_names.Identity],
        reading: Reading,
    ) -> Iterator[Recording]:
        pattern = reading.settings.pattern
        while waiting:
            shown, recording = waiting.pop(0)
            identity, taken = identities[shown], []
            recording.origin = shown + recording.part
            if recording.subject is None or (pattern and identity.subject):
                recording.subject = identity.subject
                taken += [f"subject {identity.subject}"] if identity.subject else []
            if recording.session is None or (pattern and identity.session):
                recording.session = identity.session
                recording.test_sessions = [identity.session] if identity.test and identity.session else []
                taken += [f"session {identity.session}"] if identity.session else []
                if identity.counted:
                    reading.counted_sessions.add(reading.source)
            if taken and not pattern and identity.how not in reading.met.setdefault("ways", set()):
                reading.met["ways"].add(identity.how)  # one example of each way to read a path
                example = f"Going by its path, {shown} is {', '.join(taken)}."
                reading.guess("pattern", f"{identity.how} {example} data.pattern can say otherwise.".strip())
            yield recording
