"""What every network takes and gives."""

import functools
from collections.abc import Callable
from typing import Any

import chex
from jax import Array


def signals_to_logits(call: Callable[..., Array]) -> Callable[..., Array]:
    """Assert, while tracing, that `__call__` maps float (trial, channel, sample) to (trial, class)."""

    @functools.wraps(call)
    def checked(module: Any, x: Array, *, train: bool) -> Array:
        name = type(module).__name__
        takes = f"{name} takes (trial, channel, sample) signals of floats."
        chex.assert_rank(x, 3, custom_message=takes)
        chex.assert_type(x, float, custom_message=takes)
        logits = call(module, x, train=train)
        gives = f"{name} must give (trial, class) logits."
        chex.assert_shape(logits, (x.shape[0], module.n_classes), custom_message=gives)
        chex.assert_type(logits, float, custom_message=gives)
        return logits

    return checked
