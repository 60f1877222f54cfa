"""Recognise functions of `jax.nn` in a graph, and collapse each into one node.

A function is recognised by tracing it and comparing the two graphs, never by its name alone.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jeeg.ops.cpp.fused_pool import erf_gelu
from jeeg.ops.rewrite.graph import Graph, Node

# The name of the collapsed node, and a function of one array.
PATTERNS: tuple[tuple[str, Callable[..., Any]], ...] = (
    ("activation", jax.nn.relu),
    ("activation", jax.nn.elu),
    ("activation", jax.nn.swish),
    ("activation", jax.nn.gelu),
    ("activation", erf_gelu),
    ("softmax", jax.nn.softmax),
)


def collapse_patterns(graph: Graph) -> None:
    """Replace each occurrence of a pattern by a node whose `plain` is the pattern's function."""
    for node in reversed(graph.nodes):
        for name, function in PATTERNS:
            if node.name != _trace(function, (2, 2)).name or getattr(node.aval, "dtype", None) != jnp.float32:
                continue
            operands: list[Node] = []
            if (
                node.aval.ndim >= 2
                and node.aval.size
                and _matches(_trace(function, node.shape), node, operands)
            ):
                node.name, node.inputs, node.params, node.plain = name, operands[:1], {}, function
    graph.prune()


@functools.lru_cache(maxsize=1024)
def _trace(function: Callable[..., Any], shape: tuple[int, ...]) -> Node:
    (result,) = Graph.trace(function, jax.ShapeDtypeStruct(shape, jnp.float32)).results
    return result


def _matches(pattern: Node, node: Node, operands: list[Node]) -> bool:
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
    return all(_matches(*pair, operands) for pair in zip(pattern.inputs, node.inputs, strict=True))


def _identity(node: Node) -> Any:
    """Return what must be equal, beside the name and the operands, for two operations to be the same."""
    if node.name == "custom_jvp_call":  # the file and the line of the function that has the rule
        return node.params["call_jaxpr"].jaxpr.debug_info.func_src_info
    return {key: value for key, value in node.params.items() if "sharding" not in key}
