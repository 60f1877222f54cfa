"""The wrapper of indexed_pooling.cc."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jeeg.ops.cpp import call_kernel, check_shapes, check_table
from jeeg.ops.derivatives import Arrays, with_gradient
from jeeg.ops.pool import first_maximum


def indexed_max_pool(x: Array, scale: Array, shift: Array, table: np.ndarray) -> Array:
    """Return the maxima of x * scale + shift in windows. The first of equal values gets the gradient.

    Args:
        x: (trial, position, feature).
        scale: (feature,).
        shift: (feature,).
        table: (window, tap): the positions in each window, or -1 in the padding.

    Returns:
        (trial, window, feature).
    """
    trials, positions, features = x.shape
    check_shapes("a pooling", scale=(scale, (features,)), shift=(shift, (features,)))
    table = check_table(table, positions, table.shape[1])

    def forward(*inputs: Array) -> tuple[Arrays, Arrays]:
        return call_kernel("indexed_max_pool", [(trials, len(table), features)], *inputs, table), []

    def backward(inputs: Arrays, _: Arrays, d_outputs: Arrays) -> Arrays:
        shapes = [array.shape for array in inputs]
        return call_kernel("indexed_max_pool_gradient", shapes, *inputs, table, *d_outputs)

    def plain(x: Array, scale: Array, shift: Array) -> Arrays:
        windows = jnp.where(table[..., None] < 0, -jnp.inf, (x * scale + shift)[:, table])
        return [first_maximum(windows, 2)]

    (y,) = with_gradient(forward, backward, plain)(x, scale, shift)
    return y
