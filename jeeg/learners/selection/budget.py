"""Choose the candidates that `auto.effort` can afford, and the size of each costly one.

Work is counted (`costs`) and never timed, so the choice is the same on every machine.
"""

import dataclasses
import logging
import math
from typing import NamedTuple

from jeeg.config import Config, load_config, override
from jeeg.data.dataset import Shape
from jeeg.errors import JeegError
from jeeg.learners import registry
from jeeg.learners.capabilities import Capabilities
from jeeg.learners.configs import included_configs, is_bare_model, member_config, resolve
from jeeg.learners.members import Candidate
from jeeg.learners.selection import candidates, costs
from jeeg.learners.selection.candidates import Recipe, TrialSize
from jeeg.learners.selection.costs import Workload
from jeeg.targets import Regression

log = logging.getLogger("jeeg")

_MAX_FEATURE_VALUES = 2e8  # of one candidate, over all trials
# With few trials, a network gets more epochs than its config says, to reach this many optimiser steps.
_MIN_STEPS = 500
_MAX_EPOCHS = 150
_SMALL_BATCH, _LARGE_BATCH = 32, 64
_MIN_TRIALS_FOR_LARGE_BATCH = 1000
_FINE_TUNING_EPOCHS = 0.5  # as a fraction of the pre-training epochs
_REDUCTIONS = (1, 2, 4, 8)  # by which the trees of a forest, or the like, may be divided
_TOO_MUCH_WORK = "It needs more work than auto.effort allows."


class Effort(NamedTuple):
    """The limits of one value of `auto.effort`.

    Attributes:
        n_folds: The maximum number of inner folds.
        n_folds_with_many_trials: The same, where the training trials are many.
        max_trials: The maximum number of training trials that are predicted in the race.
        n_network_folds: The maximum number of inner folds for a network. The networks of these folds are
            the members of the ensemble, so it is not trained again.
        network_budget: The work for each network, over all outer folds of one seed, in forward passes.
        pipeline_budget: The work for each costly pipeline, likewise.
        tries_all_variants: Whether every candidate of a `Recipe.family` is tried.
    """

    n_folds: int
    n_folds_with_many_trials: int
    max_trials: int
    n_network_folds: int
    network_budget: float
    pipeline_budget: float
    tries_all_variants: bool = False


# From the lowest to the highest.
EFFORTS = {
    "quick": Effort(5, 3, max_trials=3_000, n_network_folds=3, network_budget=2e11, pipeline_budget=2e11),
    "normal": Effort(5, 3, max_trials=10_000, n_network_folds=3, network_budget=1e12, pipeline_budget=3e11),
    "thorough": Effort(
        8,
        8,
        max_trials=50_000,
        n_network_folds=8,
        network_budget=2e13,
        pipeline_budget=1e13,
        tries_all_variants=True,
    ),
}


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
        The candidates in the order of the table, followed by those of `auto.include`; and by name why each
        unaffordable one is skipped.
    """
    trial = TrialSize(len(shape.ch_names), shape.n_samples / shape.sfreq, shape.sfreq)
    levels = list(EFFORTS)
    chosen: list[Candidate] = []
    skipped: dict[str, str] = {}
    for recipe in candidates.CANDIDATES:
        sized = recipe.sizing(trial)
        if sized is None or levels.index(recipe.min_effort) > levels.index(outer.auto.effort):
            continue
        try:
            config = resolve(load_config(recipe.config, {**recipe.overrides, **sized}))
            if not isinstance(shape.target_type, Regression) or _capabilities(config).regression:
                chosen += _built_in_candidates(
                    recipe, config, outer, shape, workload, per_subject=per_subject
                )
        except JeegError as error:
            skipped[recipe.name] = str(error)
    for name, config in included_configs(outer).items():
        chosen += _included_candidates(name, config, outer, shape, workload, per_subject=per_subject)
    return chosen, skipped


def _capabilities(config: Config) -> Capabilities:
    return registry.entry(config.model).capabilities


def _built_in_candidates(
    recipe: Recipe, config: Config, outer: Config, shape: Shape, workload: Workload, *, per_subject: bool
) -> list[Candidate]:
    """Return the candidates of one recipe, or raise a `JeegError` that says why it is not affordable."""
    data = dataclasses.replace(config.data, resample=config.data.resample or candidates.MAX_SFREQ)
    config = member_config(outer, dataclasses.replace(config, data=data), shape.sfreq)
    effort = EFFORTS[outer.auto.effort]
    is_network = registry.entry(config.model).is_network
    if is_network:
        config = _affordable_training(config, shape, workload, effort.network_budget, fine_tuned=per_subject)
    elif costs.features_per_trial(config, shape) * workload.n_trials > _MAX_FEATURE_VALUES:
        raise JeegError("Its features would take too much memory.")
    elif recipe.reducible:
        config = _affordable_pipeline(config, recipe.reducible, shape, workload, effort.pipeline_budget)

    is_costly = is_network or bool(recipe.reducible)
    pooled = Candidate(
        recipe.name,
        config,
        signal_types=recipe.signal_types,
        is_costly=is_costly,
        default_weight=recipe.default_weight,
        family="" if effort.tries_all_variants else recipe.family,
        learns_class_prior=True,
    )
    if per_subject and is_network:
        return [_tuned_to_each_subject(pooled)]
    if per_subject and not is_costly:
        pooled = dataclasses.replace(pooled, default_weight=pooled.default_weight / 2)
        return [pooled, dataclasses.replace(pooled, name=f"{recipe.name}, each subject", per_subject=True)]
    return [pooled]


def _included_candidates(
    name: str, config: Config, outer: Config, shape: Shape, workload: Workload, *, per_subject: bool
) -> list[Candidate]:
    """Return the candidate of an entry of `auto.include`, which is never skipped and never dropped.

    A config is trained as it says. A network that is named without one gets the epochs of the budget.
    """
    config = member_config(outer, config, shape.sfreq)
    is_network = registry.entry(config.model).is_network
    if is_network and is_bare_model(name):
        config = resolve(override(config.to_dict(), candidates.NETWORK_TRAINING))
        budget = EFFORTS[outer.auto.effort].network_budget
        config = _affordable_training(config, shape, workload, budget, fine_tuned=per_subject, at_least=1)
    candidate = Candidate(f"{name}, included", config, is_required=True)
    if not config.train.subject_epochs:
        return [candidate]
    if per_subject and is_network:
        return [_tuned_to_each_subject(candidate)]
    log.warning(
        f"No effect here: train.subject_epochs of {name}. It needs a network, and known test subjects."
    )
    return [candidate]


def _tuned_to_each_subject(pooled: Candidate) -> Candidate:
    return dataclasses.replace(pooled, name=f"{pooled.name}, tuned to each subject", per_subject=True)


def _affordable_pipeline(config: Config, key: str, shape: Shape, workload: Workload, budget: float) -> Config:
    """Lower a `model.*` key until the work is within the budget, or raise a `JeegError`."""
    for reduction in _REDUCTIONS:
        fields = config.fields | {key: math.ceil(config.fields[key] / reduction)}
        reduced = dataclasses.replace(config, fields=fields)
        if costs.pipeline_work(reduced, shape, workload) <= budget:
            return reduced
    raise JeegError(_TOO_MUCH_WORK)


def _affordable_training(
    config: Config, shape: Shape, workload: Workload, budget: float, *, fine_tuned: bool, at_least: int = 0
) -> Config:
    """Give a network the epochs that the budget allows.

    If those are too few to be worth trying it raises a `JeegError`, unless `at_least` gives a minimum.
    """
    train, n_train = config.train, workload.n_train
    batch_size = _SMALL_BATCH if n_train < _MIN_TRIALS_FOR_LARGE_BATCH else _LARGE_BATCH

    def epochs_for(steps: int) -> int:
        return math.ceil(steps * batch_size / n_train)

    wanted = min(max(train.epochs, epochs_for(_MIN_STEPS)), _MAX_EPOCHS)
    work_per_epoch = costs.network_work(config, shape) * n_train * workload.n_network_fits
    if fine_tuned:
        work_per_epoch *= 1 + _FINE_TUNING_EPOCHS
    epochs = max(min(wanted, int(budget / work_per_epoch)), at_least)
    # A third of the wanted epochs is worth trying, and so are fewer if they still make many steps.
    if not at_least and epochs < min(wanted / 3, epochs_for(3 * _MIN_STEPS)):
        raise JeegError(_TOO_MUCH_WORK)
    subject_epochs = math.ceil(_FINE_TUNING_EPOCHS * epochs) if fine_tuned else 0
    train = dataclasses.replace(train, epochs=epochs, batch_size=batch_size, subject_epochs=subject_epochs)
    return dataclasses.replace(config, train=train)
