"""Name the slow operations that are left after rewriting."""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend import core

from jeeg.ops import backend
from jeeg.ops.rewrite.canonical_conv import SCOPE
from jeeg.ops.rewrite.control_flow import rule_closes_over_tracer
from jeeg.ops.rewrite.graph import all_equations
from jeeg.ops.rewrite.interpreter import rewritten

_CONVOLUTION = "conv_general_dilated"
_POOLINGS = {
    "reduce_window": "a pooling with a function of its own",
    "reduce_window_sum": "an average pooling",
    "reduce_window_max": "a max pooling",
    "reduce_window_min": "a min pooling",
    "select_and_scatter_add": "the gradient of a max or min pooling",
    "select_and_gather_add": "the forward-mode derivative of a max or min pooling",
}


def slow_operations(fn: Callable[..., Any], *args: Any) -> list[str]:
    """Describe each operation of `fn` that cannot be rewritten and is slow on a CPU.

    Args:
        fn: As in `rewritten`.
        *args: Its arguments. A `jax.ShapeDtypeStruct` may stand for an array.

    Returns:
        Phrases such as "a 3-D convolution with kernel (3, 3, 3)", each once. The "xla" backend has none.
    """
    if not backend.rewrites_layers():
        return []
    descriptions = [_describe(equation) for equation in _remaining_equations(fn, args)]
    return list(dict.fromkeys(description for description in descriptions if description))


def calls_xla_conv(fn: Callable[..., Any], *args: Any) -> bool:
    """Return whether `rewritten(fn)` still has a convolution as the user wrote it, which is slow in a loop.

    The arguments are as in `slow_operations`.
    """
    return any(equation.primitive.name == _CONVOLUTION for equation in _remaining_equations(fn, args))


def _remaining_equations(fn: Callable[..., Any], args: tuple[Any, ...]) -> list[core.JaxprEqn]:
    equations = all_equations(jax.make_jaxpr(rewritten(fn))(*args).jaxpr)
    return [equation for equation in equations if SCOPE not in str(equation.source_info.name_stack)]


def _describe(equation: core.JaxprEqn) -> str:
    name = equation.primitive.name
    if rule_closes_over_tracer(equation):
        return (
            f"a network whose {name.removesuffix('_call')} rule closes over a traced value "
            "(pass that value as an argument)"
        )
    if name == _CONVOLUTION:
        kernel: Any = equation.invars[1].aval
        taps = tuple(kernel.shape[axis] for axis in equation.params["dimension_numbers"].rhs_spec[2:])
        description = f"a {len(taps)}-D convolution with kernel {taps}"
    elif name == "reduce_window_sum" and set(equation.params["window_strides"]) == {1}:
        return ""
    elif name in _POOLINGS:
        window = tuple(int(size) for size in equation.params["window_dimensions"] if size > 1)
        description = f"{_POOLINGS[name]}, with window {window}"
    else:
        return ""
    operand: Any = equation.invars[0].aval
    return description if operand.dtype == "float32" else f"{description} in {operand.dtype}"
