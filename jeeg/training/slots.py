"""The data and the training state on the devices. A slot is one row of the state, and trains one run."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from jeeg.training.flat_network import Weights
from jeeg.training.placement import Placement
from jeeg.training.program import Rows, get_program
from jeeg.training.step import RunConstants, State, Trainer
from jeeg.windows import TrialArray

# Up to this size the number of trials is padded to a power of two, so that datasets of similar size, such as
# the folds of a cross-validation, share a compiled program.
_MAX_PADDED_BYTES = 2**26


class Slots:
    """Calls the compiled programs for all slots at once. Arguments and results are dicts by slot number.

    Args:
        trainer: The functions of one run.
        placement: The devices, and how many slots each has.
        X: (trial, channel, sample), unscaled.
        y: (trial,) class indices or numbers.
        batch_size: Trials in a batch.

    Attributes:
        count: The number of slots.
    """

    def __init__(
        self, trainer: Trainer, placement: Placement, X: TrialArray, y: np.ndarray, batch_size: int
    ) -> None:
        self.count = len(placement.devices) * placement.group_size
        self._program = get_program(trainer, placement.devices, placement.group_size)
        self._batches_per_call = placement.batches_per_call
        self._batch_size = batch_size
        self._X = X
        self._y = y
        self._device_data = None if placement.streamed else self._to_devices(X, y, _padded_trial_count(X))
        # By slot, (2, trial): every trial's index into the run's training subjects and sessions.
        self._numbering: dict[int, np.ndarray] = {}
        # `start` sets these. The arrays of the last two are (slot, ...).
        self._compiled: Any = None
        self._constants: Any = None
        self._state: Any = None

    @property
    def term_names(self) -> tuple[str, ...]:
        """The names of the logged values that follow those of `STEP_LOG`. A run must have started."""
        return tuple(self._compiled.term_names)

    def start(self, constants: Mapping[int, RunConstants], numbering: Mapping[int, np.ndarray]) -> None:
        """Start new runs in some slots, with random weights.

        `numbering` is (2, trial): every trial's index into the run's training subjects, and sessions.
        """
        self._numbering |= numbering
        if self._constants is None:
            self._compile(example=next(iter(constants.values())))
        self._constants = self._program.shard(_replace_rows(self._constants, constants))
        initial = self._compiled.init((), self._constants)
        if self._state is None or len(constants) == self.count:
            self._state = initial
        else:
            self.set_states({slot: _copy_row(initial, slot) for slot in constants})

    def state(self, slot: int) -> State:
        """Copy one slot's state to the host."""
        return _copy_row(self._state, slot)

    def eval_weights(self, slot: int) -> Weights:
        """Copy one slot's `State.eval_weights` to the host."""
        return _copy_row(self._state.eval_weights, slot)

    def set_states(self, states: Mapping[int, State]) -> None:
        """Replace the states of some slots."""
        if states:
            self._state = self._program.shard(_replace_rows(self._state, states))

    def train(self, batches: Mapping[int, np.ndarray]) -> dict[int, np.ndarray]:
        """Take a step for each row of (batch, trial) indices. Returns the (batch, value) logs."""
        parts = []
        for data, rows, n_batches in self._split_into_calls(batches):
            self._state, logs = self._compiled.train(data, self._state, self._constants, rows, n_batches)
            parts.append(np.asarray(logs))
        all_logs = np.concatenate(parts, axis=1)
        return {slot: all_logs[slot, : len(slot_batches)] for slot, slot_batches in batches.items()}

    def predict(
        self, trials: Mapping[int, np.ndarray], weights: Mapping[int, Weights] | None = None
    ) -> dict[int, np.ndarray]:
        """Return the (trial, output) logits for (trial,) indices. `weights` replaces those of some slots."""
        all_weights = self._state.eval_weights
        if weights:
            all_weights = self._program.shard(_replace_rows(all_weights, weights))
        batches = {slot: split_into_batches(index, self._batch_size) for slot, index in trials.items()}
        n_outputs = self._program.trainer.network.n_classes
        # Start with an empty part, so that there is something to concatenate even without trials.
        parts = [np.zeros((self.count, 0, self._batch_size, n_outputs), np.float32)]
        for data, rows, n_batches in self._split_into_calls(batches):
            parts.append(
                np.asarray(self._compiled.predict(data, all_weights, self._constants, rows, n_batches))
            )
        logits = np.concatenate(parts, axis=1)
        return {slot: logits[slot].reshape(-1, n_outputs)[: len(index)] for slot, index in trials.items()}

    def _compile(self, example: RunConstants) -> None:
        """Compile the programs. Every slot gets the example's constants until a run starts in it."""
        self._constants = jax.tree.map(lambda leaf: np.stack([leaf] * self.count), example)
        one_batch = {min(self._numbering): np.zeros((1, self._batch_size), int)}
        data, rows, n_batches = next(self._split_into_calls(one_batch))
        self._compiled = self._program.compiled(data, self._constants, rows, n_batches)

    def _split_into_calls(self, batches: Mapping[int, np.ndarray]) -> Iterator[tuple[Any, Rows, np.ndarray]]:
        """Yield the `data`, `rows` and `n_batches` of each call of a `program.Compiled` function."""
        max_batches = max(map(len, batches.values()), default=0)
        for start in range(0, max_batches, self._batches_per_call):
            index, subject, session = np.zeros(
                (3, self.count, self._batches_per_call, self._batch_size), np.int32
            )
            n_batches = np.zeros(self.count, np.int32)
            for slot, slot_batches in batches.items():
                part = slot_batches[start : start + self._batches_per_call]
                index[slot, : len(part)] = part
                subject[slot, : len(part)], session[slot, : len(part)] = self._numbering[slot][:, part]
                n_batches[slot] = len(part)
            if self._device_data is not None:
                yield self._device_data, Rows(index, subject, session), n_batches
            else:  # streamed: send only this call's trials
                needed, index_into_needed = np.unique(index, return_inverse=True)
                data = self._to_devices(self._X[needed], self._y[needed], index.size)
                index = index_into_needed.reshape(index.shape).astype(np.int32)
                yield data, Rows(index, subject, session), n_batches

    def _to_devices(self, X: TrialArray, y: np.ndarray, n_trials: int) -> Any:
        """Pad the data with zeros to `n_trials`, and copy them to every device."""
        padding = n_trials - len(X)
        if padding > 0:
            X = np.pad(X, ((0, padding), (0, 0), (0, 0)))
            y = np.pad(y, (0, padding))
        return self._program.replicate((np.asarray(X), y))


def split_into_batches(index: np.ndarray, batch_size: int) -> np.ndarray:
    """Reshape (trial,) indices to (batch, trial). The last batch is filled up with the first indices."""
    return np.resize(index, (math.ceil(len(index) / batch_size), batch_size))


def _padded_trial_count(X: TrialArray) -> int:
    next_power_of_two = 2 ** (len(X) - 1).bit_length()
    return next_power_of_two if next_power_of_two * X[0].nbytes <= _MAX_PADDED_BYTES else len(X)


def _copy_row(tree: Any, slot: int) -> Any:
    return jax.tree.map(lambda array: np.array(np.asarray(array)[slot]), tree)


def _replace_rows(tree: Any, rows: Mapping[int, Any]) -> Any:
    """Return a host copy of a tree of (slot, ...) arrays, with the given trees in some slots."""

    def replace(array: Any, *new_rows: Any) -> np.ndarray:
        copy = np.array(array)
        copy[list(rows)] = new_rows
        return copy

    return jax.tree.map(replace, tree, *rows.values())
