"""Ask a module about shapes without running it."""

import bisect
import math
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp

from jeeg.ops import TooShortError

_LONGEST = 2**20


def abstract_variables(module: nn.Module, channels: int, samples: int) -> Any:
    """Return the shapes of a module's variables. Too short a trial is refused, with the least that works."""
    try:
        return _trace(module, channels, samples)
    except TooShortError:
        longest = samples
        while longest < _LONGEST and not _fits(module, channels, longest):
            longest *= 2
        least = bisect.bisect_left(range(longest), True, lo=samples, key=lambda n: _fits(module, channels, n))
        raise TooShortError(
            f"The trials have {samples} samples, but this model needs at least {least}. "
            "Use a longer data.window or a higher data.resample, or shorten the model's kernels or pooling."
        ) from None


def count_parameters(module: nn.Module, channels: int, samples: int) -> int:
    """Count the trainable parameters."""
    leaves = jax.tree.leaves(abstract_variables(module, channels, samples)["params"])
    return sum(math.prod(leaf.shape) for leaf in leaves)


def _trace(module: nn.Module, channels: int, samples: int) -> Any:
    x = jax.ShapeDtypeStruct((2, channels, samples), jnp.float32)
    return jax.eval_shape(lambda x: module.init(jax.random.key(0), x, train=False), x)


def _fits(module: nn.Module, channels: int, samples: int) -> bool:
    try:
        _trace(module, channels, samples)
    except TooShortError:
        return False
    return True
