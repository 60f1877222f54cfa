"""The rules of primitives that hold jaxprs: each is called again, with its jaxprs rewritten.

A rule's first argument is the function that evaluates a jaxpr with all the rules.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from jeeg.ops.derivatives import Arrays, with_derivatives_of, with_gradient
from jeeg.ops.rewrite.graph import Node, all_equations, scan_counts

Evaluate = Callable[..., list[Any]]

# A function with its own derivative is left as it is, unless it has one of these.
_WORTH_REWRITING = {"conv_general_dilated", "reduce_window_sum", "reduce_window_max", "reduce_window_min"}


def scan(evaluate: Evaluate, node: Node, *values: Any) -> list[Any]:
    """The rule of a `scan` that is not a known recurrent layer."""
    params = node.params
    n_constants, n_states = scan_counts(node)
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

    def forward(*inputs: Array) -> tuple[Arrays, Arrays]:
        # Under differentiation the outputs are those of the user's rule, which may not be the function's.
        outputs_of_rule = jax.make_jaxpr(lambda *inputs: jax.vjp(original, *inputs)[0])(*inputs)
        return evaluate(outputs_of_rule, *inputs), []

    def backward(inputs: Arrays, _: Arrays, d_outputs: Arrays) -> Arrays:
        def gradients(inputs: Arrays, d_outputs: Arrays) -> Any:
            return jax.vjp(original, *inputs)[1](list(d_outputs))

        return evaluate(jax.make_jaxpr(gradients)(inputs, d_outputs), *inputs, *d_outputs)

    function = functools.partial(evaluate, closed, *constants)
    return with_derivatives_of(with_gradient(forward, backward, original), function)(*arguments)


def rule_closes_over_tracer(equation: core.JaxprEqn) -> bool:
    """Return whether an equation is a `custom_jvp` or `custom_vjp` whose rule closes over a traced value.

    JAX traces a rule only when it differentiates. By then the trace that made the jaxpr has ended, and such
    a value is no longer valid.
    """
    primitive, params = equation.primitive, equation.params
    if primitive.name not in ("custom_jvp_call", "custom_vjp_call"):
        return False

    def derivative(*operands: Array) -> Any:
        floats = {i: x for i, x in enumerate(operands) if i >= params["num_consts"] and _is_float(x)}

        def function(floats: dict[int, Array]) -> list[Array]:
            inputs = [floats.get(i, x) for i, x in enumerate(operands)]
            return list(filter(_is_float, primitive.bind(*inputs, **primitive.get_bind_params(params))))

        if primitive.name == "custom_jvp_call":
            return jax.jvp(function, [floats], [floats])
        outputs, backward = jax.vjp(function, floats)
        return outputs, backward(outputs)

    try:
        closed = jax.make_jaxpr(derivative)(*(operand.aval for operand in equation.invars))
    except jax.errors.UnexpectedTracerError:
        return True
    except Exception:  # a rule may refuse to run, which matters only if the user differentiates it
        return False
    return any(isinstance(constant, jax.core.Tracer) for constant in closed.consts)


def _is_float(x: Array) -> bool:
    return jnp.issubdtype(x.dtype, jnp.inexact)
