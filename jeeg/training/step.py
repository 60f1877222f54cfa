"""One run's training step and its predictions, as pure functions."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jeeg.config.settings import AugmentSettings
from jeeg.ops import augment
from jeeg.ops.backend import bfloat16_products, keep
from jeeg.ops.random import make_key
from jeeg.training.augmentation import Transforms
from jeeg.training.flat_network import Network, Weights


class Job(NamedTuple):
    """What stays fixed during a run. These are arguments, so that other values need no new compilation."""

    key: Any  # (2, 2) words: for the first weights, and for the steps
    offset: Any
    gain: Any
    class_weights: Any
    total_steps: Any
    learning_rate: Any
    weight_decay: Any
    warmup: Any
    label_smoothing: Any
    decay: Any  # of the running average of the weights
    unit: Any = None  # the mean and the deviation of a target that is a number


class State(NamedTuple):
    """What changes during a run. `average` is None unless the weights are averaged."""

    step: Any
    weights: Weights
    average: Weights | None
    optimizer: Any

    @property
    def scored(self) -> Weights:
        """The weights that are validated, tested and kept."""
        return self.weights if self.average is None else self.average


_SCHEDULES = {
    "constant": optax.constant_schedule(1.0),
    "cosine": optax.cosine_decay_schedule(1.0, 1),
    "linear": optax.linear_schedule(1.0, 0.0, 1),
    "step": lambda done: 0.1 ** jnp.floor(3 * done),
}


@dataclasses.dataclass(frozen=True)
class Trainer:
    """Everything that shapes the compiled step."""

    network: Network
    augment: AugmentSettings
    optimizer: str
    betas: tuple[float, float]
    schedule: str
    clip_norm: float | None
    averaged: bool
    precision: str = "float32"
    transforms: Transforms = dataclasses.field(default_factory=Transforms)

    def _optimizer(self, job: Job) -> optax.GradientTransformation:
        clip = optax.clip_by_global_norm(self.clip_norm) if self.clip_norm else optax.identity()
        adam, decay = optax.scale_by_adam(*self.betas), optax.add_decayed_weights(job.weight_decay)
        # L2 joins the gradient before Adam rescales it; AdamW's decay comes after.
        return optax.chain(clip, decay, adam) if self.optimizer == "adam" else optax.chain(clip, adam, decay)

    def _learning_rate(self, job: Job, step: Array) -> Array:
        warm = job.warmup * job.total_steps
        done = jnp.maximum(step - warm, 0) / (job.total_steps - warm)
        return job.learning_rate * jnp.minimum((step + 1) / (warm + 1), 1) * _SCHEDULES[self.schedule](done)

    def init(self, job: Job) -> State:
        """Return a run's first state."""
        weights = self.network.init(make_key(job.key[0]))
        optimizer = self._optimizer(job).init(weights.params)
        return State(jnp.int32(0), weights, weights if self.averaged else None, optimizer)

    def _augmented(self, key: Array, x: Array, y: Array, gain: Array) -> tuple[Array, Array]:
        how, keys = self.augment, jax.random.split(key, 7)
        classes = self.network.n_classes
        targets = y[:, None].astype(x.dtype) if classes == 1 else jax.nn.one_hot(y, classes, dtype=x.dtype)
        if how.recombine:
            x = augment.recombine(keys[0], x, y, how.segments, how.recombine)
        if how.surrogate:
            x = augment.ft_surrogate(keys[1], x, how.surrogate)
        if how.shift:
            x = augment.time_shift(keys[2], x, max(1, int(how.shift * x.shape[2])))
        x = self.transforms(key, x, gain)
        if how.downsample > 1:
            x = augment.random_downsample(keys[3], x, how.downsample, how.downsample_noise)
        if how.noise:
            x = augment.add_noise(keys[4], x, how.noise)
        if how.channel_dropout:
            x = augment.drop_channels(keys[5], x, how.channel_dropout)
        return augment.mixup(keys[6], x, targets, how.mixup) if how.mixup else (x, targets)

    def step(self, state: State, job: Job, x: Array, y: Array) -> tuple[State, Array]:
        """Learn from one batch. Returns the new state, and the batch's (loss, accuracy, learning rate)."""
        data_key, model_key = jax.random.split(jax.random.fold_in(make_key(job.key[1]), state.step))
        y = y if job.unit is None else (y - job.unit[0]) / job.unit[1]
        x, targets = self._augmented(data_key, (x - job.offset) * job.gain, y, job.gain)
        # Otherwise XLA repeats the gathering and the augmentation inside each operation that reads them.
        x = keep(x)
        importance = targets @ job.class_weights

        def loss_of(params: Array) -> tuple[Array, tuple[Array, Array]]:
            logits, stats = self.network.training_logits(Weights(params, state.weights.stats), x, model_key)
            if job.unit is not None:
                return optax.squared_error(logits, targets).mean(), (logits, stats)
            losses = optax.softmax_cross_entropy(logits, optax.smooth_labels(targets, job.label_smoothing))
            return losses @ importance / importance.sum(), (logits, stats)

        with bfloat16_products(self.precision == "bfloat16"):
            (loss, (logits, stats)), gradient = jax.value_and_grad(loss_of, has_aux=True)(
                state.weights.params
            )
        direction, optimizer = self._optimizer(job).update(gradient, state.optimizer, state.weights.params)
        rate = self._learning_rate(job, state.step)
        weights = Weights(state.weights.params - rate * direction, stats)

        average = None
        if self.averaged:
            # The correction that Adam uses: the random first weights get no share.
            share = (1 - job.decay) / (1 - job.decay ** (state.step + 1))
            average = optax.incremental_update(weights, state.average, share)
        accuracy = jnp.mean(logits.argmax(1) == targets.argmax(1), dtype=jnp.float32)
        return State(state.step + 1, weights, average, optimizer), jnp.stack([loss, accuracy, rate])

    def predict(self, weights: Weights, job: Job, x: Array) -> Array:
        """Return the logits of one batch."""
        x = keep((x - job.offset) * job.gain)
        return self.network.logits(self.network.unpack(weights), x)
