"""The rules that recognise softmax(Q K') V, with a scale, a mask and dropout, in any order of the axes."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from jeeg.ops import backend
from jeeg.ops.cpp.masked_attention import masked_attention
from jeeg.ops.rewrite.graph import Lazy, Node, force

# An axis of the scores is labelled by its index in the product that made them.
Labels = Sequence[int]
_FEATURE = -1  # the label of the axis that is summed over


@dataclasses.dataclass(frozen=True, eq=False)
class _Labelled:
    array: Array
    labels: Labels

    def arrange(self, *groups: Labels) -> Array:
        """Return the array with one axis for each group of labels. Its other axes must have size 1."""
        order = [self.labels.index(label) for group in groups for label in group]
        sizes = [math.prod(self.array.shape[self.labels.index(label)] for label in group) for group in groups]
        rest = [axis for axis in range(self.array.ndim) if axis not in order]
        return self.array.transpose([*order, *rest]).reshape(sizes)


@dataclasses.dataclass(frozen=True, eq=False)
class Scores(Lazy):
    """A batch of matrix products that may turn out to be the scores of attention, or their softmax.

    Attributes:
        plain: Computes the array as the user wrote it.
        operands: The two factors.
        labels: The label of each of its axes.
        sizes: The size of each label.
        n_batch: The labels below this are those of the trials and the heads.
        scale: The factor before the softmax.
        visible: The mask before the softmax, and `fill` is the score where it is False.
        key_label: That of the axis of the softmax, or None if there has been none.
        kept: The mask after the softmax.
        output_scale: The factor after the softmax.
    """

    plain: Callable[[], Array]
    operands: tuple[_Labelled, _Labelled]
    labels: Labels
    sizes: Sequence[int]
    n_batch: int
    scale: Any = 1.0
    visible: _Labelled | None = None
    fill: float = 0.0
    key_label: int | None = None
    kept: _Labelled | None = None
    output_scale: Any = 1.0

    def compute(self) -> Array:
        return self.plain()

    def then(self, node: Node, values: Sequence[Any], **changes: Any) -> Any:
        """Return the scores after one more operation, unless more than one node reads its result."""
        if len(node.readers) > 1:
            return NotImplemented
        return dataclasses.replace(self, plain=lambda: node.plain(*map(force, values)), **changes)


@dataclasses.dataclass(frozen=True, eq=False)
class ScaledMask(Lazy):
    """Booleans that were converted to numbers and scaled, as in Flax's dropout of attention weights."""

    mask: Array
    factor: float = 1.0

    def compute(self) -> Array:
        return self.mask.astype(jnp.float32) * self.factor


def convert(node: Node, x: Any) -> Any:
    """The rule of a conversion of booleans to float32."""
    if node.inputs[0].aval.dtype != jnp.bool_ or node.aval.dtype != jnp.float32 or node.aval.weak_type:
        return NotImplemented
    return ScaledMask(jnp.asarray(x))


def product(node: Node, left: Any, right: Any) -> Any:
    """The rule of `dot_general`: it starts the scores, or applies their softmax to the values."""
    if not backend.has_kernels() or any(x.aval.dtype != jnp.float32 for x in (node, *node.inputs)):
        return NotImplemented
    summed, batch = node.params["dimension_numbers"]
    if len(summed[0]) != 1 or not batch[0]:
        return NotImplemented
    values = (left, right)
    for side, value in enumerate(values):
        if isinstance(value, Scores) and value.key_label is not None:
            return _attend(node, value, side, force(values[1 - side]))
    if len(node.readers) > 1:
        return NotImplemented

    operands = []
    free_labels = iter(range(len(batch[0]), node.aval.ndim))
    for side, value in enumerate(values):
        known = {summed[side][0]: _FEATURE} | {axis: label for label, axis in enumerate(batch[side])}
        labels = [
            known[axis] if axis in known else next(free_labels) for axis in range(node.inputs[side].aval.ndim)
        ]
        operands.append(_Labelled(jnp.asarray(force(value)), labels))
    labels = list(range(node.aval.ndim))
    return Scores(
        lambda: node.plain(force(left), force(right)),
        (operands[0], operands[1]),
        labels,
        node.shape,
        len(batch[0]),
    )


def transpose(node: Node, x: Any) -> Any:
    """The rule of a transpose of the scores."""
    if not isinstance(x, Scores):
        return NotImplemented
    return x.then(node, [x], labels=[x.labels[axis] for axis in node.params["permutation"]])


def scale(node: Node, left: Any, right: Any) -> Any:
    """The rule of * and / by a number, and of * by a mask."""
    constant = node.inputs[1].scalar()
    if isinstance(left, ScaledMask) and constant and node.shape == left.mask.shape:
        return ScaledMask(left.mask, left.factor * (constant if node.name == "mul" else 1 / constant))
    side = 1 if node.name == "mul" and isinstance(right, Scores) else 0
    values = (left, right)
    x, other = values[side], values[1 - side]
    if not isinstance(x, Scores) or node.inputs[side].shape != node.shape:
        return NotImplemented

    if node.inputs[1 - side].shape == ():
        factor = force(other) if node.name == "mul" else 1 / force(other)
        if x.key_label is not None:
            return x.then(node, values, output_scale=x.output_scale * factor)
        if x.visible is None:
            return x.then(node, values, scale=x.scale * factor)
    elif node.name == "mul" and isinstance(other, ScaledMask) and x.key_label is not None and x.kept is None:
        kept = _Labelled(other.mask, x.labels)
        return x.then(node, values, kept=kept, output_scale=x.output_scale * other.factor)
    return NotImplemented


def select(node: Node, *values: Any) -> Any:
    """The rule of `where(mask, scores, constant)`, or of the same with its cases swapped."""
    if len(values) != 3 or node.inputs[0].aval.dtype != jnp.bool_ or node.inputs[0].shape != node.shape:
        return NotImplemented
    side = 2 if isinstance(values[2], Scores) else 1
    x = values[side]
    fill = node.inputs[3 - side].scalar()
    if not isinstance(x, Scores) or fill is None:
        return NotImplemented
    mask = _unbroadcast(node.inputs[0], jnp.asarray(values[0]))
    labelled = _Labelled(mask if side == 2 else ~mask, x.labels)
    if x.key_label is None and x.visible is None:
        return x.then(node, values, visible=labelled, fill=fill)
    if x.key_label is not None and x.kept is None and fill == 0:
        return x.then(node, values, kept=labelled)
    return NotImplemented


def softmax(node: Node, x: Any) -> Any:
    """The rule of a softmax over the last axis."""
    if not isinstance(x, Scores) or x.key_label is not None or x.labels[-1] < x.n_batch:
        return NotImplemented
    return x.then(node, [x], key_label=x.labels[-1])


def _unbroadcast(node: Node, array: Array) -> Array:
    """Shrink the axes along which an array is known to repeat to size 1."""
    if node.name != "broadcast_in_dim":
        return array
    sizes = dict(zip(node.params["broadcast_dimensions"], node.inputs[0].shape, strict=True))
    return array[tuple(slice(sizes.get(axis, 1)) for axis in range(array.ndim))]


def _attend(node: Node, weights: Scores, side: int, value: Array) -> Any:
    """Compute the product of the weights, which are operand `side` of the node, and the values."""
    summed, batch = node.params["dimension_numbers"]
    key_label = weights.key_label
    assert key_label is not None
    batch_labels = [weights.labels[axis] for axis in batch[side]]
    first, second = weights.operands
    query, key = (first, second) if key_label in second.labels else (second, first)
    other_key_labels = [label for label in key.labels if label >= weights.n_batch and label != key_label]
    if weights.labels[summed[side][0]] != key_label or sorted(batch_labels) != list(range(weights.n_batch)):
        return NotImplemented
    if any(weights.sizes[label] > 1 for label in other_key_labels):
        return NotImplemented

    # The values' own axes get new labels.
    known = {summed[1 - side][0]: key_label} | dict(zip(batch[1 - side], batch_labels, strict=True))
    value_labels = [known.get(axis, len(weights.sizes) + axis) for axis in range(value.ndim)]
    outputs = [label for label in value_labels if label >= len(weights.sizes)]
    queries = [label for label in weights.labels if label >= weights.n_batch and label != key_label]
    own_queries = [label for label in queries if label in query.labels]
    trials, heads = batch_labels[:1], batch_labels[1:]
    n_queries = math.prod(weights.sizes[label] for label in queries)
    n_outputs = math.prod(value.shape[value_labels.index(label)] for label in outputs)
    n_features = query.array.shape[query.labels.index(_FEATURE)]
    if not backend.prefers_attention_kernel(n_queries, max(n_features, n_outputs)):
        return NotImplemented

    def arrange_mask(mask: _Labelled | None) -> Array | None:
        if mask is None:
            return None
        # An axis that is merged with others must be whole, unless they all have size 1.
        shape = list(mask.array.shape)
        for group in (heads, queries):
            if any(shape[mask.labels.index(label)] > 1 for label in group):
                for label in group:
                    shape[mask.labels.index(label)] = weights.sizes[label]
        whole = _Labelled(jnp.broadcast_to(mask.array, shape), mask.labels)
        return whole.arrange(trials, heads, queries, [key_label])

    y = masked_attention(
        query.arrange(trials, own_queries, heads, [_FEATURE]) * weights.scale,
        key.arrange(trials, [key_label], heads, [_FEATURE]),
        _Labelled(jnp.asarray(value), value_labels).arrange(trials, [key_label], heads, outputs),
        arrange_mask(weights.visible),
        weights.fill,
        arrange_mask(weights.kept),
    )

    y_labels = [*trials, *queries, *heads, *outputs]
    node_labels = [*batch_labels, *queries, *outputs] if side == 0 else [*batch_labels, *outputs, *queries]
    y = y.reshape([node.shape[node_labels.index(label)] for label in y_labels]) * weights.output_scale
    return y.transpose([y_labels.index(label) for label in node_labels])
