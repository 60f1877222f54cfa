"""The wrappers of normalization.cc. They take arrays of any rank whose last axis holds the features."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jeeg.errors import ConfigError
from jeeg.ops import pointwise
from jeeg.ops.cost_model import LANES
from jeeg.ops.cpp import call_kernel, check_shapes, pack_settings
from jeeg.ops.derivatives import Arrays, with_gradient
from jeeg.ops.windows import round_up


def erf_gelu(x: Array) -> Array:
    """Return JAX's exact GELU."""
    return jax.nn.gelu(x, approximate=False)


# In the order of the enum `Activation` of activation.h.
ACTIVATIONS = (None, pointwise.elu, jax.nn.relu, jax.nn.swish, jax.nn.elu, jax.nn.gelu, erf_gelu)
_WIDEST_VECTOR = 16
_MIN_PERIOD = 4 * _WIDEST_VECTOR  # so that the sums of one vector need not wait for those of the last


def period(features: int) -> int:
    """Return a number of floats that is both whole rows of features and whole vectors."""
    return round_up(_MIN_PERIOD, math.lcm(features, _WIDEST_VECTOR))


def _rows_per_period(features: int) -> int:
    return period(features) // features


def scale_and_activate(
    x: Array, scale: Array, shift: Array, activation: Callable[[Array], Array] | None
) -> Array:
    """Return activation(x * scale + shift), for a (feature,) scale and shift. Its gradient is one pass."""
    check_shapes("a norm", scale=(scale, x.shape[-1:]), shift=(shift, x.shape[-1:]))
    settings = pack_settings(ACTIVATIONS.index(activation))
    rows = _rows_per_period(x.shape[-1])

    def forward(x: Array, scale: Array, shift: Array) -> tuple[Arrays, Arrays]:
        return call_kernel(
            "activation", [x.shape], x, jnp.tile(scale, rows), jnp.tile(shift, rows), settings
        ), []

    def backward(inputs: Arrays, _: Arrays, d_outputs: Arrays) -> Arrays:
        x, scale, shift = inputs
        shapes = [x.shape, (rows, len(scale)), (rows, len(scale))]
        tiled = jnp.tile(scale, rows), jnp.tile(shift, rows)
        d_x, d_scale, d_shift = call_kernel("activation_gradient", shapes, x, *tiled, settings, *d_outputs)
        return [d_x, d_scale.sum(0), d_shift.sum(0)]

    def plain(x: Array, scale: Array, shift: Array) -> Arrays:
        return [x * scale + shift if activation is None else activation(x * scale + shift)]

    (y,) = with_gradient(forward, backward, plain)(x, scale, shift)
    return y


def sums_and_squares(x: Array) -> tuple[Array, Array]:
    """Return the (feature,) sums and sums of squares."""
    shape = (_rows_per_period(x.shape[-1]), x.shape[-1])
    other_axes = tuple(range(x.ndim - 1))

    def forward(x: Array) -> tuple[Arrays, Arrays]:
        return [sums.sum(0) for sums in call_kernel("sums", [shape, shape], x)], []

    def backward(inputs: Arrays, _: Arrays, d_outputs: Arrays) -> Arrays:
        d_sums, d_squares = d_outputs
        return [d_sums + 2 * d_squares * inputs[0]]

    sums, squares = with_gradient(forward, backward, lambda x: [x.sum(other_axes), (x**2).sum(other_axes)])(x)
    return sums, squares


def standardize(x: Array, epsilon: float) -> Array:
    """Return (x - mean) / sqrt(variance + epsilon), with the mean and the variance over the features."""
    if x.shape[-1] % LANES:
        raise ConfigError(f"The layer norm kernel needs a multiple of {LANES} features, not {x.shape[-1]}.")

    def forward(rows: Array) -> tuple[Arrays, Arrays]:
        y, factors = call_kernel(
            "standardize", [rows.shape, rows.shape[:1]], rows, np.array([epsilon], np.float32)
        )
        return [y], [y, factors]

    def backward(inputs: Arrays, saved: Arrays, d_outputs: Arrays) -> Arrays:
        return call_kernel("standardize_gradient", [inputs[0].shape], *saved, *d_outputs)

    def plain(rows: Array) -> Arrays:
        return [(rows - rows.mean(1, keepdims=True)) * lax.rsqrt(rows.var(1, keepdims=True) + epsilon)]

    (y,) = with_gradient(forward, backward, plain)(x.reshape(-1, x.shape[-1]))
    return y.reshape(x.shape)
