"""Choose the candidates that `auto.effort` can afford, and the epochs of each network.

Work is counted and never timed, so the choice is the same on every machine.
"""

import dataclasses
import math
from typing import NamedTuple

from jeeg.config import Config, load_config
from jeeg.config.settings import TrainSettings
from jeeg.data.dataset import Shape
from jeeg.errors import JeegError
from jeeg.learners import registry
from jeeg.learners.configs import member_config, resolve
from jeeg.learners.members import Candidate
from jeeg.learners.selection import candidates
from jeeg.learners.selection.candidates import Recipe, Sizing, TrialSize
from jeeg.targets import Regression

_MAX_FEATURE_VALUES = 2e8  # of one candidate, over all trials
# With few trials, a network gets more epochs than its config says, to reach this many optimiser steps.
_MIN_STEPS = 500
_MAX_EPOCHS = 150
_SMALL_BATCH, _LARGE_BATCH = 32, 64
_MIN_TRIALS_FOR_LARGE_BATCH = 1000
_FINE_TUNING_EPOCHS = 0.5  # as a fraction of the pre-training epochs
_TOO_MUCH_WORK = "It needs more work than auto.effort allows."


class Effort(NamedTuple):
    """The limits of one value of `auto.effort`.

    Attributes:
        n_folds: The maximum number of inner folds.
        n_folds_with_many_trials: The same, where the training trials are many.
        max_trials: The maximum number of training trials in the race. The winners are refitted on all.
        n_refits: How many times a winning network is trained, from different initial weights.
        budget: The work for each costly candidate, over all outer folds of one seed, in units of about
            3,000 multiplications.
    """

    n_folds: int
    n_folds_with_many_trials: int
    max_trials: int
    n_refits: int
    budget: float


# From the lowest to the highest.
EFFORTS = {
    "quick": Effort(n_folds=5, n_folds_with_many_trials=3, max_trials=3_000, n_refits=1, budget=1e7),
    "normal": Effort(n_folds=5, n_folds_with_many_trials=3, max_trials=10_000, n_refits=2, budget=1.2e8),
    "thorough": Effort(n_folds=8, n_folds_with_many_trials=8, max_trials=50_000, n_refits=4, budget=1.5e9),
}


class Workload(NamedTuple):
    """The size of a job.

    Attributes:
        n_train: The training and validation trials of one run.
        n_trials: All trials.
        n_fits: How many fits on `n_train` trials a network needs for one seed, inner folds and refits
            of all outer folds together.
    """

    n_train: int
    n_trials: int
    n_fits: float


def affordable_candidates(
    outer: Config, shape: Shape, workload: Workload, *, per_subject: bool
) -> tuple[list[Candidate], dict[str, str]]:
    """Turn the table of recipes into the candidates for some data.

    Args:
        outer: The config of `auto`.
        shape: The trials.
        workload: How much there is to fit.
        per_subject: Whether models of single subjects can be tried. Cheap candidates then enter both pooled
            and per subject, and networks are fine-tuned to each subject.

    Returns:
        The candidates in the order of the table, and by name why each unaffordable one is skipped.
    """
    trial = TrialSize(len(shape.ch_names), shape.n_samples / shape.sfreq, shape.sfreq)
    levels = list(EFFORTS)
    chosen: list[Candidate] = []
    skipped: dict[str, str] = {}
    for recipe in candidates.CANDIDATES:
        sizing = recipe.sizing(trial)
        if sizing is None or levels.index(recipe.min_effort) > levels.index(outer.auto.effort):
            continue
        try:
            chosen += _candidates_of(recipe, sizing, outer, shape, workload, per_subject=per_subject)
        except JeegError as error:
            skipped[recipe.name] = str(error)
    return chosen, skipped


def _candidates_of(
    recipe: Recipe, sizing: Sizing, outer: Config, shape: Shape, workload: Workload, *, per_subject: bool
) -> list[Candidate]:
    """Return the candidates of one recipe, or raise a `JeegError` that says why it is not affordable."""
    config = resolve(load_config(recipe.config, {**recipe.overrides, **sizing.overrides}))
    entry = registry.entry(config.model)
    if isinstance(shape.target_type, Regression) and not entry.capabilities.regression:
        return []
    if sizing.n_features * workload.n_trials > _MAX_FEATURE_VALUES:
        raise JeegError("Its features would take too much memory.")

    budget = EFFORTS[outer.auto.effort].budget
    fine_tuned = per_subject and entry.capabilities.warm_start
    train = config.train
    if entry.is_network:
        train = _affordable_training(train, sizing.cost, workload, budget, fine_tuned=fine_tuned)
    elif sizing.cost * workload.n_trials > budget:
        raise JeegError(_TOO_MUCH_WORK)
    data = dataclasses.replace(config.data, resample=config.data.resample or candidates.MAX_SFREQ)
    config = member_config(outer, dataclasses.replace(config, data=data, train=train), shape.sfreq)

    pooled = Candidate(recipe.name, config, signal_types=recipe.signal_types, is_costly=sizing.cost > 0)
    if fine_tuned:
        return [dataclasses.replace(pooled, name=f"{recipe.name}, tuned to each subject", per_subject=True)]
    if per_subject and not pooled.is_costly:
        return [pooled, dataclasses.replace(pooled, name=f"{recipe.name}, each subject", per_subject=True)]
    return [pooled]


def _affordable_training(
    train: TrainSettings, cost: float, workload: Workload, budget: float, *, fine_tuned: bool
) -> TrainSettings:
    """Give a network the epochs that the budget allows, or raise a `JeegError` if they are too few."""
    n_train = workload.n_train
    batch_size = _SMALL_BATCH if n_train < _MIN_TRIALS_FOR_LARGE_BATCH else _LARGE_BATCH

    def epochs_for(steps: int) -> int:
        return math.ceil(steps * batch_size / n_train)

    wanted = min(max(train.epochs, epochs_for(_MIN_STEPS)), _MAX_EPOCHS)
    cost_per_epoch = cost * n_train * workload.n_fits
    if fine_tuned:
        cost_per_epoch *= 1 + _FINE_TUNING_EPOCHS
    epochs = min(wanted, int(budget / cost_per_epoch))
    # A third of the wanted epochs is worth trying, and so are fewer if they still make many steps.
    if epochs < min(wanted / 3, epochs_for(3 * _MIN_STEPS)):
        raise JeegError(_TOO_MUCH_WORK)
    subject_epochs = math.ceil(_FINE_TUNING_EPOCHS * epochs) if fine_tuned else 0
    return dataclasses.replace(train, epochs=epochs, batch_size=batch_size, subject_epochs=subject_epochs)
