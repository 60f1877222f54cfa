"""A disk cache of preprocessed trials, keyed by the content of their files, the settings and the code.

An entry is KEY.npy, with the signals, KEY.json, with everything else, and KEY.crc32, the checksum of both.
"""

import contextlib
import dataclasses
import functools
import hashlib
import json
from collections.abc import Iterable
from importlib import metadata
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from jeeg import files, windows
from jeeg.data.settings import DataSettings, KeyRole, data_keys
from jeeg.trials import Trials
from jeeg.windows import Windows

FORMAT_VERSION = 3
CAPACITY = 20e9  # bytes; beyond it the least recently used entries are deleted

# Each note's logging level and text.
Notes: TypeAlias = list[tuple[int, str]]


def file_digest(path: Path) -> str:
    """Return the SHA-256 of a file. It is computed again only if the file has changed."""
    stat = path.stat()
    return _cached_digest(path.resolve(), (stat.st_ino, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns))


@functools.lru_cache(maxsize=2**18)
def _cached_digest(path: Path, file_version: tuple[int, ...]) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@functools.cache
def _code_version() -> list[str]:
    """Identify this package's code and the libraries behind it, so that a change leaves no stale trials."""
    libraries = [metadata.version(name) for name in ("mne", "numpy", "scipy")]
    modules = [*sorted(Path(__file__).parent.rglob("*.py")), Path(windows.__file__)]
    return [*libraries, *map(file_digest, modules)]


def key(contents: Iterable[Any], settings: DataSettings) -> str:
    """Return the key of the entry for sources with these (JSON) contents."""
    ignored = data_keys(KeyRole.NOT_IN_CACHE_KEY)
    values = {name: value for name, value in dataclasses.asdict(settings).items() if name not in ignored}
    if settings.table:
        table = Path(settings.table).expanduser()
        if table.is_file():
            values["table"] = file_digest(table)
    text = json.dumps([FORMAT_VERSION, _code_version(), values, *contents])
    return hashlib.sha256(text.encode()).hexdigest()[:32]


def _signals_path(entry_key: str) -> Path:
    return files.cache_dir("trials") / f"{entry_key}.npy"


def fetch(entry_key: str) -> tuple[Trials, Notes] | None:
    """Return an entry with its signals memory-mapped, or None if it is missing or damaged."""
    path = _signals_path(entry_key)
    if not files.is_intact(path, path.with_suffix(".json")):
        return None
    try:
        entry = json.loads(path.with_suffix(".json").read_text(encoding="utf-8"))
        if entry["format_version"] != FORMAT_VERSION:
            return None
        signals = np.load(path, mmap_mode="c")
        X = _restore_windows(signals, **entry["windows"]) if "windows" in entry else signals
        trials = Trials(X, **entry["trials"])
        notes = [(level, text) for level, text in entry["notes"]]
    except (OSError, ValueError, KeyError, TypeError, EOFError):
        return None
    with contextlib.suppress(OSError):
        path.touch()  # marks it as recently used
    return trials, notes


def store(entry_key: str, trials: Trials, notes: Notes) -> None:
    """Write an entry. Windows with lazy steps are skipped, because functions cannot be stored.

    Raises:
        OSError: If the disk is full or read-only.
    """
    X = trials.X
    if isinstance(X, Windows) and X.steps:
        return
    attributes = {
        name: value.tolist() if isinstance(value, np.ndarray) else value
        for name, value in vars(trials).items()
        if name != "X"
    }
    entry: dict[str, Any] = {"format_version": FORMAT_VERSION, "trials": attributes, "notes": notes}
    path = _signals_path(entry_key)
    with files.atomic_write(path) as temporary:
        if isinstance(X, Windows):
            entry["windows"] = _save_windows(temporary, X)
        else:
            np.save(temporary, X)
    files.write_text(path.with_suffix(".json"), json.dumps(entry))
    files.write_checksum(path, path.with_suffix(".json"))
    _evict(newest=path)


def _save_windows(path: Path, X: Windows) -> dict[str, Any]:
    """Write the signals end to end as one flat array, and return the arguments of `_restore_windows`."""
    n_values = sum(signal.size for signal in X.signals)
    with path.open("wb") as file:
        header = {"descr": "<f4", "fortran_order": False, "shape": (n_values,)}
        np.lib.format.write_array_header_1_0(file, header)
        for signal in X.signals:
            for channel in signal:
                file.write(np.ascontiguousarray(channel, "<f4").data)
    return {"shapes": [signal.shape for signal in X.signals], "places": X.places.tolist(), "length": X.length}


def _restore_windows(
    flat: np.ndarray, shapes: list[list[int]], places: list[list[int]], length: int
) -> Windows:
    stops = np.cumsum(np.prod(shapes, axis=1))
    parts = np.split(np.asarray(flat), stops[:-1])
    signals = [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]
    return Windows(signals, np.array(places), length)


def _evict(newest: Path) -> None:
    """Delete the least recently used entries beyond `CAPACITY`, but never the `newest`."""
    total_bytes = 0
    with contextlib.suppress(FileNotFoundError):  # another process is evicting too
        for path in sorted(newest.parent.glob("*.npy"), key=lambda file: -file.stat().st_mtime):
            total_bytes += path.stat().st_size
            if total_bytes > CAPACITY and path != newest:
                files.checksum_path(path).unlink(missing_ok=True)
                path.with_suffix(".json").unlink(missing_ok=True)
                path.unlink()
