"""A work folder's name, its manifest (config.json), and the lock that keeps other jobs out.

The manifest records the config and the data that a folder was made with, so that a job never resumes the work
of a different one. This module compares the configs, and provenance.py the data.
"""

import contextlib
import dataclasses
import hashlib
import importlib.metadata
import json
import platform
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeAlias

import filelock

from jeeg import __version__, files
from jeeg.config import Config, default_config, flatten
from jeeg.data.dataset import Dataset, Shape
from jeeg.data.settings import KeyRole, data_keys
from jeeg.errors import JeegError, WorkdirError
from jeeg.learners.factory import resolve
from jeeg.runs import layout, provenance, user_inputs
from jeeg.splits.groups import group_ids
from jeeg.splits.protocols import ReleasedSplitSettings
from jeeg.training import distributed
from jeeg.trials import Trials

FORMAT_VERSION = 1

# The contents of config.json.
Manifest: TypeAlias = dict[str, Any]
_MANIFEST_KEYS = ("format_version", "config", "versions", "data", "method")

_RECORDED_LIBRARIES = (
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
# A folder that has any of these holds work, which must not be overwritten.
_OUTPUTS = (layout.RESULTS, layout.HISTORY, layout.PROBABILITIES, layout.REPORT, layout.CHECKPOINTS)
# Keys, or their prefixes, that change no run's result. They include `data.source`, so that the files can be
# moved: provenance.py checks their content instead.
_KEYS_WITHOUT_EFFECT = (
    "seeds",
    "compute.",
    "score.",
    "audit.",
    "split.permutations",
    *data_keys(KeyRole.NOT_IN_IDENTITY, prefix="data."),
)
_MAX_DATA_NAME_LENGTH = 40


def identity(config: Any) -> dict[str, Any]:
    """Return the values of a config that can change a run's result, by dotted key.

    Two configs with the same identity may use the same work folder.
    """
    values = flatten(config)
    kept = {key: value for key, value in values.items() if not key.startswith(_KEYS_WITHOUT_EFFECT)}
    if str(values.get("train.threshold")).startswith(("sensitivity", "specificity")):
        kept["score.positive_class"] = values["score.positive_class"]  # the threshold is chosen for it
    return kept


def default_workdir(config: Config, trials: Trials | None = None) -> Path:
    """Return `runs/MODEL-DATA-HASH`. The hash gives another config, source or code another folder."""
    if trials is None:
        source = config.data.source
        data_name = Path(source).stem
    else:
        source = trials.fingerprint()
        data_name = trials.name
    data_name = re.sub(r"[\W_]+", "_", data_name).strip("_")[:_MAX_DATA_NAME_LENGTH] or "data"

    # Keys at their default are left out, so that adding a key to jeeg renames no folder.
    defaults = flatten(resolve(default_config()))
    changed = {
        key: value for key, value in identity(config).items() if key not in defaults or value != defaults[key]
    }

    def folder_of(*hashed: Any) -> Path:
        digest = hashlib.sha256(json.dumps(hashed, sort_keys=True).encode()).hexdigest()[:6]
        return Path("runs") / f"{config.model}-{data_name}-{digest}"

    hashed: list[Any] = [changed, source]
    grouping = "" if trials is None else provenance.grouping_fingerprint(trials)
    if grouping and not _was_named_without_grouping(folder_of(*hashed), grouping):
        hashed.append(grouping)
    # A user's first code gets the name that the releases gave it, and each edit a new one.
    folder = folder_of(*hashed)
    if (folder / layout.MANIFEST).is_file():
        inputs = user_inputs.describe(config)
        if user_inputs.changes(read_manifest(folder), inputs):
            return folder_of(*hashed, inputs)
    return folder


def _was_named_without_grouping(folder: Path, grouping: str) -> bool:
    """Tell whether a release, which left the grouping out of the name, made this folder for these trials."""
    if not (folder / layout.MANIFEST).is_file():
        return False
    return bool(read_manifest(folder)["data"].get("grouping_fingerprint", grouping) == grouping)


def make_manifest(config: Config, data: Dataset, method: dict[str, Any]) -> Manifest:
    """Return the contents of config.json. `method` describes the split and the model selection."""
    library_versions = {name: importlib.metadata.version(name) for name in _RECORDED_LIBRARIES}
    return {
        "format_version": FORMAT_VERSION,
        "config": config.to_dict(),
        "versions": {"jeeg": __version__, "python": platform.python_version(), **library_versions},
        "data": _describe_data(data),
        "method": method,
    }


def _describe_data(data: Dataset) -> dict[str, Any]:
    trials = data.trials
    description = {
        "name": trials.name,
        "fingerprint": trials.fingerprint(),
        "grouping_fingerprint": provenance.grouping_fingerprint(trials),
        "origin": provenance.origin(data),
        "simulated": trials.simulated,
        "aligned": trials.aligned,
        "n_trials": len(trials),
        "n_samples": trials.X.shape[2],
        "sfreq": trials.sfreq,
        "tmin": trials.tmin,
        "classes": list(trials.classes),
        "ch_names": list(trials.ch_names),
        "subjects": list(trials.subjects),
        "sessions": list(trials.sessions),
        "notes": list(trials.notes),
    }
    if trials.are_windows:
        # Reports also score the windows aggregated to what they were cut from. This is their noun for that.
        n_recordings = group_ids(trials.subject, trials.recording, trials.session).max() + 1
        n_units = len(set(trials.whole))
        description["wholes"] = "recordings" if n_units == n_recordings else "trials or stretches"
    return description


def write_manifest(folder: Path, manifest: Manifest) -> None:
    """Write config.json. For a folder with a legacy split, this removes `split.overlap` from `manifest`."""
    if _has_legacy_split(folder):
        manifest["config"]["split"].pop("overlap", None)
    files.write_json(folder / layout.MANIFEST, manifest)


def read_manifest(folder: Path) -> Manifest:
    """Read a work folder's config.json, or raise a `WorkdirError` if it is missing, damaged or too new."""
    path = folder / layout.MANIFEST
    if not path.is_file():
        reason = f"it has no {layout.MANIFEST}" if folder.is_dir() else "there is no such folder"
        raise WorkdirError(f"{folder} is not a work folder: {reason}.")
    try:
        stored = json.loads(path.read_text(encoding="utf-8-sig"))
        if stored["format_version"] <= FORMAT_VERSION:
            return {key: stored[key] for key in _MANIFEST_KEYS}
    except (ValueError, KeyError, TypeError) as error:
        raise WorkdirError(f"{path} is damaged, or was not written by 'jeeg train' ({error!r}).") from error
    raise WorkdirError(
        f"{folder} has format version {stored['format_version']}, but jeeg reads up to {FORMAT_VERSION}. "
        "Install a newer jeeg."
    )


def stored_shape(manifest: Manifest) -> Shape:
    """Return the classes, channels and timing of the trials that a manifest describes."""
    data = manifest["data"]
    return Shape(
        classes=tuple(data["classes"]),
        ch_names=tuple(data["ch_names"]),
        sfreq=float(data["sfreq"]),
        n_samples=int(data["n_samples"]),
        tmin=float(data["tmin"]),
    )


def keep_legacy_split(folder: Path, config: Config) -> Config:
    """Give a folder that a release has started the rules that its splits were drawn by, to keep its folds."""
    if not _has_runs(folder) or not has_released_rules(read_manifest(folder)):
        return config
    split = ReleasedSplitSettings(**dataclasses.asdict(config.split))
    if _has_legacy_split(folder):
        split = dataclasses.replace(split, overlap="ignore")
    return dataclasses.replace(config, split=split)


def has_released_rules(manifest: Manifest) -> bool:
    """Tell whether a folder was started by release 72e4857 or an earlier one, which recorded no rules."""
    released = ReleasedSplitSettings.rules
    lacks_overlap_key = "overlap" not in manifest["config"]["split"]
    return lacks_overlap_key or manifest["method"].get("split_rules", released) == released


def _has_runs(folder: Path) -> bool:
    return (folder / layout.MANIFEST).is_file() and (folder / layout.CHECKPOINTS).exists()


def _has_legacy_split(folder: Path) -> bool:
    """Tell whether a folder has runs from before `split.overlap` existed."""
    return _has_runs(folder) and "overlap" not in read_manifest(folder)["config"]["split"]


def check_config(folder: Path, config: Config) -> Manifest | None:
    """Raise a `WorkdirError` if a folder holds the work of another config, or another program's files.

    Returns:
        The folder's manifest, or None if the folder holds no work yet.
    """
    if folder.exists() and not folder.is_dir():
        raise WorkdirError(f"{folder} is a file. Give a folder as --workdir.")
    outputs = [name for name in _OUTPUTS if (folder / name).exists()]
    if not (folder / layout.MANIFEST).exists():
        if outputs:
            raise WorkdirError(
                f"{folder} holds {outputs[0]} but no {layout.MANIFEST}. Choose another --workdir."
            )
        return None

    stored = read_manifest(folder)
    if not outputs:  # a start that failed must not block the corrected command
        return None
    differences = _config_differences(stored["config"], config)
    if differences:
        raise WorkdirError(
            f"{folder} was made with another config: {'; '.join(differences)}. Choose another --workdir."
        )
    return stored


def _config_differences(stored_config: dict[str, Any], config: Config) -> list[str]:
    old = identity(stored_config)
    new = identity(config)
    if old["model.name"] != new["model.name"]:
        new = {"model.name": new["model.name"]}  # the other differences follow from this one
    elif set(new) - set(old):
        # A key that was added to jeeg after the folder was made counts as having had its default.
        # The exception is `split.overlap`: before it existed, splits ignored overlap.
        with contextlib.suppress(JeegError):
            defaults = identity(resolve(default_config(config.model))) | {"split.overlap": "ignore"}
            old = defaults | old
    return [
        f"{key} is {old.get(key)!r} there and {value!r} here"
        for key, value in new.items()
        if old.get(key) != value
    ]


@contextlib.contextmanager
def lock(folder: Path) -> Iterator[None]:
    """Create a folder and keep other jobs out of it, or raise a `WorkdirError` if one is using it.

    The leader holds `.lock`, and each other process of a cluster `.lock-RANK`. The operating system releases
    a lock when its process ends, even after `kill -9`.
    """
    folder.mkdir(parents=True, exist_ok=True)
    rank, _ = distributed.rank_and_count()
    with contextlib.ExitStack() as locks:
        if rank == 0:
            try:
                locks.enter_context(_acquire(folder / layout.LOCK))
                _check_no_other_process(folder)
            except WorkdirError:
                distributed.all_agree(False)  # tell the other processes, which are waiting below
                raise
        leader_has_lock = distributed.all_agree(True)
        if not leader_has_lock:
            raise WorkdirError(f"A running job holds {folder}.")
        if rank != 0:
            locks.enter_context(_acquire(folder / f"{layout.LOCK}-{rank}"))
        yield


def _check_no_other_process(folder: Path) -> None:
    """Raise if a process of another job has outlived its leader, and still holds its lock."""
    for path in folder.glob(f"{layout.LOCK}-*"):
        with _acquire(path):
            pass


def _acquire(lock_file: Path) -> contextlib.AbstractContextManager[Any]:
    try:
        return filelock.FileLock(lock_file).acquire(blocking=False)
    except filelock.Timeout:
        raise WorkdirError(
            f"A running job holds {lock_file.parent}. Wait for it, stop it, or choose another --workdir."
        ) from None
