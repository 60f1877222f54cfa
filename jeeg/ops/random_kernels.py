"""The features of ROCKET: pooled responses of many dilated kernels, in one compiled loop."""

import jax.numpy as jnp
from jax import Array, lax

from jeeg.ops.windows import pad_axis


def pooled_responses(x: Array, weights: Array, biases: Array, dilations: Array, margins: Array) -> Array:
    """Convolve zero-padded signals with groups of dilated kernels, and pool each response over time.

    Args:
        x: (trial, channel, sample).
        weights: (group, tap, channel, kernel), centred on the middle tap. No kernel may span more than `x`.
        biases: (group, kernel).
        dilations: (group,). They are traced values, so all groups share one compiled program.
        margins: (group, kernel): how many samples of the response to ignore at each end.

    Returns:
        (trial, group x kernel, 2): the proportion of positive values, and the maximum.
    """
    trials, _, samples = x.shape
    taps = weights.shape[1]
    padding = samples // 2
    padded = pad_axis(x.swapaxes(1, 2), padding, padding)
    time = jnp.arange(samples)[:, None]

    def pool_group(group: tuple[Array, Array, Array, Array]) -> Array:
        kernels, bias, dilation, margin = group
        starts = [padding + (tap - taps // 2) * dilation for tap in range(taps)]
        shifted = [lax.dynamic_slice_in_dim(padded, start, samples, axis=1) for start in starts]
        response = jnp.concatenate(shifted, -1) @ kernels.reshape(-1, len(bias)) + bias
        response = jnp.where((time >= margin) & (time < samples - margin), response, -jnp.inf)
        proportion_positive = (response > 0).astype(response.dtype).sum(1) / (samples - 2 * margin)
        return jnp.stack([proportion_positive, response.max(1)], -1)

    features = lax.map(pool_group, (weights, biases, dilations, margins))
    return features.swapaxes(0, 1).reshape(trials, -1, 2)
