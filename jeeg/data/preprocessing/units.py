"""The unit of a recording's signals. Volts and microvolts lie a million apart, so size tells which."""

import numpy as np

from jeeg.data import channel_types
from jeeg.data.preprocessing.quality import excerpt
from jeeg.data.recording import Reading, Recording

_FACTORS = {"V": 1e6, "mV": 1e3, "uV": 1.0}
# From one sample to the next: what no EEG exceeds in volts, and what none that is sound does.
_IMPOSSIBLE, _IMPLAUSIBLE = 2e-2, 1e-3
_VOLTS = 5e-4  # below which a signal without a unit is taken for volts


def _steps(recording: Recording) -> np.ndarray:
    """Return (channel, step) sizes; NaN where there is none."""
    with np.errstate(invalid="ignore"):
        steps = np.abs(np.diff(excerpt(recording))).swapaxes(0, 1).reshape(len(recording.ch_names), -1)
    return np.where(np.isfinite(steps) & (steps > 0), steps, np.nan)


def _typical(steps: np.ndarray) -> float:
    steps = steps[~np.isnan(steps)]
    return float(np.median(steps)) if steps.size else np.nan


def to_microvolts(recording: Recording, reading: Reading) -> np.ndarray:
    """Return each channel's factor to µV."""
    given, ones = reading.settings.unit, np.ones(len(recording.ch_names))
    if given != "auto" and not recording.volts:
        return ones * _FACTORS[given]
    if recording.volts is None or recording.aligned:
        return ones
    steps = _steps(recording)
    electric = [i for i, kind in enumerate(recording.kinds) if kind != "other"]
    if (factors := _of_each_channel(recording, steps, electric, reading)) is not None:
        return factors
    step = _typical(steps[[i for i, kind in enumerate(recording.kinds) if kind == "eeg"] or slice(None)])
    if recording.volts and step >= _IMPLAUSIBLE and given != "auto":
        return ones * _FACTORS[given]
    volts = recording.volts if np.isnan(step) else step < (_IMPOSSIBLE if recording.volts else _VOLTS)
    if recording.volts and not volts:
        reading.guess(
            "unit", "The signals are too large to be the volts that the file implies, so are taken as µV."
        )
    elif recording.volts and step >= _IMPLAUSIBLE:
        reading.guess(
            "unit",
            "The signals are taken as the volts that the file implies, but are large for EEG (data.unit).",
        )
    elif volts and not recording.volts:
        reading.guess(
            "unit", "The signals are small enough to be in volts, and were converted to µV (data.unit)."
        )
    elif not recording.volts and not any(recording.units):
        reading.assume("unit", "The signals are taken as µV, going by their size.")
    return ones * (1e6 if volts else 1.0)


def of_stream(x: np.ndarray, unit: str) -> float:
    """Return the factor to µV of a stream that begins with these (channel, sample) values."""
    steps = abs(np.diff(x))
    return _FACTORS.get(unit) or (1e6 if _typical(steps[steps > 0]) < _VOLTS else 1.0)


def _of_each_channel(
    recording: Recording, steps: np.ndarray, electric: list[int], reading: Reading
) -> np.ndarray | None:
    """Return factors where the channels differ in unit, or have one that their size would not show."""
    count = len(recording.ch_names)
    stated = np.array([channel_types.volts_in(unit) or np.nan for unit in recording.units or [""] * count])
    factors = np.round(1e6 * stated / (recording.scaled or 1.0), 9)
    sizes = np.array([_typical(steps[i]) if i in electric else np.nan for i in range(count)])
    factors[(stated == 1) & (sizes >= _IMPOSSIBLE)] = np.nan  # microvolts that are called volts
    if recording.volts and np.isnan(factors[electric]).all():
        # GDF, say, where MNE knows only some spellings: a gap of this size is no matter of amplitude.
        small, large = sizes < _IMPLAUSIBLE, sizes >= _IMPOSSIBLE
        if small.any() and large.any() and np.median(sizes[large]) > 1e5 * np.median(sizes[small]) > 1e-3:
            factors[small] = 1e6
    known = [i for i in electric if not np.isnan(factors[i])]
    if not known:
        return None
    usual = _typical(sizes[known] * factors[known])
    unstated = np.isnan(factors)
    options = np.array([1.0, 1e6, *([1e3] if 1e-3 in stated else [])])
    for i in np.flatnonzero(unstated):
        ratio = usual / _typical(steps[i])
        nearest = options[np.abs(np.log(options / ratio)).argmin()]
        factors[i] = factors[known[0]] if np.isnan(ratio) else nearest
    kinds_of_factor = set(factors[electric].tolist())
    if kinds_of_factor <= {1e6} or kinds_of_factor <= {1.0}:  # their size tells as much
        return None
    if len(kinds_of_factor) > 1:
        guessed = [recording.ch_names[i] for i in electric if unstated[i]]
        how = f" For {', '.join(guessed)} it goes by the size of the signal." if guessed else ""
        reading.guess("channels", f"The channels differ in unit, and were all brought to µV.{how}")
    return factors
