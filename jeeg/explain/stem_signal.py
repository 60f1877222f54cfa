"""The output of a network's first layer (its stem), averaged over each class's trials."""

import dataclasses

import numpy as np
from scipy import ndimage, signal

from jeeg.explain.kernels import Kernels

_N_FILTERS = 3
_TINY = 1e-30  # avoids a division by zero for a filter whose output is constant


@dataclasses.dataclass(frozen=True, eq=False)
class StemSignal:
    """The output of the filters that separate the classes best, before any normalisation or activation.

    Each filter's output is standardised over all trials and times, as a following batch norm would do, so
    that two networks can be compared. A class without trials has NaN.

    Attributes:
        filters: (filter,) indices into the layer's filters, the best first.
        times: (time,) in seconds, at the middle of the kernel.
        waveforms: (filter, class, time): the mean over trials.
        power: (filter, class, time): the variance around that mean, smoothed over an eighth of the trial.
    """

    filters: np.ndarray
    times: np.ndarray
    waveforms: np.ndarray
    power: np.ndarray


def compute_stem_signal(
    kernels: Kernels, x: np.ndarray, y: np.ndarray, n_classes: int, sfreq: float, tmin: float
) -> StemSignal | None:
    """Apply the best filters of a first layer, and average their output over each class.

    Args:
        kernels: The layer's filters.
        x: (trial, channel, sample) scaled signals, as the layer receives them.
        y: (trial,) class indices.
        n_classes: The number of classes, including those that `y` lacks.
        sfreq: The sampling rate of `x`, in Hz.
        tmin: The time of its first sample, in seconds.

    Returns:
        The waveforms and power, or None if the trials are no longer than a kernel.
    """
    n_taps = kernels.weights.shape[2]
    if x.shape[2] <= n_taps:
        return None
    best = kernels.best_filters(_N_FILTERS)
    weights = kernels.weights[best]
    outputs = np.stack([_apply_kernel(kernel, x) for kernel in weights])  # (filter, trial, time)
    outputs -= outputs.mean(axis=(1, 2), keepdims=True)
    outputs /= np.maximum(outputs.std(axis=(1, 2), keepdims=True), _TINY)

    n_times = outputs.shape[2]
    smoothing_width = 2 * (n_times // 16) + 1  # odd, and about an eighth of the trial
    waveforms = np.full((len(best), n_classes, n_times), np.nan)
    power = np.full_like(waveforms, np.nan)
    for k in np.unique(y):
        class_outputs = outputs[:, y == k]
        waveforms[:, k] = class_outputs.mean(axis=1)
        power[:, k] = ndimage.uniform_filter1d(class_outputs.var(axis=1), smoothing_width)
    times = tmin + (np.arange(n_times) + (n_taps - 1) / 2) / sfreq
    return StemSignal(filters=best, times=times, waveforms=waveforms, power=power)


def _apply_kernel(kernel: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Cross-correlate (trial, channel, sample) signals with a (channel, tap) kernel, giving (trial, time)."""
    return signal.fftconvolve(x, kernel[None, :, ::-1], mode="valid", axes=2).sum(axis=1)
