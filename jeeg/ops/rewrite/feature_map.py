"""A lazy array for the chain of a convolution, a bias, a batch norm, an activation and a pooling.

Written out, each of these is a pass over a network's largest arrays, and several in the gradient. Here the
per-feature arithmetic is collected into one scale and one shift, which the next rule applies as it goes.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jeeg.ops import backend
from jeeg.ops.cpp.fused_norm import period, scale_and_activate, standardize, sums_and_squares
from jeeg.ops.rewrite.graph import Lazy, Node, force
from jeeg.ops.rewrite.patterns import match

# The last steps of a batch norm or a layer norm: its scale, and then its bias.
_SCALED = (
    ("mul", "centered", ("rsqrt", "variance")),
    ("mul", "centered", ("mul", ("rsqrt", "variance"), "scale")),
    ("layer_norm",),
)
_NORM_OUTPUTS = (*_SCALED, *(("add", scaled, "bias") for scaled in _SCALED))


class Source(Lazy):
    """The (trial, ..., feature) array that a `FeatureMap` starts from."""

    shape: tuple[int, ...]

    @property
    def suits_kernels(self) -> bool:
        return backend.prefers_norm_kernel(period(self.shape[-1]))

    @property
    def is_pending(self) -> bool:
        """Whether nothing has been computed from it yet."""
        return not {"array", "sums"} & vars(self).keys()

    @functools.cached_property
    def sums(self) -> tuple[Array, Array]:
        """The (feature,) sums and sums of squares."""
        return self.compute_sums()

    def compute_sums(self) -> tuple[Array, Array]:
        if self.suits_kernels:
            return sums_and_squares(self.array)
        other_axes = tuple(range(len(self.shape) - 1))
        return self.array.sum(other_axes), jnp.square(self.array).sum(other_axes)


class Stored(Source):
    """A source that is already computed."""

    def __init__(self, values: Array) -> None:
        self.array = values
        self.shape = values.shape


@dataclasses.dataclass(frozen=True, eq=False)
class FeatureMap(Lazy):
    """An array that equals `activation(source * scale + shift)`, or the square of that.

    Attributes:
        source: Its features are on the last axis.
        feature_axis: Where the features are in the array itself.
        scale: (feature,), or None for ones.
        shift: (feature,), or None for zeros.
        activation: One that activation.h has, or None.
        squared: Whether the result is squared.
        is_centered: Whether `shift` may cancel the mean of the source. Its sum of squares then cannot be
            derived from the source's without losing digits.
        as_written: Computes the array before its activation and square in the user's order, or is None. One
            scale and one shift would lose the exact zeros of, say, (x - minimum) / range.
    """

    source: Source
    feature_axis: int
    scale: Any = None
    shift: Any = None
    activation: Callable[[Array], Array] | None = None
    squared: bool = False
    is_centered: bool = False
    as_written: Callable[[], Array] | None = None

    @property
    def is_affine(self) -> bool:
        return self.activation is None and not self.squared

    @property
    def features(self) -> int:
        return self.source.shape[-1]

    def scale_and_shift(self) -> tuple[Array, Array]:
        """Return both as arrays."""
        scale = jnp.ones(self.features, jnp.float32) if self.scale is None else self.scale
        return scale, jnp.zeros(self.features, jnp.float32) if self.shift is None else self.shift

    def compute(self) -> Array:
        if self.is_affine and self.as_written is not None:
            return self.as_written()
        return jnp.moveaxis(self.features_last(), -1, self.feature_axis)

    def features_last(self) -> Array:
        """Compute the array with its features on the last axis."""
        x = self.source.array
        # The kernel's gradient sums over the trials and the time in the same pass; XLA's takes two more.
        if (self.scale is not None or self.activation is not None) and self.source.suits_kernels:
            x = scale_and_activate(x, *self.scale_and_shift(), self.activation)
        else:
            x = x if self.scale is None else x * self.scale
            x = x if self.shift is None else x + self.shift
            x = x if self.activation is None else self.activation(x)
        return jnp.square(x) if self.squared else x


def as_feature_map(value: Any) -> FeatureMap:
    """Wrap an array, whose last axis is taken to hold the features."""
    if isinstance(value, FeatureMap):
        return value
    array = jnp.asarray(force(value))
    return FeatureMap(Stored(array), array.ndim - 1)


def _as_affine(value: Any) -> FeatureMap:
    """Return a feature map without an activation or a square. If the value has one, it is computed."""
    x = as_feature_map(value)
    if x.is_affine:
        return x
    return FeatureMap(Stored(jnp.moveaxis(x.array, x.feature_axis, -1)), x.feature_axis)


def _is_signal(node: Node) -> bool:
    """Return whether a node looks like (trial, time, ..., feature) activations, and not like weights."""
    return node.aval.dtype == jnp.float32 and node.aval.ndim >= 3 and math.prod(node.shape[:-1]) > 1


def _feature_axis(node: Node, value: Any) -> int:
    return value.feature_axis if isinstance(value, FeatureMap) else node.aval.ndim - 1


def arithmetic(node: Node, left: Any, right: Any) -> Any:
    """The rule of +, -, * and / with a number for each feature."""
    if node.name == "mul" and node.inputs[0] is node.inputs[1]:
        return square(node, left)
    signal_node, other_node = node.inputs
    if node.name in ("add", "mul") and signal_node.shape != node.shape:
        signal_node, other_node, left, right = other_node, signal_node, right, left
    if not _is_signal(node) or signal_node.shape != node.shape or signal_node.aval.dtype != jnp.float32:
        return NotImplemented
    axis = _feature_axis(node, left)
    is_per_feature = other_node.aval.ndim > 0 and other_node.aval.size == other_node.shape[axis]
    continues_chain = isinstance(left, FeatureMap) and left.is_affine and other_node.aval.size == 1
    if not (is_per_feature or continues_chain):
        return NotImplemented

    def as_written() -> Array:
        return node.plain(force(left), force(right))

    # A norm's output has no exact values to keep, and its gradient is faster with one scale and one shift.
    is_norm = any(any(match(expression, node, {})) for expression in _NORM_OUTPUTS)
    x = dataclasses.replace(_as_affine(left), as_written=None if is_norm else as_written)
    operand = jnp.broadcast_to(jnp.ravel(force(right)), (x.features,))
    if node.name in ("add", "sub"):
        term = operand if node.name == "add" else -operand
        # Only the bias of a convolution that is not yet computed is known not to be derived from its mean.
        is_centered = x.is_centered or not x.source.is_pending
        return dataclasses.replace(
            x, shift=term if x.shift is None else x.shift + term, is_centered=is_centered
        )
    factor = operand if node.name == "mul" else 1 / operand
    scale = factor if x.scale is None else x.scale * factor
    return dataclasses.replace(x, scale=scale, shift=None if x.shift is None else x.shift * factor)


def square(node: Node, x: Any) -> Any:
    """The rule of a square, however it is written."""
    if not _is_signal(node.inputs[0]) or node.params.get("y", 2) != 2:
        return NotImplemented
    return dataclasses.replace(_as_affine(x), squared=True)


def activation(node: Node, x: Any) -> Any:
    """The rule of the activations that `patterns` recognises."""
    # XLA fuses a lone ReLU with the sum before it, as in a residual connection.
    if not _is_signal(node) or (node.plain is jax.nn.relu and not isinstance(x, FeatureMap)):
        return NotImplemented
    return dataclasses.replace(_as_affine(x), activation=node.plain)


def reduce_sum(node: Node, value: Any) -> Any:
    """The rule of a sum over all axes but the features, as in a batch norm."""
    (operand,) = node.inputs
    if not _is_signal(operand):
        return NotImplemented
    if set(range(operand.aval.ndim)) - set(node.params["axes"]) != {_feature_axis(operand, value)}:
        return NotImplemented
    x = as_feature_map(value)
    if x.activation is not None or (x.squared and x.is_centered):
        x = _as_affine(x)

    scale, shift = x.scale_and_shift()
    count = math.prod(x.source.shape[:-1])
    total, total_square = x.source.sums
    if x.squared:
        return scale**2 * total_square + 2 * scale * shift * total + count * shift**2
    return scale * total + count * shift


def layer_norm(node: Node, x: Any, *scale: Any) -> Any:
    """The rule of the layer norms that `patterns` recognises, up to their bias."""
    y = as_feature_map(standardize(jnp.asarray(force(x)), node.params["epsilon"]))
    return dataclasses.replace(y, scale=jnp.ravel(force(scale[0]))) if scale else y
