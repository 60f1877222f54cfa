"""`jeeg.make_splits`: a config's folds as a table, and its trials as a file, for another tool to train on."""

import contextlib
import dataclasses
import logging
import os
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jeeg import files
from jeeg.config import Config, override
from jeeg.data.dataset import Dataset, check_trainable
from jeeg.data.settings import KeyRole, data_keys
from jeeg.errors import ConfigError, DataError, WorkdirError
from jeeg.learners.factory import resolve
from jeeg.runs import layout, provenance, runner, workdir
from jeeg.runs.store import Store
from jeeg.splits import Run, check_no_leak, describe, make_runs
from jeeg.trials import Trials, listed

log = logging.getLogger("jeeg")

# The keys that can be changed for a work folder without changing its folds.
_FREE_KEYS = ("seeds", *data_keys(KeyRole.NOT_IN_IDENTITY, prefix="data."))
_ARCHIVE_COMMENT = b"written by jeeg splits"


def make_splits(config: Any, trials: Trials | None = None) -> pd.DataFrame:
    """List the training, validation and test trials of every run, as `jeeg splits` does. Nothing is trained.

    Args:
        config: What `jeeg.run` takes, or the path of a work folder.
        trials: `Trials` to use in place of `data.source`, as in `jeeg.run`.

    Returns:
        A row for each seed, fold and trial: `seed`, `fold` (text, as in results.csv), `trial`, `subject` and
        `part`, which is "train", "valid" or "test". `trial` counts from 0 in `jeeg.load(**config.data)`, or
        in `trials`. A trial that a run does not use has no row for that run.

    Raises:
        JeegError: If the config or the data cannot be used, or a work folder was made from other data.

    Example:
        splits = jeeg.make_splits("runs/eegnet")
        for (seed, fold), rows in splits.groupby(["seed", "fold"]):
            train = rows.trial[rows.part == "train"].to_numpy()
    """
    if isinstance(config, str | os.PathLike) and is_folder_of_results(Path(config)):
        return splits_of_workdir(Path(config).expanduser(), {}, trials)[0]
    return splits_of_config(resolve(config), trials)[0]


def is_folder_of_results(path: Path) -> bool:
    """Tell a work folder or a study from a config's name, which some other folder may happen to have."""
    folder = path.expanduser()
    return (folder / layout.MANIFEST).is_file() or (folder / layout.STUDY_MANIFEST).is_file()


def splits_of_config(config: Config, trials: Trials | None = None) -> tuple[pd.DataFrame, Trials]:
    """Return the table of `make_splits` for a config, and the trials that it indexes."""
    config, data = runner.resample_datasets_to_one_rate(config, Dataset(config.data, trials))
    return _split_table(_make_runs(config, data), config, data), data.trials


def splits_of_workdir(
    folder: Path, overrides: Mapping[str, Any], trials: Trials | None = None
) -> tuple[pd.DataFrame, Trials]:
    """Return the same for a work folder, by the rules of the release that started it."""
    if (folder / layout.STUDY_MANIFEST).is_file():
        cells = [path.parent.as_posix() for path in folder.rglob(layout.MANIFEST)]
        raise WorkdirError(f"{folder} is a study. Name one of its work folders: {listed(cells, 4)}.")
    for key in overrides:
        if key not in _FREE_KEYS:
            raise ConfigError(
                f"{key} cannot be changed for a work folder, only seeds and data.source. Name its config."
            )
    manifest = workdir.read_manifest(folder)
    # The folds do not depend on the model, which may be one that is not registered.
    stored = {section: manifest["config"][section] for section in ("seeds", "data", "split")}
    config = workdir.keep_legacy_split(folder, resolve(override(stored, overrides)))
    data = Dataset(config.data, trials)
    try:
        provenance.check_data(folder, manifest, workdir.make_manifest(config, data, manifest["method"]), data)
    except (DataError, WorkdirError) as error:
        cause = str(error).removesuffix(" Choose another --workdir.")
        raise DataError(
            f"{cause} If the data have moved, give --config.data.source=PATH to 'jeeg splits'. If they were "
            "passed as trials=, pass them to jeeg.make_splits too."
        ) from error
    runs = _make_runs(config, data)
    _check_stored_test_trials(folder, runs)
    return _split_table(runs, config, data), data.trials


def _make_runs(config: Config, data: Dataset) -> list[Run]:
    check_trainable(data.trials)
    runner.check_trials_match_config(data.trials, config)
    runs = make_runs(data.trials, config.split, range(config.seeds))
    check_no_leak(data.trials, [run.fold for run in runs])
    return runs


def _check_stored_test_trials(folder: Path, runs: list[Run]) -> None:
    store = Store(folder / layout.CHECKPOINTS)
    for run in runs:
        if not store.is_finished(run.seed, run.number):
            continue
        if not np.array_equal(store.load(run.seed, run.number).test, run.fold.test):
            raise WorkdirError(
                f"The folds of {folder} cannot be drawn again: seed {run.seed}, fold {run.fold.name} was "
                "tested on other trials. Train in a new work folder."
            )


def _split_table(runs: list[Run], config: Config, data: Dataset) -> pd.DataFrame:
    log.info(f"Split: {describe(data.trials, config.split)}")
    tables = []
    n_rejected = 0
    for run in runs:
        fold = dataclasses.replace(run.fold, train=data.keep_for_training(run.fold.train))
        n_rejected = max(n_rejected, len(run.fold.train) - len(fold.train))
        trial = np.concatenate([fold.train, fold.valid, fold.test])
        part = np.repeat(["train", "valid", "test"], [len(fold.train), len(fold.valid), len(fold.test)])
        rows = {"seed": run.seed, "fold": fold.name, "trial": trial, "subject": data.trials.subject[trial]}
        tables.append(pd.DataFrame({**rows, "part": part}).sort_values("trial"))
    if n_rejected:
        log.info(f"Up to {n_rejected} training trials of a run have no row: data.reject or data.outliers.")
    return pd.concat(tables, ignore_index=True)


def check_may_replace(path: Path) -> None:
    """Refuse to write trials over a file that `save_trials` did not write, such as the source itself."""
    with contextlib.suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        if archive.comment == _ARCHIVE_COMMENT:
            return
    raise ConfigError(f"{path} exists, and was not written by 'jeeg splits'. Choose another --save-trials.")


def save_trials(trials: Trials, path: Path) -> None:
    """Write trials as an .npz exchange file, in their order. Classes are stored by name and by index."""
    arrays: dict[str, Any] = {
        "X": np.asarray(trials.X),
        "y": trials.target if trials.has_target else trials.labels,
        "sfreq": trials.sfreq,
        "tmin": trials.tmin,
        "ch_names": trials.ch_names,
        "subject": trials.subject,
        "session": trials.session,
    }
    if not trials.has_target:
        arrays |= {"classes": trials.classes, "class_index": trials.y.astype(np.int64)}
    if (trials.recording != "").any():
        arrays["recording"] = trials.recording
    if np.isfinite(trials.onset).all():
        arrays["onset"] = trials.onset
    with files.atomic_write(path) as temporary:
        np.savez(temporary, **arrays)
        with zipfile.ZipFile(temporary, "a") as archive:
            archive.comment = _ARCHIVE_COMMENT
