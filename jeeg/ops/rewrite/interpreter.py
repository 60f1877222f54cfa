"""Trace a function, and evaluate its jaxpr with a rule in place of each slow primitive."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax.extend import core

from jeeg.ops import backend
from jeeg.ops.rewrite import rules


def rewritten(fn: Callable[..., Any]) -> Callable[..., Any]:
    """Return a function that computes what `fn` does, with the fast implementations for a CPU."""

    def wrapper(*args: Any, **kwargs: Any) -> Any:
        if backend.uses_xla_ops():
            return fn(*args, **kwargs)
        closed, shapes = jax.make_jaxpr(lambda: fn(*args, **kwargs), return_shape=True)()
        return jax.tree.unflatten(jax.tree.structure(shapes), _evaluate(closed))

    return wrapper


def slow_operations(fn: Callable[..., Any], *args: Any) -> list[str]:
    """Describe the operations of `fn` that are not rewritten, and are slow on a CPU."""
    return ["a convolution"] if calls_xla_conv(fn, *args) and not backend.uses_xla_ops() else []


def calls_xla_conv(fn: Callable[..., Any], *args: Any) -> bool:
    """Return whether `rewritten(fn)` still calls XLA's convolution."""
    jaxpr = jax.make_jaxpr(rewritten(fn))(*args).jaxpr
    return any(eqn.primitive.name == "conv_general_dilated" for eqn in _equations(jaxpr))


def _equations(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in core.jaxprs_in_params(eqn.params):
            yield from _equations(inner)


def _evaluate(closed: core.ClosedJaxpr, *args: Any) -> list[Any]:
    jaxpr = closed.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *args], strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, core.Literal) else values[atom]

    for eqn in jaxpr.eqns:
        inputs = [read(atom) for atom in eqn.invars]
        name = eqn.primitive.name
        outputs = NotImplemented
        if name == "jit":
            outputs = _evaluate(eqn.params["jaxpr"], *inputs)
        elif name in rules.RULES:
            outputs = rules.RULES[name](*inputs, **eqn.params)
        if outputs is NotImplemented:
            params = dict(eqn.params)
            if name == "scan":
                body = params["jaxpr"]
                params["jaxpr"] = jax.make_jaxpr(functools.partial(_evaluate, body))(*body.in_avals)
                if params["jaxpr"].consts:
                    params["jaxpr"] = body
            with eqn.ctx.manager:
                outputs = eqn.primitive.bind(*inputs, **eqn.primitive.get_bind_params(params))
        values.update(zip(eqn.outvars, outputs if eqn.primitive.multiple_results else [outputs], strict=True))
    return [read(atom) for atom in jaxpr.outvars]
