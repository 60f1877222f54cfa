"""The check of a network's input and output."""

import functools
from collections.abc import Callable
from typing import Any

import chex
from jax import Array


def check_shapes(call: Callable[..., Array]) -> Callable[..., Array]:
    """Decorate a network's `__call__` to assert that it maps (trial, channel, sample) to (trial, class).

    Both arrays must hold floats. The assertions run while JAX traces the network, so they cost no run time.
    """

    @functools.wraps(call)
    def checked(module: Any, x: Array, *, train: bool) -> Array:
        name = type(module).__name__
        input_message = f"{name} takes (trial, channel, sample) signals of floats."
        chex.assert_rank(x, 3, custom_message=input_message)
        chex.assert_type(x, float, custom_message=input_message)

        logits = call(module, x, train=train)

        output_message = f"{name} must give (trial, class) logits."
        chex.assert_shape(logits, (x.shape[0], module.n_classes), custom_message=output_message)
        chex.assert_type(logits, float, custom_message=output_message)
        return logits

    return checked
