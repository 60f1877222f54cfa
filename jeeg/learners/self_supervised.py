"""`train.pretrain`: train a network without labels, before it is fine-tuned with them."""

import dataclasses
import logging
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from jeeg.config import Config
from jeeg.config.settings import AugmentSettings
from jeeg.data.dataset import Dataset
from jeeg.learners.base import Context, WarmStart, sub_progress
from jeeg.learners.fine_tuning import Pretraining
from jeeg.learners.network import NetworkDecoder, NetworkLearner
from jeeg.learners.pretraining_data import PretrainingData
from jeeg.splits import Fold, Run, check_no_leak
from jeeg.training.checkpoints import Snapshots
from jeeg.training.flat_network import HEAD, Weights
from jeeg.training.loop import NetworkFit
from jeeg.training.objectives import find_objective, make_head
from jeeg.training.step import Trainer
from jeeg.training.task import Task

log = logging.getLogger("jeeg")

# Marks the last snapshot of a run's pre-training, which holds its result.
_LOSS_CURVE = "pretraining_loss"


class SelfSupervisedPretraining(Pretraining):
    """Pre-trains each run's network on its training trials, and on what it may see of `data.unlabelled`."""

    def __init__(self, config: Config) -> None:
        train = config.train
        self.progress_share = train.pretrain_epochs / (train.pretrain_epochs + train.epochs)
        self._config = config
        self._learner = NetworkLearner(config)

    def warm_starts(
        self, data: Dataset, runs: Sequence[Run], context: Context
    ) -> Mapping[Run, WarmStart | str]:
        if not runs:
            return {}
        check_no_leak(data.trials, [run.fold for run in runs])
        self._check_fine_tuning(data, runs, context)
        signals = PretrainingData(self._config, data)
        run_of_task = dict(zip(self._tasks(data, signals, runs, context), runs, strict=True))
        snapshots = context.snapshots.of_pretraining() if context.snapshots else None

        starts: dict[Run, WarmStart | str] = {}
        for task, result in self._results(signals, list(run_of_task), snapshots, context):
            run = run_of_task[task]
            if isinstance(result, str):
                starts[run] = result
                continue
            network = self._learner.network(signals.shape, len(task.subjects))
            variables = network.unpack(Weights(result["params"], result["stats"]))
            decoder = NetworkDecoder(
                self._learner, signals.shape, task.scaling, variables, task.target_scaling, task.subjects
            )
            seen = signals.hashes[task.fold.train]
            if run in context.starts and context.starts[run].seen is not None:
                seen = np.union1d(seen, np.asarray(context.starts[run].seen))
            starts[run] = WarmStart(
                decoder, keep_scaling=True, seen=seen, pretraining_loss=result[_LOSS_CURVE]
            )
        return {run: starts[run] for run in runs}

    def estimate(self, data: Dataset, runs: Sequence[Run]) -> float:
        signals = PretrainingData(self._config, data)
        tasks = self._tasks(data, signals, runs, Context())
        return sum(self._training(signals, group).estimate() for group in self._learner.by_network(tasks))

    def describe(self) -> str:
        train = self._config.train
        sources = ["its training trials"]
        if self._config.data.unlabelled:
            sources.append("an unlabelled source")
        if train.pretrain_on_test:
            sources.append("the signals of its test trials")
        return (
            f"Each model is first pre-trained without labels ({train.pretrain}) for {train.pretrain_epochs} "
            f"epochs, on {' and '.join(sources)}."
        )

    def _check_fine_tuning(self, data: Dataset, runs: Sequence[Run], context: Context) -> None:
        """Raise now for a mistake, such as in `train.loss`, that would else show only after pre-training."""
        self._learner.training(data, runs[:1], Context(starts=context.starts)).check()

    def _tasks(
        self, data: Dataset, signals: PretrainingData, runs: Sequence[Run], context: Context
    ) -> list[Task]:
        """Return tasks with the scaling and the subjects of the runs, whose folds index `signals.trials`."""
        nothing = np.zeros(0, int)
        tasks = self._learner.tasks(data, runs, context)
        folds = [Fold(task.fold.name, signals.allowed(task.fold), nothing, nothing) for task in tasks]
        return [dataclasses.replace(task, fold=fold) for task, fold in zip(tasks, folds, strict=True)]

    def _results(
        self, signals: PretrainingData, tasks: list[Task], snapshots: Snapshots | None, context: Context
    ) -> Iterator[tuple[Task, dict[str, np.ndarray] | str]]:
        """Yield each task with its weights and its loss curve, or with why it failed."""
        unfinished = []
        for task in tasks:
            stored = snapshots.load(task) if snapshots else None
            if stored and _LOSS_CURVE in stored:
                yield task, stored
            else:
                unfinished.append(task)

        groups = self._learner.by_network(unfinished)
        for number, group in enumerate(groups):
            progress = sub_progress(context.progress, number / len(groups), (number + 1) / len(groups))
            for task, outcome, variables in self._training(signals, group).outcomes(snapshots, progress):
                if outcome.failure:
                    yield task, outcome.failure
                    continue
                variables["params"].pop(HEAD, None)
                weights = self._learner.network(signals.shape, len(task.subjects)).pack(variables)
                result = {
                    "params": weights.params,
                    "stats": weights.stats,
                    _LOSS_CURVE: outcome.history[:, 0],
                }
                if snapshots:
                    snapshots.save(task, len(outcome.history), result)
                yield task, result

    def _training(self, signals: PretrainingData, tasks: Sequence[Task]) -> NetworkFit:
        config = _without_supervised_keys(self._config)
        name = str(self._config.train.pretrain)
        network = self._learner.network(signals.shape, len(tasks[0].subjects))
        head = make_head(name, network.channels, network.samples // network.downsample)
        trainer = Trainer.from_config(dataclasses.replace(network, head=head), config, signals.trials)
        trainer = dataclasses.replace(trainer, loss=find_objective(name), has_labels=False)
        return NetworkFit(trainer, config, signals.trials, tasks)


def _without_supervised_keys(config: Config) -> Config:
    """Keep the optimiser and its schedule, but nothing that needs labels or validation trials."""
    train = dataclasses.replace(
        config.train,
        epochs=config.train.pretrain_epochs,
        class_weights=None,
        select="last",
        patience=None,
        average=0.0,
        score_last_epochs=1,
        freeze=None,
    )
    # A registered loss makes no views of its own, so it keeps the augmentations that use no label.
    augment = dataclasses.replace(config.augment, recombine=0.0, mixup=0.0)
    if not find_objective(str(train.pretrain)).is_registered:
        augment = AugmentSettings(downsample=augment.downsample, downsample_noise=augment.downsample_noise)
    return dataclasses.replace(config, train=train, augment=augment)
