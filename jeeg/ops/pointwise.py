"""Activations and other small functions."""

import math
from collections.abc import Callable
from typing import Literal

import jax
import jax.numpy as jnp
from jax import Array

from jeeg.ops.backend import keep


@jax.custom_jvp
def elu(x: Array) -> Array:
    """x above zero, exp(x) - 1 below. `jax.nn.elu` uses `expm1`, which is three times slower on a CPU."""
    return jnp.where(x > 0, x, jnp.exp(x) - 1)


@elu.defjvp
def _elu_slope(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # The slope follows from the output, so the backward pass needs no other array.
    y = keep(elu(*primals))
    return y, tangents[0] * (jnp.minimum(y, 0) + 1)


def gelu(x: Array) -> Array:
    """The exact GELU, x Phi(x), as in PyTorch."""
    return 0.5 * x * (1 + jax.lax.erf(x * math.sqrt(0.5)))


def safe_log(x: Array, floor: float = 1e-6) -> Array:
    """The logarithm of max(x, floor)."""
    return jnp.log(jnp.maximum(x, floor))


def flatten(x: Array) -> Array:
    """Merge all axes but the first."""
    return x.reshape(x.shape[0], math.prod(x.shape[1:]))


def moments(x: Array) -> tuple[Array, Array]:
    """Return the mean and the biased variance of each feature, over all axes but the last."""
    x = x.reshape(-1, x.shape[-1])
    mean = x.mean(0)
    return mean, jnp.maximum((x * x).mean(0) - mean * mean, 0)


def max_norm(kernel: Array, limit: float, axis: int = 0) -> Array:
    """Shrink each vector along `axis` that is longer than `limit` to that length.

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
