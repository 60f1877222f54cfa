"""Pooled responses of many dilated kernels, in one compiled loop."""

import jax.numpy as jnp
from jax import Array, lax

from jeeg.ops.windows import pad_axis


def pooled_responses(x: Array, weights: Array, biases: Array, dilations: Array, margins: Array) -> Array:
    """Return (trial, kernel, 2): the share of positive responses, and the largest, over zero-padded signals.

    Args:
        x: (trial, channel, sample).
        weights: (group, tap, channel, kernel), centred on the middle tap. No kernel may span more than `x`.
        biases: (group, kernel).
        dilations: (group,). They are values, not shapes, so all share one program.
        margins: (group, kernel): how many responses to leave out at each end.
    """
    trials, _, samples = x.shape
    taps, edge = weights.shape[1], samples // 2
    padded = pad_axis(x.swapaxes(1, 2), edge, edge)
    time = jnp.arange(samples)[:, None]

    def respond(group: tuple[Array, Array, Array, Array]) -> Array:
        kernels, bias, dilation, margin = group
        starts = [edge + (tap - taps // 2) * dilation for tap in range(taps)]
        shifted = jnp.concatenate([lax.dynamic_slice_in_dim(padded, s, samples, 1) for s in starts], -1)
        y = shifted @ kernels.reshape(-1, len(bias)) + bias
        y = jnp.where((time >= margin) & (time < samples - margin), y, -jnp.inf)
        return jnp.stack([(y > 0).astype(y.dtype).sum(1) / (samples - 2 * margin), y.max(1)], -1)

    return lax.map(respond, (weights, biases, dilations, margins)).swapaxes(0, 1).reshape(trials, -1, 2)
