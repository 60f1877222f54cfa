"""A work folder: what it was made for, and who may write to it."""

import contextlib
import dataclasses
import importlib.metadata
import json
import platform
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock

from jeeg import __version__, files
from jeeg.config import default_config, flatten
from jeeg.config.settings import Config
from jeeg.data.dataset import Dataset, Shape
from jeeg.errors import JeegError, WorkdirError
from jeeg.learners.factory import resolve
from jeeg.runs.provenance import origin
from jeeg.splits.groups import group_ids
from jeeg.training import distributed

FORMAT_VERSION = 1

_LIBRARIES = (
    "jax",
    "flax",
    "optax",
    "orbax-checkpoint",
    "numpy",
    "scipy",
    "scikit-learn",
    "mne",
    "pyriemann",
)
_OUTPUTS = ("results.csv", "history.csv", "probabilities.csv", "report.html", "checkpoints")
# These change no run. `sameness` tells whether a source that has moved still holds the same data.
_FREE = ("seeds", "compute.", "data.source", "data.cache", "data.max_gb", "split.permutations")


def manifest(config: Config, dataset: Dataset, method: dict[str, Any]) -> dict[str, Any]:
    """Return the contents of config.json."""
    trials = dataset.trials
    versions = {name: importlib.metadata.version(name) for name in _LIBRARIES}
    data = {
        "name": trials.name,
        "fingerprint": trials.fingerprint(),
        "origin": origin(dataset),
        "simulated": trials.simulated,
        "aligned": trials.aligned,
        "n_trials": len(trials),
        "n_samples": trials.X.shape[2],
        "sfreq": trials.sfreq,
        "tmin": trials.tmin,
        **{
            key: list(getattr(trials, key))
            for key in ("classes", "ch_names", "subjects", "sessions", "notes")
        },
    }
    if trials.are_windows:
        each = group_ids(trials.subject, trials.recording, trials.session).max() + 1 == len(set(trials.whole))
        data["wholes"] = "recordings" if each else "trials or stretches"
    return {
        "format_version": FORMAT_VERSION,
        "config": config.to_dict(),
        "versions": {"jeeg": __version__, "python": platform.python_version(), **versions},
        "data": data,
        "method": method,
    }


def read_manifest(folder: Path) -> dict[str, Any]:
    """Read a work folder's config.json, in any format up to today's."""
    path = folder / "config.json"
    if not path.is_file():
        why = "it has no config.json" if folder.is_dir() else "there is no such folder"
        raise WorkdirError(f"{folder} is not a work folder: {why}.")
    try:
        stored = json.loads(path.read_text(encoding="utf-8-sig"))
        if stored["format_version"] <= FORMAT_VERSION:
            return {key: stored[key] for key in ("format_version", "config", "versions", "data", "method")}
    except (ValueError, KeyError, TypeError) as error:
        raise WorkdirError(f"{path} is damaged, or was not written by 'jeeg train' ({error!r}).") from error
    raise WorkdirError(
        f"{folder} has format version {stored['format_version']}, but jeeg reads up to {FORMAT_VERSION}. "
        "Install a newer jeeg."
    )


def stored_shape(stored: dict[str, Any]) -> Shape:
    """Return the shape of the trials that a manifest describes."""
    data = stored["data"]
    numbers = float(data["sfreq"]), int(data["n_samples"]), float(data["tmin"])
    return Shape(tuple(data["classes"]), tuple(data["ch_names"]), *numbers)


def identity(config: Any) -> dict[str, Any]:
    """Return the keys of a config that can change a run."""
    return {key: value for key, value in flatten(config).items() if not key.startswith(_FREE)}


def as_begun(folder: Path, config: Config) -> Config:
    """A folder from before `split.overlap` goes on with the splits that it has."""
    if not ((folder / "config.json").is_file() and (folder / "checkpoints").exists()):
        return config
    if "overlap" in read_manifest(folder)["config"]["split"]:
        return config
    return dataclasses.replace(config, split=dataclasses.replace(config.split, overlap="ignore"))


def check_config(folder: Path, config: Config) -> dict[str, Any] | None:
    """Return the folder's manifest, or None for a new folder. Refuse one made for another config."""
    if folder.exists() and not folder.is_dir():
        raise WorkdirError(f"{folder} is a file. Give a folder as --workdir.")
    taken = [name for name in _OUTPUTS if (folder / name).exists()]
    if not (folder / "config.json").exists():
        if taken:
            raise WorkdirError(f"{folder} holds {taken[0]} but no config.json. Choose another --workdir.")
        return None
    stored = read_manifest(folder)
    if not taken:  # a start that failed must not stand in the way of the corrected command
        return None
    old, new = identity(stored["config"]), identity(config)
    if old["model.name"] != new["model.name"]:
        new = {"model.name": new["model.name"]}
    elif set(new) - set(old):  # a key that is newer than the folder had its default there
        with contextlib.suppress(JeegError):
            old = identity(resolve(default_config(config.model))) | {"split.overlap": "ignore"} | old
    changed = [f"{k} is {old.get(k)!r} there and {v!r} here" for k, v in new.items() if old.get(k) != v]
    if changed:
        raise WorkdirError(
            f"{folder} was made with another config: {'; '.join(changed)}. Choose another --workdir."
        )
    return stored


@contextlib.contextmanager
def hold(folder: Path) -> Iterator[None]:
    """Keep other jobs out. The system lets go of the locks when a process dies, however it dies."""
    folder.mkdir(parents=True, exist_ok=True)
    rank, _ = distributed.position()

    def lock(path: Path) -> Any:
        try:
            return filelock.FileLock(path).acquire(blocking=False)
        except filelock.Timeout:
            raise WorkdirError(
                f"A running job holds {folder}. Wait for it, stop it, or choose another --workdir."
            ) from None

    with contextlib.ExitStack() as held:
        try:
            if rank == 0:
                held.enter_context(lock(folder / ".lock"))
                for other in folder.glob(".lock-*"):  # another job's processes may outlive their leader
                    with lock(other):
                        pass
        except WorkdirError:
            distributed.all_agree(False)
            raise
        if not distributed.all_agree(True):
            raise WorkdirError(f"A running job holds {folder}.")
        if rank:
            held.enter_context(lock(folder / f".lock-{rank}"))
        yield


def write_manifest(folder: Path, contents: dict[str, Any]) -> None:
    """Write config.json. A folder from before `split.overlap` stays without it, and keeps its splits."""
    has_runs = (folder / "config.json").is_file() and (folder / "checkpoints").exists()
    if has_runs and "overlap" not in read_manifest(folder)["config"]["split"]:
        contents["config"]["split"].pop("overlap", None)
    files.write_json(folder / "config.json", contents)
