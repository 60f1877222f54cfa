"""Sliding windows: how many fit, and padding."""

import jax.numpy as jnp
from jax import Array, lax

from jeeg.errors import ConfigError, DataError


class TooShortError(DataError):
    """A signal is shorter than a window that must fit into it."""

    @classmethod
    def for_trials(cls, samples: int, least: int) -> "TooShortError":
        """Word the error for a learner whose least trial length is fixed."""
        return cls(
            f"The trials have {samples} samples, but this model needs at least {least}. "
            "Use a longer data.window or a higher data.resample."
        )


def count_windows(length: int, size: int, stride: int = 1) -> int:
    """Return how many whole windows fit, which must be at least one.

    >>> count_windows(977, 75, 15)
    61
    """
    if size < 1 or stride < 1:
        raise ConfigError(f"A window's size and stride must be at least 1, not {size} and {stride}.")
    if length < size:
        raise TooShortError(f"A window of {size} samples does not fit into {length}.")
    return (length - size) // stride + 1


def pad_axis(x: Array, before: int, after: int, axis: int = 1, value: float = 0.0) -> Array:
    """Pad one axis; a negative amount crops."""
    if before == after == 0:
        return x
    widths = [(before, after, 0) if i == axis % x.ndim else (0, 0, 0) for i in range(x.ndim)]
    return lax.pad(x, jnp.asarray(value, x.dtype), widths)
