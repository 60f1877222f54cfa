"""The self-supervised objectives of `train.pretrain`. Each is a loss with a small head on the embedding.

They need nothing of a network but the input of its last layer, so they work with any.
"""

import logging
from collections.abc import Callable
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jeeg.errors import ConfigError
from jeeg.ops import augment
from jeeg.ops.backend import materialize
from jeeg.training.flat_network import HEAD
from jeeg.training.hooks import Hook
from jeeg.training.losses import LOSSES, Batch

log = logging.getLogger("jeeg")

_HEAD_WIDTH = 128
# A patch is one channel during one of the equal segments of a trial.
_MAX_SEGMENTS = 8
_MIN_SEGMENT_SAMPLES = 16
_MEANS_PER_PATCH = 4
_MASKED_SHARE = 0.4
_EPSILON = 1e-6

_PROJECTION_WIDTH = 64
_TEMPERATURE = 0.2
_VIEW_MASKED_SHARE = 0.2
_VIEW_MAX_SHIFT = 0.1  # of a trial
_VIEW_NOISE = 0.2  # of a channel's standard deviation
_VIEW_MAX_LOG_GAIN = 0.3


class Head(nn.Module):
    """Maps the (trial, feature) embedding to what an objective needs. It is dropped after pre-training."""

    n_outputs: int

    @nn.compact
    def __call__(self, features: Array) -> Array:
        hidden = nn.gelu(nn.Dense(_HEAD_WIDTH)(nn.LayerNorm()(features)))
        return nn.Dense(self.n_outputs)(hidden)


def masked_loss(outputs: Any, batch: Batch) -> Array:
    """Hide patches of each trial, and predict their `describe_patches` from the embedding of the rest.

    Most EEG networks pool the phase away, so no head could give back the samples themselves.
    """
    targets = describe_patches(batch.x)
    targets = (targets - targets.mean(0)) / (targets.std(0) + _EPSILON)
    visible, is_masked = _mask_patches(batch.key, batch.x, _MASKED_SHARE)
    predictions = _apply_head(batch, visible, targets[0].size).reshape(targets.shape)
    errors = optax.squared_error(predictions, targets).mean(-1)
    return (errors * is_masked).sum() / jnp.maximum(is_masked.sum(), 1)


def contrastive_loss(outputs: Any, batch: Batch) -> Array:
    """Make two random views of each trial, and tell each view's partner from the other trials' views."""
    views = [
        _apply_head(batch, _view(key, batch.x), _PROJECTION_WIDTH) for key in jax.random.split(batch.key)
    ]
    return paired_cross_entropy(*views)


def paired_cross_entropy(first: Array, second: Array) -> Array:
    """Return the mean cross-entropy of finding each row's partner among all other rows, by cosine similarity.

    Row k of the (trial, feature) array `first` is the partner of row k of `second`.
    """
    rows = jnp.concatenate([first, second])
    rows /= jnp.sqrt((rows**2).sum(1, keepdims=True) + _EPSILON)
    is_itself = np.eye(len(rows), dtype=bool)
    logits = jnp.where(is_itself, jnp.finfo(rows.dtype).min / 2, rows @ rows.T / _TEMPERATURE)
    partners = np.roll(np.arange(len(rows)), len(first))
    return optax.softmax_cross_entropy_with_integer_labels(logits, partners).mean()


def describe_patches(x: Array) -> Array:
    """Map signals to (trial, channel, segment, value): log power by octave, and a few means over time."""
    n_segments, length = _segments(x.shape[2])
    patches = x[..., : n_segments * length].reshape(*x.shape[:2], n_segments, length)
    n_means = min(_MEANS_PER_PATCH, length)
    means = patches @ _averaging_matrix(np.arange(length) * n_means // length)
    if length < 2:
        return means
    tapered = (patches - patches.mean(-1, keepdims=True)) * np.hanning(length + 2)[1:-1].astype(np.float32)
    power = abs(jnp.fft.rfft(tapered)[..., 1:]) ** 2
    octave_of_bin = np.log2(np.arange(1, power.shape[-1] + 1)).astype(int)
    return jnp.concatenate([jnp.log(power @ _averaging_matrix(octave_of_bin) + _EPSILON), means], axis=-1)


def _averaging_matrix(group: np.ndarray) -> np.ndarray:
    """Return the (value, group) matrix that averages the values of each group."""
    membership = np.eye(group.max() + 1, dtype=np.float32)[group]
    return membership / membership.sum(0)


def _segments(n_samples: int) -> tuple[int, int]:
    """Return the number and the length of a trial's segments."""
    n_segments = int(np.clip(n_samples // _MIN_SEGMENT_SAMPLES, min(2, n_samples), _MAX_SEGMENTS))
    return n_segments, n_samples // n_segments


def _mask_patches(key: Array, x: Array, share: float) -> tuple[Array, Array]:
    """Replace random patches by their channel's mean over the batch. Also return their mask."""
    n_segments, length = _segments(x.shape[2])
    is_masked = jax.random.bernoulli(key, share, (*x.shape[:2], n_segments))
    segment_of_sample = np.minimum(np.arange(x.shape[2]) // length, n_segments - 1)
    masked = jnp.where(is_masked[..., segment_of_sample], x.mean((0, 2), keepdims=True), x)
    return materialize(masked), is_masked


def _view(key: Array, x: Array) -> Array:
    shift_key, gain_key, noise_key, mask_key = jax.random.split(key, 4)
    noise = _VIEW_NOISE * x.std((0, 2), keepdims=True) * jax.random.normal(noise_key, x.shape)
    log_gain = jax.random.uniform(gain_key, (len(x), 1, 1), x.dtype, -_VIEW_MAX_LOG_GAIN, _VIEW_MAX_LOG_GAIN)
    shifted = augment.time_shift(shift_key, x, max_samples=int(_VIEW_MAX_SHIFT * x.shape[2]))
    return _mask_patches(mask_key, jnp.exp(log_gain) * shifted + noise, _VIEW_MASKED_SHARE)[0]


def _apply_head(batch: Batch, x: Array, n_outputs: int) -> Any:
    return Head(n_outputs).apply({"params": batch.params[HEAD]}, batch.embed(x))


def _n_patch_values(channels: int, samples: int) -> int:
    return int(
        jax.eval_shape(describe_patches, jax.ShapeDtypeStruct((1, channels, samples), jnp.float32)).size
    )


class _Objective(NamedTuple):
    """A loss, and the width of its head for trials of some (channels, samples)."""

    loss: Callable[[Any, Batch], Array]
    n_outputs: Callable[[int, int], int]


OBJECTIVES = {
    "masked": _Objective(masked_loss, _n_patch_values),
    "contrastive": _Objective(contrastive_loss, lambda channels, samples: _PROJECTION_WIDTH),
}


def find_objective(name: str) -> Hook:
    """Look up `train.pretrain`: one of `OBJECTIVES`, or a registered loss."""
    if name in OBJECTIVES:
        return Hook(f"the objective '{name}'", OBJECTIVES[name].loss)
    hook = LOSSES.get(name, "train.pretrain", other_names=OBJECTIVES)
    if not hook.is_registered:
        raise ConfigError(
            f"train.pretrain cannot be '{name}', which needs labels. Use masked or contrastive."
        )
    return hook


def make_head(name: str, channels: int, samples: int) -> Head | None:
    """Return the head that an objective needs on trials of this size. A registered loss has none."""
    if name not in OBJECTIVES:
        return None
    if name in LOSSES:
        log.warning(
            f"train.pretrain={name} is jeeg's own objective, and not the registered loss of that name."
        )
    return Head(OBJECTIVES[name].n_outputs(channels, samples))
