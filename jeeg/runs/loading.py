"""Read the models of a work folder."""

import logging
from pathlib import Path
from typing import Any

from jeeg.config.settings import Config
from jeeg.data.dataset import Shape
from jeeg.errors import ConfigError, WorkdirError
from jeeg.inference.fold_selection import find_fold
from jeeg.inference.trained_model import TrainedModel
from jeeg.learners import registry
from jeeg.learners.base import Learner
from jeeg.learners.factory import make_learner, resolve
from jeeg.learners.fitted_run import Member
from jeeg.runs.store import Store
from jeeg.runs.workdir import read_manifest, stored_shape
from jeeg.trials import listed

log = logging.getLogger("jeeg")


def load_model(
    workdir: str | Path, *, fold: str | int | None = None, seed: int | None = None
) -> TrainedModel:
    """Load what `jeeg train` or `jeeg.run` has fitted, with its preprocessing.

    Args:
        workdir: A work folder.
        fold: Use this fold's models alone. By default a subject's trials get that subject's model, where
            there is one for each, and other trials the mean of all folds that did not learn from them.
        seed: Use this seed alone, in place of the mean over all.
    """
    folder = Path(workdir).expanduser()
    if (folder / "study.json").is_file():
        inside = listed((path.parent.as_posix() for path in folder.rglob("config.json")), 4)
        raise WorkdirError(f"{folder} is a study. Name one of its work folders: {inside}.")
    stored = read_manifest(folder)
    try:
        config, shape = _config(folder, stored), stored_shape(stored)
        folds, simulated = list(stored["method"]["folds"]), bool(stored["data"]["simulated"])
    except (KeyError, TypeError, AttributeError) as error:
        raise WorkdirError(f"{folder / 'config.json'} is damaged ({error!r}).") from error
    if fold is not None and (found := find_fold(str(fold), folds)) is None:
        raise ConfigError(f"{folder} has no fold '{fold}'. Choose from: {listed(folds)}.")
    if seed is not None and seed not in range(config.seeds):
        raise ConfigError(f"{folder} has no seed {seed}. Its seeds are 0 to {config.seeds - 1}.")
    seeds = range(config.seeds) if seed is None else [seed]
    numbers = range(len(folds)) if fold is None else [folds.index(found)]
    members = _members(folder, make_learner(config), shape, [(s, n) for s in seeds for n in numbers])
    return TrainedModel(config, *shape, simulated, members)


def _config(folder: Path, stored: dict[str, Any]) -> Config:
    name = stored["config"]["model"]["name"]
    if name not in registry.names():
        raise WorkdirError(
            f"{folder} holds '{name}', which is not one of jeeg's own models. Register it first, or give the "
            "config file that does so as --config."
        )
    try:
        return resolve(stored["config"])
    except ConfigError as error:
        raise WorkdirError(f"{folder / 'config.json'} cannot be used by this jeeg: {error}") from error


def _members(folder: Path, learner: Learner, shape: Shape, runs: list[tuple[int, int]]) -> tuple[Member, ...]:
    store, members, unfinished, failures = Store(folder / "checkpoints"), [], 0, []
    for seed, number in runs:
        if not store.is_finished(seed, number):
            unfinished += 1
        elif (record := store.load(seed, number)).outcome.failure:
            failures.append(record.outcome.failure)
        else:
            decoder = store.load_decoder(learner, shape, seed, number)
            members.append(Member(seed, record.fold, decoder, record.seen))
    reasons = [f"{unfinished} did not finish or lost their checkpoints; the training command completes them"]
    reasons = reasons * bool(unfinished) + [f"{len(failures)} failed ({why})" for why in failures[:1]]
    if not members:
        raise WorkdirError(f"{folder} has no model to use. Of {len(runs)} run(s), {', and '.join(reasons)}.")
    if reasons:
        log.warning(f"Only {len(members)} of {len(runs)} runs are used: {', and '.join(reasons)}.")
    return tuple(members)
