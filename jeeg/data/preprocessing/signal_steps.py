"""The steps on a contiguous signal. Each can run on a whole signal, or on a stream chunk by chunk."""

import dataclasses
import warnings
from collections.abc import Callable
from fractions import Fraction
from typing import NamedTuple, Protocol

import numpy as np

from jeeg.data import buffers
from jeeg.data.preprocessing import filters
from jeeg.data.recording import Reading
from jeeg.errors import DataError

_NOTCH_HALF_WIDTH_HZ = 1
_BLOCK_SAMPLES = 4096


class SignalInfo(NamedTuple):
    """What the steps need to know about a signal.

    Attributes:
        origin: Its name in messages.
        sfreq, new_sfreq: Its sampling rate before and after the steps.
        n_kept: How many channels are kept. They come first, and any further ones are the reference.
        to_microvolts: (channel,) factors.
    """

    origin: str
    sfreq: float
    new_sfreq: float
    n_kept: int
    to_microvolts: np.ndarray

    @property
    def ratio(self) -> Fraction:
        """The new samples for each old one."""
        return filters.rate_ratio(self.sfreq, self.new_sfreq)

    def output_bytes(self, n_samples: int) -> float:
        """Return the memory that `n_samples` of the kept channels take after the steps."""
        return np.float32().itemsize * float(self.ratio) * self.n_kept * n_samples


class SignalStep(Protocol):
    """One operation, such as a filter, in its offline and its streaming form."""

    def apply(self, X: np.ndarray) -> np.ndarray:
        """Process whole (..., channel, sample) signals."""

    def for_stream(self) -> Callable[[np.ndarray], np.ndarray]:
        """Return a new function that processes successive (channel, sample) chunks causally."""


def reference(info: SignalInfo, reading: Reading) -> list[SignalStep]:
    """Convert to microvolts, and subtract the mean of the channels that `data.reference` names."""
    has_reference = len(info.to_microvolts) > info.n_kept
    if has_reference or (info.to_microvolts != 1).any():
        return [_Reference(info.n_kept, info.to_microvolts)]
    return []


def notch(info: SignalInfo, reading: Reading) -> list[SignalStep]:
    """Remove each frequency of `data.notch` with a Butterworth stop band."""
    method = "causal" if reading.settings.filter == "causal" else "iir"
    stop_bands: list[SignalStep] = []
    for hz in reading.settings.notch or ():
        lower = max(hz - _NOTCH_HALF_WIDTH_HZ, hz / 2)
        upper = hz + _NOTCH_HALF_WIDTH_HZ
        _check_below_nyquist("notch", upper, info)
        stop_bands.append(_Filter(l_freq=upper, h_freq=lower, method=method, info=info, reading=reading))
    return stop_bands


def band_pass(info: SignalInfo, reading: Reading) -> list[SignalStep]:
    """Keep `data.band`, with the filter that `data.filter` names."""
    if not reading.settings.band:
        return []
    low, high = reading.settings.band
    _check_below_nyquist("band", max(low, high), info)
    return [_Filter(low or None, high or None, reading.settings.filter, info, reading)]


def resample(info: SignalInfo, reading: Reading) -> list[SignalStep]:
    """Resample to the new rate."""
    return [] if info.ratio == 1 else [_Resample(info.ratio, causal=reading.settings.filter == "causal")]


def _check_below_nyquist(key: str, hz: float, info: SignalInfo) -> None:
    if hz >= info.sfreq / 2:
        raise DataError(f"data.{key} must lie below {info.sfreq / 2:g} Hz, half the rate of {info.origin}.")


@dataclasses.dataclass(frozen=True)
class _Reference:
    n_kept: int
    to_microvolts: np.ndarray

    def _referenced(self, x: np.ndarray) -> np.ndarray:
        factor = float(self.to_microvolts[0])
        if (self.to_microvolts != factor).any():  # mixed units have to be converted before the subtraction
            x = x * self.to_microvolts[:, None].astype(x.dtype)
            factor = 1.0
        if x.shape[-2] > self.n_kept:
            x = x[..., : self.n_kept, :] - x[..., self.n_kept :, :].mean(axis=-2, keepdims=True)
        return x if factor == 1 else x * factor

    def apply(self, X: np.ndarray) -> np.ndarray:
        if X.ndim == 3:
            return buffers.map_rows(self._referenced, X)
        # A continuous signal can be very large, so it is changed in place.
        if len(X) == self.n_kept:
            X *= self.to_microvolts[:, None]
            return X
        for start in range(0, X.shape[1], _BLOCK_SAMPLES):
            block = X[:, start : start + _BLOCK_SAMPLES]
            block[: self.n_kept] = self._referenced(block)
        return buffers.detach(X[: self.n_kept])

    def for_stream(self) -> Callable[[np.ndarray], np.ndarray]:
        return self._referenced


@dataclasses.dataclass(frozen=True)
class _Filter:
    """The edges are MNE's: None leaves a side open, and `l_freq` above `h_freq` is a stop band."""

    l_freq: float | None
    h_freq: float | None
    method: str
    info: SignalInfo
    reading: Reading

    def apply(self, X: np.ndarray) -> np.ndarray:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", RuntimeWarning)
            try:
                X = filters.apply_filter(X, self.info.sfreq, self.l_freq, self.h_freq, self.method)
            except (ValueError, RuntimeError) as error:
                raise DataError(
                    f"{self.info.origin} cannot be filtered as data.band and data.notch ask: {error}"
                ) from error
        for warning in caught:
            self.reading.warn(f"MNE: {warning.message}")
        return X

    def for_stream(self) -> Callable[[np.ndarray], np.ndarray]:
        from jeeg.data.preprocessing import causal

        return causal.Filter(filters.butterworth(self.info.sfreq, self.l_freq, self.h_freq)["sos"])


@dataclasses.dataclass(frozen=True)
class _Resample:
    ratio: Fraction
    causal: bool

    def apply(self, X: np.ndarray) -> np.ndarray:
        if self.causal:
            return filters.map_in_float64(lambda x: self.for_stream()(x), X)
        return filters.map_in_float64(lambda x: filters.resample_poly(x, self.ratio), X)

    def for_stream(self) -> Callable[[np.ndarray], np.ndarray]:
        from jeeg.data.preprocessing import causal

        return causal.Resampler(self.ratio)
