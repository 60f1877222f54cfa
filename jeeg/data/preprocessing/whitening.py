"""`data.whiten`: each trial is evened out by its own statistics, so it learns nothing from any other."""

import numpy as np

from jeeg.errors import DataError

# Wider than a rhythm's peak, which therefore stays; the slope of the background goes.
_SMOOTH_HZ = 5.0
# Beside a trial's strongest part, what is weaker than this in power is rounding error.
_FLOOR = 1e-12


def flat_spectrum(x: np.ndarray, sfreq: float, band: tuple[float, float] | None) -> np.ndarray:
    """Divide (trial, channel, sample) signals by each trial's smoothed spectrum, and keep `band` alone.

    A trial's channels share one filter, so the ratios of their powers stay.
    """
    from scipy import fft, ndimage

    step = sfreq / (2 * x.shape[-1])
    hz, (low, high) = step * np.arange(x.shape[-1]), band or (0, 0)
    kept = (hz > 0) & (hz >= low) & (hz <= (high or sfreq))
    if not kept.any():
        raise DataError(
            f"data.whiten=spectrum finds no frequency of data.band in {len(hz)} samples at {sfreq:g} Hz."
        )
    # Unlike the FFT, the cosine transform sees no jump between a trial's two ends.
    weights = fft.dct(_centred(x), norm="ortho")
    power = np.mean(weights[..., kept] ** 2, axis=1, keepdims=True)
    power += _FLOOR * power.max(axis=-1, keepdims=True) + np.finfo(float).tiny
    weights[..., kept] *= np.exp(-ndimage.gaussian_filter1d(np.log(power), _SMOOTH_HZ / step) / 2)
    return fft.idct(weights * kept, norm="ortho")


def uncorrelated(x: np.ndarray) -> np.ndarray:
    """Standardise the channels of (trial, channel, sample) signals in each trial, and decorrelate them."""
    _, channels, samples = x.shape
    x = _centred(x)
    power = np.mean(x**2, axis=-1, keepdims=True)
    x = x / np.sqrt(np.where(power > _FLOOR * power.max(axis=1, keepdims=True), power, np.inf))
    # The fewer samples there are for each channel, the less one trial's correlations can be trusted.
    shrinkage = min(1.0, channels / (3 * samples))
    values, vectors = np.linalg.eigh(x @ x.mT / samples)
    gains = ((1 - shrinkage) * values + shrinkage) ** -0.5
    return (vectors * gains[:, None]) @ vectors.mT @ x


def _centred(x: np.ndarray) -> np.ndarray:
    x = x - x[..., :1]  # so that a constant channel gives exact zeros
    return x - x.mean(axis=-1, keepdims=True)
