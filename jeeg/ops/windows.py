"""Arithmetic of sliding windows that the operations share: counting, padding and Fourier bins."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jeeg.errors import ConfigError, DataError


class TooShortError(DataError):
    """A signal is shorter than a window that must fit into it."""

    @classmethod
    def for_trials(cls, samples: int, min_samples: int) -> "TooShortError":
        """Return the error for trials of `samples` samples, given to a model that needs `min_samples`."""
        return cls(
            f"The trials have {samples} samples, but this model needs at least {min_samples}. "
            "Use a longer data.window or a higher data.resample."
        )


def count_windows(length: int, size: int, stride: int = 1) -> int:
    """Count the complete windows that fit into a signal.

    Args:
        length: Samples in the signal.
        size: Samples in a window.
        stride: Samples from the start of one window to the next.

    Returns:
        (length - size) // stride + 1.

    Raises:
        TooShortError: If no window fits.

    >>> count_windows(977, 75, 15)
    61
    """
    if size < 1 or stride < 1:
        raise ConfigError(f"A window's size and stride must be at least 1, not {size} and {stride}.")
    if length < size:
        raise TooShortError(f"A window of {size} samples does not fit into {length}.")
    return (length - size) // stride + 1


def pad_axis(x: Array, before: int, after: int, axis: int = 1, value: float = 0.0) -> Array:
    """Pad one axis with `value`. A negative amount crops."""
    if before == 0 and after == 0:
        return x
    widths = [(0, 0, 0)] * x.ndim
    widths[axis] = (before, after, 0)
    return lax.pad(x, jnp.asarray(value, x.dtype), widths)


def round_up(size: int, multiple: int) -> int:
    """Return the smallest multiple of `multiple` that is at least `size`."""
    return (size + multiple - 1) // multiple * multiple


def pad_to_multiple(x: Array, multiple: int, axis: int) -> Array:
    """Append zeros along one axis until `multiple` divides its size."""
    size = x.shape[axis]
    return pad_axis(x, 0, round_up(size, multiple) - size, axis)


def is_real_bin(samples: int) -> np.ndarray:
    """Mark the bins of `rfft` that have no phase: 0 Hz and, if `samples` is even, the Nyquist frequency."""
    bins = np.arange(samples // 2 + 1)
    return (bins == 0) | (2 * bins == samples)


def toeplitz_mask(outputs: int, taps: int) -> np.ndarray:
    """Return a float32 (input sample, output sample, tap) array that is 1 where input = output + tap.

    Contracted with a kernel, it gives the banded matrix that convolves outputs + taps - 1 samples.
    """
    input_of_tap = np.arange(outputs)[:, None] + np.arange(taps)
    return (np.arange(outputs + taps - 1)[:, None, None] == input_of_tap).astype(np.float32)
