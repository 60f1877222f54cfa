"""A jaxpr as a graph of nodes, with its `jit` calls inlined."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core


@dataclasses.dataclass(eq=False)
class Node:
    """One value of a traced function, and the operation that computes it.

    Attributes:
        name: A primitive's name, a pattern's, "argument", "constant", or "output" for one of the results of
            a primitive that has several.
        aval: The value's shape and dtype. A primitive with several results has a list of them.
        inputs: The nodes of the operands.
        params: The primitive's parameters. A constant has its "value", and an output its "index".
        plain: Computes the value from those of the operands, with no rewriting.
        has_effects: Whether it must run even if nothing reads it, as `jax.debug.print` must.
        readers: The nodes that read it, with None for each time that it is a result of the graph.
    """

    name: str
    aval: Any
    inputs: list["Node"] = dataclasses.field(default_factory=list)
    params: dict[str, Any] = dataclasses.field(default_factory=dict)
    plain: Any = None
    has_effects: bool = False
    readers: list["Node | None"] = dataclasses.field(default_factory=list)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.aval.shape

    def scalar(self) -> float | None:
        """Return the constant that fills the whole array, or None if none is known to."""
        if self.name == "broadcast_in_dim":
            return self.inputs[0].scalar()
        if self.name == "convert_element_type" and self.aval.dtype == np.float32:
            return self.inputs[0].scalar()
        if self.name != "constant" or self.shape != () or isinstance(self.params["value"], jax.core.Tracer):
            return None
        is_real = any(jax.dtypes.issubdtype(self.aval.dtype, kind) for kind in (np.floating, np.integer))
        return float(self.params["value"]) if is_real else None


class Lazy:
    """An array that is computed only if a rule cannot do better with its description."""

    def compute(self) -> jax.Array:
        """Compute the array."""
        raise NotImplementedError

    @functools.cached_property
    def array(self) -> jax.Array:
        """The array, which is computed once."""
        return self.compute()


def force(value: Any) -> Any:
    """Return a lazy value's array, and any other value as it is."""
    return value.array if isinstance(value, Lazy) else value


class Graph:
    """The nodes of a jaxpr, in an order in which they can be evaluated."""

    def __init__(self, closed: core.ClosedJaxpr) -> None:
        self.nodes: list[Node] = []
        self.arguments = [Node("argument", aval) for aval in closed.in_avals]
        self.results = self._inline(closed, self.arguments)
        self.prune()

    @classmethod
    def trace(cls, function: Callable[..., Any], *arguments: Any) -> "Graph":
        """Return the graph of a function for these arguments."""
        return cls(jax.make_jaxpr(function)(*arguments))

    def prune(self) -> None:
        """Drop the nodes that no result depends on, and list the readers of the others."""
        for node in (*self.arguments, *self.nodes):
            node.readers = []
        for node in self.results:
            node.readers.append(None)
        for node in reversed(self.nodes):
            if node.readers or node.has_effects:
                for operand in node.inputs:
                    operand.readers.append(node)
        self.nodes = [node for node in self.nodes if node.readers or node.has_effects]

    def _add(self, node: Node) -> Node:
        self.nodes.append(node)
        return node

    def _constant(self, value: Any, aval: Any) -> Node:
        return self._add(Node("constant", aval, params={"value": value}, plain=lambda: value))

    def _inline(self, closed: core.ClosedJaxpr, arguments: Sequence[Node]) -> list[Node]:
        jaxpr = closed.jaxpr
        nodes = dict(zip(jaxpr.invars, arguments, strict=True))
        for variable, value in zip(jaxpr.constvars, closed.consts, strict=True):
            nodes[variable] = self._constant(value, variable.aval)

        def read(atom: Any) -> Node:
            return self._constant(atom.val, atom.aval) if isinstance(atom, core.Literal) else nodes[atom]

        for equation in jaxpr.eqns:
            inputs = [read(atom) for atom in equation.invars]
            nodes.update(zip(equation.outvars, self._add_equation(equation, inputs), strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def _add_equation(self, equation: core.JaxprEqn, inputs: list[Node]) -> list[Node]:
        primitive, params = equation.primitive, equation.params
        if primitive.name == "jit":
            return self._inline(params["jaxpr"], inputs)
        if primitive.name == "closed_call":
            return self._inline(params["call_jaxpr"], inputs)

        def plain(*operands: Any) -> Any:
            with equation.ctx.manager:
                return primitive.bind(*operands, **primitive.get_bind_params(params))

        avals = [variable.aval for variable in equation.outvars]
        aval = avals if primitive.multiple_results else avals[0]
        node = self._add(Node(primitive.name, aval, inputs, params, plain, bool(equation.effects)))
        if not primitive.multiple_results:
            return [node]
        return [
            self._add(Node("output", aval, [node], {"index": index}, operator.itemgetter(index)))
            for index, aval in enumerate(avals)
        ]


def scan_counts(node: Node) -> tuple[int, int]:
    """Return how many of a scan's first operands are constants, and how many of the next are its state."""
    if "ft_in" not in node.params:  # JAX 0.10
        return node.params["num_consts"], node.params["num_carry"]
    constants, states, _ = node.params["ft_in"].unpack()
    return len(constants), len(states)


def all_equations(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    """Yield the equations of a jaxpr, and those of the jaxprs inside it."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from all_equations(inner)
