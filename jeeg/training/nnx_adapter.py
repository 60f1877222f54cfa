"""The `Adapter` of a Flax NNX class."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from flax.traverse_util import flatten_dict, unflatten_dict
from jax import Array

from jeeg import user_code
from jeeg.errors import ConfigError
from jeeg.training.adapters import (
    SOWN_COLLECTIONS,
    Applied,
    call_arguments,
    check_call,
    collect_sown,
    unknown_collection_error,
)

NNX_FORM = (
    "Expected: def __call__(self, x), with x (trial, channel, sample), and optionally train, subject, rngs."
)
_CONSTRUCTOR_FORM = "Expected: def __init__(self, n_classes, ..., *, rngs), with every argument named."


def check_nnx_call(module_class: type) -> None:
    """Raise a `ConfigError` if an NNX module needs arguments that jeeg does not give."""
    check_call(module_class, ("train", "subject", "rngs"), NNX_FORM)
    arguments = inspect.signature(module_class.__init__).parameters  # type: ignore[misc]
    if "rngs" not in arguments and not {"rng", "key"}.isdisjoint(arguments):
        raise ConfigError(f"The constructor of {module_class.__name__} has no 'rngs'. {_CONSTRUCTOR_FORM}")


@dataclasses.dataclass(frozen=True)
class NnxAdapter:
    """The `Adapter` of an NNX class, with the `fields` of its constructor as (name, value) pairs.

    Each call constructs the module and then gives it the variables. XLA drops the unused initialisation, and
    the module's random streams follow from the step's key, so they are no part of a checkpoint.
    """

    module_class: type
    fields: tuple[tuple[str, Any], ...]
    form = NNX_FORM

    @classmethod
    def of(cls, module_class: type, fields: Mapping[str, Any]) -> "NnxAdapter":
        """Return the adapter of a class that is to be constructed with these arguments, and `rngs`."""
        return cls(module_class, tuple(fields.items()))

    def init(self, key: Array, x: Array, subject: Array | None) -> dict[str, Any]:
        model = self._construct(key)
        _check_constants_repeat(model, self._construct(key))
        variables = _variables_of(model)
        self.apply(variables, x, subject, key=None)  # raises if the trials do not fit
        return variables

    def apply(self, variables: Any, x: Array, subject: Array | None, key: Array | None) -> Applied:
        train = key is not None
        key = jax.random.key(0) if key is None else key
        model = self._construct(key)
        _set_variables(model, variables)
        model.train() if train else model.eval()

        # `nnx.capture` would drop a value that is sown into a collection of another name, in silence.
        sown: list[tuple[str, str, Any]] = []
        for _, layer in _layers(model):
            layer.sow = functools.partial(_record_nnx_sow, sown.append)

        available = {"train": train, "subject": subject, "rngs": nnx.Rngs(jax.random.fold_in(key, 1))}
        arguments = {name: available[name] for name in call_arguments(self.module_class) if name in available}
        outputs = model(x, **arguments)
        stats = {name: tree for name, tree in _variables_of(model).items() if name != "params"}
        return Applied(outputs, stats, *collect_sown(sown))

    def _construct(self, key: Array) -> Any:
        takes_rngs = "rngs" in inspect.signature(self.module_class.__init__).parameters  # type: ignore[misc]
        with user_code.explain_errors(f"The constructor of {self.module_class.__name__}", _CONSTRUCTOR_FORM):
            return self.module_class(**dict(self.fields), **({"rngs": nnx.Rngs(key)} if takes_rngs else {}))


def _record_nnx_sow(
    record: Callable[[Any], None], variable_type: Any, name: str, value: Any, **_: Any
) -> bool:
    collection = variable_type if isinstance(variable_type, str) else variable_type.__name__
    collection = "intermediates" if collection == "Intermediate" else collection
    if collection not in SOWN_COLLECTIONS:
        raise unknown_collection_error(collection)
    record((collection, name, value))
    return True


def _variables_by_path(model: Any) -> dict[tuple[str, ...], Any]:
    """Return each `nnx.Variable` of a module, except its random streams, by (collection, *path)."""
    return {
        ("params" if isinstance(node, nnx.Param) else "batch_stats", *map(str, path)): node
        for path, node in nnx.iter_graph(model)
        if isinstance(node, nnx.Variable) and not isinstance(node, nnx.RngState) and jax.tree.leaves(node)
    }


def _plain_arrays(model: Any, array_type: type) -> dict[tuple[str, ...], tuple[Any, str]]:
    """Return the layer and the name of each attribute that is a bare array, by (collection, *path)."""
    return {
        ("constants", *map(str, path), name): (layer, name)
        for path, layer in _layers(model)
        for name, value in vars(layer).items()
        if isinstance(value, array_type)
    }


def _layers(model: Any) -> list[tuple[tuple[Any, ...], Any]]:
    return [(path, node) for path, node in nnx.iter_graph(model) if isinstance(node, nnx.Module)]


def _variables_of(model: Any) -> dict[str, Any]:
    """Return a module's variables, and its bare JAX arrays, which its constructor may draw at random."""
    arrays = {path: jnp.asarray(variable[...]) for path, variable in _variables_by_path(model).items()}
    arrays |= {path: getattr(*place) for path, place in _plain_arrays(model, jax.Array).items()}
    return dict(unflatten_dict(arrays))


def _set_variables(model: Any, variables: Any) -> None:
    arrays = flatten_dict(variables)
    for path, variable in _variables_by_path(model).items():
        variable[...] = jnp.asarray(arrays[path])
    for path, (layer, name) in _plain_arrays(model, jax.Array).items():
        setattr(layer, name, jnp.asarray(arrays[path]))


def _check_constants_repeat(first: Any, second: Any) -> None:
    """Compare two modules that were constructed alike. What they draw from NumPy follows no seed."""
    again = _plain_arrays(second, np.ndarray)
    for path, place in _plain_arrays(first, np.ndarray).items():
        if getattr(*place).tobytes() != getattr(*again[path]).tobytes():
            raise ConfigError(
                f"{type(first).__name__}.{'.'.join(path[1:])} differs each time that the module is "
                "constructed. Draw it from rngs, as in jax.random.normal(rngs.params(), shape)."
            )
