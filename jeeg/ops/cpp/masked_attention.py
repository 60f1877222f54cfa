"""The wrapper of masked_attention.cc."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jeeg.errors import ConfigError
from jeeg.ops.cost_model import LANES
from jeeg.ops.cpp import call_kernel, check_shapes
from jeeg.ops.derivatives import Arrays, with_gradient
from jeeg.ops.windows import pad_to_multiple

KEY_MULTIPLE = 16  # a mask's rows are padded to a multiple of this


def masked_attention(
    query: Array, key: Array, value: Array, visible: Array | None, fill: float, kept: Array | None
) -> Array:
    """Compute (kept * softmax(where(visible, Q K', fill))) V for each head, without storing the weights.

    Args:
        query: (trial, query token, head, feature), already scaled.
        key: (trial, key token, head, feature).
        value: (trial, key token, head, output).
        visible: (trial, head, query token, key token) booleans, or None for all. Any axis may have size 1.
        fill: The score of a key that is not visible.
        kept: The weights that dropout keeps, in the same form as `visible`.

    Returns:
        (trial, query token, head, output).
    """
    trials, queries, heads, features = query.shape
    _, keys, _, outputs = value.shape
    check_shapes(
        "attention", key=(key, (trials, keys, heads, features)), value=(value, (trials, keys, heads, outputs))
    )
    fill_array = np.array([fill], np.float32)

    def pad_mask(mask: Array | None) -> Array:
        if mask is None:
            return jnp.zeros((1, 1, 1, 0), bool)
        shape = (trials, heads, queries, keys)
        fits = mask.ndim == 4 and all(size in (1, full) for size, full in zip(mask.shape, shape, strict=True))
        if mask.dtype != bool or not fits:
            raise ConfigError(
                f"An attention mask must be boolean, with the shape {shape} or 1 in place of any size. "
                f"This one is {mask.dtype}, with the shape {mask.shape}."
            )
        return pad_to_multiple(jnp.broadcast_to(mask, (*mask.shape[:2], queries, keys)), KEY_MULTIPLE, axis=3)

    def forward(*inputs: Array) -> tuple[Arrays, Arrays]:
        shape = (trials, queries, heads, inputs[2].shape[3])
        return call_kernel("masked_attention", [shape], *inputs, fill_array), []

    def backward(inputs: Arrays, _: Arrays, d_outputs: Arrays) -> Arrays:
        shapes = [array.shape for array in inputs[:3]]
        return call_kernel("masked_attention_gradient", shapes, *inputs, fill_array, *d_outputs)

    def plain(query: Array, key: Array, value: Array, visible: Array, kept: Array) -> Arrays:
        scores = jnp.einsum("bqhd,bkhd->bhqk", query, key)
        weights = jax.nn.softmax(jnp.where(visible[..., :keys], scores, fill) if visible.size else scores)
        if kept.size:
            weights = jnp.where(kept[..., :keys], weights, 0)
        return [jnp.einsum("bhqk,bkhd->bqhd", weights, value)]

    padded = [pad_to_multiple(array, LANES, axis=3) for array in (query, key, value)]
    (y,) = with_gradient(forward, backward, plain)(*padded, pad_mask(visible), pad_mask(kept))
    return y[..., :outputs]
