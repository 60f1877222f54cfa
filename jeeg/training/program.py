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
from jeeg.training.compile_cache import compile_or_load, signature
from jeeg.training.flat_network import Weights
from jeeg.training.step import Job, State, Trainer

Data = tuple[Array, Array]


class Compiled(NamedTuple):
    """A `Program`'s functions, for arguments of one shape."""

    init: Any
    train: Any
    predict: Any


@dataclasses.dataclass(frozen=True)
class Program:
    """Trains `group` runs on each device. Every argument but the data has a leading axis of runs.

    `index` is (run, batch, trial), and `count` says how many of each run's batches are real. So one
    compilation serves folds of any size, and the padding costs nothing.
    """

    trainer: Trainer
    devices: tuple[Any, ...]
    group: int

    @functools.cached_property
    def mesh(self) -> Mesh:
        return Mesh(np.array(self.devices), ("run",))

    def spread(self, tree: Any) -> Any:
        """Put each run's row of every array on its device."""
        return jax.device_put(tree, NamedSharding(self.mesh, PartitionSpec("run")))

    def replicate(self, tree: Any) -> Any:
        """Put the whole of every array on each device."""
        return jax.device_put(tree, NamedSharding(self.mesh, PartitionSpec()))

    @functools.cached_property
    def _known(self) -> dict[str, Compiled]:
        return {}

    def compiled(self, data: Any, job: Job, index: Any, count: Any) -> Compiled:
        """Compile for arguments of these shapes, unless this process or an earlier one has."""

        def lower() -> list[Any]:
            init = self.init.lower((), job)
            state = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), init.out_info)
            rest = job, index, count
            return [init, self.train.lower(data, state, *rest), self.predict.lower(data, state.scored, *rest)]

        if (shapes := signature((data, job, index, count))) not in self._known:
            about = self.trainer, self.group, shapes
            self._known[shapes] = Compiled(*compile_or_load(lower, about, self.devices))
        return self._known[shapes]

    @functools.cached_property
    def init(self) -> Any:
        """(data, job) -> state."""
        return self._over_runs(lambda _, job: self.trainer.init(job), 1)

    @functools.cached_property
    def train(self) -> Any:
        """(data, state, job, index, count) -> state, and (loss, accuracy, learning rate) for each batch."""

        def train(data: Data, state: State, job: Job, index: Array, count: Array) -> tuple[State, Array]:
            def one(i: Array, carry: tuple[State, Array]) -> tuple[State, Array]:
                state, log = self.trainer.step(carry[0], job, *(_rows(a, index[i]) for a in data))
                return state, carry[1].at[i].set(log)

            return _repeat(one, count, len(index), (state, jnp.zeros((len(index), 3), jnp.float32)))

        return self._over_runs(train, 4, donate_argnums=1)

    @functools.cached_property
    def predict(self) -> Any:
        """(data, weights, job, index, count) -> (run, batch, trial, class) logits."""

        def predict(data: Data, weights: Weights, job: Job, index: Array, count: Array) -> Array:
            def one(i: Array, logits: Array) -> Array:
                return logits.at[i].set(self.trainer.predict(weights, job, _rows(data[0], index[i])))

            shape = (*index.shape, self.trainer.network.n_classes)
            return _repeat(one, count, len(index), jnp.zeros(shape, jnp.float32))

        return self._over_runs(predict, 4)

    def _over_runs(self, function: Callable[..., Any], arguments: int, **options: Any) -> Any:
        def on_device(data: Data, *rows: Any) -> Any:
            if self.group > 1:
                return jax.vmap(functools.partial(function, data))(*rows)
            # A group of one keeps plain matrix products, which are the fastest on a CPU.
            return jax.tree.map(lambda a: a[None], function(data, *jax.tree.map(lambda a: a[0], rows)))

        each = PartitionSpec("run")
        specs = (PartitionSpec(), *[each] * arguments)
        return jax.jit(
            jax.shard_map(on_device, mesh=self.mesh, in_specs=specs, out_specs=each, check_vma=False),
            in_shardings=tuple(NamedSharding(self.mesh, spec) for spec in specs),
            out_shardings=NamedSharding(self.mesh, each),
            compiler_options=compiler_options(self.devices[0].platform),
            **options,
        )


def _rows(array: Array, index: Array) -> Array:
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _repeat(body: Callable[[Any, Any], Any], count: Array, most: int, carry: Any) -> Any:
    if most > 1:
        return lax.fori_loop(0, count, body, carry)
    return jax.tree.map(lambda new, old: jnp.where(count > 0, new, old), body(0, carry), carry)


_shared = functools.lru_cache(maxsize=16)(Program)


def program(trainer: Trainer, devices: tuple[Any, ...], group: int) -> Program:
    """Return the program for these settings, with whatever an earlier fit has compiled."""
    try:
        return _shared(trainer, devices, group)
    except TypeError:  # a user's module with a list for a field cannot be looked up
        return Program(trainer, devices, group)
