"""A fixed number of places on the devices, which runs take in turn."""

from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from jeeg.training.flat_network import Weights
from jeeg.training.placement import Placement
from jeeg.training.program import program
from jeeg.training.step import Job, State, Trainer

# Small datasets are padded to a power of two, so that the folds of a cross-validation share a compilation.
_PADDED_BYTES = 2**26


class Slots:
    """Holds the data and each slot's state on the devices. Arguments and results are by slot number."""

    def __init__(
        self, trainer: Trainer, placement: Placement, X: np.ndarray, y: np.ndarray, batch: int
    ) -> None:
        self._program = program(trainer, placement.devices, placement.group)
        self.count = len(placement.devices) * placement.group
        self._shape = (self.count, placement.batches, batch)
        self._host = (X, y)
        self._data = None
        if not placement.streamed:
            rows = 1 << (len(X) - 1).bit_length()
            self._data = self._send(X, y, rows if rows * X[0].nbytes <= _PADDED_BYTES else len(X))
        self._compiled: Any = None
        self._jobs: Any = None
        self._state: Any = None

    def _send(self, X: np.ndarray, y: np.ndarray, rows: int) -> Any:
        if rows > len(X):
            X, y = np.pad(X, ((0, rows - len(X)), (0, 0), (0, 0))), np.pad(y, (0, rows - len(y)))
        return self._program.replicate((np.asarray(X), y))

    def start(self, jobs: Mapping[int, Job]) -> None:
        """Give slots new runs, with fresh weights."""
        if self._jobs is None:
            self._jobs = _stack([next(iter(jobs.values()))] * self.count)
            data, index, count = next(self._calls({0: np.zeros((1, self._shape[2]), int)}))
            self._compiled = self._program.compiled(data, self._jobs, index, count)
        self._jobs = self._program.spread(_with_rows(self._jobs, jobs))
        fresh = self._compiled.init((), self._jobs)
        if self._state is None or len(jobs) == self.count:
            self._state = fresh
        else:
            self.set_states({slot: _row(fresh, slot) for slot in jobs})

    def state(self, slot: int) -> State:
        """Copy one slot's state to the host."""
        return _row(self._state, slot)

    def scored(self, slot: int) -> Weights:
        """Copy the weights that one slot is validated with to the host."""
        return _row(self._state.scored, slot)

    def set_states(self, states: Mapping[int, State]) -> None:
        """Replace the states of some slots."""
        if states:
            self._state = self._program.spread(_with_rows(self._state, states))

    def train(self, batches: Mapping[int, np.ndarray]) -> dict[int, np.ndarray]:
        """Take a step for each row of (batch, trial) indices. Returns (batch, 3) logs."""
        logs = []
        for data, index, count in self._calls(batches):
            self._state, log = self._compiled.train(data, self._state, self._jobs, index, count)
            logs.append(np.asarray(log))
        whole = np.concatenate(logs, axis=1)
        return {slot: whole[slot, : len(rows)] for slot, rows in batches.items()}

    def predict(
        self, trials: Mapping[int, np.ndarray], weights: Mapping[int, Weights] | None = None
    ) -> dict[int, np.ndarray]:
        """Return the logits of the indexed trials, from each slot's own weights or from those given."""
        used = self._state.scored
        if weights:
            used = self._program.spread(_with_rows(used, weights))
        batches = {slot: into_batches(index, self._shape[2]) for slot, index in trials.items()}
        parts = [
            np.asarray(self._compiled.predict(data, used, self._jobs, index, count))
            for data, index, count in self._calls(batches)
        ]
        classes = self._program.trainer.network.n_classes
        whole = np.concatenate(
            [np.zeros((self.count, 0, self._shape[2], classes), np.float32), *parts], axis=1
        )
        return {slot: whole[slot].reshape(-1, classes)[: len(index)] for slot, index in trials.items()}

    def _calls(self, batches: Mapping[int, np.ndarray]) -> Iterator[tuple[Any, np.ndarray, np.ndarray]]:
        for start in range(0, max(map(len, batches.values()), default=0), self._shape[1]):
            index, count = np.zeros(self._shape, np.int32), np.zeros(self.count, np.int32)
            for slot, rows in batches.items():
                part = rows[start : start + self._shape[1]]
                index[slot, : len(part)], count[slot] = part, len(part)
            if self._data is not None:
                yield self._data, index, count
            else:
                needed, places = np.unique(index, return_inverse=True)
                X, y = (array[needed] for array in self._host)
                yield self._send(X, y, index.size), places.reshape(self._shape).astype(np.int32), count


def into_batches(index: np.ndarray, size: int) -> np.ndarray:
    """Cut indices into rows of `size`. The last row is filled from the first indices."""
    return np.resize(index, (-(-len(index) // size), size))


def _stack(rows: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *rows)


def _row(tree: Any, slot: int) -> Any:
    return jax.tree.map(lambda array: np.array(np.asarray(array)[slot]), tree)


def _with_rows(tree: Any, rows: Mapping[int, Any]) -> Any:
    def replace(array: Any, *new: Any) -> np.ndarray:
        copy = np.array(array)
        copy[list(rows)] = new
        return copy

    return jax.tree.map(replace, tree, *rows.values())
