"""The table of optimisers: jeeg's Adam and AdamW, those of Optax, and the registered ones.

Each entry maps `Hyperparameters` to an Optax transformation of the flat vector of parameters. Its updates are
added to that vector.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jeeg.errors import ConfigError
from jeeg.training.flat_network import Network, flatten
from jeeg.training.hooks import Hook, HookTable, describe_value

_FORM = "Expected: def factory(learning_rate), which returns an Optax transformation such as optax.sgd(0.1)."
# The beginnings of the names in Optax that are parts of optimisers, or that need more than a gradient.
_NOT_USABLE = ("_", "scale_by", "schedule_free", "lbfgs", "noisy_sgd", "dpsgd")
_BUILT_IN = ("adamw", "adam")


class Hyperparameters(NamedTuple):
    """What an optimiser is made from.

    Attributes:
        network: Gives the flat vector its tree structure.
        betas: `train.betas`.
        learning_rate: `train.learning_rate`.
        weight_decay: `train.weight_decay`.
    """

    network: Network
    betas: tuple[float, float]
    learning_rate: Any
    weight_decay: Any


class Optimizer(NamedTuple):
    """The step is `rate * schedule * update`, where `update` comes from `transformation`."""

    transformation: optax.GradientTransformation
    rate: Any = 1.0


def _adamw(values: Hyperparameters) -> Optimizer:
    adam, decay = optax.scale_by_adam(*values.betas), optax.add_decayed_weights(values.weight_decay)
    return Optimizer(optax.chain(adam, decay), rate=-values.learning_rate)


def _adam(values: Hyperparameters) -> Optimizer:
    """The weight decay is an L2 penalty here, which Adam rescales with the rest of the gradient."""
    adam, decay = optax.scale_by_adam(*values.betas), optax.add_decayed_weights(values.weight_decay)
    return Optimizer(optax.chain(decay, adam), rate=-values.learning_rate)


def _from_factory(factory: Callable[[float], Any], values: Hyperparameters) -> Optimizer:
    transformation = factory(values.learning_rate)
    if not hasattr(transformation, "init") or not hasattr(transformation, "update"):
        raise ConfigError(f"The optimizer's factory returned {describe_value(transformation)}. {_FORM}")
    return Optimizer(_on_parameter_tree(transformation, values.network))


def _from_optax(name: str, values: Hyperparameters) -> Optimizer:
    options = {"weight_decay": values.weight_decay} if "weight_decay" in keys_used_by(name) else {}
    return _from_factory(functools.partial(_optax_optimizers()[name], **options), values)


OPTIMIZERS = HookTable("optimizer", _FORM, n_arguments=1, built_in={"adamw": _adamw, "adam": _adam})


def register_optimizer(name: str, factory: Callable[[float], Any]) -> None:
    """Make your own optimiser available as `train.optimizer`. Those of Optax need no registering.

    Args:
        name: Letters, digits and underscores. Registering it again replaces the optimiser.
        factory: `factory(learning_rate)` returns an Optax transformation of the network's tree of
            parameters. It gets `train.learning_rate` as a number, and its updates are then scaled by
            `train.schedule` and `train.warmup`.

    Raises:
        JeegError: If the name is `adam` or `adamw`, or `factory` does not take one argument.

    Example:
        jeeg.register_optimizer("nesterov", lambda rate: optax.sgd(rate, momentum=0.9, nesterov=True))
    """
    OPTIMIZERS.register(name, factory, adapt=lambda factory: functools.partial(_from_factory, factory))


def find_optimizer(name: str) -> Hook:
    """Look up `train.optimizer`. A registered name comes before one of Optax."""
    if name in OPTIMIZERS or name not in _optax_optimizers():
        return OPTIMIZERS.get(name, "train.optimizer", other_names=_optax_optimizers())
    form = "If it needs more than a learning rate, wrap it with jeeg.register_optimizer."
    return Hook(f"Optax's '{name}'", _optax_entry(name), form)


def takes_traced_values(optimizer: Hook) -> bool:
    """Tell whether the learning rate and the decay can be arguments of the compiled step.

    Other optimisers get numbers, since their code may compare them or build a schedule from them.
    """
    return optimizer.function in (_adamw, _adam)


def keys_used_by(name: str) -> tuple[str, ...]:
    """Return those of `train.betas` and `train.weight_decay` that an optimiser uses, without the prefix."""
    if name in _BUILT_IN:
        return "betas", "weight_decay"
    if name in OPTIMIZERS or name not in _optax_optimizers():
        return ()
    return (
        ("weight_decay",) if "weight_decay" in inspect.signature(_optax_optimizers()[name]).parameters else ()
    )


@functools.cache  # so that equal configs have equal hooks, and share a compiled program
def _optax_entry(name: str) -> Callable[[Hyperparameters], Optimizer]:
    return functools.partial(_from_optax, name)


@functools.cache
def _optax_optimizers() -> dict[str, Callable[..., Any]]:
    """Return the functions of `optax` and `optax.contrib` whose first argument is the learning rate."""
    found = {}
    for name, function in (vars(optax.contrib) | vars(optax)).items():
        is_candidate = inspect.isfunction(function) and not name.startswith(_NOT_USABLE)
        if is_candidate and next(iter(inspect.signature(function).parameters), "") == "learning_rate":
            found[name] = function
    return found


def _on_parameter_tree(transformation: Any, network: Network) -> optax.GradientTransformation:
    """Adapt a transformation to the flat vector. It sees the tree, as masks and layer-wise rules need."""
    arguments = inspect.signature(transformation.update).parameters.values()
    takes_loss = any(each.name == "value" or each.kind == each.VAR_KEYWORD for each in arguments)

    as_tree = network.unpack_params

    def init(params: Array) -> Any:
        state = transformation.init(as_tree(params))
        if any(
            jax.dtypes.issubdtype(jnp.result_type(leaf), jax.dtypes.prng_key)
            for leaf in jax.tree.leaves(state)
        ):
            raise ConfigError("An optimizer whose state holds a random key cannot be checkpointed.")
        if any(optax.tree_utils.tree_get_all_with_path(state, "ScheduleFreeState")):
            raise ConfigError(
                "Schedule-free optimizers need other parameters for testing, and are not supported."
            )
        # A Python number in the state would change its type in the first step.
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), state)

    def update(gradient: Array, state: Any, params: Array, **extra: Any) -> tuple[Array, Any]:
        extra = extra if takes_loss else {}
        updates, state = transformation.update(as_tree(gradient), state, as_tree(params), **extra)
        return flatten(updates), state

    return optax.GradientTransformationExtraArgs(init, update)
