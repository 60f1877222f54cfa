"""Detect the unit of signals.

Volts and microvolts are a million times apart, so the size of a signal tells which it is in. That size is
measured as the median step from one sample to the next, which offsets and drifts do not affect.
"""

import numpy as np

from jeeg.data import channel_types
from jeeg.data.preprocessing.quality import excerpt
from jeeg.data.recording import Reading, Recording

_TO_MICROVOLTS = {"V": 1e6, "mV": 1e3, "uV": 1.0}
_FROM_VOLTS = _TO_MICROVOLTS["V"]

# Median steps, before any conversion.
_IMPOSSIBLE_IN_VOLTS = 2e-2  # no EEG in volts reaches this
_IMPLAUSIBLE_IN_VOLTS = 1e-3  # no clean EEG in volts does
# A signal that states no unit is taken as volts if its steps are below this.
_MAX_STEP_OF_UNSTATED_VOLTS = 5e-4
# Two groups of channels are in different units if their steps differ by more than this factor.
_MIN_RATIO_BETWEEN_UNITS = 1e5
# A channel with smaller steps is flat, and not in volts.
_MIN_STEP_IN_VOLTS = 1e-8
# A stream's unit is settled after this many changes, so that a jump to its offset does not decide it.
_MIN_STREAM_STEPS = 64


def to_microvolts(recording: Recording, reading: Reading) -> np.ndarray:
    """Return the (channel,) factors that convert a recording to µV."""
    unit = reading.settings.unit
    ones = np.ones(len(recording.ch_names))
    if unit != "auto" and not recording.volts:
        return ones * _TO_MICROVOLTS[unit]
    if recording.volts is None or recording.aligned:
        return ones
    steps = _steps(recording)
    factors = _factors_by_channel(recording, steps, reading)
    if factors is not None:
        return factors
    eeg = recording.channels_of_type("eeg")
    step = _median_step(steps[eeg] if eeg else steps)
    if recording.volts:
        return ones * _factor_of_claimed_volts(step, reading)
    return ones * _factor_by_size(step, recording, reading)


class StreamUnit:
    """Judges the unit of a stream by its first signal, which may come after zeros or another constant.

    Attributes:
        to_microvolts: The factor to µV, as far as the samples so far tell.
    """

    def __init__(self, unit: str) -> None:
        self.to_microvolts = _TO_MICROVOLTS.get(unit, 1.0)
        self._is_settled = unit != "auto"
        self._steps: list[np.ndarray] = []  # (channel,) for each sample at which some channel changed
        self._last_sample: np.ndarray | None = None

    def update(self, x: np.ndarray) -> None:
        """Take the next (channel, sample) values."""
        if self._is_settled:
            return
        before = x[:, :1] if self._last_sample is None else self._last_sample
        self._last_sample = x[:, -1:]
        steps = abs(np.diff(x, prepend=before))
        self._steps.extend(steps.T[steps.any(axis=0)])
        if self._steps:
            steps = np.array(self._steps)
            is_in_volts = _median_step(steps[steps > 0]) < _MAX_STEP_OF_UNSTATED_VOLTS
            self.to_microvolts = _FROM_VOLTS if is_in_volts else 1.0
            self._is_settled = len(self._steps) >= _MIN_STREAM_STEPS


def _steps(recording: Recording) -> np.ndarray:
    """Return the (channel, step) absolute differences of an excerpt; NaN where 0 or not finite."""
    with np.errstate(invalid="ignore"):
        steps = np.abs(np.diff(excerpt(recording))).swapaxes(0, 1).reshape(len(recording.ch_names), -1)
    return np.where(np.isfinite(steps) & (steps > 0), steps, np.nan)


def _median_step(steps: np.ndarray) -> float:
    steps = steps[~np.isnan(steps)]
    return float(np.median(steps)) if steps.size else np.nan


def _factor_of_claimed_volts(step: float, reading: Reading) -> float:
    """Believe a format that promises volts, unless the signals are too large."""
    if np.isnan(step) or step < _IMPLAUSIBLE_IN_VOLTS:
        return _FROM_VOLTS
    if reading.settings.unit != "auto":
        return _TO_MICROVOLTS[reading.settings.unit]
    if step >= _IMPOSSIBLE_IN_VOLTS:
        reading.guess(
            "unit", "The signals are too large to be the volts that the file implies, so are taken as µV."
        )
        return 1.0
    reading.guess(
        "unit", "The signals are taken as the volts that the file implies, but are large for EEG (data.unit)."
    )
    return _FROM_VOLTS


def _factor_by_size(step: float, recording: Recording, reading: Reading) -> float:
    if step < _MAX_STEP_OF_UNSTATED_VOLTS:
        reading.guess(
            "unit", "The signals are small enough to be in volts, and were converted to µV (data.unit)."
        )
        return _FROM_VOLTS
    if not any(recording.units):
        reading.assume("unit", "The signals are taken as µV, going by their size.")
    return 1.0


def _factors_by_channel(recording: Recording, steps: np.ndarray, reading: Reading) -> np.ndarray | None:
    """Return (channel,) factors if the channels differ in unit, or their size would not show it."""
    n_channels = len(recording.ch_names)
    electric = [i for i, ch_type in enumerate(recording.ch_types) if ch_type != "other"]
    sizes = np.array([_median_step(steps[i]) if i in electric else np.nan for i in range(n_channels)])
    # The volts in each channel's stated unit. Here and in `factors`, NaN is unknown.
    stated = np.array(
        [channel_types.volts_per_unit(unit) or np.nan for unit in recording.units or [""] * n_channels]
    )
    factors = np.round(_FROM_VOLTS * stated / (recording.applied_factors or 1.0), 9)
    factors[(stated == 1) & (sizes >= _IMPOSSIBLE_IN_VOLTS)] = np.nan  # microvolts that are called volts
    if recording.volts and np.isnan(factors[electric]).all():
        factors[_in_volts_among_microvolts(sizes)] = _FROM_VOLTS
    known = [i for i in electric if not np.isnan(factors[i])]
    if not known:
        return None

    # Each other channel gets the factor that brings its steps closest to those of the known channels.
    step_in_microvolts = _median_step(sizes[known] * factors[known])
    any_in_millivolts = 1e-3 in stated
    possible_units = ("uV", "V", "mV") if any_in_millivolts else ("uV", "V")
    options = np.array([_TO_MICROVOLTS[unit] for unit in possible_units])
    is_guessed = np.isnan(factors)
    for i in np.flatnonzero(is_guessed):
        ideal = step_in_microvolts / _median_step(steps[i])
        if np.isnan(ideal):  # a flat channel
            factors[i] = factors[known[0]]
        else:
            factors[i] = options[np.abs(np.log(options / ideal)).argmin()]

    distinct = set(factors[electric].tolist())
    if distinct in ({_FROM_VOLTS}, {1.0}):  # one unit, which the size of the signals shows
        return None
    if len(distinct) > 1:
        text = "The channels differ in unit, and were all brought to µV."
        guessed = [recording.ch_names[i] for i in electric if is_guessed[i]]
        if guessed:
            text += f" For {', '.join(guessed)} it goes by the size of the signal."
        reading.guess("channels", text)
    return factors


def _in_volts_among_microvolts(sizes: np.ndarray) -> np.ndarray:
    """Mark the channels in volts where only some were converted, as MNE does for some spellings in GDF."""
    small = sizes < _IMPLAUSIBLE_IN_VOLTS
    large = sizes >= _IMPOSSIBLE_IN_VOLTS
    if small.any() and large.any():
        small_step, large_step = np.median(sizes[small]), np.median(sizes[large])
        if large_step > _MIN_RATIO_BETWEEN_UNITS * small_step and small_step > _MIN_STEP_IN_VOLTS:
            return small
    return np.zeros(len(sizes), bool)
