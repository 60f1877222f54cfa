"""Pre-train a network, and then fine-tune it.

`FineTuningLearner` does the fine-tuning. A `Pretraining` provides the weights that it starts from:

    PooledPretraining           a network of many subjects, for `train.subject_epochs` and `split.calibration`
    ParentRunPretraining        a network of a run's own subjects, for the per-subject candidates of `auto`
    SelfSupervisedPretraining   the run's own network, for `train.pretrain` (in self_supervised.py)
    InitFrom                    the network of another work folder, for `train.init_from` (in jeeg.runs)
"""

import abc
import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from jeeg.config import Config
from jeeg.data.dataset import Dataset, Shape
from jeeg.data.preprocessing.scaling import Scaling
from jeeg.learners.base import Context, Decoder, Fit, Learner, WarmStart, sub_progress
from jeeg.learners.fitted_run import seen_hashes, trial_hashes
from jeeg.splits import Run, check_no_leak, pretraining_runs
from jeeg.training.task import Progress, failed_outcome
from jeeg.trials import Trials


class Pretraining(abc.ABC):
    """A source of pre-trained decoders.

    Attributes:
        progress_share: The fraction of the progress bar that pre-training takes.
    """

    progress_share = 0.0

    @abc.abstractmethod
    def warm_starts(
        self, data: Dataset, runs: Sequence[Run], context: Context
    ) -> Mapping[Run, WarmStart | str]:
        """Return the runs to fine-tune, each with its starting point or with why its pre-training failed."""

    def estimate(self, data: Dataset, runs: Sequence[Run]) -> float:
        """Return the seconds that the pre-training of these runs would take."""
        return 0.0

    def describe(self) -> str:
        """Return a sentence for the report, or nothing."""
        return ""


class FineTuningLearner(Learner):
    """Fits `learner`, which must declare `warm_start`, from the decoders that `pretraining` provides."""

    def __init__(self, learner: Learner, pretraining: Pretraining) -> None:
        self.preparation = learner.preparation
        self.capabilities = learner.capabilities
        self._learner = learner
        self._pretraining = pretraining

    def fit(self, data: Dataset, runs: Sequence[Run], context: Context) -> Iterator[Fit]:
        share = self._pretraining.progress_share
        pretraining = dataclasses.replace(
            context, progress=sub_progress(context.progress, 0, share, "pre-training")
        )
        starts: dict[Run, WarmStart] = {}
        for run, start in self._pretraining.warm_starts(data, runs, pretraining).items():
            if isinstance(start, WarmStart):
                starts[run] = start
            else:
                yield Fit(
                    run,
                    failed_outcome(run.fold, len(data.trials.classes), f"the pre-trained model {start}"),
                    None,
                )

        check_no_leak(data.trials, [run.fold for run in starts])
        progress = _progress_after(context.progress, share)
        for fit in self._learner.fit(data, list(starts), Context(progress, context.snapshots, starts)):
            yield _with_pretraining(fit, starts[fit.run])

    def load(self, folder: Path, shape: Shape, scaling: Scaling) -> Decoder:
        return self._learner.load(folder, shape, scaling)

    def estimate(self, data: Dataset, runs: Sequence[Run]) -> float:
        return self._pretraining.estimate(data, runs) + self._learner.estimate(data, runs)

    def describe(self) -> str:
        return f"{self._learner.describe()} {self._pretraining.describe()}".strip()


def pretraining_config(config: Config) -> Config:
    """Return the config that trains on all subjects, or with `split.calibration` on the other subjects."""
    if config.split.calibrates:
        split = dataclasses.replace(config.split, calibration=0)
    else:
        split = dataclasses.replace(config.split, protocol="pooled")
    # To freeze the layers that fine-tuning is to keep would leave them random.
    starts_trained = config.train.init_from or config.pretrains
    train = config.train if starts_trained else dataclasses.replace(config.train, freeze=None)
    return dataclasses.replace(config, split=split, train=train)


def subject_config(config: Config) -> Config:
    """Return the config that fine-tunes to one subject, for `train.subject_epochs` or else `train.epochs`."""
    train = dataclasses.replace(config.train, subject_epochs=_subject_epochs(config))
    split = config.split
    if split.calibrates:  # the calibration trials are too few to choose an epoch with
        split = dataclasses.replace(split, validation=0)
    return dataclasses.replace(config, train=train, split=split).for_each_subject()


class PooledPretraining(Pretraining):
    """Pre-trains `learner` on the `pretraining_runs` of the config's split.

    With one model per subject, a seed's runs all start from its one pooled network. With calibration, each
    run starts from the network of its own fold, and is fine-tuned on the test subjects' calibration trials.
    """

    def __init__(self, config: Config, learner: Learner) -> None:
        self.progress_share = _pretraining_share(config)
        self._config = config
        self._learner = learner

    def warm_starts(
        self, data: Dataset, runs: Sequence[Run], context: Context
    ) -> Mapping[Run, WarmStart | str]:
        if self._config.split.calibrates:
            sources = {_on_calibration_trials(run, data.trials): (run.seed, run.number) for run in runs}
        else:
            sources = {run: (run.seed, 0) for run in runs}
        parents = self._pretraining_runs(data.trials)
        _check_parents(data.trials, parents, sources)

        store = context.pretraining_store or _MemoryStore()
        # Even a process with no `runs` must fit its share of the pre-training, on which others wait.
        store.fit(self._learner, data, parents, context.progress)
        shape = Shape.of(data.trials)
        loaded = {source: store.warm_start(self._learner, shape, *source) for source in set(sources.values())}
        return {run: loaded[source] for run, source in sources.items()}

    def estimate(self, data: Dataset, runs: Sequence[Run]) -> float:
        return self._learner.estimate(data, self._pretraining_runs(data.trials))

    def describe(self) -> str:
        subjects = "the other subjects" if self._config.split.calibrates else "all subjects"
        text = f"Each model is first pre-trained on {subjects}, for up to {self._config.train.epochs} epochs."
        if self._config.pretrains:
            text += f" Before that, it is pre-trained without labels ({self._config.train.pretrain})."
        return text

    def _pretraining_runs(self, trials: Trials) -> list[Run]:
        return pretraining_runs(trials, self._config.split, range(self._config.seeds))


class ParentRunPretraining(Pretraining):
    """Pre-trains `learner` on `parents`. A run starts from the parent with its seed and fold number.

    Each run holds one subject's part of its parent's trials. No hashes are recorded, because the composite
    learner that fits the parents has all of their trials among its own training trials.
    """

    def __init__(self, config: Config, learner: Learner, parents: Sequence[Run]) -> None:
        self.progress_share = _pretraining_share(config)
        self._learner = learner
        self._parents = parents

    def warm_starts(
        self, data: Dataset, runs: Sequence[Run], context: Context
    ) -> Mapping[Run, WarmStart | str]:
        _check_parents(data.trials, self._parents, {run: (run.seed, run.number) for run in runs})
        fits = self._learner.fit(data, self._parents, Context(context.progress))
        starts = {(fit.run.seed, fit.run.number): _as_warm_start(fit, seen=None) for fit in fits}
        return {run: starts[run.seed, run.number] for run in runs}


class _MemoryStore:
    """The `PretrainingStore` of a fit that writes no files."""

    def __init__(self) -> None:
        self._starts: dict[tuple[int, int], WarmStart | str] = {}

    def fit(self, learner: Learner, data: Dataset, runs: Sequence[Run], progress: Progress | None) -> None:
        hashes = trial_hashes(data.trials)
        for fit in learner.fit(data, [_without_test_trials(run) for run in runs], Context(progress)):
            self._starts[fit.run.seed, fit.run.number] = _as_warm_start(fit, seen_hashes(fit, hashes))

    def warm_start(self, learner: Learner, shape: Shape, seed: int, number: int) -> WarmStart | str:
        return self._starts[seed, number]


def _check_parents(trials: Trials, parents: Sequence[Run], sources: Mapping[Run, tuple[int, int]]) -> None:
    """Check each pre-training run against its own test set, and that of every run that starts from it.

    `sources` has the seed and the fold number of each run's parent.
    """
    held_out = {(parent.seed, parent.number): parent.fold.held_out for parent in parents}
    for run, source in sources.items():
        held_out[source] = np.union1d(held_out[source], run.fold.held_out)
    folds = [dataclasses.replace(each.fold, protected=held_out[each.seed, each.number]) for each in parents]
    check_no_leak(trials, folds)


def _as_warm_start(fit: Fit, seen: np.ndarray | None) -> WarmStart | str:
    if fit.decoder is None:
        return fit.outcome.failure
    return WarmStart(fit.decoder, keep_scaling=True, seen=seen, pretraining_loss=fit.outcome.pretraining_loss)


def _with_pretraining(fit: Fit, start: WarmStart) -> Fit:
    """Add to a fit what is known of the decoder that it started from, unless a later stage has done so."""
    if fit.seen_in_pretraining is not None:
        return fit
    outcome = dataclasses.replace(fit.outcome, pretraining_loss=start.pretraining_loss)
    return dataclasses.replace(fit, outcome=outcome, seen_in_pretraining=start.seen)


def _without_test_trials(run: Run) -> Run:
    return dataclasses.replace(run, fold=run.fold.predicting(run.fold.test[:0]))


def _on_calibration_trials(run: Run, trials: Trials) -> Run:
    """Keep only the training trials that come from the test subjects, and no validation trials."""
    fold = run.fold
    train = fold.train[np.isin(trials.subject[fold.train], trials.subject[fold.test])]
    return dataclasses.replace(run, fold=dataclasses.replace(fold, train=train, valid=train[:0]))


def _subject_epochs(config: Config) -> int:
    return config.train.subject_epochs or config.train.epochs


def _pretraining_share(config: Config) -> float:
    return config.train.epochs / (config.train.epochs + _subject_epochs(config))


def _progress_after(progress: Progress | None, share: float) -> Progress | None:
    """Return the callback for fine-tuning, which fills what pre-training has left of the progress bar."""
    if progress is None or not share:
        return progress
    return lambda done, text: progress(share + done * (1 - share), f"fine-tuning: {text}")
