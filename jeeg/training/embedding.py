"""Find the input of a network's last layer in its jaxpr, so that it works however the network is written."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.extend.core
import jax.numpy as jnp
from jax import Array

from jeeg.errors import ConfigError

# The last is a C++ kernel of `jeeg.ops`.
_PRODUCTS = ("dot_general", "conv_general_dilated", "ffi_call")
_HINT = "Return it yourself, as in {'logits': logits, 'embedding': features}."


def embedding(outputs_of: Callable[[Any, Array], Any], params: Any, x: Array) -> Array:
    """Return the (trial, feature) input of the last layer on the way to the logits.

    That layer is the last matrix product or convolution of something that depends on `x` with something that
    depends on the parameters and not on `x`. If the outputs have an "embedding", that is returned instead.

    Args:
        outputs_of: Maps the parameters and the signals to logits, or to a dict with "logits".
        params: A tree of arrays.
        x: (trial, channel, sample).
    """
    closed, shapes = jax.make_jaxpr(outputs_of, return_shape=True)(params, x)
    jaxpr = closed.jaxpr
    out_vars = jax.tree.unflatten(jax.tree.structure(shapes), jaxpr.outvars)
    if not isinstance(out_vars, Mapping):
        out_vars = {"logits": out_vars}
    wanted = (
        out_vars["embedding"] if "embedding" in out_vars else _last_layer_input(jaxpr, out_vars["logits"])
    )

    (features,) = jax.core.eval_jaxpr(
        jaxpr.replace(outvars=[wanted]), closed.consts, *jax.tree.leaves(params), x
    )
    trial_axes = [axis for axis, size in enumerate(features.shape) if size == len(x)]
    if not trial_axes:
        raise ConfigError(
            f"The input of the network's last layer has the shape {features.shape}, with no axis of "
            f"{len(x)} trials. {_HINT}"
        )
    return jnp.moveaxis(features, trial_axes[0], 0).reshape(len(x), -1)


def _last_layer_input(jaxpr: Any, logits: Any) -> Any:
    *params, x = jaxpr.invars
    from_signals = _dependants(jaxpr, {x})
    from_params_alone = _dependants(jaxpr, set(params)) - from_signals

    leads_to_logits = {logits}
    for equation in reversed(jaxpr.eqns):
        if leads_to_logits.isdisjoint(equation.outvars):
            continue
        operands = _variables(equation)
        leads_to_logits.update(operands)
        signals = [operand for operand in operands if operand in from_signals]
        n_products = _count_products(equation)
        if signals and n_products and not from_params_alone.isdisjoint(operands):
            if n_products == 1 and len(signals) == 1:
                return signals[0]
            break  # a compiled block of several layers, such as `nn.jit` or `nn.RNN` makes
    raise ConfigError(f"The input of the network's last layer cannot be told from its code. {_HINT}")


def _dependants(jaxpr: Any, sources: set[Any]) -> set[Any]:
    """Return the `sources`, and every variable that is computed from any of them."""
    found = set(sources)
    for equation in jaxpr.eqns:
        if not found.isdisjoint(_variables(equation)):
            found.update(equation.outvars)
    return found


def _variables(equation: Any) -> list[Any]:
    return [operand for operand in equation.invars if not isinstance(operand, jax.extend.core.Literal)]


def _count_products(equation: Any) -> int:
    """Count an equation's products, with those inside it: `jnp.einsum` is a call of a jitted function."""
    inner_jaxprs = jax.extend.core.jaxprs_in_params(equation.params)
    inside = sum(_count_products(inner) for jaxpr in inner_jaxprs for inner in jaxpr.eqns)
    return inside + (equation.primitive.name in _PRODUCTS)
