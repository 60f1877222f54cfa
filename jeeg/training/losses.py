"""The table of losses, what a loss is given, and the check of what it returns."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array

from jeeg.errors import ConfigError
from jeeg.targets import from_output_count
from jeeg.training.flat_network import logits_of
from jeeg.training.hooks import Hook, HookTable, describe_value
from jeeg.training.task import HISTORY_COLUMNS

DEFAULT_LOSS = "default"

_FORM = "Expected: def loss(outputs, batch), which returns a scalar, or (scalar, {'name': scalar})."
_TAKEN_COLUMNS = ("seed", "fold", "epoch", *HISTORY_COLUMNS)


@dataclasses.dataclass(frozen=True)
class Batch:
    """The second argument of a loss. `batch["x"]` is the same as `batch.x`.

    Attributes:
        x: (trial, channel, sample), scaled and augmented, as the network got it.
        weights: (trial,): each trial's class weight.
        subject: (trial,) indices into the run's training subjects; -1 for another person in pre-training.
        session: (trial,) indices into the run's training sessions, likewise.
        progress: The share of the run's steps that have been taken, from 0 to 1.
        key: A random key for the loss, new in each step.
        params: The network's parameters, as nested dicts.
        apply: Maps other signals of the shape of `x` to the network's outputs, in training mode.
        embed: Maps them to the (trial, feature) input of its last layer.
    """

    x: Array
    weights: Array
    subject: Array
    session: Array
    progress: Array
    key: Array
    params: Any
    apply: Callable[[Array], Any]
    embed: Callable[[Array], Array]
    _y_and_targets: tuple[Array, Array] | None

    @property
    def y(self) -> Array:
        """(trial,) class indices, or for regression the standardised numbers."""
        return self._labels("y")[0]

    @property
    def targets(self) -> Array:
        """(trial, output): `y` one-hot or as a column, after mixup and label smoothing."""
        return self._labels("targets")[1]

    def __getitem__(self, name: str) -> Any:
        if not isinstance(name, str):
            raise TypeError("A batch is no tuple. Use batch.x, batch.y and so on")
        return getattr(self, name)

    def _labels(self, name: str) -> tuple[Array, Array]:
        if self._y_and_targets is None:
            raise ConfigError(
                f"The loss of train.pretrain reads batch.{name}, but pre-training has no labels. To train "
                "with them, name it as train.loss."
            )
        return self._y_and_targets


def _default_loss(outputs: Any, batch: Batch) -> Array:
    """The weighted cross-entropy, or for regression the mean squared error."""
    logits = logits_of(outputs)
    return from_output_count(logits.shape[1]).loss(logits, batch.targets, batch.weights)


LOSSES = HookTable("loss", _FORM, n_arguments=2, built_in={DEFAULT_LOSS: _default_loss})


def register_loss(name: str, fn: Callable[[Any, Any], Any]) -> None:
    """Make your own loss available as `train.loss`, and as `train.pretrain`.

    Args:
        name: Letters, digits and underscores. Registering it again replaces the loss.
        fn: `fn(outputs, batch)` returns the batch's loss, or `(loss, {name: scalar})`, whose scalars become
            columns of history.csv. `outputs` is what the module returned: (trial, class) logits, or a dict
            with "logits". `batch` has `x`, `y`, `targets`, `weights`, `subject`, `session` and `progress`,
            and more that docs/own-method.md lists. JAX traces it, so write it with `jax.numpy`.

    Raises:
        JeegError: If the name is taken by jeeg, or `fn` does not take two arguments.

    Example:
        jeeg.register_loss("absolute", lambda outputs, batch: abs(outputs - batch.targets).mean())
    """
    LOSSES.register(name, fn)


def total_loss(
    loss: Hook, outputs: Any, batch: Batch, sown: Mapping[str, Array]
) -> tuple[Array, dict[str, Array]]:
    """Return the value of a loss plus the network's `sown` losses, and the terms for history.csv."""
    with loss.explain_errors():
        result = loss.function(outputs, batch)
    has_terms = isinstance(result, tuple) and len(result) == 2 and isinstance(result[1], Mapping)
    terms: Mapping[Any, Any]
    value, terms = result if has_terms else (result, {})
    if not _is_scalar(value) or not jnp.issubdtype(jnp.result_type(value), jnp.floating):
        raise loss.wrong_result(value, "one floating-point number, such as the mean over the trials")

    for name, term in terms.items():
        if not _is_scalar(term):
            raise loss.wrong_result(term, f"a scalar for '{name}'")
        if name in sown:
            raise ConfigError(
                f"{loss.capitalised_label} logs '{name}', and the network sows a loss of that name too."
            )
    for name, term in sown.items():
        if not _is_scalar(term):
            raise ConfigError(
                f"The sown loss '{name}' is {describe_value(term)}, not a scalar. Expected: "
                f'self.sow("losses", "{name}", value.mean()).'
            )
        value = value + term
    terms = {**terms, **sown}
    for name in terms:
        if not isinstance(name, str) or name in _TAKEN_COLUMNS:
            raise ConfigError(
                f"A term of the loss cannot be named {name!r}: use text that history.csv lacks."
            )
    return value, {name: jnp.asarray(term, jnp.float32) for name, term in terms.items()}


def _is_scalar(value: Any) -> bool:
    return isinstance(value, int | float) or getattr(value, "shape", None) == ()
