"""`data.whiten`. Each trial is whitened by its own statistics, so nothing leaks from one trial to another."""

import numpy as np

from jeeg.errors import DataError

# Wider than a rhythm's peak, so that the peak stays and the slope of the background is removed.
_SMOOTHING_HZ = 5.0
# Power below this share of a trial's largest is rounding error.
_MIN_RELATIVE_POWER = 1e-12


def whiten_spectrum(x: np.ndarray, sfreq: float, band: tuple[float, float] | None) -> np.ndarray:
    """Divide each trial by its smoothed amplitude spectrum, and remove all that is outside `band`.

    The spectrum is the mean over channels, so the channels share one filter and keep their power ratios.

    Args:
        x: (trial, channel, sample) signals.
        sfreq: Their sampling rate.
        band: The edges in Hz, of which 0 leaves a side open. None keeps every frequency above 0.
    """
    from scipy import fft, ndimage

    n_samples = x.shape[-1]
    resolution = sfreq / (2 * n_samples)
    frequencies = resolution * np.arange(n_samples)
    low, high = band or (0, 0)
    in_band = (frequencies > 0) & (frequencies >= low) & (frequencies <= (high or sfreq))
    if not in_band.any():
        raise DataError(
            f"data.whiten=spectrum finds no frequency of data.band in {n_samples} samples at {sfreq:g} Hz."
        )
    # Unlike the FFT, the cosine transform sees no jump between a trial's two ends.
    coefficients = fft.dct(_centred(x), norm="ortho")
    power = np.mean(coefficients[..., in_band] ** 2, axis=1, keepdims=True)
    power += _MIN_RELATIVE_POWER * power.max(axis=-1, keepdims=True) + np.finfo(float).tiny
    smoothed_log_power = ndimage.gaussian_filter1d(np.log(power), _SMOOTHING_HZ / resolution)
    coefficients[..., in_band] *= np.exp(-smoothed_log_power / 2)
    return fft.idct(coefficients * in_band, norm="ortho")


def whiten_channels(x: np.ndarray) -> np.ndarray:
    """Standardise the channels of (trial, channel, sample) signals in each trial, and decorrelate them.

    A standardised trial z with correlation matrix C becomes ((1 - s) C + s I)^(-1/2) z. The shrinkage s is
    channels / (3 samples), at most 1: the fewer samples for each channel, the less C can be trusted.
    """
    _, n_channels, n_samples = x.shape
    x = _centred(x)
    power = np.mean(x**2, axis=-1, keepdims=True)
    has_signal = power > _MIN_RELATIVE_POWER * power.max(axis=1, keepdims=True)
    x = x / np.sqrt(np.where(has_signal, power, np.inf))
    shrinkage = min(1.0, n_channels / (3 * n_samples))
    values, vectors = np.linalg.eigh(x @ x.mT / n_samples)
    gains = ((1 - shrinkage) * values + shrinkage) ** -0.5
    return (vectors * gains[:, None]) @ vectors.mT @ x


def _centred(x: np.ndarray) -> np.ndarray:
    x = x - x[..., :1]  # so that a constant channel gives exact zeros
    return x - x.mean(axis=-1, keepdims=True)
