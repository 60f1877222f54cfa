"""Trace a function, and evaluate its graph with a rule in place of each slow primitive."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jeeg.ops import backend
from jeeg.ops.rewrite import attention, control_flow, convolution, feature_map, pooling, recurrence
from jeeg.ops.rewrite.graph import Graph, Node, all_equations, force
from jeeg.ops.rewrite.patterns import collapse_patterns

# A rule takes a node and the values of its operands, which may be lazy. It returns the node's value, or
# NotImplemented to leave the node to the next rule, and in the end to JAX.
Rule = Callable[..., Any]


def rewritten(fn: Callable[..., Any]) -> Callable[..., Any]:
    """Return a function that computes what `fn` does, with implementations that are fast on a CPU.

    The values and all derivatives are those of `fn`, up to rounding. Wrap `fn` before differentiating it, so
    that the gradient is fast too. `fn` runs as it is on the "xla" backend, with symbolic shapes, in a
    `shard_map` that has `check_vma` on, and if a custom derivative's rule closes over a traced value.

    Args:
        fn: A function that `jax.jit` could trace. It takes and returns pytrees of arrays.

    >>> from jax import lax
    >>> pool = rewritten(lambda x: lax.reduce_window(x, 0.0, lax.add, (2,), (2,), "VALID"))
    >>> pool(jnp.arange(4.0)).tolist()
    [1.0, 5.0]
    """

    def wrapper(*args: Any, **kwargs: Any) -> Any:
        if not backend.rewrites_layers():
            return fn(*args, **kwargs)
        leaves, structure = jax.tree.flatten((args, kwargs))
        arrays = {i: leaf for i, leaf in enumerate(leaves) if isinstance(leaf, jax.Array | np.ndarray)}

        def of_arrays(traced: dict[int, Any]) -> Any:
            args, kwargs = jax.tree.unflatten(structure, [traced.get(i, x) for i, x in enumerate(leaves)])
            return fn(*args, **kwargs)

        closed, shapes = jax.make_jaxpr(of_arrays, return_shape=True)(arrays)
        if any(map(control_flow.rule_closes_over_tracer, all_equations(closed.jaxpr))):
            return fn(*args, **kwargs)
        run = functools.partial(_evaluate, closed) if _has_plain_types(closed) else core.jaxpr_as_fun(closed)
        with backend.bfloat16_products(enabled=False):  # that setting is for jeeg's own layers
            results = run(*map(jnp.asarray, arrays.values()))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return wrapper


def _has_plain_types(closed: core.ClosedJaxpr) -> bool:
    """Return whether all shapes are known, and no array has a type that only `shard_map`'s checks give."""
    avals = {variable.aval for equation in all_equations(closed.jaxpr) for variable in equation.invars}
    arrays = [aval for aval in avals if isinstance(aval, jax.core.ShapedArray)]
    is_symbolic = any(jax.export.is_symbolic_dim(size) for aval in arrays for size in aval.shape)
    return not is_symbolic and not any(aval.manual_axis_type.varying for aval in arrays)


def _evaluate(closed: core.ClosedJaxpr, *arguments: Any) -> list[Any]:
    graph = Graph(closed)
    collapse_patterns(graph)
    values = dict(zip(graph.arguments, arguments, strict=True))
    for node in graph.nodes:
        values[node] = _apply_rules(node, [values[operand] for operand in node.inputs])
    return [force(values[node]) for node in graph.results]


def _apply_rules(node: Node, operands: list[Any]) -> Any:
    is_empty = any(0 in getattr(x.aval, "shape", ()) for x in (node, *node.inputs))
    for rule in () if is_empty else RULES.get(node.name, ()):
        value = rule(node, *operands)
        if value is not NotImplemented:
            return value
    return node.plain(*map(force, operands))


def _inside(rule: Callable[..., Any]) -> Rule:
    """Make a rule of `control_flow` evaluate its inner jaxprs with this interpreter."""
    return lambda node, *values: rule(_evaluate, node, *map(force, values))


# The name of a primitive, or of a pattern of `patterns`, and its rules in the order in which they are tried.
RULES: dict[str, tuple[Rule, ...]] = {
    "conv_general_dilated": (convolution.convolution,),
    "dot_general": (attention.product, convolution.dense),
    "reduce_window_sum": (pooling.sum_pool,),
    "reduce_window_max": (pooling.max_pool,),
    "reduce_window_min": (pooling.min_pool,),
    "select_and_scatter_add": (pooling.max_pool_gradient,),
    "add": (feature_map.arithmetic,),
    "sub": (feature_map.arithmetic,),
    "mul": (attention.scale, feature_map.arithmetic),
    "div": (attention.scale, feature_map.arithmetic),
    "square": (feature_map.square,),
    "integer_pow": (feature_map.square,),
    "activation": (feature_map.activation,),
    "layer_norm": (feature_map.layer_norm,),
    "reduce_sum": (feature_map.reduce_sum,),
    "softmax": (attention.softmax,),
    "select_n": (attention.select,),
    "transpose": (attention.transpose,),
    "convert_element_type": (attention.convert,),
    "scan": (recurrence.recurrent_layer, _inside(control_flow.scan)),
    "while": (_inside(control_flow.while_loop),),
    "cond": (_inside(control_flow.cond),),
    "remat2": (_inside(control_flow.checkpoint),),
    "custom_jvp_call": (_inside(control_flow.custom_derivative),),
    "custom_vjp_call": (_inside(control_flow.custom_derivative),),
}
