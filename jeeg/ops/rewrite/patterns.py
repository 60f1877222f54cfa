"""Recognise activations, the softmax and layer norms in a graph, and collapse each into one node.

They are recognised by what they compute, never by a name alone: an activation by tracing it and
comparing the two graphs, and anything else by `match`.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jeeg.ops import backend
from jeeg.ops.cost_model import LANES
from jeeg.ops.cpp.fused_norm import erf_gelu
from jeeg.ops.rewrite.graph import Graph, Node

# Those that activation.h has.
ACTIVATIONS = (jax.nn.relu, jax.nn.elu, jax.nn.swish, jax.nn.gelu, erf_gelu)

# An expression is a name for any node, a number, or (primitive, *expressions of its operands). A tuple of
# primitives stands for any of them.
Expression = Any

# Flax's layer norm, in Linen and NNX.
_ADD_AXIS = ("broadcast_in_dim", "reshape")
_MEAN = ("div", ("reduce_sum", "x"), "count")
_MEAN_SQUARE = ("div", ("reduce_sum", ("square", "x")), "count_again")
_VARIANCE = ("max", 0.0, ("sub", _MEAN_SQUARE, ("square", _MEAN)))
_CENTERED = ("sub", "x", (_ADD_AXIS, _MEAN))
_FACTOR = ("rsqrt", ("add", (_ADD_AXIS, _VARIANCE), "epsilon"))
_LAYER_NORMS = (("mul", _CENTERED, ("mul", _FACTOR, "scale")), ("mul", _CENTERED, _FACTOR))

_EXPONENTIALS = ("exp", ("sub", "x", "maximum"))
_SOFTMAX = ("div", _EXPONENTIALS, (_ADD_AXIS, ("reduce_sum", _EXPONENTIALS)))


def collapse_patterns(graph: Graph) -> None:
    """Turn the last node of each pattern into an "activation", a "softmax" or a "layer_norm" of its input."""
    for node in reversed(graph.nodes):
        if getattr(node.aval, "dtype", None) == jnp.float32 and node.aval.ndim >= 2 and node.aval.size:
            _collapse_activation(node)
            _collapse_softmax(node)
            _collapse_layer_norm(node)
    graph.prune()


def _collapse_activation(node: Node) -> None:
    for function in ACTIVATIONS:
        operands: list[Node] = []
        could_match = node.name == _trace(function, ()).name  # saves tracing it for each shape
        if could_match and _is_same(_trace(function, node.shape), node, operands):
            node.name, node.inputs, node.params, node.plain = "activation", operands[:1], {}, function


def _collapse_softmax_call(node: Node) -> None:
    """Collapse the output of `jax.nn.softmax`, in the versions of JAX that give it a custom rule."""
    call, reference = (each.inputs[0] for each in (node, _trace(jax.nn.softmax, (2, 2))))
    if not call.name == reference.name == "custom_jvp_call" or _identity(call) != _identity(reference):
        return
    graph = Graph(call.params["call_jaxpr"])
    (result,) = graph.results
    _collapse_softmax(result)
    if result.name != "softmax":
        return
    (x,) = result.inputs
    if [x] == graph.arguments:
        node.inputs = call.inputs
    elif (
        x.name == "transpose" and x.inputs == graph.arguments
    ):  # under `vmap`; the call becomes that transpose
        call.name, call.aval, call.params, call.plain = x.name, x.aval, x.params, x.plain
    else:
        return
    node.name, node.params, node.plain = "softmax", {}, jax.nn.softmax


def _collapse_softmax(node: Node) -> None:
    if node.name == "output":
        _collapse_softmax_call(node)
        return
    names = next(match(_SOFTMAX, node, {}), None)
    if names is None or names["x"].shape != node.shape:
        return
    # Whatever is subtracted from a whole row cancels.
    if names["maximum"].shape[-1:] == (1,) and _is_over_last_axis(node, names):
        node.name, node.inputs, node.params, node.plain = "softmax", [names["x"]], {}, jax.nn.softmax


def match(expression: Expression, node: Node, names: dict[str, Node]) -> Iterator[dict[str, Node]]:
    """Yield each way to extend `names` so that the expression describes the node."""
    if isinstance(expression, str):
        if names.get(expression, node) is node:
            yield names | {expression: node}
    elif isinstance(expression, float):
        if node.scalar() == expression:
            yield names
    elif node.name == expression[0] or (isinstance(expression[0], tuple) and node.name in expression[0]):
        yield from _match_all(expression[1:], node.inputs, names)
        if node.name in ("add", "mul"):
            yield from _match_all(expression[1:], node.inputs[::-1], names)


def _match_all(
    expressions: Sequence[Expression], nodes: Sequence[Node], names: dict[str, Node]
) -> Iterator[dict[str, Node]]:
    if not expressions:
        yield names
        return
    for extended in match(expressions[0], nodes[0], names):
        yield from _match_all(expressions[1:], nodes[1:], extended)


def _collapse_layer_norm(node: Node) -> None:
    names = next((names for expression in _LAYER_NORMS for names in match(expression, node, {})), None)
    if names is None or not backend.has_kernels():
        return
    x = names["x"]
    if x.shape != node.shape or x.aval.dtype != jnp.float32:
        return
    features = x.shape[-1]
    scales = [names["scale"]] if "scale" in names else []
    epsilon = names["epsilon"].scalar()
    is_whole_row = names["count"].scalar() == features and names["count_again"].scalar() == features
    is_per_feature = all(scale.shape[-1:] == (features,) and scale.aval.size == features for scale in scales)
    fits_kernel = features % LANES == 0 and epsilon is not None
    if is_whole_row and is_per_feature and fits_kernel and _is_over_last_axis(node, names):
        node.name, node.inputs, node.params = "layer_norm", [x, *scales], {"epsilon": epsilon}


def _is_over_last_axis(node: Node, names: dict[str, Node]) -> bool:
    """Return whether the sums of a matched expression remove the last axis, and its broadcasts restore it."""
    if node in names.values() or node.name == "constant":
        return True
    shape = names["x"].shape
    if node.name == "reduce_sum" and tuple(node.params["axes"]) != (len(shape) - 1,):
        return False
    if node.name in _ADD_AXIS and node.shape != (*shape[:-1], 1):
        return False
    return all(_is_over_last_axis(operand, names) for operand in node.inputs)


@functools.lru_cache(maxsize=1024)
def _trace(function: Callable[..., Any], shape: tuple[int, ...]) -> Node:
    (result,) = Graph.trace(function, jax.ShapeDtypeStruct(shape, jnp.float32)).results
    return result


def _is_same(pattern: Node, node: Node, operands: list[Node]) -> bool:
    """Return whether two nodes compute the same. What stands for the argument is added to `operands`."""
    if pattern.name == "argument":
        operands.append(node)
        return node is operands[0] and (node.shape, node.aval.dtype) == (pattern.shape, pattern.aval.dtype)
    if pattern.name == "constant":
        return node.shape == () and node.scalar() == pattern.scalar()
    if node.name != pattern.name or len(node.inputs) != len(pattern.inputs):
        return False
    if _identity(node) != _identity(pattern):
        return False
    if not all(_is_same(*pair, operands) for pair in zip(pattern.inputs, node.inputs, strict=True)):
        return False
    return node.name != "custom_jvp_call" or _jvp_text(node) == _jvp_text(pattern)


def _jvp_text(node: Node) -> str:
    """Return the jaxpr of a node's JVP rule, which tells an activation from one with a surrogate gradient."""
    inputs = [jax.ShapeDtypeStruct(operand.shape, operand.aval.dtype) for operand in node.inputs]
    return str(jax.make_jaxpr(functools.partial(jax.jvp, node.plain))(inputs, inputs))


def _identity(node: Node) -> Any:
    """Return what must be equal, beside the name and the operands, for two operations to be the same."""
    if node.name == "custom_jvp_call":  # the file and the line of the function that has the rule
        return node.params["call_jaxpr"].jaxpr.debug_info.func_src_info
    return {key: value for key, value in node.params.items() if "sharding" not in key}
