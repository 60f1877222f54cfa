"""Filters and resampling along the last axis. MNE and SciPy are imported only when they are needed."""

import functools
from fractions import Fraction
from typing import Any

import numpy as np

from jeeg import windows
from jeeg.data import buffers
from jeeg.windows import TrialArray, TrialFunction, Windows

# Bounds the length of the polyphase filter.
_MAX_RATIO_DENOMINATOR = 10_000


def _in_float64(function: TrialFunction) -> TrialFunction:
    return lambda x: function(np.array(x, float)).astype(np.float32)


def map_in_float64(function: TrialFunction, X: TrialArray) -> np.ndarray:
    """Apply `function` in float64 to a few rows of the first axis at a time, and return float32."""
    return buffers.map_rows(_in_float64(function), X, always_in_blocks=True)


def map_trials(function: TrialFunction, X: TrialArray) -> TrialArray:
    """Like `map_in_float64`, but lazily for `Windows` that are too large to copy."""
    if isinstance(X, Windows) and X.nbytes > windows.MAX_COPY_BYTES:
        return X.map(_in_float64(function))
    return map_in_float64(function, X)


@functools.lru_cache(maxsize=64)
def butterworth(sfreq: float, l_freq: float | None, h_freq: float | None) -> dict[str, Any]:
    """Return MNE's default IIR design: its second-order sections (`sos`) and its padding (`padlen`)."""
    import mne

    return mne.filter.create_filter(None, sfreq, l_freq, h_freq, method="iir", verbose="error")


def apply_filter(
    X: np.ndarray, sfreq: float, l_freq: float | None, h_freq: float | None, method: str
) -> np.ndarray:
    """Filter (..., sample) signals with MNE's design: `iir` or `fir` with zero phase, or `causal`."""
    import mne
    from scipy import signal

    from jeeg.data.preprocessing import causal

    if method == "fir":
        return map_in_float64(
            lambda x: mne.filter.filter_data(x, sfreq, l_freq, h_freq, verbose="warning"), X
        )
    design = butterworth(sfreq, l_freq, h_freq)
    if method == "causal":
        return map_in_float64(lambda x: causal.Filter(design["sos"])(x), X)
    # MNE's design and padding, but applied to many rows at once, where MNE loops over them.
    padlen = min(design["padlen"], X.shape[-1] - 1)
    if X.shape[-1] > buffers.BLOCK_VALUES:
        return map_in_float64(lambda x: _sosfiltfilt_in_place(design["sos"], x, padlen), X)
    return map_in_float64(lambda x: signal.sosfiltfilt(design["sos"], x, padlen=padlen), X)


def _sosfiltfilt_in_place(sos: np.ndarray, x: np.ndarray, padlen: int) -> np.ndarray:
    """Overwrite (..., sample) signals with the result of `scipy.signal.sosfiltfilt`, without its copies."""
    from scipy import signal

    def filter_in_blocks(parts: list[np.ndarray]) -> None:
        parts = [part for part in parts if len(part)]
        state = signal.sosfilt_zi(sos) * parts[0][0]
        for part in parts:
            for start in range(0, len(part), buffers.BLOCK_VALUES):
                block = part[start : start + buffers.BLOCK_VALUES]
                block[:], state = signal.sosfilt(sos, block, zi=state)

    for index in np.ndindex(x.shape[:-1]):
        row = x[index]
        before = 2 * row[0] - row[padlen:0:-1]  # SciPy's odd extension
        after = 2 * row[-1] - row[-2 : -padlen - 2 : -1]
        filter_in_blocks([before, row, after])
        filter_in_blocks([after[::-1], row[::-1]])
    return x


def rate_ratio(sfreq: float, new_sfreq: float) -> Fraction:
    """Return `new_sfreq / sfreq` as a fraction that is small enough for a polyphase filter, and never 0."""
    ratio = Fraction(new_sfreq / sfreq).limit_denominator(_MAX_RATIO_DENOMINATOR)
    return ratio or Fraction(1, _MAX_RATIO_DENOMINATOR)


def resample_poly(x: np.ndarray, ratio: Fraction) -> np.ndarray:
    """Resample (..., sample) signals with a zero-phase anti-aliasing filter. Sample 0 keeps its time."""
    from scipy import signal

    offset = x.mean(axis=-1, keepdims=True)  # an amplifier's large offset would leave a ripple
    up, down = ratio.as_integer_ratio()
    return offset + signal.resample_poly(x - offset, up, down, axis=-1, padtype="edge")


def resample(X: TrialArray, ratio: Fraction) -> TrialArray:
    """Apply `resample_poly` to (trial, channel, sample) signals, and return float32."""
    return X if ratio == 1 else map_trials(lambda x: resample_poly(x, ratio), X)
