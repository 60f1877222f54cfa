"""Resolve `data.source`: simulated data, MOABB datasets, files, folders, globs and Python objects."""

import copy
import dataclasses
import glob
import os
from collections import Counter
from collections.abc import Callable, Iterator
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

from jeeg.data import file_names, folders, subjects
from jeeg.data.file_set import FileSet
from jeeg.data.name_conventions import Convention
from jeeg.data.objects import ObjectSet
from jeeg.data.preprocessing import channels
from jeeg.data.readers import event_sources, formats
from jeeg.data.recording import Reading, Recording
from jeeg.data.subjects import GivenIds
from jeeg.errors import ConfigError, DataError, require, suggest
from jeeg.trials import Trials

SIMULATED = ("simulated", "simulated:p300", "simulated:mindbigdata")
_MOABB_PREFIX = "moabb:"
_FLOAT32_BYTES = 4


class Compound(NamedTuple):
    """Several MOABB datasets that are used as one, and their `data.window`."""

    datasets: tuple[str, ...]
    window: tuple[float, float]


# Aristimunha, Cattan and Andreev (2024)
COMPOUNDS = {
    "D1": Compound(("BNCI2014_008", "BNCI2014_009", "BNCI2015_003"), window=(0.0, 0.8)),
    "D2": Compound(("BI2013a", "BI2014a", "BI2015a", "BI2015b"), window=(0.0, 1.0)),
}


@dataclasses.dataclass
class Source:
    """Recordings that share one numbering of subjects. Nothing is read until `recordings` is called.

    Attributes:
        name: What to call it in messages and results.
        read: Yields the recordings as their reader gives them.
        content: Returns JSON for the cache key, which changes when the recordings do. None for a Python
            object, which is not cached.
        compound: The key in `COMPOUNDS` of the dataset that this is a part of.
        files: Its files, if it is read from paths that the user gave.
        guessed_subjects: The subjects that rest on weak evidence. Reading adds to it.
    """

    name: str
    read: Callable[[Reading], Iterator[Recording]]
    content: Callable[[Reading], Any] | None = None
    compound: str | None = None
    files: FileSet | None = None
    guessed_subjects: set[str] = dataclasses.field(default_factory=set)

    @property
    def paths(self) -> list[Path]:
        return list(self.files.paths.values()) if self.files else []

    def recordings(self, reading: Reading) -> Iterator[Recording]:
        """Yield the recordings one at a time, each with its subject, session and channel names."""
        reading.source = self.name
        for recording in self.read(reading):
            if recording.subject is None:
                recording.subject = reading.purpose.default_subject
                self.guessed_subjects.add(recording.subject)
            if recording.session is None:
                recording.session = "1"
            channels.name_channels(recording, reading)
            yield recording


def resolve(source: Any, subject: Any = None, session: Any = None) -> list[Source]:
    """Find the sources that `data.source` names, without reading them.

    Args:
        source: `simulated`, `moabb:NAME`, a file, a folder or a glob, or several of these separated by
            commas; `Trials`, a `Recording`, or an MNE `Raw` or `Epochs`; or a list of any of these.
        subject, session: One value for all items of `source`, or one for each. They replace the items' own.

    Returns:
        The sources, with distinct names. Paths into the same study are joined into one source, and so are
        MNE objects. With `subject` there is only one.

    Raises:
        DataError: If something does not exist, or a file is named twice.
    """
    items = _split_items(source)
    if not items:
        raise DataError("data.source is empty.")
    given = subjects.given_ids(subject, session, len(items))
    sources = _resolve_items(list(zip(items, given, strict=True)))
    if not isinstance(source, list | tuple) and len(items) == 1:
        _check_ids_are_not_selections(source, sources[0], subject=subject, session=session)
    _check_no_file_twice([path for each in sources for path in each.paths])
    if len(sources) > 1:
        sources = _join_parts_of_studies(sources) if subject is None else [_join_all(sources)]
    name_counts = Counter(each.name for each in sources)
    for number, each in enumerate(sources, 1):
        if name_counts[each.name] > 1:
            each.name += f"_{number}"
    return sources


def _split_items(source: Any) -> list[Any]:
    if isinstance(source, list | tuple):
        return [item for part in source for item in _split_items(part)]
    # A path may hold a comma. Unlike `Path.exists`, `os.path.exists` does not raise for a very long text.
    if isinstance(source, str) and not os.path.exists(source):  # noqa: PTH110
        return [item.strip() for item in source.split(",") if item.strip()]
    return [source]


def _check_ids_are_not_selections(item: Any, source: Source, **given: Any) -> None:
    """Refuse `subject=1` for a whole dataset, where `subjects=1` is far more likely to be meant."""
    if not isinstance(item, str | os.PathLike) or len(source.paths) == 1:
        return
    for key, value in given.items():
        if value is not None:
            raise ConfigError(
                f"{key} names the {key} of each file or object in a list. To choose among the {key}s of "
                f"{source.name}, use {key}s. If it is all one {key}, put it in a list."
            )


def _check_no_file_twice(paths: list[Path]) -> None:
    for path, count in Counter(path.resolve() for path in paths).items():
        if count > 1:
            raise DataError(
                f"data.source names {path.name} twice, which would put test trials into training."
            )


def _join_parts_of_studies(sources: list[Source]) -> list[Source]:
    """Join sources such as S001/S001R04.edf and S001/S001R08.edf, so that one person stays one subject."""
    groups: dict[tuple[Path | Convention | None, str | int], list[Source]] = {}
    for i, source in enumerate(sources):
        groups.setdefault(_study_of(source) or (None, i), []).append(source)
    joined = []
    for (study, _), parts in groups.items():
        if len(parts) == 1:
            joined += parts
        else:
            joined.append(_join_files(parts, root=study if isinstance(study, Path) else None))
    return joined


def _study_of(source: Source) -> tuple[Path | Convention, str] | None:
    """Return the naming convention or study folder, and the suffix, that all of a source's files share."""
    studies = set()
    for path in source.paths:
        convention = file_names.identify(Path(path.name)).convention
        if convention and convention.is_guess:  # only an archive names a person alike in every folder
            convention = None
        studies.add((convention or file_names.study_folder(path), formats.suffix_of(path)))
    if len(studies) != 1:
        return None
    study, suffix = studies.pop()
    return (study, suffix) if study else None


def _join_files(parts: list[Source], root: Path | None = None) -> Source:
    files = FileSet.join([part.files for part in parts if part.files], root)
    return _file_source(files.root.name, files)


def _join_all(sources: list[Source]) -> Source:
    """Join sources whose subjects the user has named, so that one name is one person in all of them."""
    parts = [source for source in sources if not source.files]
    if len(parts) < len(sources):
        parts.insert(0, _join_files(sources))
    if len(parts) == 1:
        return parts[0]

    def read(reading: Reading) -> Iterator[Recording]:
        for number, part in enumerate(parts, 1):
            for recording in part.read(reading):
                if not part.files:  # objects often have the same name
                    recording.origin += f"_{number}"
                yield recording

    return Source("+".join(dict.fromkeys(part.name for part in parts)), read)


def _resolve_items(items: list[tuple[Any, GivenIds]]) -> list[Source]:
    sources = []
    objects = ObjectSet([])
    for item, given in items:
        if isinstance(item, str | os.PathLike | Trials | Recording):
            sources += [_with_given_ids(source, given) for source in _resolve_item(item)]
            continue
        if not objects.items:
            name = type(item).__name__
            sources.append(Source(name, objects.read, guessed_subjects=objects.guessed_subjects))
        objects.items.append((item, given))
    return sources


def _with_given_ids(source: Source, given: GivenIds) -> Source:
    if given == GivenIds():
        return source
    if source.files:
        source.files.given = dict.fromkeys(source.paths, given)
        return source

    def read(reading: Reading) -> Iterator[Recording]:
        for recording in source.read(reading):
            subjects.set_given_ids(recording, given, reading)
            yield recording

    return Source(source.name, read, guessed_subjects=set() if given.subject else source.guessed_subjects)


def _resolve_item(item: Any) -> list[Source]:
    if isinstance(item, Trials):
        guessed = set(item.guessed_subjects)
        return [Source(item.name, lambda _: iter([Recording.of(item)]), guessed_subjects=guessed)]
    if isinstance(item, Recording):
        return [Source(item.origin, lambda _: iter([copy.copy(item)]))]
    text = os.fspath(item)
    if isinstance(item, str) and text.lower() in SIMULATED:
        return [_simulated_source(text.lower())]
    if text.lower().startswith(_MOABB_PREFIX):
        name = text[len(_MOABB_PREFIX) :].strip()
        if compound := COMPOUNDS.get(name.upper()):
            return [_moabb_source(dataset, compound.window, name.upper()) for dataset in compound.datasets]
        return [_moabb_source(name)]
    return [_path_source(Path(text).expanduser())]


def _simulated_source(name: str) -> Source:
    def read(reading: Reading) -> Iterator[Recording]:
        from jeeg.data.readers import simulated

        _, paradigm = simulated.PARADIGMS[name]
        n_subjects, n_sessions, n_trials = reading.settings.size or paradigm.size
        n_values = n_subjects * n_sessions * n_trials * len(paradigm.ch_names) * paradigm.n_samples
        reading.check_size(_FLOAT32_BYTES * n_values, "data.size")
        yield Recording.of(simulated.simulate(name, reading.settings.size))

    return Source(name, read, content=lambda _: name)


def _moabb_source(
    name: str, window: tuple[float, float] | None = None, compound: str | None = None
) -> Source:
    def read(reading: Reading) -> Iterator[Recording]:
        from jeeg.data.readers import moabb_sets

        return moabb_sets.read(name, window, reading)

    def content(_: Reading) -> Any:
        try:
            version = metadata.version("moabb")  # much quicker than importing it
        except metadata.PackageNotFoundError:
            version = require("moabb", "datasets").__version__
        data_folders = sorted((key, value) for key, value in os.environ.items() if key.startswith("MNE_DATA"))
        return ["moabb", name, window, version, data_folders]

    return Source(name, read, content, compound)


def _path_source(path: Path) -> Source:
    is_broken_link = path.is_symlink() and not path.exists()
    if path.is_file() or is_broken_link or formats.is_folder_recording(path):
        return _file_source(file_names.stem(path) or path.name, FileSet([path]))
    if path.is_dir():
        files = folders.walk(path)
        recordings, skipped = folders.select_recordings(files)
        if not recordings:
            raise DataError(f"The folder {path} holds no recording. {_what_is_missing(files)}")
        return _file_source(path.resolve().name, FileSet(recordings, skipped, root=path))
    if matches := glob.glob(str(path), recursive=True):  # noqa: PTH207
        return _glob_source(path, [Path(match) for match in matches])
    if glob.has_magic(str(path)):
        raise DataError(f"No file matches {path}.")
    neighbours = [str(other) for other in path.parent.iterdir()] if path.parent.is_dir() else []
    hint = suggest(str(path), [*neighbours, *SIMULATED])
    if not hint.startswith("Did"):
        hint = f"A source is a file, a folder, a glob, moabb:NAME or one of {', '.join(SIMULATED)}."
    raise DataError(f"There is no file or folder {path}. {hint}")


def _glob_source(pattern: Path, matches: list[Path]) -> Source:
    files = []
    for match in matches:
        if match.is_dir() and not formats.is_folder_recording(match):
            files += folders.walk(match)
        else:
            files.append(match)
    recordings, skipped = folders.select_recordings(files)
    if not recordings:
        raise DataError(f"{pattern} matches no recording. {_what_is_missing(files)}")
    return _file_source(folders.common_folder(recordings).name, FileSet(recordings, skipped))


def _what_is_missing(files: list[Path]) -> str:
    """Return advice for files among which there is no recording."""
    readable = f"jeeg reads {formats.list_suffixes()}."
    if annotations := next(filter(event_sources.is_event_file, sorted(files)), None):
        return f"{annotations.name} holds only annotations, so give its recording too. {readable}"
    return readable


def _file_source(name: str, files: FileSet) -> Source:
    return Source(name, files.read, files.content, files=files, guessed_subjects=files.guessed_subjects)
