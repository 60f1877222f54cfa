"""Activations and other small functions."""

import math
from collections.abc import Callable
from typing import Literal

import jax
import jax.numpy as jnp
from jax import Array

from jeeg.ops.backend import materialize


@jax.custom_jvp
def elu(x: Array) -> Array:
    """Return x where it is positive, and exp(x) - 1 elsewhere.

    `jax.nn.elu` uses `expm1`, which is three times slower on a CPU.
    """
    return jnp.where(x > 0, x, jnp.exp(x) - 1)


@elu.defjvp
def _elu_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # The derivative follows from the output, so the backward pass needs no other array.
    y = materialize(elu(*primals))
    return y, tangents[0] * (jnp.minimum(y, 0) + 1)


def gelu(x: Array) -> Array:
    """Return the exact GELU, x Phi(x), as PyTorch does."""
    return 0.5 * x * (1 + jax.lax.erf(x * math.sqrt(0.5)))


def safe_log(x: Array, floor: float = 1e-6) -> Array:
    """Return log(max(x, floor))."""
    return jnp.log(jnp.maximum(x, floor))


def flatten(x: Array) -> Array:
    """Reshape (trial, ...) to (trial, feature)."""
    return x.reshape(x.shape[0], math.prod(x.shape[1:]))


def moments(x: Array) -> tuple[Array, Array]:
    """Return the (feature,) mean and biased variance of a (..., feature) array."""
    x = x.reshape(-1, x.shape[-1])
    mean = x.mean(0)
    return mean, jnp.maximum((x * x).mean(0) - mean * mean, 0)


def max_norm(kernel: Array, limit: float, axis: int = 0) -> Array:
    """Apply a max-norm constraint: w * min(1, limit / |w|).

    Args:
        kernel: Weights of any shape.
        limit: The largest L2 norm that is allowed.
        axis: The axis along which the norm is taken.

    Returns:
        The rescaled weights.

    >>> max_norm(jnp.array([[0.0, 0.5], [4.0, 0.0]]), 1.0).tolist()
    [[0.0, 0.5], [1.0, 0.0]]
    """
    return kernel * limit / jnp.sqrt(jnp.maximum(jnp.square(kernel).sum(axis, keepdims=True), limit**2))


Activation = Literal["elu", "gelu", "relu", "swish", "tanh", "linear"]

ACTIVATIONS: dict[str, Callable[[Array], Array]] = {
    "elu": elu,
    "gelu": gelu,
    "relu": jax.nn.relu,
    "swish": jax.nn.swish,
    "tanh": jnp.tanh,
    "linear": lambda x: x,
}
