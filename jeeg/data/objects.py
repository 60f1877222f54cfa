"""Read MNE's `Raw` and `Epochs` objects as one source, each with the subject that its file would have."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jeeg.data import file_names, folders, subjects
from jeeg.data.file_names import FileIds
from jeeg.data.file_set import FileSet
from jeeg.data.recording import Reading, Recording
from jeeg.data.subjects import GivenIds


class ObjectSet:
    """MNE objects that share one numbering of subjects.

    Attributes:
        items: Each object, and the IDs that the user gave it.
        guessed_subjects: Those of the subjects read so far that rest on weak evidence.
    """

    def __init__(self, items: list[tuple[Any, GivenIds]]) -> None:
        self.items = items
        self.guessed_subjects: set[str] = set()

    def read(self, reading: Reading) -> Iterator[Recording]:
        """Yield a recording for each object."""
        from jeeg.data.readers import mne_objects

        files = [_files_of(instance) for instance, _ in self.items]
        names, ids_of_name = _identify_files([path for paths in files for path in paths], reading)
        first_names = [names[paths[0]] if paths else "" for paths in files]
        for i, (instance, given) in enumerate(self.items):
            numbered = f"{type(instance).__name__}_{i + 1}"
            recording = mne_objects.to_recording(instance, reading)
            if len(self.items) > 1:
                has_own_file = first_names[i] and first_names.count(first_names[i]) == 1
                recording.origin = first_names[i] if has_own_file else numbered
            ids = given.override(_common_ids([ids_of_name[names[path]] for path in files[i]]))
            is_guess = subjects.set_ids(recording, first_names[i], ids, reading, is_object=True)
            if recording.subject is None and len(self.items) > 1 and not files[i]:
                recording.subject = f"{numbered}-1"
                is_guess = True
                reading.warn(
                    "Each MNE object with no file name and no subject_info is taken as another subject. Name "
                    "the person of each, as in jeeg.load(objects, subject=['ann', 'ann', 'bo'])."
                )
            if is_guess:
                self.guessed_subjects.add(recording.subject)
            if not given.subject and len({ids_of_name[names[path]].subject for path in files[i]}) > 1:
                reading.warn(
                    f"The files that were joined into {recording.origin} may be of several people, but count "
                    "as one subject. Give a list with an object for each."
                )
            yield recording


def _files_of(instance: Any) -> list[Path]:
    """Return the files that an object was read from. `Epochs` forget their `Raw` once they are loaded."""
    raw = getattr(instance, "_raw", instance)
    paths = getattr(raw, "filenames", None) or [getattr(instance, "filename", None)]
    paths = [Path(os.path.abspath(path)) for path in paths if isinstance(path, str | os.PathLike)]  # noqa: PTH100
    return paths[:1] + [path for path in paths[1:] if not folders.is_auxiliary(path)]


def _identify_files(paths: list[Path], reading: Reading) -> tuple[dict[Path, str], dict[str, FileIds]]:
    """Return the name of each file within their common folder, and the IDs of each name."""
    if not paths:
        return {}, {}
    study_folders = {file_names.study_folder(path) for path in paths}
    files = FileSet(paths, root=study_folders.pop() if len(study_folders) == 1 else None)
    return {path: name for name, path in files.paths.items()}, files.identify(reading)


def _common_ids(ids: list[FileIds]) -> FileIds:
    """Return the IDs of an object from those of its files, of which `mne.concatenate_raws` leaves several."""
    if not ids:
        return FileIds()
    if len({each.session for each in ids}) > 1:
        return ids[0]._replace(session=None, is_test=False, session_from_order=False, session_is_given=False)
    return ids[0]
