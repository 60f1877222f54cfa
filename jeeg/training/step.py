"""One run's training step and its predictions, as pure functions."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jeeg.config.settings import AugmentSettings
from jeeg.ops.backend import bfloat16_products, materialize
from jeeg.ops.random import make_key
from jeeg.training.augmentation import SignalTransforms, augment_batch
from jeeg.training.flat_network import Network, Weights
from jeeg.training.target_handlers import HANDLERS

STEP_LOG = ("loss", "accuracy", "learning_rate")


class RunConstants(NamedTuple):
    """The arrays that stay fixed during a run. They are arguments, so other values need no new compilation.

    Attributes:
        keys: (2, 2) uint32: the random key of the initial weights, and that of the steps.
        offset: (channel, 1). Signals are scaled to (x - offset) * gain.
        gain: (channel, 1).
        class_weights: (output,): the weight of each class in the loss.
        total_steps: The length of the learning rate schedule.
        learning_rate: The peak of the schedule.
        weight_decay: `train.weight_decay`.
        warmup: The fraction of the steps during which the learning rate rises.
        label_smoothing: `train.label_smoothing`.
        ema_decay: The decay of the exponential moving average of the weights.
        target_scaling: For regression, (2,): the mean and the standard deviation of the target.
    """

    keys: Any
    offset: Any
    gain: Any
    class_weights: Any
    total_steps: Any
    learning_rate: Any
    weight_decay: Any
    warmup: Any
    label_smoothing: Any
    ema_decay: Any
    target_scaling: Any = None


class State(NamedTuple):
    """What changes during a run. Snapshots store its leaves by position, so the order must stay.

    Attributes:
        step: The number of steps taken.
        weights: The current weights.
        average: Their exponential moving average, or None without `train.average`.
        optimizer: The Optax state.
    """

    step: Any
    weights: Weights
    average: Weights | None
    optimizer: Any

    @property
    def eval_weights(self) -> Weights:
        """The weights that are validated, tested and saved."""
        return self.weights if self.average is None else self.average


# Each maps the progress since the warm-up, from 0 to 1, to a factor of the peak learning rate.
_SCHEDULES = {
    "constant": optax.constant_schedule(1.0),
    "cosine": optax.cosine_decay_schedule(1.0, decay_steps=1),
    "linear": optax.linear_schedule(1.0, 0.0, transition_steps=1),
    "step": lambda fraction: 0.1 ** jnp.floor(3 * fraction),  # divided by 10 at 1/3 and at 2/3
}


@dataclasses.dataclass(frozen=True)
class Trainer:
    """The functions of one run. Unlike `RunConstants`, the attributes are compiled into them.

    Attributes:
        network: What is trained. Its target type gives the loss.
        augment: The `augment.*` keys.
        optimizer: "adam" or "adamw".
        betas: Adam's two decay rates.
        schedule: The name of the learning rate schedule.
        clip_norm: The largest global norm of the gradient, or None.
        averaged: Whether a moving average of the weights is kept.
        precision: "float32", or "bfloat16" to round the operands of large products.
        transforms: The augmentations that depend on the recording.
    """

    network: Network
    augment: AugmentSettings
    optimizer: str
    betas: tuple[float, float]
    schedule: str
    clip_norm: float | None
    averaged: bool
    precision: str = "float32"
    transforms: SignalTransforms = dataclasses.field(default_factory=SignalTransforms)

    def init(self, constants: RunConstants) -> State:
        """Return a run's initial state."""
        weights = self.network.init(make_key(constants.keys[0]))
        optimizer_state = self._make_optimizer(constants).init(weights.params)
        return State(jnp.int32(0), weights, weights if self.averaged else None, optimizer_state)

    def step(self, state: State, constants: RunConstants, x: Array, y: Array) -> tuple[State, Array]:
        """Scale and augment one batch, and update the weights.

        The random draws depend only on the run's key and the step's number, and not on the slot or device.

        Args:
            state: The state before the step.
            constants: The run's constants.
            x: (trial, channel, sample), unscaled.
            y: (trial,) class indices or numbers.

        Returns:
            The new state, and an array of the batch's values for `STEP_LOG`.
        """
        target_type = self.network.target_type
        step_key = jax.random.fold_in(make_key(constants.keys[1]), state.step)
        augment_key, dropout_key = jax.random.split(step_key)

        y = HANDLERS[type(target_type)].standardize(y, constants.target_scaling)
        x = (x - constants.offset) * constants.gain
        x, targets = augment_batch(
            augment_key, x, y, target_type, self.augment, self.transforms, constants.gain
        )
        # Otherwise XLA repeats the indexing and the augmentation inside each operation that reads x.
        x = materialize(x)
        trial_weights = targets @ constants.class_weights

        def loss_fn(params: Array) -> tuple[Array, tuple[Array, Array]]:
            logits, stats = self.network.training_logits(Weights(params, state.weights.stats), x, dropout_key)
            loss = target_type.loss(logits, targets, trial_weights, constants.label_smoothing)
            return loss, (logits, stats)

        params = state.weights.params
        with bfloat16_products(enabled=self.precision == "bfloat16"):
            (loss, (logits, stats)), gradient = jax.value_and_grad(loss_fn, has_aux=True)(params)
        update, optimizer_state = self._make_optimizer(constants).update(gradient, state.optimizer, params)
        learning_rate = self._learning_rate(constants, state.step)
        weights = Weights(params - learning_rate * update, stats)

        average = _update_average(state, weights, constants.ema_decay) if self.averaged else None
        accuracy = jnp.mean(logits.argmax(1) == targets.argmax(1), dtype=jnp.float32)
        new_state = State(state.step + 1, weights, average, optimizer_state)
        return new_state, jnp.stack([loss, accuracy, learning_rate])

    def predict(self, weights: Weights, constants: RunConstants, x: Array) -> Array:
        """Return the (trial, output) logits of unscaled (trial, channel, sample) signals."""
        x = materialize((x - constants.offset) * constants.gain)
        return self.network.logits(self.network.unpack(weights), x)

    def _make_optimizer(self, constants: RunConstants) -> optax.GradientTransformation:
        """Return the optimiser without its learning rate, which `step` applies to the update."""
        clip = optax.clip_by_global_norm(self.clip_norm) if self.clip_norm else optax.identity()
        adam = optax.scale_by_adam(*self.betas)
        weight_decay = optax.add_decayed_weights(constants.weight_decay)
        if self.optimizer == "adam":  # an L2 penalty, which Adam rescales with the rest of the gradient
            return optax.chain(clip, weight_decay, adam)
        return optax.chain(clip, adam, weight_decay)

    def _learning_rate(self, constants: RunConstants, step: Array) -> Array:
        warmup_steps = constants.warmup * constants.total_steps
        fraction_done = jnp.maximum(step - warmup_steps, 0) / (constants.total_steps - warmup_steps)
        warmup_factor = jnp.minimum((step + 1) / (warmup_steps + 1), 1)
        return constants.learning_rate * warmup_factor * _SCHEDULES[self.schedule](fraction_done)


def _update_average(state: State, weights: Weights, decay: Array) -> Any:
    # With Adam's bias correction, so that the random initial weights have no part in the average.
    step_size = (1 - decay) / (1 - decay ** (state.step + 1))
    return optax.incremental_update(weights, state.average, step_size)
