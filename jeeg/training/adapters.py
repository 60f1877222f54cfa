"""One way to initialise and apply any network, and its form for Linen. nnx_adapter.py has that for NNX."""

import dataclasses
import inspect
from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

import flax.linen as nn
import jax
from flax.core import DenyList
from flax.core.meta import unbox
from flax.traverse_util import flatten_dict, unflatten_dict
from jax import Array

from jeeg.errors import ConfigError

LINEN_FORM = (
    "Expected: def __call__(self, x, *, train), with x (trial, channel, sample), and optionally subject."
)

SOWN_COLLECTIONS = ("losses", "intermediates")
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

    def init(self, key: Array, x: Array, subject: Array | None) -> dict[str, Any]:
        """Return random variables for (trial, channel, sample) signals and any (trial,) subject indices."""

    def apply(self, variables: Any, x: Array, subject: Array | None, key: Array | None) -> Applied:
        """Apply the module: in training mode if there is a random `key`, and else in evaluation mode."""


def call_arguments(module_class: type) -> Mapping[str, inspect.Parameter]:
    """Return the arguments of a module's `__call__` that come after `self` and the signals."""
    parameters = inspect.signature(module_class.__call__).parameters
    return dict(list(parameters.items())[2:])


def check_linen_call(module_class: type) -> None:
    """Raise a `ConfigError` unless a Linen module can be called as `module(x, train=...)`."""
    check_call(module_class, ("train", "subject"), LINEN_FORM)
    parameters = inspect.signature(module_class.__call__).parameters.values()
    if not any(each.name == "train" or each.kind == each.VAR_KEYWORD for each in parameters):
        raise ConfigError(f"{module_class.__name__}.__call__ has no argument 'train'. {LINEN_FORM}")


def check_call(module_class: type, given: tuple[str, ...], form: str) -> None:
    """Raise a `ConfigError` if a module's `__call__` needs other arguments than those that can be `given`."""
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

    def init(self, key: Array, x: Array, subject: Array | None) -> dict[str, Any]:
        variables = self.module.init(key, x, train=False, **self._subject(subject))
        if not is_built_in(self.module_class):
            # Add any layer that exists only in training, such as an adversary. XLA drops the rest.
            in_training = self.module.init(key, x, train=True, **self._subject(subject))
            variables = unflatten_dict(flatten_dict(in_training) | flatten_dict(variables))
        return {name: unbox(tree) for name, tree in variables.items() if name not in SOWN_COLLECTIONS}

    def apply(self, variables: Any, x: Array, subject: Array | None, key: Array | None) -> Applied:
        variables = {name: tree for name, tree in variables.items() if name not in SOWN_COLLECTIONS}
        mutable: Any
        # Flax takes a stream that it is not given, such as "noise", from "params".
        if key is None:
            rngs, mutable = {"params": jax.random.key(0)}, ["intermediates"]
        else:
            rngs, mutable = {"dropout": key, "params": jax.random.fold_in(key, 1)}, DenyList("params")
        outputs, changed = self.module.apply(
            variables, x, train=key is not None, **self._subject(subject), rngs=rngs, mutable=mutable
        )
        sown = [
            (collection, path[-1], value)
            for collection in SOWN_COLLECTIONS
            for path, values in flatten_dict(changed.get(collection, {})).items()
            for value in (values if isinstance(values, tuple) else (values,))
        ]
        stats = {name: tree for name, tree in changed.items() if name not in SOWN_COLLECTIONS}
        return Applied(outputs, stats, *collect_sown(sown))

    def _subject(self, subject: Array | None) -> dict[str, Array]:
        return {} if subject is None else {"subject": subject}


def adapter_of(module: Any) -> Adapter:
    """Return the adapter of what `registry.build` gives for a network."""
    return LinenAdapter(module) if isinstance(module, nn.Module) else module


def is_built_in(module_class: type) -> bool:
    """Tell whether a module is one of jeeg's own, which call the fast operations themselves."""
    return module_class.__module__.startswith("jeeg.")


def collect_sown(sown: list[tuple[str, str, Any]]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Turn (collection, name, value) triples into the `losses` and the `intermediates` of `Applied`."""
    losses: dict[str, Any] = {}
    intermediates: dict[str, Any] = {}
    for collection, name, value in sown:
        if collection == "losses":
            losses[name] = losses.get(name, 0) + value  # also raises if it has leaked out of `nnx.remat`
        else:
            intermediates.setdefault(name, value)
    return losses, intermediates


def unknown_collection_error(collection: str) -> ConfigError:
    """Return the error for a value that is sown where nothing would read it."""
    return ConfigError(
        f"The network adds values to '{collection}' as it runs, and jeeg would ignore them. Expected: "
        'self.sow("losses", name, scalar) to add to the loss, or self.sow("intermediates", name, value).'
    )
