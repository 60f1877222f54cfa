"""The training loop for networks: many runs at once, each with its own epochs."""

import collections
import time
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jeeg.config.settings import Config
from jeeg.training.augmentation import Transforms
from jeeg.training.checkpoints import Snapshots
from jeeg.training.flat_network import Network
from jeeg.training.placement import place
from jeeg.training.slots import Slots
from jeeg.training.step import State, Trainer
from jeeg.training.task import Outcome, Progress, Task, failed
from jeeg.training.tracker import NumberTracker, Tracker
from jeeg.trials import Trials


class NetworkFit:
    """Fits a network on some runs. A run that ends gives its slot to the next."""

    def __init__(self, network: Network, config: Config, trials: Trials, runs: Sequence[Task]) -> None:
        how = config.train
        self._config, self._y, self.runs = config, trials.outcome, runs
        self._batch = min(how.batch_size, len(trials))
        self.network = network
        self.network.check()
        trainer = Trainer(
            self.network,
            config.augment,
            how.optimizer,
            how.betas,
            how.schedule,
            how.clip_norm,
            how.average > 0,
            how.precision,
            Transforms.of(config, trials),
        )
        self.placement = place(self.network, trials.X, self._batch, len(runs), config.compute)
        self.slots = Slots(trainer, self.placement, trials.X, self._y, self._batch)
        self.active: dict[int, Tracker] = {}

    def outcomes(
        self, store: Snapshots | None = None, progress: Progress | None = None
    ) -> Iterator[tuple[Task, Outcome, Any]]:
        """Train, and yield each run as it ends, with its variables, or None if it failed."""
        waiting, saved = collections.deque(self.runs), time.monotonic()
        while waiting or self.active:
            free = [slot for slot in range(self.slots.count) if slot not in self.active]
            if free and waiting:
                self.admit({slot: waiting.popleft() for slot in free[: len(waiting)]}, store)
                if progress:
                    progress(*self._status(len(waiting)))
            self.train_epoch()
            for slot in [slot for slot, tracker in self.active.items() if tracker.done]:
                yield self._finish(slot)
            if store and time.monotonic() - saved >= self._config.compute.checkpoint_seconds:
                for slot, tracker in self.active.items():
                    state = {f"state_{i}": a for i, a in enumerate(jax.tree.leaves(self.slots.state(slot)))}
                    store.save(tracker.run, tracker.epochs, tracker.snapshot() | state)
                saved = time.monotonic()
            if progress:
                progress(*self._status(len(waiting)))

    def admit(self, runs: dict[int, Task], store: Snapshots | None = None) -> None:
        """Start runs in the given slots, or go on from their snapshots."""
        for slot, run in runs.items():
            follow = NumberTracker if self.network.n_classes == 1 else Tracker
            self.active[slot] = follow(run, self._y, self.network.n_classes, self._config.train, self._batch)
        self.slots.start({slot: self.active[slot].job() for slot in runs})
        states: dict[int, State] = {}
        for slot, run in runs.items():
            if snapshot := store and store.load(run):
                self.active[slot].restore(snapshot)
                leaves, structure = jax.tree.flatten(self.slots.state(slot))
                states[slot] = jax.tree.unflatten(
                    structure, [snapshot[f"state_{i}"] for i in range(len(leaves))]
                )
            elif run.initial:
                state = self.slots.state(slot)
                weights = self.network.pack(run.initial(self.network.unpack(state.weights)))
                states[slot] = state._replace(weights=weights, average=state.average and weights)
        self.slots.set_states(states)

    def train_epoch(self) -> None:
        """Give every active run one epoch and validate it. Test those that end."""
        active, slots = self.active, self.slots
        logs = slots.train({slot: tracker.batches() for slot, tracker in active.items()})
        logits = slots.predict({slot: tracker.run.fold.valid for slot, tracker in active.items()})
        for slot, tracker in active.items():
            tracker.record(logs[slot], logits[slot], lambda slot=slot: slots.scored(slot))  # type: ignore[misc]

        tested = {slot: tracker for slot, tracker in active.items() if tracker.is_scored}
        best = {slot: tracker.best for slot, tracker in tested.items() if tracker.best is not None}
        for slot, test in slots.predict({s: t.run.fold.test for s, t in tested.items()}, best).items():
            tested[slot].record_test(test)

    def estimate(self) -> float:
        """Time a few steps, and scale them up to all runs and epochs."""
        times = [time.perf_counter()]
        self.admit(dict(enumerate(self.runs[: self.slots.count])))
        for steps in (1, 3):
            self.slots.train({slot: np.zeros((steps, self._batch), int) for slot in self.active})
            times.append(time.perf_counter())
        # Validating a trial costs about a third of training on it.
        trials = np.mean([len(run.fold.train) + len(run.fold.valid) / 3 for run in self.runs])
        steps = (
            -(-len(self.runs) // self.slots.count) * self._config.train.epochs * np.ceil(trials / self._batch)
        )
        return float(times[1] - times[0] + steps * (times[2] - times[1]) / 3)

    def _finish(self, slot: int) -> tuple[Task, Outcome, Any]:
        tracker = self.active.pop(slot)
        run, weights = tracker.run, tracker.best or self.slots.scored(slot)
        if tracker.diverged or not all(np.isfinite(a).all() for a in (*weights, tracker.probabilities)):
            why = f"diverged in epoch {tracker.epochs}: try a lower train.learning_rate, or train.clip_norm"
            return run, failed(run.fold, self.network.n_classes, why, tracker.history), None
        variables = self.network.unpack(weights)
        return run, Outcome(tracker.probabilities, tracker.history, len(run.fold.train)), variables

    def _status(self, waiting: int) -> tuple[float, str]:
        epochs, total = self._config.train.epochs, len(self.runs)
        finished = total - waiting - len(self.active)
        done = finished + sum(tracker.epochs for tracker in self.active.values()) / epochs
        text = f"{finished}/{total} runs done"
        if self.active:
            text += f", epoch {max(tracker.epochs for tracker in self.active.values())}/{epochs}"
        return done / total, text
