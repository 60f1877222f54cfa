"""The shapes of a network's variables, found by tracing it and without computing anything."""

import bisect
import math
from collections.abc import Callable
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp

from jeeg.ops import TooShortError

_MAX_SAMPLES = 2**20  # where the search for a long enough trial stops

# Maps a random key and (trial, channel, sample) signals to variables.
Init = Callable[[jax.Array, jax.Array], Any]


def abstract_variables(module: nn.Module, channels: int, samples: int) -> Any:
    """Return `trace_variables` of a Linen module."""
    return trace_variables(lambda key, x: module.init(key, x, train=False), channels, samples)


def trace_variables(init: Init, channels: int, samples: int) -> Any:
    """Return what `init` would for trials of this size, with a `ShapeDtypeStruct` for each array.

    Raises:
        TooShortError: If the trials are too short for the network. The message names the minimum length.
    """
    try:
        return _trace_init(init, channels, samples)
    except TooShortError:
        min_samples = _find_min_samples(init, channels, too_short=samples)
        raise TooShortError(
            f"The trials have {samples} samples, but this model needs at least {min_samples}. "
            "Use a longer data.window or a higher data.resample, or shorten the model's kernels or pooling."
        ) from None


def count_parameters(module: nn.Module, channels: int, samples: int) -> int:
    """Return the number of trainable parameters for trials of this size."""
    leaves = jax.tree.leaves(abstract_variables(module, channels, samples)["params"])
    return sum(math.prod(leaf.shape) for leaf in leaves)


def _trace_init(init: Init, channels: int, samples: int) -> Any:
    x = jax.ShapeDtypeStruct((2, channels, samples), jnp.float32)
    return jax.eval_shape(lambda x: init(jax.random.key(0), x), x)


def _find_min_samples(init: Init, channels: int, too_short: int) -> int:
    """Double the length until the network accepts it, and then search by bisection."""

    def is_long_enough(samples: int) -> bool:
        try:
            _trace_init(init, channels, samples)
        except TooShortError:
            return False
        return True

    upper = too_short
    while upper < _MAX_SAMPLES and not is_long_enough(upper):
        upper *= 2
    # The key is False up to the minimum and True from there on, so this finds the first True.
    return bisect.bisect_left(range(upper), True, lo=too_short, key=is_long_enough)
