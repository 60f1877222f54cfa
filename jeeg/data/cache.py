"""Prepared trials on disk, found again by the content of their files and by the settings."""

import contextlib
import dataclasses
import functools
import hashlib
import json
import logging
from collections.abc import Iterable
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from jeeg import files
from jeeg.data.settings import DataSettings
from jeeg.trials import Trials
from jeeg.windows import Windows

FORMAT_VERSION = 3
CAPACITY = 20e9  # bytes; beyond it the entries used longest ago go
_NO_EFFECT = ("source", "scale", "reject", "cache")

Notes = list[tuple[int, str]]


def file_digest(path: Path) -> str:
    """Hash a file's content, once for as long as the file stays as it is."""
    about = path.stat()
    return _digest(path.resolve(), (about.st_ino, about.st_size, about.st_mtime_ns, about.st_ctime_ns))


@functools.lru_cache(maxsize=2**18)
def _digest(path: Path, version: tuple[int, ...]) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@functools.cache
def _code() -> list[str]:
    """A change to a reader, or to a library behind it, must not leave old trials in use."""
    libraries = [metadata.version(name) for name in ("mne", "numpy", "scipy")]
    return [*libraries, *map(file_digest, sorted(Path(__file__).parent.rglob("*.py")))]


def key(contents: Iterable[Any], settings: DataSettings) -> str:
    """Name the entry for sources with these contents."""
    relevant = {name: value for name, value in dataclasses.asdict(settings).items() if name not in _NO_EFFECT}
    if settings.table and (table := Path(settings.table).expanduser()).is_file():
        relevant["table"] = file_digest(table)
    return hashlib.sha256(json.dumps([FORMAT_VERSION, _code(), relevant, *contents]).encode()).hexdigest()[
        :32
    ]


def fetch(name: str) -> tuple[Trials, Notes] | None:
    """Return an entry, its signals memory-mapped, or None if it is absent or damaged."""
    path = files.cache_dir("trials") / f"{name}.npy"
    try:
        about = json.loads(path.with_suffix(".json").read_text(encoding="utf-8"))
        if about["format_version"] != FORMAT_VERSION:
            return None
        X = np.load(path, mmap_mode="c")
        trials = Trials(_windows(X, **about["windows"]) if "windows" in about else X, **about["trials"])
        notes = [(level, text) for level, text in about["notes"]]
    except (OSError, ValueError, KeyError, TypeError, EOFError):
        return None
    with contextlib.suppress(OSError):
        path.touch()
    return trials, notes


def store(name: str, trials: Trials, notes: Notes) -> None:
    """Write an entry. A full or read-only disk costs only the time to prepare the trials again."""
    path = files.cache_dir("trials") / f"{name}.npy"
    about = {k: v.tolist() if isinstance(v, np.ndarray) else v for k, v in vars(trials).items() if k != "X"}
    entry: dict[str, Any] = {"format_version": FORMAT_VERSION, "trials": about, "notes": notes}
    if isinstance(X := trials.X, Windows) and X.steps:  # which only running code holds
        return
    try:
        with files.replacing(path) as temporary:
            if isinstance(X, Windows):
                entry["windows"] = _save_windows(temporary, X)
            else:
                np.save(temporary, X)
        files.write_text(path.with_suffix(".json"), json.dumps(entry))
        _evict(path)
    except OSError as error:
        logging.getLogger("jeeg").warning(
            "The trials were not cached (JEEG_CACHE sets the folder): %s", error
        )


def _save_windows(path: Path, X: Windows) -> dict[str, Any]:
    """Write the signals one after another, as a flat array."""
    with path.open("wb") as file:
        header = {"descr": "<f4", "fortran_order": False, "shape": (X.held_bytes // 4,)}
        np.lib.format.write_array_header_1_0(file, header)
        for row in (row for signal in X.signals for row in signal):
            file.write(np.ascontiguousarray(row, "<f4").data)
    return {"shapes": [signal.shape for signal in X.signals], "places": X.places.tolist(), "length": X.length}


def _windows(flat: np.ndarray, shapes: list[list[int]], places: list[list[int]], length: int) -> Any:
    parts = np.split(np.asarray(flat), np.cumsum(np.prod(shapes, axis=1))[:-1])
    signals = [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]
    return Windows(signals, np.array(places), length)


def _evict(newest: Path) -> None:
    total = 0
    with contextlib.suppress(FileNotFoundError):  # another job is tidying too
        for path in sorted(newest.parent.glob("*.npy"), key=lambda entry: -entry.stat().st_mtime):
            total += path.stat().st_size
            if total > CAPACITY and path != newest:
                path.with_suffix(".json").unlink(missing_ok=True)
                path.unlink()
