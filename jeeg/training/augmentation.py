"""The augmentations that need to know the recording: its rate, its band and its electrodes."""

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
from jeeg.trials import Trials, listed

_ANGLES = 33  # for each axis, at even steps
_HEAD_CENTRE = (0.0, 0.0, 0.04)  # metres, in MNE's head coordinates
_FEWEST_ELECTRODES = 4


@dataclasses.dataclass(frozen=True)
class Transforms:
    """Some of the `augment.*` keys, bound to one kind of trial. By default they change nothing.

    Attributes:
        band: The frequencies within which a band is stopped.
        middle: The value of a scaled signal that a flip of its sign leaves in place.
    """

    how: AugmentSettings = dataclasses.field(default_factory=AugmentSettings)
    sfreq: float = 1.0
    band: tuple[float, float] = (0.0, 0.0)
    ch_names: tuple[str, ...] = ()
    middle: float = 0.0

    @classmethod
    def of(cls, config: Config, trials: Trials) -> "Transforms":
        """Check the keys against the trials."""
        how, highest, seconds = config.augment, trials.sfreq / 2, trials.X.shape[2] / trials.sfreq
        sizes = how.rotation, how.frequency_shift, how.band_stop, how.time_mask
        if not any((*sizes, how.time_reversal, how.sign_flip)):
            return cls()  # so that data of any rate and names share a compilation
        rule = f"below half the sampling rate, {highest:g} Hz"
        check(how.frequency_shift < highest, "augment.frequency_shift", how.frequency_shift, rule)
        check(how.time_mask < seconds, "augment.time_mask", how.time_mask, f"below a trial's {seconds:g} s")
        low, high = how.band_stop_range or config.data.band or (0.0, 0.0)
        high = min(high or highest, highest)
        if how.band_stop and how.band_stop >= high - low:
            raise ConfigError(
                f"augment.band_stop is {how.band_stop:g} Hz, but it must be narrower than the range that it "
                f"is drawn in: from {low:g} Hz, and below {high:g} Hz. See augment.band_stop_range."
            )
        if how.rotation:
            _check_electrodes(trials.ch_names)
        return cls(how, trials.sfreq, (low, high), trials.ch_names, 0.5 * (config.data.scale == "minmax"))

    def __call__(self, key: Array, x: Array, gain: Array) -> Array:
        """Change a batch whose channels have been scaled by the (channel, 1) `gain`."""
        # A stream of their own, so that the other augmentations draw the same with and without them.
        how, keys = self.how, jax.random.split(jax.random.fold_in(key, 1), 6)
        if how.rotation:
            # Potentials are smooth over the scalp in volts, and not once each channel has its own scale.
            matrices = _rotations(self.ch_names, how.rotation, how.rotation_axes)
            x = self.middle + gain * augment.mix_channels(keys[0], (x - self.middle) / gain, matrices)
        if how.frequency_shift:
            x = augment.frequency_shift(keys[1], x, how.frequency_shift, self.sfreq)
        if how.band_stop:
            x = augment.band_stop(keys[2], x, how.band_stop, self.band, self.sfreq)
        if how.time_mask:
            x = augment.time_mask(keys[3], x, how.time_mask, self.sfreq)
        if how.time_reversal:
            x = augment.time_reversal(keys[4], x, how.time_reversal)
        if how.sign_flip:
            x = self.middle + augment.sign_flip(keys[5], x - self.middle, how.sign_flip)
        return x


def _check_electrodes(names: tuple[str, ...]) -> None:
    places = electrodes.positions(names)
    if unknown := [name for name, place in zip(names, places, strict=True) if np.isnan(place).any()]:
        raise ConfigError(
            f"augment.rotation needs each channel's place on the scalp, and none is known for "
            f"{listed(unknown, 5)}. Give 10-5 names with data.ch_names (ch_names= in Python), or leave these "
            "channels out with data.channels."
        )
    if len(names) < _FEWEST_ELECTRODES:
        raise ConfigError(
            f"augment.rotation interpolates between at least {_FEWEST_ELECTRODES} electrodes, and these "
            f"trials have {len(names)}. Set it to 0."
        )


@functools.lru_cache(maxsize=4)
def _rotations(names: tuple[str, ...], degrees: float, axes: str) -> np.ndarray:
    """Solved once and in 64 bits, since the splines' equations are ill-conditioned."""
    angles = np.linspace(-degrees, degrees, _ANGLES)
    turns = np.concatenate([np.outer(angles, np.eye(3)["xyz".index(axis)]) for axis in axes])
    return rotation_matrices(electrodes.positions(names) - _HEAD_CENTRE, turns).astype(np.float32)
