"""Fit a config's runs: in one stage, or pooled first and then for each subject."""

import contextlib
import dataclasses
import logging
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from jeeg.config import Config
from jeeg.data.dataset import Dataset, Shape
from jeeg.learners import registry
from jeeg.learners.base import Context, Fit, Start
from jeeg.learners.factory import make_learner
from jeeg.learners.fitted_run import Member, trial_hashes
from jeeg.runs import init_from
from jeeg.runs.store import Store
from jeeg.splits import Run, make_runs
from jeeg.training import distributed
from jeeg.training.task import Progress, failed

log = logging.getLogger("jeeg")

# The first stage's run for each (seed, fold number), or why it failed.
Pooled = Mapping[tuple[int, int], Member | str]


def _stages(config: Config) -> tuple[Config | None, Config]:
    """Return the pooled stage's config, if there is one, and the last stage's."""
    split, how = config.split, config.train
    if not ((config.finetunes_subjects or split.calibrates) and make_learner(config).has_epochs):
        return None, config
    changes: dict[str, Any] = {"calibration": 0} if split.calibrates else {"protocol": "pooled"}
    tuned = dataclasses.replace(
        config, train=dataclasses.replace(how, subject_epochs=how.subject_epochs or how.epochs)
    )
    return dataclasses.replace(config, split=dataclasses.replace(split, **changes)), tuned.for_each_subject()


def _earlier(config: Config, run: Run) -> tuple[int, int]:
    """Name the first stage's run that `run` starts from."""
    return run.seed, run.number * config.split.holds_out_subjects


def _calibrating(run: Run, data: Dataset) -> Run:
    """Keep the trials that the test subjects gave. They are too few to choose an epoch with."""
    fold, subject = run.fold, data.trials.subject
    own = fold.train[np.isin(subject[fold.train], subject[fold.test])]
    return dataclasses.replace(run, fold=dataclasses.replace(fold, train=own, valid=own[:0]))


def describe(config: Config) -> str:
    """Say what chose the models that were tested."""
    first, last = _stages(config)
    if first and config.split.calibrates:  # no trial is left to choose an epoch with
        last = dataclasses.replace(last, split=dataclasses.replace(last.split, validation=0))
    text = make_learner(last).describe()
    whom = "the other" if config.split.holds_out_subjects else "all"
    return (
        f"{text} Each model starts from one of {whom} subjects, of up to {first.train.epochs} epochs."
        if first
        else text
    )


def fit(
    config: Config, data: Dataset, runs: Sequence[Run], context: Context, pooled: Pooled | None = None
) -> Iterator[tuple[Fit, np.ndarray]]:
    """Fit one stage. Yield each run with the hashes of all trials that its decoder has learnt from."""
    hashes, earlier, starts = trial_hashes(data.trials), dict[Run, Member](), {}
    if pooled is not None:
        for run in [_calibrating(run, data) for run in runs] if config.split.holds_out_subjects else runs:
            if isinstance(member := pooled[_earlier(config, run)], str):
                outcome = failed(run.fold, len(data.trials.classes), f"the pooled model {member}")
                yield Fit(run, outcome, None), hashes[:0]
            else:
                earlier[run], starts[run] = member, Start(member.decoder, keeps_scaling=True)
        runs = list(starts)
    elif config.train.init_from:
        source = init_from.Source(config, data.trials)
        earlier, starts = {r: source.member(r) for r in runs}, {r: source.start(r, hashes) for r in runs}
    if not runs:
        return
    for ended in make_learner(config).fit(data, runs, dataclasses.replace(context, starts=starts)):
        seen = hashes[pool := np.concatenate([ended.run.fold.train, ended.run.fold.valid])]
        mean = float(data.trials.target[pool].mean())
        ended = ended._replace(outcome=dataclasses.replace(ended.outcome, baseline=mean))
        yield ended, np.union1d(seen, earlier[ended.run].seen) if earlier else seen


def fit_in_memory(config: Config, data: Dataset, runs: Sequence[Run]) -> Iterator[Fit]:
    """Fit all stages, and store nothing."""
    first, last = _stages(config)
    pooled: dict[tuple[int, int], Member | str] = {}
    if first:
        untested = [
            dataclasses.replace(run, fold=dataclasses.replace(run.fold, test=run.fold.test[:0]))
            for run in make_runs(data.trials, first.split, range(config.seeds))
        ]
        for (run, outcome, decoder), seen in fit(first, data, untested, Context()):
            member = Member(run.seed, run.fold.name, decoder, seen) if decoder else outcome.failure
            pooled[run.seed, run.number] = member
    return (ended for ended, _ in fit(last, data, runs, Context(), pooled if first else None))


def fit_and_store(
    config: Config, data: Dataset, runs: Sequence[Run], store: Store, progress: Progress | None
) -> None:
    """Fit this process's share of the runs that `store` lacks, and return when every run is there."""
    first, last = _stages(config)
    if not first:
        _complete(last, data, runs, None, store, progress)
        return

    def stage(number: int, name: str) -> Progress | None:
        share = (0, config.train.epochs / (config.train.epochs + last.train.epochs), 1)[number:]
        if not progress:
            return None
        return lambda done, text: progress(share[0] + done * (share[1] - share[0]), f"{name}: {text}")

    kept, learner, shape = store.nested("pooled"), make_learner(first), Shape.of(data.trials)
    _complete(
        first, data, make_runs(data.trials, first.split, range(config.seeds)), None, kept, stage(0, "pooled")
    )
    pooled: dict[tuple[int, int], Member | str] = {}
    for place in {_earlier(config, run) for run in runs if not store.is_finished(run.seed, run.number)}:
        record = kept.load(*place)
        pooled[place] = record.outcome.failure or Member(
            place[0], record.fold, kept.load_decoder(learner, shape, *place), record.seen
        )
    _complete(last, data, runs, pooled, store, stage(1, "each subject"))


def _complete(
    config: Config,
    data: Dataset,
    runs: Sequence[Run],
    pooled: Pooled | None,
    store: Store,
    progress: Progress | None,
) -> None:
    def is_finished(run: Run) -> bool:
        return store.is_finished(run.seed, run.number)

    rank, processes = distributed.position()
    # Shared out by place in the whole list, which every process sees alike whenever it looks at the files.
    mine = [run for run in runs[rank::processes] if not is_finished(run)]
    if done := sum(map(is_finished, runs)):
        log.info(f"{done} of {len(runs)} runs are finished already.")
    for ended, seen in fit(config, data, mine, Context(progress, store.snapshots), pooled) if mine else ():
        store.save(ended, seen)
        if why := ended.outcome.failure:
            log.warning(f"Seed {ended.run.seed}, fold {ended.run.fold.name} failed: {why}")
    distributed.wait()
    # A network file system can show another host's files late.
    while processes > 1 and not all(map(is_finished, runs)):
        time.sleep(0.5)


@contextlib.contextmanager
def compiling_ahead(
    following: Config | None, config: Config, data: Dataset, progress: Progress | None
) -> Iterator[Progress | None]:
    """Compile the next config's network on a thread, from the first `progress` of the present one.

    The two must take the same trials. A user's model is left alone: its name may mean other code by then.
    """
    same = following and following.data == config.data and registry.is_built_in(following.model)
    if not (following and same and distributed.position()[1] == 1):
        yield progress
        return

    def compile_it() -> None:
        with contextlib.suppress(Exception):  # its own turn will tell
            stage = next(filter(None, _stages(following)))
            if prepare := getattr(make_learner(stage), "compile", None):
                prepare(data, make_runs(data.trials, stage.split, range(stage.seeds)))

    thread = threading.Thread(target=compile_it)

    def listener(share: float, text: str) -> None:
        if thread.ident is None:
            thread.start()
        if progress:
            progress(share, text)

    yield listener
    if thread.ident is not None:
        thread.join()


def estimate(config: Config, data: Dataset) -> float:
    """Time a small part of the work, and return how long all stages would take without early stopping."""
    return sum(
        make_learner(stage).estimate(data, make_runs(data.trials, stage.split, range(config.seeds)))
        for stage in _stages(config)
        if stage
    )
