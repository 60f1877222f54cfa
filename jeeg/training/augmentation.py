"""Apply the `augment.*` keys to a training batch. `ops.augment` defines the augmentations themselves."""

import dataclasses
import functools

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
from jeeg.trials import Trials, listed

_ANGLES_PER_AXIS = 33  # evenly spaced
_HEAD_CENTRE = (0.0, 0.0, 0.04)  # metres, in MNE's head coordinates
_MIN_ELECTRODES = 4


@dataclasses.dataclass(frozen=True)
class SignalTransforms:
    """The augmentations that depend on the recording: its sampling rate, band, electrodes or scaling.

    The default instance changes nothing.

    Attributes:
        settings: The `augment.*` keys.
        sfreq: The sampling rate in Hz.
        band: The (low, high) Hz within which `band_stop` draws its band.
        ch_names: The electrodes, for `rotation`.
        centre: The value around which scaled signals vary, and which a sign flip leaves unchanged.
    """

    settings: AugmentSettings = dataclasses.field(default_factory=AugmentSettings)
    sfreq: float = 1.0
    band: tuple[float, float] = (0.0, 0.0)
    ch_names: tuple[str, ...] = ()
    centre: float = 0.0

    @classmethod
    def from_config(cls, config: Config, trials: Trials) -> "SignalTransforms":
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
        return cls(settings, trials.sfreq, band, trials.ch_names, centre)

    def __call__(self, key: Array, x: Array, gain: Array) -> Array:
        """Augment (trial, channel, sample) signals that have been scaled by the (channel, 1) `gain`."""
        settings = self.settings
        # A separate random stream, so that the other augmentations draw the same with and without these.
        keys = jax.random.split(jax.random.fold_in(key, 1), 6)
        if settings.rotation:
            # The splines need potentials that are smooth over the scalp, so first undo each channel's gain.
            matrices = _rotation_matrices(self.ch_names, settings.rotation, settings.rotation_axes)
            x = self.centre + gain * augment.mix_channels(keys[0], (x - self.centre) / gain, matrices)
        if settings.frequency_shift:
            x = augment.frequency_shift(keys[1], x, settings.frequency_shift, self.sfreq)
        if settings.band_stop:
            x = augment.band_stop(keys[2], x, settings.band_stop, self.band, self.sfreq)
        if settings.time_mask:
            x = augment.time_mask(keys[3], x, settings.time_mask, self.sfreq)
        if settings.time_reversal:
            x = augment.time_reversal(keys[4], x, settings.time_reversal)
        if settings.sign_flip:
            x = self.centre + augment.sign_flip(keys[5], x - self.centre, settings.sign_flip)
        return x


def augment_batch(
    key: Array,
    x: Array,
    y: Array,
    target_type: Target,
    settings: AugmentSettings,
    transforms: SignalTransforms,
    gain: Array,
) -> tuple[Array, Array]:
    """Apply every augmentation that is switched on.

    Args:
        key: A random key.
        x: (trial, channel, sample), scaled.
        y: (trial,) class indices or standardised numbers.
        target_type: Encodes `y` as the targets of the loss.
        settings: The `augment.*` keys.
        transforms: Those of them that depend on the recording.
        gain: The (channel, 1) factor by which `x` was scaled.

    Returns:
        The signals, which `augment.downsample` shortens, and the (trial, output) targets, which mixup mixes.
    """
    keys = jax.random.split(key, 7)
    targets = target_type.encode(y, x.dtype)
    if settings.recombine:
        x = augment.recombine(keys[0], x, y, settings.segments, settings.recombine)
    if settings.surrogate:
        x = augment.ft_surrogate(keys[1], x, settings.surrogate)
    if settings.shift:
        x = augment.time_shift(keys[2], x, max_samples=max(1, int(settings.shift * x.shape[2])))
    x = transforms(key, x, gain)
    if settings.downsample > 1:
        x = augment.random_downsample(keys[3], x, settings.downsample, settings.downsample_noise)
    if settings.noise:
        x = augment.add_noise(keys[4], x, settings.noise)
    if settings.channel_dropout:
        x = augment.drop_channels(keys[5], x, settings.channel_dropout)
    if settings.mixup:
        x, targets = augment.mixup(keys[6], x, targets, settings.mixup)
    return x, targets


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
