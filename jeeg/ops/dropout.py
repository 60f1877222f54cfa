"""Dropout whose mask is a hash of each position, which XLA fuses into the surrounding arithmetic."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from jeeg.errors import ConfigError
from jeeg.ops.random import drop_threshold, flat_indices, hash_counters, key_words


def check_rate(rate: float) -> None:
    """Raise a `ConfigError` unless `rate` is a valid dropout rate."""
    if not 0 <= rate < 1:
        raise ConfigError(f"A dropout rate must be at least 0 and below 1, not {rate}.")


def keep_mask(key: Array, rate: float, shape: Sequence[int]) -> Array:
    """Draw a boolean array whose elements are each False with probability `rate`."""
    return hash_counters(key_words(key), flat_indices(shape)) >= jnp.uint32(drop_threshold(rate))


def dropout(key: Array, x: Array, rate: float, shared_axes: Sequence[int] = ()) -> Array:
    """Set each value to zero with probability `rate`, and divide the others by 1 - rate.

    Args:
        key: A random key.
        x: An array of any shape.
        rate: At least 0 and below 1.
        shared_axes: The axes along which the mask is the same.

    Returns:
        An array of the same shape.

    >>> import jax
    >>> sorted(set(dropout(jax.random.key(0), jnp.ones(50), 0.5).tolist()))
    [0.0, 2.0]
    """
    check_rate(rate)
    mask_shape = [1 if axis in shared_axes else size for axis, size in enumerate(x.shape)]
    return jnp.where(keep_mask(key, rate, mask_shape), x * (1 / (1 - rate)), 0)
