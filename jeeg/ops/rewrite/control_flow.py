"""The rules of primitives that hold jaxprs: each is called again, with its jaxprs rewritten.

Their first argument is the function that evaluates a jaxpr with all the rules.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from jeeg.ops.derivatives import Arrays, with_gradient
from jeeg.ops.rewrite.graph import Node, all_equations

Evaluate = Callable[..., list[Any]]

# A function with its own derivative is left as it is, unless it has one of these.
_WORTH_REWRITING = {"conv_general_dilated", "reduce_window_sum", "reduce_window_max", "reduce_window_min"}


def scan(evaluate: Evaluate, node: Node, *values: Any) -> list[Any]:
    """The rule of a `scan` that is not a known recurrent layer."""
    params = node.params
    n_constants, n_states = params["num_consts"], params["num_carry"]
    constants, rest = values[:n_constants], values[n_constants:]

    def step(states: list[Any], inputs: list[Any]) -> tuple[list[Any], list[Any]]:
        results = evaluate(params["jaxpr"], *constants, *states, *inputs)
        return results[:n_states], results[n_states:]

    options = {key: params[key] for key in ("length", "reverse", "unroll")}
    states, outputs = lax.scan(step, list(rest[:n_states]), list(rest[n_states:]), **options)
    return [*states, *outputs]


def while_loop(evaluate: Evaluate, node: Node, *values: Any) -> list[Any]:
    """The rule of `while`."""
    params = node.params
    body_start = params["cond_nconsts"]
    state_start = body_start + params["body_nconsts"]
    return lax.while_loop(
        lambda states: evaluate(params["cond_jaxpr"], *values[:body_start], *states)[0],
        lambda states: evaluate(params["body_jaxpr"], *values[body_start:state_start], *states),
        list(values[state_start:]),
    )


def cond(evaluate: Evaluate, node: Node, index: Any, *values: Any) -> Any:
    """The rule of `cond` and `switch`."""
    if node.params.get("branches_platforms") is not None:  # the platform picks the branch, at compile time
        return NotImplemented
    branches = [functools.partial(evaluate, branch) for branch in node.params["branches"]]
    return lax.switch(index, branches, *values)


def checkpoint(evaluate: Evaluate, node: Node, *values: Any) -> list[Any]:
    """The rule of `jax.checkpoint`, which `nn.remat` calls."""
    function = functools.partial(evaluate, core.ClosedJaxpr(node.params["jaxpr"], ()))
    return jax.checkpoint(function, policy=node.params["policy"], prevent_cse=node.params["prevent_cse"])(
        *values
    )


def custom_derivative(evaluate: Evaluate, node: Node, *values: Any) -> Any:
    """The rule of `custom_jvp` and `custom_vjp`. It rewrites the function and its rule's gradient."""
    closed = node.params["call_jaxpr"]
    n_constants = node.params["num_consts"]
    constants, arguments = values[:n_constants], values[n_constants:]
    if not any(equation.primitive.name in _WORTH_REWRITING for equation in all_equations(closed.jaxpr)):
        return NotImplemented
    is_all_floats = all(jnp.issubdtype(aval.dtype, jnp.floating) for aval in closed.out_avals)
    if not is_all_floats or node.has_effects or any(isinstance(x, jax.core.Tracer) for x in constants):
        return NotImplemented

    def original(*inputs: Array) -> Arrays:
        return node.plain(*constants, *inputs)

    def backward(inputs: Arrays, _: Arrays, d_outputs: Arrays) -> Arrays:
        def gradients(inputs: Arrays, d_outputs: Arrays) -> Any:
            return jax.vjp(original, *inputs)[1](list(d_outputs))

        return evaluate(jax.make_jaxpr(gradients)(inputs, d_outputs), *inputs, *d_outputs)

    function = with_gradient(lambda *inputs: (evaluate(closed, *constants, *inputs), []), backward, original)
    return function(*arguments)
