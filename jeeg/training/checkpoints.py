"""Save and load trees of arrays with Orbax: trained weights, and snapshots of unfinished runs."""

import hashlib
import logging
import shutil
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from jeeg import files
from jeeg.errors import WorkdirError, is_system_error
from jeeg.splits import Run
from jeeg.training import distributed

log = logging.getLogger("jeeg")

MAX_SNAPSHOTS = 2

_CHECKSUM_FILE = "sha256"
_NPZ_FILE = "arrays.npz"
_PRETRAINING_FOLDER = "pretraining"
_EMPTY_PREFIX = "empty_"  # Orbax cannot store an empty array, so its shape is stored under this prefix
# What Windows and macOS add to a folder, besides hidden files such as .DS_Store and ._NAME. In lower case.
_FILE_MANAGER_FILES = ("desktop.ini", "thumbs.db", "ehthumbs.db", "icon\r")


class Snapshots:
    """Stores the newest states of each unfinished run, so that training can resume.

    Args:
        folder_of: Returns a run's folder. Each snapshot is a subfolder of it, `epoch-N`.
    """

    def __init__(self, folder_of: Callable[[Run], Path]) -> None:
        self._folder_of = folder_of

    def save(self, run: Run, epoch: int, arrays: dict[str, np.ndarray]) -> None:
        """Write a snapshot, and delete all but the newest `MAX_SNAPSHOTS`."""
        stored = {}
        for name, array in arrays.items():
            if array.size:
                stored[name] = array
            else:
                stored[_EMPTY_PREFIX + name] = np.array(array.shape)
        save_tree(self._folder_of(run) / f"epoch-{epoch}", stored)
        for old in self._newest_first(run)[MAX_SNAPSHOTS:]:
            _remove(old)

    def load(self, run: Run) -> dict[str, np.ndarray] | None:
        """Return the arrays of the newest intact snapshot, or None. Damaged snapshots are deleted."""
        for path in self._newest_first(run):
            try:
                stored = load_tree(path)
            except WorkdirError:
                log.warning(f"The checkpoint {path} is damaged. Going back to the last intact one.")
                _remove(path)
                continue
            arrays = {}
            for name, array in stored.items():
                if name.startswith(_EMPTY_PREFIX):
                    arrays[name.removeprefix(_EMPTY_PREFIX)] = np.zeros(array, np.float32)
                else:
                    arrays[name] = array
            return arrays
        return None

    def of_pretraining(self) -> "Snapshots":
        """Return the snapshots of the runs' self-supervised pre-training, which `drop` deletes too."""
        return Snapshots(lambda run: self._folder_of(run) / _PRETRAINING_FOLDER)

    def drop(self, run: Run) -> None:
        """Delete a run's snapshots and half-written files."""
        folder = self._folder_of(run)
        for path in [*self._newest_first(run), *folder.glob(_PRETRAINING_FOLDER), *folder.glob(".partial-*")]:
            _remove(path)

    def _newest_first(self, run: Run) -> list[Path]:
        paths = self._folder_of(run).glob("epoch-*")
        return sorted(paths, key=lambda path: int(path.name.removeprefix("epoch-")), reverse=True)


def damaged_file_error(path: Path, cause: Any) -> WorkdirError:
    """Return the error for a file of a finished run that cannot be read."""
    if is_system_error(cause):  # the file may be sound, so it must not be deleted
        return WorkdirError(
            f"The system could not read {path} ({cause}). Check its permissions, its disk and the free "
            "memory, and try again."
        )
    return WorkdirError(
        f"{path} is missing or damaged ({cause}). Delete {path.parent} and run the training command again: "
        "it repeats that run alone."
    )


def save_tree(path: Path, tree: Any) -> None:
    """Write nested dicts of arrays to the folder `path`, atomically and with a checksum."""
    with files.explain_write_errors(path, ValueError):  # Orbax's storage raises ValueError for a full disk
        temporary = _temporary_sibling(path)
        path.parent.mkdir(parents=True, exist_ok=True)
        # Orbax assumes that host arrays are the same in every process, and writes them only in the first.
        if distributed.is_leader():
            _write_orbax(temporary, tree)
        else:
            _write_npz(temporary, tree)
        files.write_text(temporary / _CHECKSUM_FILE, _checksum(temporary))
        if path.exists():
            _remove(path)
        temporary.rename(path)


def load_tree(path: Path) -> Any:
    """Read what `save_tree` wrote. Raises a `WorkdirError` if it is missing or its checksum differs."""
    try:
        if (path / _CHECKSUM_FILE).read_text(errors="replace").strip() != _checksum(path):
            raise damaged_file_error(path, "its checksum differs")
    except FileNotFoundError as error:
        raise damaged_file_error(path, "no such checkpoint") from error
    if (path / _NPZ_FILE).exists():
        return _read_npz(path)
    with _checkpointer() as checkpointer:
        return checkpointer.restore(path)


def _checkpointer() -> Any:
    import jax
    import orbax.checkpoint as ocp

    # Each process saves its own runs. Orbax's v1 API would wait for all the others at every save.
    rank = jax.process_index()
    options = ocp.options.MultiprocessingOptions(
        primary_host=rank, active_processes={rank}, barrier_sync_key_prefix=f"jeeg-{rank}"
    )
    handler = ocp.PyTreeCheckpointHandler(multiprocessing_options=options)
    return ocp.Checkpointer(handler, multiprocessing_options=options)


def _write_orbax(folder: Path, tree: Any) -> None:
    with _checkpointer() as checkpointer:
        checkpointer.save(folder, tree)
    # Orbax writes the absolute path into this file. Blank it, since work folders get shared.
    for marker in folder.glob("commit_success.txt"):
        marker.write_text("")


def _write_npz(folder: Path, tree: Any) -> None:
    from flax.traverse_util import flatten_dict

    folder.mkdir()
    with files.atomic_write(folder / _NPZ_FILE) as file:
        np.savez(file, **flatten_dict(tree, sep="/"))


def _read_npz(folder: Path) -> Any:
    from flax.traverse_util import unflatten_dict

    with np.load(folder / _NPZ_FILE, allow_pickle=False) as arrays:
        return unflatten_dict(dict(arrays), sep="/")


def _checksum(folder: Path) -> str:
    names = [path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file()]
    digest = hashlib.sha256()
    for name in sorted(names):
        if name != _CHECKSUM_FILE and not _is_from_file_manager(name):
            digest.update(name.encode() + (folder / name).read_bytes())
    return digest.hexdigest()


def _is_from_file_manager(name: str) -> bool:
    """Tell from a path inside a checkpoint whether the file was added by browsing or copying the folder."""
    parts = name.lower().split("/")
    return any(part.startswith(".") or part in _FILE_MANAGER_FILES for part in parts)


def _temporary_sibling(path: Path) -> Path:
    return path.with_name(f".partial-{uuid.uuid4().hex[:8]}")


def _remove(path: Path) -> None:
    # Renamed first, so that a killed process never leaves half a checkpoint under a valid name.
    renamed = path.rename(_temporary_sibling(path))
    if renamed.is_dir():
        shutil.rmtree(renamed)
    else:
        renamed.unlink()
