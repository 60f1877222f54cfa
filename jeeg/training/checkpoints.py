"""Trees of arrays on disk, through Orbax, and the snapshots of unfinished runs."""

import hashlib
import logging
import shutil
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from jeeg import files
from jeeg.errors import WorkdirError
from jeeg.splits import Run
from jeeg.training import distributed

log = logging.getLogger("jeeg")


class Snapshots:
    """Keeps the newest two states of each unfinished run, in the folder that `folder_of(run)` names."""

    def __init__(self, folder_of: Callable[[Run], Path]) -> None:
        self._folder_of = folder_of

    def _snapshots(self, run: Run) -> list[Path]:
        found = self._folder_of(run).glob("epoch-*")
        return sorted(found, key=lambda path: int(path.name.removeprefix("epoch-")), reverse=True)

    def save(self, run: Run, epoch: int, arrays: dict[str, np.ndarray]) -> None:
        """Keep an unfinished run."""
        # Orbax takes no empty array, so such a one is kept as its shape.
        kept = {k if a.size else f"empty_{k}": a if a.size else np.array(a.shape) for k, a in arrays.items()}
        save_tree(self._folder_of(run) / f"epoch-{epoch}", kept)
        for old in self._snapshots(run)[2:]:
            _remove(old)

    def load(self, run: Run) -> dict[str, np.ndarray] | None:
        """Return the newest whole snapshot, if there is one."""
        for path in self._snapshots(run):
            try:
                return {
                    key.removeprefix("empty_"): np.zeros(a, np.float32) if key.startswith("empty_") else a
                    for key, a in load_tree(path).items()
                }
            except WorkdirError:
                log.warning(f"The checkpoint {path} is damaged. Going back to the last whole one.")
                _remove(path)
        return None

    def drop(self, run: Run) -> None:
        """Remove what a run that has ended no longer needs."""
        for leftover in [*self._snapshots(run), *self._folder_of(run).glob(".partial-*")]:
            _remove(leftover)


def damaged(path: Path, cause: Any) -> WorkdirError:
    """Word the loss of a finished run's file."""
    return WorkdirError(
        f"{path} is missing or damaged ({cause}). Delete {path.parent} and run the training command again: "
        "it repeats that run alone."
    )


def _digest(folder: Path) -> str:
    digest = hashlib.sha256()
    # What a file manager drops into a folder is no damage.
    for name in sorted(
        path.relative_to(folder).as_posix() for path in folder.rglob("[!.]*") if path.is_file()
    ):
        if name != "sha256":
            digest.update(name.encode() + (folder / name).read_bytes())
    return digest.hexdigest()


def _checkpointer() -> Any:
    import jax
    import orbax.checkpoint as ocp

    # Each process keeps its own runs. Orbax's v1 API would wait for all the others at every save.
    me = jax.process_index()
    alone = ocp.options.MultiprocessingOptions(me, {me}, f"jeeg-{me}")
    return ocp.Checkpointer(
        ocp.PyTreeCheckpointHandler(multiprocessing_options=alone), multiprocessing_options=alone
    )


def save_tree(path: Path, tree: Any) -> None:
    """Write nested dicts of arrays atomically, with a checksum."""
    with files.writing(path, ValueError):  # Orbax's storage raises that for a full disk
        _save_tree(path, tree)


def _save_tree(path: Path, tree: Any) -> None:
    temporary = path.with_name(f".partial-{uuid.uuid4().hex[:8]}")
    path.parent.mkdir(parents=True, exist_ok=True)
    if distributed.is_leader():
        with _checkpointer() as checkpointer:
            checkpointer.save(temporary, tree)
        for marker in temporary.glob("commit_success.txt"):  # it names the path, and folders get shared
            marker.write_text("")
    else:  # Orbax takes host arrays to be the same everywhere, and writes them in the first process alone.
        from flax.traverse_util import flatten_dict

        temporary.mkdir()
        with files.replacing(temporary / "arrays.npz") as file:
            np.savez(file, **flatten_dict(tree, sep="/"))
    files.write_text(temporary / "sha256", _digest(temporary))
    if path.exists():
        _remove(path)
    temporary.rename(path)


def load_tree(path: Path) -> Any:
    """Read what `save_tree` wrote."""
    try:
        if (path / "sha256").read_text(errors="replace").strip() != _digest(path):
            raise damaged(path, "its checksum differs")
    except FileNotFoundError as error:
        raise damaged(path, "no such checkpoint") from error
    if (path / "arrays.npz").exists():
        from flax.traverse_util import unflatten_dict

        with np.load(path / "arrays.npz", allow_pickle=False) as arrays:
            return unflatten_dict(dict(arrays), sep="/")
    with _checkpointer() as checkpointer:
        return checkpointer.restore(path)


def _remove(path: Path) -> None:
    # Renaming first means that a kill never leaves half a checkpoint under a whole one's name.
    gone = path.rename(path.with_name(f".partial-{uuid.uuid4().hex[:8]}"))
    shutil.rmtree(gone) if gone.is_dir() else gone.unlink()
