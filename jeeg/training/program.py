"""The compiled programs: a run's functions looped over batches, vmapped over runs, sharded over devices."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jeeg.ops.backend import compiler_options
from jeeg.training.compile_cache import compile_or_load, shape_signature
from jeeg.training.flat_network import Weights
from jeeg.training.step import STEP_LOG, Examples, RunConstants, State, Trainer

# All (trial, channel, sample) signals, and their (trial,) labels or numbers.
Data = tuple[Array, Array]

_BY_RUN = PartitionSpec("run")
_REPLICATED = PartitionSpec()


class Rows(NamedTuple):
    """The trials of each batch: their indices into the data, the run's subjects and the run's sessions."""

    trial: Any
    subject: Any
    session: Any


class Compiled(NamedTuple):
    """A `Program`'s functions, for arguments of one shape.

    Every argument but the data has a leading axis of runs. `rows` holds (run, batch, trial) arrays.
    `n_batches` is (run,): how many of the batches are not padding. So one compilation serves folds of any
    size, and the padding costs nothing.

    Attributes:
        init: ((), constants) -> state.
        train: (data, state, constants, rows, n_batches) -> state, and (run, batch, value) logs.
        predict: (data, weights, constants, rows, n_batches) -> (run, batch, trial, output) logits.
        term_names: The names of the logged values that follow those of `STEP_LOG`.
    """

    init: Any
    train: Any
    predict: Any
    term_names: tuple[str, ...]


@dataclasses.dataclass(frozen=True)
class Program:
    """A `Trainer`'s functions for `group_size` runs on each of some devices."""

    trainer: Trainer
    devices: tuple[Any, ...]
    group_size: int
    _already_compiled: dict[tuple[str, str], Compiled] = dataclasses.field(
        default_factory=dict, compare=False, repr=False
    )

    @functools.cached_property
    def mesh(self) -> Mesh:
        return Mesh(np.array(self.devices), ("run",))

    def shard(self, tree: Any) -> Any:
        """Put each run's row of every (run, ...) array on that run's device."""
        return jax.device_put(tree, NamedSharding(self.mesh, _BY_RUN))

    def replicate(self, tree: Any) -> Any:
        """Put a copy of every array on each device."""
        return jax.device_put(tree, NamedSharding(self.mesh, _REPLICATED))

    def compiled(self, data: Any, constants: RunConstants, rows: Rows, n_batches: Any) -> Compiled:
        """Compile for arguments of these shapes, unless this process or an earlier one already has."""
        shapes = shape_signature((data, constants, rows, n_batches))
        one_run = jax.tree.map(lambda array: jax.ShapeDtypeStruct(array.shape[1:], array.dtype), constants)
        term_names, digest = self.trainer.trace(one_run, data[1].dtype, batch_size=rows.trial.shape[2])
        if (shapes, digest) in self._already_compiled:
            return self._already_compiled[shapes, digest]

        def lower() -> list[Any]:
            init = self._jit_over_runs(self._init, n_run_arguments=1).lower((), constants)
            state = jax.tree.map(lambda array: jax.ShapeDtypeStruct(array.shape, array.dtype), init.out_info)
            train_one_run = functools.partial(self._train, len(STEP_LOG) + len(term_names))
            train = self._jit_over_runs(train_one_run, n_run_arguments=4, donate_argnums=1)
            predict = self._jit_over_runs(self._predict, n_run_arguments=4)
            return [
                init,
                train.lower(data, state, constants, rows, n_batches),
                predict.lower(data, state.eval_weights, constants, rows, n_batches),
            ]

        init, train, predict = compile_or_load(lower, (self.trainer, self.group_size, shapes), self.devices)
        self._already_compiled[shapes, digest] = Compiled(init, train, predict, term_names)
        return self._already_compiled[shapes, digest]

    # The next three take one run's arguments. `_jit_over_runs` adds the axis of runs.

    def _init(self, no_data: tuple[()], constants: RunConstants) -> State:
        return self.trainer.init(constants)

    def _train(
        self, n_logged: int, data: Data, state: State, constants: RunConstants, rows: Rows, n_batches: Array
    ) -> tuple[State, Array]:
        def train_batch(batch: Array, carry: tuple[State, Array]) -> tuple[State, Array]:
            state, logs = carry
            state, log = self.trainer.step(state, constants, _examples(data, rows, batch))
            return state, logs.at[batch].set(log)

        logs = jnp.zeros((len(rows.trial), n_logged), jnp.float32)
        return _for_each_batch(train_batch, n_batches, len(rows.trial), (state, logs))

    def _predict(
        self, data: Data, weights: Weights, constants: RunConstants, rows: Rows, n_batches: Array
    ) -> Array:
        def predict_batch(batch: Array, logits: Array) -> Array:
            examples = _examples(data, rows, batch)
            return logits.at[batch].set(
                self.trainer.predict(weights, constants, examples.x, examples.subject)
            )

        logits = jnp.zeros((*rows.trial.shape, self.trainer.network.n_classes), jnp.float32)
        return _for_each_batch(predict_batch, n_batches, len(rows.trial), logits)

    def _jit_over_runs(self, function: Callable[..., Any], n_run_arguments: int, **jit_options: Any) -> Any:
        """Vmap, shard and jit a function of the data and of some arguments that belong to one run."""

        def on_device(data: Data, *run_arguments: Any) -> Any:
            if self.group_size > 1:
                return jax.vmap(functools.partial(function, data))(*run_arguments)
            # Without vmap the matrix products are not batched, which is the fastest on a CPU.
            result = function(data, *jax.tree.map(lambda array: array[0], run_arguments))
            return jax.tree.map(lambda array: array[None], result)

        in_specs = (_REPLICATED,) + (_BY_RUN,) * n_run_arguments
        return jax.jit(
            jax.shard_map(on_device, mesh=self.mesh, in_specs=in_specs, out_specs=_BY_RUN, check_vma=False),
            in_shardings=tuple(NamedSharding(self.mesh, spec) for spec in in_specs),
            out_shardings=NamedSharding(self.mesh, _BY_RUN),
            compiler_options=compiler_options(self.devices[0].platform),
            **jit_options,
        )


def _examples(data: Data, rows: Rows, batch: Any) -> Examples:
    X, y = data
    trial = rows.trial[batch]
    return Examples(_take(X, trial), _take(y, trial), rows.subject[batch], rows.session[batch])


def _take(array: Array, index: Array) -> Array:
    """Return `array[index]`, without the cost of checking the indices."""
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _for_each_batch(body: Callable[[Any, Any], Any], n_batches: Array, max_batches: int, carry: Any) -> Any:
    """Compute `lax.fori_loop(0, n_batches, body, carry)`."""
    if max_batches > 1:
        return lax.fori_loop(0, n_batches, body, carry)
    # No loop is compiled: see `backend.xla_conv_is_slow_in_loops`.
    return jax.tree.map(lambda new, old: jnp.where(n_batches > 0, new, old), body(0, carry), carry)


_cached_program = functools.lru_cache(maxsize=16)(Program)


def get_program(trainer: Trainer, devices: tuple[Any, ...], group_size: int) -> Program:
    """Return the program for these settings, with whatever an earlier fit has compiled for it."""
    try:
        return _cached_program(trainer, devices, group_size)
    except TypeError:  # a user's module with a list for a field is not hashable
        return Program(trainer, devices, group_size)
