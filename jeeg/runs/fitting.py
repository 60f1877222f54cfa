"""Fit the learner of a config on its runs: in memory, or into a work folder that can be resumed."""

import dataclasses
import logging
import time
from collections.abc import Iterator, Sequence

import numpy as np

from jeeg.config import Config
from jeeg.data.dataset import Dataset, Shape
from jeeg.learners.base import Context, Fit, Learner, WarmStart
from jeeg.learners.configs import pretrained_configs
from jeeg.learners.factory import make_learner
from jeeg.learners.fitted_run import seen_hashes, trial_hashes
from jeeg.runs.init_from import InitFrom
from jeeg.runs.store import Store
from jeeg.splits import Run, check_no_leak, make_runs
from jeeg.training import distributed
from jeeg.training.task import TEST_SIGNALS_CAVEAT, Progress

log = logging.getLogger("jeeg")

_POLL_SECONDS = 0.5


def fit(
    config: Config, data: Dataset, runs: Sequence[Run], context: Context
) -> Iterator[tuple[Fit, np.ndarray]]:
    """Fit some runs, and store nothing.

    Yields:
        Each run's `Fit` as it ends, with the hashes of all trials that its decoder has learnt from.
    """
    return _fit_runs(_learner(config), data, runs, context, _caveat(config))


def fit_in_memory(config: Config, data: Dataset, runs: Sequence[Run]) -> Iterator[Fit]:
    """Fit some runs for their scores alone, and yield each as it ends."""
    return (result for result, _ in fit(config, data, runs, Context()))


def fit_and_store(
    config: Config, data: Dataset, runs: Sequence[Run], store: Store, progress: Progress | None
) -> None:
    """Fit this process's share of the runs that `store` lacks, and return once every run is there."""
    _fit_missing(_learner(config), data, runs, store, progress, _caveat(config))


def describe(config: Config) -> str:
    """Describe how the tested models are chosen, for the report."""
    return make_learner(config).describe()


def estimate(config: Config, data: Dataset) -> float:
    """Time a small part of the work, and return the seconds that all would take without early stopping."""
    return make_learner(config).estimate(data, make_runs(data.trials, config.split, range(config.seeds)))


def _learner(config: Config) -> Learner:
    return make_learner(config, init_from=InitFrom(config) if config.train.init_from else None)


def _caveat(config: Config) -> str:
    """Return what must be said beside every score of a config. A search may switch pre-training on."""
    may_pretrain = [config] if config.search.space else []
    sees_test = any(each.train.pretrain_on_test for each in may_pretrain + pretrained_configs(config))
    return TEST_SIGNALS_CAVEAT if sees_test else ""


def _fit_runs(
    learner: Learner, data: Dataset, runs: Sequence[Run], context: Context, caveat: str
) -> Iterator[tuple[Fit, np.ndarray]]:
    """Add to each fit what no learner records: the baseline, a caveat, and the hashes of its trials."""
    trials = data.trials
    check_no_leak(trials, [run.fold for run in runs])
    hashes = trial_hashes(trials)
    for result in learner.fit(data, runs, context):
        training = np.concatenate([result.run.fold.train, result.run.fold.valid])
        baseline = trials.target_type.baseline(trials.target[training])
        outcome = dataclasses.replace(result.outcome, baseline=baseline, caveat=caveat)
        yield dataclasses.replace(result, outcome=outcome), seen_hashes(result, hashes)


def _fit_missing(
    learner: Learner,
    data: Dataset,
    runs: Sequence[Run],
    store: Store,
    progress: Progress | None,
    caveat: str = "",
) -> None:
    def is_finished(run: Run) -> bool:
        return store.is_finished(run.seed, run.number)

    rank, n_processes = distributed.rank_and_count()
    # Runs are shared out by their position in the whole list, which is the same in every process.
    to_fit = [run for run in runs[rank::n_processes] if not is_finished(run)]
    n_finished = sum(map(is_finished, runs))
    if n_finished:
        log.info(f"{n_finished} of {len(runs)} runs are finished already.")

    # The learner is called even with nothing to fit, so that this process takes part in any pre-training.
    context = Context(progress, store.snapshots, pretraining_store=_StoredPretraining(store.pretraining()))
    for result, seen in _fit_runs(learner, data, to_fit, context, caveat):
        store.save(result, seen)
        if result.outcome.failure:
            log.warning(
                f"Seed {result.run.seed}, fold {result.run.fold.name} failed: {result.outcome.failure}"
            )
    distributed.barrier()
    # A network file system can show another host's files late.
    while n_processes > 1 and not all(map(is_finished, runs)):
        time.sleep(_POLL_SECONDS)


class _StoredPretraining:
    """The `PretrainingStore` of a work folder. Its runs resume and are shared among processes like others."""

    def __init__(self, store: Store) -> None:
        self._store = store

    def fit(self, learner: Learner, data: Dataset, runs: Sequence[Run], progress: Progress | None) -> None:
        _fit_missing(learner, data, runs, self._store, progress)

    def warm_start(self, learner: Learner, shape: Shape, seed: int, number: int) -> WarmStart | str:
        stored = self._store.load(seed, number)
        if stored.outcome.failure:
            return stored.outcome.failure
        decoder = self._store.load_decoder(learner, shape, seed, number)
        return WarmStart(
            decoder, keep_scaling=True, seen=stored.seen, pretraining_loss=stored.outcome.pretraining_loss
        )
