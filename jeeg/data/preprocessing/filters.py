"""Filters and resampling along the last axis. MNE and SciPy are imported only when a step needs them."""

import warnings
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np

from jeeg import windows
from jeeg.data import buffers
from jeeg.data.recording import Reading
from jeeg.data.settings import DataSettings
from jeeg.errors import DataError


def in_blocks(step: Callable[[np.ndarray], np.ndarray], X: Any) -> Any:
    """Apply a step in double precision to a few leading rows at a time, and gather the result as float32."""

    def precise(x: np.ndarray) -> np.ndarray:
        return step(np.array(x, float)).astype(np.float32)

    if isinstance(X, windows.Windows) and X.nbytes > windows.SMALL:
        return X.then(precise)
    return buffers.mapped(precise, X, always=True)


def bands(settings: DataSettings, sfreq: float, origin: str) -> list[tuple[float, float]]:
    """Return the edges of `data.notch` and `data.band`. To MNE, a low edge above the high is a stop band."""
    for key, edges in (("notch", [hz + 1 for hz in settings.notch or ()]), ("band", settings.band or ())):
        if any(edge >= sfreq / 2 for edge in edges):
            raise DataError(f"data.{key} must lie below {sfreq / 2:g} Hz, half the rate of {origin}.")
    stops = [(hz + 1, max(hz - 1, hz / 2)) for hz in settings.notch or ()]
    return [*stops, *([settings.band] if settings.band else [])]


def butterworth(sfreq: float, low: float | None, high: float | None) -> dict[str, Any]:
    """Return MNE's design of an IIR filter: its `sos`, and its `padlen`."""
    import mne

    return mne.filter.create_filter(None, sfreq, low or None, high or None, method="iir", verbose="error")


def filtered(X: np.ndarray, sfreq: float, reading: Reading, origin: str) -> np.ndarray:
    """Apply `data.notch` and `data.band`: without phase shift, unless `data.filter` is `causal`."""
    settings = reading.settings
    for low, high in bands(settings, sfreq, origin):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", RuntimeWarning)
            method = "iir" if low > high > 0 and settings.filter == "fir" else settings.filter
            try:
                X = in_blocks(_filter(sfreq, low or None, high or None, method), X)
            except (ValueError, RuntimeError) as error:
                raise DataError(
                    f"{origin} cannot be filtered as data.band and data.notch ask: {error}"
                ) from error
        for warning in caught:
            reading.warn(f"MNE: {warning.message}")
    return X


def _filter(
    sfreq: float, low: float | None, high: float | None, method: str
) -> Callable[[np.ndarray], np.ndarray]:
    import mne
    from scipy import signal

    from jeeg.data.preprocessing import causal

    if method == "fir":
        return lambda x: mne.filter.filter_data(x, sfreq, low, high, verbose="warning")
    design = butterworth(sfreq, low, high)
    if method == "causal":
        return lambda x: causal.Filter(design["sos"])(x)
    # MNE's design and padding, but applied to many rows at once, where MNE loops over them.
    return lambda x: signal.sosfiltfilt(design["sos"], x, padlen=min(design["padlen"], x.shape[-1] - 1))


def rate_ratio(sfreq: float, target: float | None) -> Fraction:
    """Return new samples for each old one, as a fraction small enough for a polyphase filter."""
    return Fraction((target or sfreq) / sfreq).limit_denominator(10_000) or Fraction(1, 10_000)


def resampled(X: np.ndarray, ratio: Fraction, method: str = "iir") -> np.ndarray:
    """Resample with an anti-aliasing filter; sample 0 keeps its time, unless the `method` is `causal`."""
    if ratio == 1:
        return X
    from scipy import signal

    from jeeg.data.preprocessing import causal

    if method == "causal":
        return in_blocks(lambda x: causal.Resampler(ratio)(x), X)

    def step(x: np.ndarray) -> np.ndarray:
        offset = x.mean(axis=-1, keepdims=True)  # an amplifier's large offset would leave a ripple
        return offset + signal.resample_poly(x - offset, *ratio.as_integer_ratio(), axis=-1, padtype="edge")

    return in_blocks(step, X)
