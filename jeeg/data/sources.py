"""What `data.source` names: built-in data, MOABB datasets, files, folders, globs and objects."""

import copy
import dataclasses
import glob
import os
from collections import Counter
from collections.abc import Callable, Iterator
from importlib import metadata
from pathlib import Path
from typing import Any

from jeeg.data import file_names, folders, readers
from jeeg.data.preprocessing import channels
from jeeg.data.recording import Reading, Recording
from jeeg.errors import DataError, require, suggest
from jeeg.trials import Trials

SIMULATED = ("simulated", "simulated:p300", "simulated:mindbigdata")
# Aristimunha, Cattan and Andreev (2024): the datasets of each compound set, and its window.
COMPOUNDS = {
    "D1": (("BNCI2014_008", "BNCI2014_009", "BNCI2015_003"), (0.0, 0.8)),
    "D2": (("BI2013a", "BI2014a", "BI2015a", "BI2015b"), (0.0, 1.0)),
}


@dataclasses.dataclass
class Source:
    """Recordings that share one numbering of subjects.

    Attributes:
        content: Returns JSON that changes when the recordings do; None if they cannot be cached.
        compound: The compound dataset that this is a part of.
    """

    name: str
    read: Callable[[Reading], Iterator[Recording]]
    content: Callable[[Reading], Any] | None = None
    compound: str | None = None
    files: folders.Files | None = None

    @property
    def paths(self) -> list[Path]:
        return list(self.files.shown.values()) if self.files else []

    def recordings(self, reading: Reading) -> Iterator[Recording]:
        """Yield the recordings one at a time, each with its subject, session and channel names."""
        reading.source = self.name
        for recording in self.read(reading):
            if recording.subject is None:  # a prediction must not mistake a stranger for subject 1
                recording.subject = "1" if reading.like is None else ""
            recording.session = "1" if recording.session is None else recording.session
            channels.name_channels(recording, reading)
            yield recording


def resolve(source: Any) -> list[Source]:
    """Return the sources that a text, a path, an object or a list of them names."""
    items = _items(source)
    if not items:
        raise DataError("data.source names nothing.")
    sources = [found for item in items for found in _resolve(item)]
    _check_distinct([path for found in sources for path in found.paths])
    if len(sources) > 1:
        sources = _by_study(sources)
    names = [found.name for found in sources]
    for i, found in enumerate(sources):
        if names.count(found.name) > 1:
            found.name += f"_{i + 1}"
    return sources


def _items(source: Any) -> list[Any]:
    if isinstance(source, list | tuple):
        return [item for part in source for item in _items(part)]
    if isinstance(source, str) and not os.path.exists(source):  # noqa: PTH110 (no error for a long text)
        return [item.strip() for item in source.split(",") if item.strip()]
    return [source]


def _by_study(sources: list[Source]) -> list[Source]:
    """Join parts of one study, such as S001/S001R04.edf and S001/S001R08.edf, so that a person stays one."""
    groups: dict[Any, list[Source]] = {}
    for i, found in enumerate(sources):
        studies = {(file_names.study_folder(path), readers.extension(path)) for path in found.paths}
        study = studies.pop() if len(studies) == 1 else (None, "")
        groups.setdefault(study if study[0] else (None, i), []).append(found)
    return [
        _files(root.name, [path for part in parts for path in part.paths], root=root)
        if parts[1:]
        else parts[0]
        for (root, _), parts in groups.items()
    ]


def _check_distinct(paths: list[Path]) -> None:
    if twice := [path for path, n in Counter(path.resolve() for path in paths).items() if n > 1]:
        raise DataError(
            f"data.source names {twice[0].name} twice, which would put test trials into training."
        )


def _resolve(item: Any) -> list[Source]:
    if isinstance(item, Trials):
        return [Source(item.name, lambda _: iter([Recording.of(item)]))]
    if isinstance(item, Recording):
        return [Source(item.origin, lambda _: iter([copy.copy(item)]))]
    if not isinstance(item, str | os.PathLike):
        from jeeg.data.readers.mne_files import from_object

        return [Source(type(item).__name__, lambda reading: iter([from_object(item, reading)]))]
    text = os.fspath(item)
    if isinstance(item, str) and text.lower() in SIMULATED:
        return [
            Source(text.lower(), lambda reading: _simulated(text.lower(), reading), lambda _: text.lower())
        ]
    if text.lower().startswith("moabb:"):
        name = text[len("moabb:") :].strip()
        if name.upper() in COMPOUNDS:
            parts, window = COMPOUNDS[name.upper()]
            return [_moabb(part, window, name.upper()) for part in parts]
        return [_moabb(name)]
    return [_path(Path(text).expanduser())]


def _simulated(name: str, reading: Reading) -> Iterator[Recording]:
    from jeeg.data.readers.simulated import PARADIGMS, simulate

    paradigm = PARADIGMS[name][1]
    subjects, sessions, count = reading.settings.size or paradigm.size
    reading.allow(4 * subjects * sessions * count * len(paradigm.channels) * paradigm.samples, "data.size")
    yield Recording.of(simulate(name, reading.settings.size))


def _moabb(name: str, window: tuple[float, float] | None = None, compound: str | None = None) -> Source:
    def read(reading: Reading) -> Iterator[Recording]:
        from jeeg.data.readers import moabb_sets

        return moabb_sets.read(name, window, reading)

    def content(_: Reading) -> Any:
        try:
            version = metadata.version("moabb")
        except metadata.PackageNotFoundError:
            version = require("moabb", "datasets").__version__
        folders = sorted(item for item in os.environ.items() if item[0].startswith("MNE_DATA"))
        return ["moabb", name, window, version, folders]

    return Source(name, read, content, compound)


def _path(path: Path) -> Source:
    if path.is_file() or readers.is_bundle(path):
        return _files(file_names.stem(path) or path.name, [path])
    if path.is_dir():
        found, passed = readers.recordings_among(folders.walk(path))
        if not found:
            raise DataError(f"The folder {path} holds no recording. jeeg reads {readers.SUPPORTED}.")
        return _files(path.resolve().name, found, passed, path)
    if matches := [Path(match) for match in glob.glob(str(path), recursive=True)]:  # noqa: PTH207
        inside = (folders.walk(m) if m.is_dir() and not readers.is_bundle(m) else [m] for m in matches)
        found, passed = readers.recordings_among([file for files in inside for file in files])
        if not found:
            raise DataError(f"{path} matches no recording. jeeg reads {readers.SUPPORTED}.")
        return _files(folders.common_folder(found).name, found, passed)
    if glob.has_magic(str(path)):
        raise DataError(f"No file matches {path}.")
    near = [str(other) for other in path.parent.iterdir()] if path.parent.is_dir() else []
    hint = suggest(str(path), [*near, *SIMULATED])
    usual = f"A source is a file, a folder, a glob, moabb:NAME or one of {', '.join(SIMULATED)}."
    raise DataError(f"There is no file or folder {path}. {hint if hint.startswith('Did') else usual}")


def _files(
    name: str, paths: list[Path], passed: list[Path] | None = None, root: Path | None = None
) -> Source:
    files = folders.Files(paths, passed, root)
    return Source(name, files.read, files.content, files=files)
