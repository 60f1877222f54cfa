"""Apply the `augment.*` keys to a training batch. `ops.augment` defines the augmentations themselves."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jeeg.config.settings import AugmentSettings, Config
from jeeg.data import electrodes
from jeeg.errors import ConfigError
from jeeg.ops import augment
from jeeg.ops.splines import rotation_matrices
from jeeg.schema import check
from jeeg.targets import Target
from jeeg.training.hooks import Hook, HookTable
from jeeg.trials import Trials, listed

_ANGLES_PER_AXIS = 33  # evenly spaced
_HEAD_CENTRE = (0.0, 0.0, 0.04)  # metres, in MNE's head coordinates
_MIN_ELECTRODES = 4


@dataclasses.dataclass(frozen=True)
class RecordingInfo:
    """What some augmentations need to know of the trials.

    Attributes:
        sfreq: The sampling rate in Hz.
        band: The (low, high) Hz within which `band_stop` draws its band.
        ch_names: The electrodes, for `rotation`.
        centre: The value around which scaled signals vary, and which a sign flip leaves unchanged.
    """

    sfreq: float = 1.0
    band: tuple[float, float] = (0.0, 0.0)
    ch_names: tuple[str, ...] = ()
    centre: float = 0.0

    @classmethod
    def from_config(cls, config: Config, trials: Trials) -> "RecordingInfo":
        """Check the `augment.*` keys against the trials, and bind them to these."""
        settings = config.augment
        strengths = (
            settings.rotation,
            settings.frequency_shift,
            settings.band_stop,
            settings.time_mask,
            settings.time_reversal,
            settings.sign_flip,
        )
        if not any(strengths):
            return cls()  # so that data of any rate and channel names share a compiled program

        nyquist = trials.sfreq / 2
        rule = f"below half the sampling rate, {nyquist:g} Hz"
        check(settings.frequency_shift < nyquist, "augment.frequency_shift", settings.frequency_shift, rule)
        duration = trials.X.shape[2] / trials.sfreq
        rule = f"below a trial's {duration:g} s"
        check(settings.time_mask < duration, "augment.time_mask", settings.time_mask, rule)
        band = _band_stop_range(config, nyquist)
        if settings.rotation:
            _check_electrodes(trials.ch_names)
        centre = 0.5 if config.data.scale == "minmax" else 0.0
        return cls(trials.sfreq, band, trials.ch_names, centre)


class _Inputs(NamedTuple):
    """What an augmentation may need besides a key and the signals."""

    y: Array
    subject: Array | None
    gain: Array
    settings: AugmentSettings
    recording: RecordingInfo


def _recombine(key: Array, x: Array, inputs: _Inputs) -> Array:
    groups = inputs.y
    if inputs.subject is not None:  # each trial's group is the first trial with its label and its subject
        groups = ((inputs.y[:, None] == inputs.y) & (inputs.subject[:, None] == inputs.subject)).argmax(1)
    return augment.recombine(key, x, groups, inputs.settings.segments, inputs.settings.recombine)


def _surrogate(key: Array, x: Array, inputs: _Inputs) -> Array:
    return augment.ft_surrogate(key, x, inputs.settings.surrogate)


def _shift(key: Array, x: Array, inputs: _Inputs) -> Array:
    return augment.time_shift(key, x, max_samples=max(1, int(inputs.settings.shift * x.shape[2])))


def _rotation(key: Array, x: Array, inputs: _Inputs) -> Array:
    gain, settings, recording = inputs.gain, inputs.settings, inputs.recording
    matrices = _rotation_matrices(recording.ch_names, settings.rotation, settings.rotation_axes)
    # The splines need potentials that are smooth over the scalp, so first undo each channel's gain.
    return recording.centre + gain * augment.mix_channels(key, (x - recording.centre) / gain, matrices)


def _frequency_shift(key: Array, x: Array, inputs: _Inputs) -> Array:
    return augment.frequency_shift(key, x, inputs.settings.frequency_shift, inputs.recording.sfreq)


def _band_stop(key: Array, x: Array, inputs: _Inputs) -> Array:
    return augment.band_stop(key, x, inputs.settings.band_stop, inputs.recording.band, inputs.recording.sfreq)


def _time_mask(key: Array, x: Array, inputs: _Inputs) -> Array:
    return augment.time_mask(key, x, inputs.settings.time_mask, inputs.recording.sfreq)


def _time_reversal(key: Array, x: Array, inputs: _Inputs) -> Array:
    return augment.time_reversal(key, x, inputs.settings.time_reversal)


def _sign_flip(key: Array, x: Array, inputs: _Inputs) -> Array:
    centre = inputs.recording.centre
    return centre + augment.sign_flip(key, x - centre, inputs.settings.sign_flip)


def _downsample(key: Array, x: Array, inputs: _Inputs) -> Array:
    return augment.random_downsample(key, x, inputs.settings.downsample, inputs.settings.downsample_noise)


def _noise(key: Array, x: Array, inputs: _Inputs) -> Array:
    return augment.add_noise(key, x, inputs.settings.noise)


def _channel_dropout(key: Array, x: Array, inputs: _Inputs) -> Array:
    return augment.drop_channels(key, x, inputs.settings.channel_dropout)


def _registered(function: Callable[[Array, Array], Array], key: Array, x: Array, inputs: _Inputs) -> Array:
    numpy_state = _numpy_random_state()
    augmented = function(key, x)
    if _numpy_random_state() != numpy_state:
        raise ConfigError(
            "An augmentation draws from np.random. It is traced once, so every batch would get the same "
            "numbers. Draw with its key, as in jax.random.normal(key, x.shape)."
        )
    return augmented


def _numpy_random_state() -> tuple[bytes, int]:
    _, words, position, *_ = np.random.get_state()
    return np.asarray(words).tobytes(), int(position)


# In the order in which they run: the key that switches each on, its function, and its random stream. The
# streams are fixed, so that an augmentation draws the same whichever others are on.
_BUILT_IN = {
    "augment.recombine": (_recombine, (0, 0)),
    "augment.surrogate": (_surrogate, (0, 1)),
    "augment.shift": (_shift, (0, 2)),
    "augment.rotation": (_rotation, (1, 0)),
    "augment.frequency_shift": (_frequency_shift, (1, 1)),
    "augment.band_stop": (_band_stop, (1, 2)),
    "augment.time_mask": (_time_mask, (1, 3)),
    "augment.time_reversal": (_time_reversal, (1, 4)),
    "augment.sign_flip": (_sign_flip, (1, 5)),
    "augment.downsample": (_downsample, (0, 3)),
    "augment.noise": (_noise, (0, 4)),
    "augment.channel_dropout": (_channel_dropout, (0, 5)),
}
_MIXUP_STREAM = (0, 6)
_CUSTOM_STREAMS = 2
_CUSTOM_RUN_BEFORE = "augment.downsample"

AUGMENTATIONS = HookTable(
    "augmentation",
    "Expected: def augment(key, x), which returns an array like x: (trial, channel, sample).",
    n_arguments=2,
    built_in={name: function for name, (function, _) in _BUILT_IN.items()},
)


def register_augmentation(name: str, fn: Callable[[Any, Any], Any]) -> None:
    """Make your own augmentation available in `augment.custom`, which holds a tuple of names.

    Args:
        name: Letters, digits and underscores. Registering it again replaces the augmentation.
        fn: `fn(key, x)` gets a JAX random key and a batch of scaled (trial, channel, sample) signals, and
            returns an array of that shape. It runs inside the compiled step, on training batches alone.

    Raises:
        JeegError: If `fn` does not take two arguments.

    Example:
        jeeg.register_augmentation("gain", lambda key, x: x * jax.random.uniform(key, (len(x), 1, 1)))
    """
    AUGMENTATIONS.register(name, fn, adapt=lambda fn: functools.partial(_registered, fn))


@dataclasses.dataclass(frozen=True)
class Augmenter:
    """The augmentations that a config switches on. The default instance changes nothing.

    Attributes:
        settings: The `augment.*` keys.
        recording: What they need to know of the trials.
        steps: Each augmentation, with its random stream.
    """

    settings: AugmentSettings = dataclasses.field(default_factory=AugmentSettings)
    recording: RecordingInfo = dataclasses.field(default_factory=RecordingInfo)
    steps: tuple[tuple[Hook, tuple[int, int]], ...] = ()

    @classmethod
    def from_config(cls, config: Config, trials: Trials) -> "Augmenter":
        """Check the `augment.*` keys against the trials, and look their functions up."""
        return cls(config.augment, RecordingInfo.from_config(config, trials), active_steps(config.augment))

    def __call__(
        self, key: Array, x: Array, y: Array, target_type: Target, gain: Array, subject: Array | None = None
    ) -> tuple[Array, Array]:
        """Augment a batch.

        Args:
            key: A random key.
            x: (trial, channel, sample), scaled.
            y: (trial,) class indices or standardised numbers.
            target_type: Encodes `y` as the targets of the loss.
            gain: The (channel, 1) factor by which `x` was scaled.
            subject: (trial,) indices. If they are given, a trial is recombined only with its own subject's.

        Returns:
            The signals, which `augment.downsample` shortens, and the (trial, output) targets, which mixup
            mixes.
        """
        inputs = _Inputs(y, subject, gain, self.settings, self.recording)
        for hook, stream in self.steps:
            with hook.explain_errors():
                augmented = hook.function(_stream_key(key, stream), x, inputs)
            if hook.is_registered and getattr(augmented, "shape", None) != x.shape:
                raise hook.wrong_result(augmented, f"one with the shape {x.shape}")
            x = augmented.astype(x.dtype)
        targets = target_type.encode(y, x.dtype)
        if self.settings.mixup:
            x, targets = augment.mixup(_stream_key(key, _MIXUP_STREAM), x, targets, self.settings.mixup)
        return x, targets


def active_steps(settings: AugmentSettings) -> tuple[tuple[Hook, tuple[int, int]], ...]:
    """Return the `steps` of an `Augmenter`, or raise a `ConfigError` for an unknown name."""
    steps = []
    for key, (_, stream) in _BUILT_IN.items():
        if key == _CUSTOM_RUN_BEFORE:
            for number, name in enumerate(settings.custom or ()):
                steps.append((AUGMENTATIONS.get(name, "augment.custom"), (_CUSTOM_STREAMS, number)))
        field = key.removeprefix("augment.")
        if getattr(settings, field) != getattr(AugmentSettings, field):
            steps.append((AUGMENTATIONS.get(key, key), stream))
    return tuple(steps)


def _stream_key(key: Array, stream: tuple[int, int]) -> Array:
    group, number = stream
    group_key = jax.random.fold_in(key, group) if group else key
    return jax.random.split(group_key, number + 1)[number]


def _band_stop_range(config: Config, nyquist: float) -> tuple[float, float]:
    width = config.augment.band_stop
    low, high = config.augment.band_stop_range or config.data.band or (0.0, 0.0)
    high = min(high or nyquist, nyquist)  # 0 means no upper edge
    if width and width >= high - low:
        raise ConfigError(
            f"augment.band_stop is {width:g} Hz, but it must be narrower than the range that it "
            f"is drawn in: from {low:g} Hz, and below {high:g} Hz. See augment.band_stop_range."
        )
    return low, high


def _check_electrodes(ch_names: tuple[str, ...]) -> None:
    positions = electrodes.positions(ch_names)
    unknown = [name for name, position in zip(ch_names, positions, strict=True) if np.isnan(position).any()]
    if unknown:
        raise ConfigError(
            f"augment.rotation needs each channel's position on the scalp, and none is known for "
            f"{listed(unknown, 5)}. Give 10-5 names with data.ch_names (ch_names= in Python), or leave these "
            "channels out with data.channels."
        )
    if len(ch_names) < _MIN_ELECTRODES:
        raise ConfigError(
            f"augment.rotation interpolates between at least {_MIN_ELECTRODES} electrodes, and these "
            f"trials have {len(ch_names)}. Set it to 0."
        )


@functools.lru_cache(maxsize=4)
def _rotation_matrices(ch_names: tuple[str, ...], max_degrees: float, axes: str) -> np.ndarray:
    """Return (rotation, channel, channel) matrices, solved in float64 as they are ill-conditioned."""
    angles = np.linspace(-max_degrees, max_degrees, _ANGLES_PER_AXIS)
    rotations = np.concatenate([np.outer(angles, np.eye(3)["xyz".index(axis)]) for axis in axes])
    return rotation_matrices(electrodes.positions(ch_names) - _HEAD_CENTRE, rotations).astype(np.float32)
