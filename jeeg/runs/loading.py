"""Load the trained models of a work folder."""

import itertools
import logging
from collections.abc import Sequence
from pathlib import Path

from jeeg.config import Config
from jeeg.data.dataset import Shape
from jeeg.errors import ConfigError, WorkdirError
from jeeg.inference.fold_selection import find_fold
from jeeg.inference.trained_model import TrainedModel
from jeeg.learners import registry
from jeeg.learners.base import Learner
from jeeg.learners.factory import make_learner, resolve
from jeeg.learners.fitted_run import FittedRun
from jeeg.runs import layout, user_inputs
from jeeg.runs.leaks import leak_warning
from jeeg.runs.store import Store
from jeeg.runs.workdir import Manifest, read_manifest, stored_shape
from jeeg.trials import listed

log = logging.getLogger("jeeg")

_MAX_FOLDERS_SHOWN = 4


def load_model(
    workdir: str | Path, *, fold: str | int | None = None, seed: int | None = None
) -> TrainedModel:
    """Load the models that `jeeg train` or `jeeg.run` has fitted, with their preprocessing.

    Runs that failed or did not finish are left out, with a warning. A model of your own must be registered
    with `jeeg.register` first.

    Args:
        workdir: A work folder.
        fold: Use only this fold's models. By default, if there is a model for each subject, a subject's
            trials get that subject's model. Otherwise a trial gets the mean of all folds that were not
            trained on it.
        seed: Use only this seed, in place of the mean over all seeds.

    Returns:
        A `TrainedModel`, which predicts from files, MNE objects, (trial, channel, sample) arrays and streams.

    Raises:
        JeegError: If the folder is not a work folder, is damaged or has no finished run, or if it has no such
            fold or seed.

    Example:
        model = jeeg.load_model("runs/eegnet")
        probabilities = model.predict_proba("new_session.edf")
    """
    folder = Path(workdir).expanduser()
    if (folder / layout.STUDY_MANIFEST).is_file():
        work_folders = [path.parent.as_posix() for path in folder.rglob(layout.MANIFEST)]
        raise WorkdirError(
            f"{folder} is a study. Name one of its work folders: {listed(work_folders, _MAX_FOLDERS_SHOWN)}."
        )

    manifest = read_manifest(folder)
    try:
        config = _stored_config(folder, manifest)
        shape = stored_shape(manifest)
        fold_names = list(manifest["method"]["folds"])
        simulated = bool(manifest["data"]["simulated"])
    except (KeyError, TypeError, AttributeError) as error:
        raise WorkdirError(f"{folder / layout.MANIFEST} is damaged ({error!r}).") from error

    fold_numbers = _choose_folds(folder, fold, fold_names)
    seeds = _choose_seeds(folder, seed, config.seeds)
    members = _load_members(folder, make_learner(config), shape, list(itertools.product(seeds, fold_numbers)))
    user_inputs.warn_if_network_changed(folder, manifest)
    if warning := leak_warning(folder):
        log.warning(f"{folder}: {warning}")
    return TrainedModel(config, *shape, simulated=simulated, members=members)


def _stored_config(folder: Path, manifest: Manifest) -> Config:
    name = manifest["config"]["model"]["name"]
    if name not in registry.names():
        raise WorkdirError(
            f"{folder} holds '{name}', which is not a built-in model. Register it first, or give the config "
            "file that registers it as --config."
        )
    try:
        return resolve(manifest["config"])
    except ConfigError as error:
        raise WorkdirError(f"{folder / layout.MANIFEST} cannot be used by this jeeg: {error}") from error


def _choose_folds(folder: Path, fold: str | int | None, fold_names: list[str]) -> Sequence[int]:
    """Return the number of the fold that is named, or the numbers of all folds."""
    if fold is None:
        return range(len(fold_names))
    name = find_fold(str(fold), fold_names)
    if name is None:
        raise ConfigError(f"{folder} has no fold '{fold}'. Choose from: {listed(fold_names)}.")
    return [fold_names.index(name)]


def _choose_seeds(folder: Path, seed: int | None, n_seeds: int) -> Sequence[int]:
    if seed is None:
        return range(n_seeds)
    if seed not in range(n_seeds):
        raise ConfigError(f"{folder} has no seed {seed}. Its seeds are 0 to {n_seeds - 1}.")
    return [seed]


def _load_members(
    folder: Path, learner: Learner, shape: Shape, runs: list[tuple[int, int]]
) -> tuple[FittedRun, ...]:
    """Load the decoder of each (seed, fold number) in `runs` that finished and did not fail."""
    store = Store(folder / layout.CHECKPOINTS)
    members = []
    failures = []
    n_unfinished = 0
    for seed, fold_number in runs:
        if not store.is_finished(seed, fold_number):
            n_unfinished += 1
            continue
        record = store.load(seed, fold_number)
        if record.outcome.failure:
            failures.append(record.outcome.failure)
            continue
        decoder = store.load_decoder(learner, shape, seed, fold_number)
        members.append(FittedRun(seed, record.fold, decoder, record.seen))

    reasons = []
    if n_unfinished:
        reasons.append(
            f"{n_unfinished} did not finish or lost their checkpoints; the training command completes them"
        )
    if failures:
        reasons.append(f"{len(failures)} failed ({failures[0]})")
    if not members:
        raise WorkdirError(f"{folder} has no model to use. Of {len(runs)} run(s), {', and '.join(reasons)}.")
    if reasons:
        log.warning(f"Only {len(members)} of {len(runs)} runs are used: {', and '.join(reasons)}.")
    return tuple(members)
