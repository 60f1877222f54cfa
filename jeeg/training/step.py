"""One run's training step and its predictions, as pure functions."""

import dataclasses
import itertools
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jeeg.code_fingerprint import fingerprint
from jeeg.config.settings import Config
from jeeg.ops.backend import bfloat16_products, materialize
from jeeg.ops.random import make_key
from jeeg.training.augmentation import Augmenter
from jeeg.training.flat_network import Network, Weights, flatten, logits_of
from jeeg.training.freezing import frozen_mask, frozen_paths, stop_frozen_gradients
from jeeg.training.hooks import Hook
from jeeg.training.losses import LOSSES, Batch, total_loss
from jeeg.training.optimizers import Hyperparameters, Optimizer, find_optimizer, takes_traced_values
from jeeg.training.target_handlers import HANDLERS
from jeeg.trials import Trials

STEP_LOG = ("loss", "accuracy", "learning_rate")


class Examples(NamedTuple):
    """The trials of one step.

    Attributes:
        x: (trial, channel, sample), unscaled.
        y: (trial,) class indices or numbers.
        subject: (trial,) indices into the run's training subjects.
        session: (trial,) indices into its training sessions.
    """

    x: Any
    y: Any
    subject: Any
    session: Any


class Trace(NamedTuple):
    """What tracing a step shows.

    Attributes:
        term_names: The names of the values that the loss logs and the network sows.
        digest: A hash of the step's jaxpr. It changes with any value that a user's code has read.
    """

    term_names: tuple[str, ...]
    digest: str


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
        network: What is trained.
        loss: From the table of losses, or an objective of pre-training.
        optimizer: From the table of optimisers.
        augmenter: The `augment.*` keys.
        betas: Adam's two decay rates.
        schedule: The name of the learning rate schedule.
        clip_norm: The largest global norm of the gradient, or None.
        averaged: Whether a moving average of the weights is kept.
        precision: "float32", or "bfloat16" to round the operands of large products.
        frozen: The paths of the parameters that are not updated.
        fixed_rates: The learning rate and the weight decay, for an optimiser that needs them as numbers.
        has_labels: Whether the loss may read the labels. In pre-training it may not.
    """

    network: Network
    loss: Hook
    optimizer: Hook
    augmenter: Augmenter
    betas: tuple[float, float]
    schedule: str
    clip_norm: float | None
    averaged: bool
    precision: str
    frozen: tuple[str, ...]
    fixed_rates: tuple[float, float] | None
    has_labels: bool = True

    @classmethod
    def from_config(cls, network: Network, config: Config, trials: Trials) -> "Trainer":
        """Look up what the `train.*` and `augment.*` keys name, and check it against the network."""
        network.check()
        train = config.train
        optimizer = find_optimizer(train.optimizer)
        return cls(
            network,
            loss=LOSSES.get(train.loss, "train.loss"),
            optimizer=optimizer,
            augmenter=Augmenter.from_config(config, trials),
            betas=train.betas,
            schedule=train.schedule,
            clip_norm=train.clip_norm,
            averaged=train.average > 0,
            precision=train.precision,
            frozen=frozen_paths(network.abstract_weights.params, train.freeze) if train.freeze else (),
            fixed_rates=None if takes_traced_values(optimizer) else (train.learning_rate, train.weight_decay),
        )

    def init(self, constants: RunConstants) -> State:
        """Return a run's initial state."""
        return self._initial_state(self.network.init(make_key(constants.keys[0])), constants)

    def step(self, state: State, constants: RunConstants, examples: Examples) -> tuple[State, Array]:
        """Scale and augment one batch, and update the weights.

        The random draws depend only on the run's key and the step's number, and not on the slot or device.

        Returns:
            The new state, and an array of the values of `STEP_LOG` and then of the loss's terms.
        """
        state, values, terms = self._step(state, constants, examples)
        return state, jnp.stack([*values, *(terms[name] for name in sorted(terms))])

    def trace(self, constants: RunConstants, y_dtype: Any, batch_size: int) -> Trace:
        """Trace a step that has a user's code in it, which raises for a mistake. Nothing is compiled."""
        hooks = [self.loss, self.optimizer, *(hook for hook, _ in self.augmenter.steps)]
        if self.network.is_built_in and not any(hook.is_registered for hook in hooks):
            return Trace(term_names=(), digest="")

        def first_step(weights: Weights, constants: RunConstants, examples: Examples) -> Any:
            return self._step(self._initial_state(weights, constants), constants, examples)

        weights = Weights(*(jax.ShapeDtypeStruct((size,), jnp.float32) for size in self.network.sizes))
        x = jax.ShapeDtypeStruct((batch_size, self.network.channels, self.network.samples), jnp.float32)
        indices = jax.ShapeDtypeStruct((batch_size,), jnp.int32)
        examples = Examples(x, jax.ShapeDtypeStruct((batch_size,), y_dtype), indices, indices)
        jaxpr, (_, _, terms) = jax.make_jaxpr(first_step, return_shape=True)(weights, constants, examples)
        text = re.sub(r" at 0x\w+", "", str(jaxpr))
        return Trace(tuple(sorted(terms)), fingerprint((text, jaxpr.consts)))

    def predict(
        self, weights: Weights, constants: RunConstants, x: Array, subject: Array | None = None
    ) -> Array:
        """Return the (trial, output) logits of unscaled (trial, channel, sample) signals."""
        x = materialize((x - constants.offset) * constants.gain)
        return self.network.logits(self.network.unpack(weights), x, subject)

    def _initial_state(self, weights: Weights, constants: RunConstants) -> State:
        with self.optimizer.explain_errors():
            optimizer_state = self._make_optimizer(constants).transformation.init(weights.params)
        return State(jnp.int32(0), weights, weights if self.averaged else None, optimizer_state)

    def _step(self, state: State, constants: RunConstants, examples: Examples) -> tuple[State, Any, Any]:
        """Return the new state, the values of `STEP_LOG`, and the terms of the loss by name."""
        params = state.weights.params
        loss_fn = self._loss_function(state, constants, examples)
        with bfloat16_products(enabled=self.precision == "bfloat16"):
            (loss, (stats, accuracy, terms)), gradient = jax.value_and_grad(loss_fn, has_aux=True)(params)

        with self.optimizer.explain_errors():
            transformation, rate = self._make_optimizer(constants)
            update, optimizer_state = transformation.update(gradient, state.optimizer, params, value=loss)
        new_params = params + self._scheduled(rate, constants, state.step) * update
        weights = self._keep_frozen(Weights(new_params, stats), params)

        average = None
        if self.averaged:
            average = self._keep_frozen(_update_average(state, weights, constants.ema_decay), params)
        learning_rate = self._scheduled(constants.learning_rate, constants, state.step)
        return (
            State(state.step + 1, weights, average, optimizer_state),
            (loss, accuracy, learning_rate),
            terms,
        )

    def _loss_function(
        self, state: State, constants: RunConstants, examples: Examples
    ) -> Callable[[Array], Any]:
        """Prepare a batch, and return a map from the parameters to (loss, (stats, accuracy, terms))."""
        network, target_type = self.network, self.network.target_type
        step_key = jax.random.fold_in(make_key(constants.keys[1]), state.step)
        augment_key, dropout_key, loss_key, reapply_key = jax.random.split(step_key, 4)

        y = HANDLERS[type(target_type)].standardize(examples.y, constants.target_scaling)
        x = (examples.x - constants.offset) * constants.gain
        subject_to_keep = examples.subject if network.n_subjects > 1 else None
        x, targets = self.augmenter(augment_key, x, y, target_type, constants.gain, subject_to_keep)
        # Otherwise XLA repeats the indexing and the augmentation inside each operation that reads x.
        x = materialize(x)
        labels = (y, target_type.smooth(targets, constants.label_smoothing))

        def loss_fn(params: Array) -> tuple[Array, Any]:
            variables = network.unpack(Weights(params, state.weights.stats))
            variables["params"] = stop_frozen_gradients(variables["params"], self.frozen)
            applied = network.apply(variables, x, examples.subject, dropout_key)
            # Each further pass that the loss asks for has its own dropout.
            keys = (jax.random.fold_in(reapply_key, number) for number in itertools.count())
            batch = Batch(
                x,
                weights=targets @ constants.class_weights if self.has_labels else jnp.ones(len(x)),
                subject=examples.subject,
                session=examples.session,
                progress=state.step / jnp.maximum(constants.total_steps - 1, 1),
                key=loss_key,
                params=variables["params"],
                apply=lambda other: network.apply(variables, other, examples.subject, next(keys)).outputs,
                embed=lambda other: network.embed(variables, other, examples.subject, next(keys)),
                _y_and_targets=labels if self.has_labels else None,
            )
            loss, terms = total_loss(self.loss, applied.outputs, batch, applied.losses)
            accuracy = jnp.mean(logits_of(applied.outputs).argmax(1) == targets.argmax(1), dtype=jnp.float32)
            return loss, (flatten(applied.stats), accuracy, terms)

        return loss_fn

    def _keep_frozen(self, weights: Weights, old_params: Array) -> Weights:
        """Undo what weight decay or rounding has done to the frozen parameters."""
        if not self.frozen:
            return weights
        is_frozen = flatten(frozen_mask(self.network.abstract_weights.params, self.frozen))
        return weights._replace(params=jnp.where(is_frozen, old_params, weights.params))

    def _make_optimizer(self, constants: RunConstants) -> Optimizer:
        rates = self.fixed_rates or (constants.learning_rate, constants.weight_decay)
        transformation, rate = self.optimizer.function(Hyperparameters(self.network, self.betas, *rates))
        clip = optax.clip_by_global_norm(self.clip_norm) if self.clip_norm else optax.identity()
        return Optimizer(optax.chain(clip, transformation), rate)

    def _scheduled(self, peak: Any, constants: RunConstants, step: Array) -> Array:
        warmup_steps = constants.warmup * constants.total_steps
        fraction_done = jnp.maximum(step - warmup_steps, 0) / (constants.total_steps - warmup_steps)
        warmup_factor = jnp.minimum((step + 1) / (warmup_steps + 1), 1)
        return peak * warmup_factor * _SCHEDULES[self.schedule](fraction_done)


def _update_average(state: State, weights: Weights, decay: Array) -> Any:
    # With Adam's bias correction, so that the random initial weights have no part in the average.
    step_size = (1 - decay) / (1 - decay ** (state.step + 1))
    return optax.incremental_update(weights, state.average, step_size)
