"""One way to initialise and apply a network, whether it is a Linen or an NNX module."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from flax.core import DenyList
from flax.traverse_util import flatten_dict, unflatten_dict
from jax import Array

from jeeg.errors import ConfigError

LINEN_FORM = (
    "Expected: def __call__(self, x, *, train), with x (trial, channel, sample), and optionally subject."
)
NNX_FORM = (
    "Expected: def __call__(self, x), with x (trial, channel, sample), and optionally train, subject, rngs."
)

_SOWN_COLLECTIONS = ("losses", "intermediates")
# An argument of these names would keep its default, and the network would never switch its mode.
_OTHER_NAMES_OF_TRAIN = ("training", "is_training", "deterministic", "use_running_average")


class Applied(NamedTuple):
    """The result of applying a module.

    Attributes:
        outputs: What it returned.
        stats: Its variables other than the parameters, by collection, as training has updated them.
        losses: The values sown into "losses", by name. Those of one name are summed.
        intermediates: The first value sown into "intermediates" under each name.
    """

    outputs: Any
    stats: dict[str, Any]
    losses: dict[str, Any]
    intermediates: dict[str, Any]


class Adapter(Protocol):
    """A module as two pure functions. Variables are nested dicts: `{"params": ..., OTHER_COLLECTION: ...}`.

    Attributes:
        form: The sentence that shows how the module's `__call__` should look.
    """

    form: str

    @property
    def module_class(self) -> type:
        """The class that the user, or jeeg, has written."""

    def init(self, key: Array, x: Array, subject: Array) -> dict[str, Any]:
        """Return random variables for (trial, channel, sample) signals and (trial,) subject indices."""

    def apply(self, variables: Any, x: Array, subject: Array, key: Array | None) -> Applied:
        """Apply the module: in training mode if there is a random `key`, and else in evaluation mode."""


def call_arguments(module_class: type) -> Mapping[str, inspect.Parameter]:
    """Return the arguments of a module's `__call__` that come after `self` and the signals."""
    parameters = inspect.signature(module_class.__call__).parameters
    return dict(list(parameters.items())[2:])


def check_linen_call(module_class: type) -> None:
    """Raise a `ConfigError` unless a Linen module can be called as `module(x, train=...)`."""
    _check_call(module_class, ("train", "subject"), LINEN_FORM)
    parameters = inspect.signature(module_class.__call__).parameters.values()
    if not any(each.name == "train" or each.kind == each.VAR_KEYWORD for each in parameters):
        raise ConfigError(f"{module_class.__name__}.__call__ has no argument 'train'. {LINEN_FORM}")


def check_nnx_call(module_class: type) -> None:
    """Raise a `ConfigError` if an NNX module needs arguments that jeeg does not give."""
    _check_call(module_class, ("train", "subject", "rngs"), NNX_FORM)


def _check_call(module_class: type, given: tuple[str, ...], form: str) -> None:
    name = module_class.__name__
    if not any("__call__" in vars(base) for base in module_class.__mro__):
        raise ConfigError(f"{name} has no __call__. {form}")
    arguments = call_arguments(module_class)
    for argument, parameter in arguments.items():
        is_named = parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY)
        is_required = is_named and parameter.default is parameter.empty
        stands_for_train = argument in _OTHER_NAMES_OF_TRAIN and "train" not in arguments
        if argument not in given and (is_required or stands_for_train):
            raise ConfigError(f"{name}.__call__ takes '{argument}', which jeeg does not give. {form}")


@dataclasses.dataclass(frozen=True)
class LinenAdapter:
    """The `Adapter` of a Linen module."""

    module: Any
    form = LINEN_FORM

    @property
    def module_class(self) -> type:
        return type(self.module)

    def init(self, key: Array, x: Array, subject: Array) -> dict[str, Any]:
        variables = self.module.init(key, x, train=False, **self._subject(subject))
        if not is_built_in(self.module_class):
            # Add any layer that exists only in training, such as an adversary. XLA drops the rest.
            in_training = self.module.init(key, x, train=True, **self._subject(subject))
            variables = unflatten_dict(flatten_dict(in_training) | flatten_dict(variables))
        return {name: tree for name, tree in variables.items() if name not in _SOWN_COLLECTIONS}

    def apply(self, variables: Any, x: Array, subject: Array, key: Array | None) -> Applied:
        variables = {name: tree for name, tree in variables.items() if name not in _SOWN_COLLECTIONS}
        mutable: Any
        if key is None:
            rngs, mutable = {}, ["intermediates"]
        else:
            # Flax takes a stream that it is not given, such as "noise", from "params".
            rngs, mutable = {"dropout": key, "params": jax.random.fold_in(key, 1)}, DenyList("params")
        outputs, changed = self.module.apply(
            variables, x, train=key is not None, **self._subject(subject), rngs=rngs, mutable=mutable
        )
        sown = [
            (collection, path[-1], value)
            for collection in _SOWN_COLLECTIONS
            for path, values in flatten_dict(changed.get(collection, {})).items()
            for value in (values if isinstance(values, tuple) else (values,))
        ]
        stats = {name: tree for name, tree in changed.items() if name not in _SOWN_COLLECTIONS}
        return Applied(outputs, stats, *_collect(sown))

    def _subject(self, subject: Array) -> dict[str, Array]:
        return {"subject": subject} if "subject" in call_arguments(self.module_class) else {}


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

    def init(self, key: Array, x: Array, subject: Array) -> dict[str, Any]:
        variables = _variables_of(self._construct(key))
        self.apply(variables, x, subject, key=None)  # raises if the trials do not fit
        return variables

    def apply(self, variables: Any, x: Array, subject: Array, key: Array | None) -> Applied:
        from flax import nnx

        train = key is not None
        key = jax.random.key(0) if key is None else key
        model = self._construct(key)
        _set_variables(model, variables)
        model.train() if train else model.eval()

        # `nnx.capture` would drop a value that is sown into a collection of another name, in silence.
        sown: list[tuple[str, str, Any]] = []
        for _, layer in nnx.iter_graph(model):
            if isinstance(layer, nnx.Module):
                layer.sow = functools.partial(_record_nnx_sow, sown.append)  # type: ignore[method-assign]

        available = {"train": train, "subject": subject, "rngs": nnx.Rngs(jax.random.fold_in(key, 1))}
        arguments = {name: available[name] for name in call_arguments(self.module_class) if name in available}
        outputs = model(x, **arguments)
        stats = {name: tree for name, tree in _variables_of(model).items() if name != "params"}
        return Applied(outputs, stats, *_collect(sown))

    def _construct(self, key: Array) -> Any:
        from flax import nnx

        takes_rngs = "rngs" in inspect.signature(self.module_class.__init__).parameters  # type: ignore[misc]
        return self.module_class(**dict(self.fields), **({"rngs": nnx.Rngs(key)} if takes_rngs else {}))


def adapter_of(module: Any) -> Adapter:
    """Return the adapter of what `registry.build` gives for a network."""
    return module if isinstance(module, NnxAdapter) else LinenAdapter(module)


def is_built_in(module_class: type) -> bool:
    """Tell whether a module is one of jeeg's own, which call the fast operations themselves."""
    return module_class.__module__.startswith("jeeg.")


def _collect(sown: list[tuple[str, str, Any]]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Turn (collection, name, value) triples into the `losses` and the `intermediates` of `Applied`."""
    losses: dict[str, Any] = {}
    intermediates: dict[str, Any] = {}
    for collection, name, value in sown:
        if collection == "losses":
            losses[name] = losses[name] + value if name in losses else value
        else:
            intermediates.setdefault(name, value)
    return losses, intermediates


def unknown_collection_error(collection: str) -> ConfigError:
    """Return the error for a value that is sown where nothing would read it."""
    return ConfigError(
        f"The network adds values to '{collection}' as it runs, and jeeg would ignore them. Expected: "
        'self.sow("losses", name, scalar) to add to the loss, or self.sow("intermediates", name, value).'
    )


def _record_nnx_sow(
    record: Callable[[Any], None], variable_type: Any, name: str, value: Any, **_: Any
) -> bool:
    collection = variable_type if isinstance(variable_type, str) else variable_type.__name__
    collection = "intermediates" if collection == "Intermediate" else collection
    if collection not in _SOWN_COLLECTIONS:
        raise unknown_collection_error(collection)
    record((collection, name, value))
    return True


def _stored_leaves(model: Any) -> tuple[Any, dict[tuple[str, ...], Any]]:
    """Return an NNX module's state without its random streams, and each leaf by (collection, *path)."""
    from flax import nnx

    state = nnx.state(model, nnx.Not(nnx.RngState))
    leaves = {}
    for path, leaf in nnx.to_flat_state(state):
        collection = "params" if isinstance(leaf, nnx.Param) else "batch_stats"
        if isinstance(leaf, nnx.Variable) and jax.tree.leaves(leaf):  # a plain array is a constant
            leaves[collection, *map(str, path)] = leaf
    return state, leaves


def _variables_of(model: Any) -> dict[str, Any]:
    _, leaves = _stored_leaves(model)
    return dict(unflatten_dict({path: jnp.asarray(leaf[...]) for path, leaf in leaves.items()}))


def _set_variables(model: Any, variables: Any) -> None:
    from flax import nnx

    state, leaves = _stored_leaves(model)
    values = flatten_dict(variables)
    for path, leaf in leaves.items():
        leaf[...] = jnp.asarray(values[path])
    nnx.update(model, state)
