"""The training loop for networks: many runs at once, each at its own epoch."""

import collections
import dataclasses
import functools
import math
import time
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jeeg.config.settings import Config
from jeeg.training.checkpoints import Snapshots
from jeeg.training.placement import plan_placement
from jeeg.training.slots import Slots
from jeeg.training.step import State, Trainer
from jeeg.training.subjects import indices_into
from jeeg.training.task import Outcome, Progress, Task, failed_outcome
from jeeg.training.tracker import Tracker
from jeeg.trials import Trials

_TRAINING_TO_VALIDATION_COST = 3  # training on a trial costs about this many times as much as validating it
_TIMED_STEPS = 3


class NetworkFit:
    """Trains one network for each of some runs.

    The devices have a fixed number of slots, each of which trains one run. A run that ends gives its slot to
    the next one, so memory does not grow with the number of runs.

    Args:
        trainer: The network, with its loss, optimiser and augmentations.
        config: Its `train.*` and `compute.*` keys are used.
        trials: All trials, unscaled. The folds of the runs index into them.
        runs: What to train.

    Attributes:
        placement: The devices, and how many runs each one trains at once.
        slots: The data and the state on the devices.
        active: The tracker of each run that is training, by slot.
    """

    def __init__(self, trainer: Trainer, config: Config, trials: Trials, runs: Sequence[Task]) -> None:
        self.network = network = trainer.network
        self.runs = runs
        self._trainer = trainer
        self._config = config
        self._trials = trials
        self._y = trials.outcome
        self._batch_size = min(config.train.batch_size, len(trials))
        self.placement = plan_placement(network, trials.X, self._batch_size, len(runs), config.compute)
        self.slots = Slots(trainer, self.placement, trials.X, self._y, self._batch_size)
        self.active: dict[int, Tracker] = {}

    def check(self) -> None:
        """Raise an error for a mistake in the user's network, loss or augmentations. Nothing is compiled."""
        constants = self._tracker(self.runs[0]).constants()
        self._trainer.trace(constants, jax.dtypes.canonicalize_dtype(self._y.dtype), self._batch_size)

    def outcomes(
        self, snapshots: Snapshots | None = None, progress: Progress | None = None
    ) -> Iterator[tuple[Task, Outcome, Any]]:
        """Train all runs.

        Args:
            snapshots: Where unfinished runs are saved from time to time, and resumed from.
            progress: Called after each epoch.

        Yields:
            As each run ends: the run, its outcome, and its Flax variables, which are None if it failed.
        """
        waiting = collections.deque(self.runs)
        last_saved = time.monotonic()
        while waiting or self.active:
            free_slots = [slot for slot in range(self.slots.count) if slot not in self.active]
            if free_slots and waiting:
                self.admit({slot: waiting.popleft() for slot in free_slots[: len(waiting)]}, snapshots)
                self._report(progress, len(waiting))

            self.train_epoch()

            finished_slots = [slot for slot, tracker in self.active.items() if tracker.done]
            for slot in finished_slots:
                yield self._finish(slot)
            if snapshots and time.monotonic() - last_saved >= self._config.compute.checkpoint_seconds:
                self._save_snapshots(snapshots)
                last_saved = time.monotonic()
            self._report(progress, len(waiting))

    def admit(self, runs: dict[int, Task], snapshots: Snapshots | None = None) -> None:
        """Start a run in each of the given slots: from its snapshot, its initial weights, or random ones."""
        for slot, run in runs.items():
            self.active[slot] = self._tracker(run)
        constants = {slot: self.active[slot].constants() for slot in runs}
        self.slots.start(constants, {slot: self._numbering(run) for slot, run in runs.items()})

        states: dict[int, State] = {}
        for slot, run in runs.items():
            snapshot = snapshots.load(run) if snapshots else None
            if snapshot:
                self.active[slot].restore(snapshot)
                states[slot] = _state_from_arrays(snapshot, like=self.slots.state(slot))
            elif run.initial:
                state = self.slots.state(slot)
                weights = self.network.pack(run.initial(self.network.unpack(state.weights)))
                states[slot] = state._replace(
                    weights=weights, average=None if state.average is None else weights
                )
        self.slots.set_states(states)

    def train_epoch(self) -> None:
        """Train every active run for one epoch and validate it. Test those whose `should_test` is true."""
        logs = self.slots.train({slot: tracker.batches() for slot, tracker in self.active.items()})
        valid_logits = self.slots.predict(
            {slot: tracker.run.fold.valid for slot, tracker in self.active.items()}
        )
        for slot, tracker in self.active.items():
            tracker.record_epoch(
                logs[slot], valid_logits[slot], functools.partial(self.slots.eval_weights, slot)
            )

        to_test = {slot: tracker for slot, tracker in self.active.items() if tracker.should_test}
        test_trials = {slot: tracker.run.fold.test for slot, tracker in to_test.items()}
        best_weights = {
            slot: tracker.best_weights
            for slot, tracker in to_test.items()
            if tracker.best_weights is not None
        }
        for slot, logits in self.slots.predict(test_trials, best_weights).items():
            to_test[slot].record_test(logits)

    def estimate(self) -> float:
        """Estimate the seconds that `outcomes` would take, by compiling and timing a few steps."""

        def train_steps(count: int) -> None:
            self.slots.train({slot: np.zeros((count, self._batch_size), int) for slot in self.active})

        start = time.perf_counter()
        self.admit(dict(enumerate(self.runs[: self.slots.count])))
        train_steps(1)
        warmed_up = time.perf_counter()
        train_steps(_TIMED_STEPS)
        seconds_per_step = (time.perf_counter() - warmed_up) / _TIMED_STEPS

        folds = [run.fold for run in self.runs]
        trials_per_epoch = np.mean(
            [len(fold.train) + len(fold.valid) / _TRAINING_TO_VALIDATION_COST for fold in folds]
        )
        rounds = math.ceil(len(self.runs) / self.slots.count)
        steps = rounds * self._config.train.epochs * math.ceil(trials_per_epoch / self._batch_size)
        return warmed_up - start + steps * seconds_per_step

    def _tracker(self, run: Task) -> Tracker:
        return Tracker(run, self._y, self.network.target_type, self._config.train, self._batch_size)

    def _numbering(self, run: Task) -> np.ndarray:
        """Return (2, trial): every trial's index into the run's subjects, and into its sessions."""
        trials = self._trials
        return np.stack(
            [indices_into(run.subjects, trials.subject), indices_into(run.sessions, trials.session)]
        )

    def _finish(self, slot: int) -> tuple[Task, Outcome, Any]:
        """Free a slot, and return what `outcomes` yields for its run."""
        tracker = self.active.pop(slot)
        run = tracker.run
        weights = tracker.best_weights or self.slots.eval_weights(slot)
        terms = dict(zip(self.slots.term_names, np.transpose(tracker.terms), strict=True))
        is_finite = all(np.isfinite(array).all() for array in (*weights, tracker.probabilities))
        if tracker.diverged or not is_finite:
            reason = (
                f"diverged in epoch {tracker.epochs}: try a lower train.learning_rate, or train.clip_norm"
            )
            failed = failed_outcome(run.fold, self.network.n_classes, reason, tracker.history)
            return run, dataclasses.replace(failed, terms=terms), None
        outcome = Outcome(tracker.probabilities, tracker.history, n_train=len(run.fold.train), terms=terms)
        return run, outcome, self.network.unpack(weights)

    def _save_snapshots(self, snapshots: Snapshots) -> None:
        for slot, tracker in self.active.items():
            arrays = tracker.snapshot() | _state_to_arrays(self.slots.state(slot))
            snapshots.save(tracker.run, tracker.epochs, arrays)

    def _report(self, progress: Progress | None, n_waiting: int) -> None:
        if not progress:
            return
        max_epochs = self._config.train.epochs
        n_finished = len(self.runs) - n_waiting - len(self.active)
        epochs = [tracker.epochs for tracker in self.active.values()]
        text = f"{n_finished}/{len(self.runs)} runs done"
        if epochs:
            text += f", epoch {max(epochs)}/{max_epochs}"
        progress((n_finished + sum(epochs) / max_epochs) / len(self.runs), text)


def _state_to_arrays(state: State) -> dict[str, np.ndarray]:
    return {f"state_{index}": leaf for index, leaf in enumerate(jax.tree.leaves(state))}


def _state_from_arrays(arrays: dict[str, np.ndarray], like: State) -> State:
    leaves, structure = jax.tree.flatten(like)
    return jax.tree.unflatten(structure, [arrays[f"state_{index}"] for index in range(len(leaves))])
