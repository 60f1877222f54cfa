"""Spatial patterns, frequency responses and class separation of a first layer's spatiotemporal filters."""

import dataclasses

import numpy as np
from scipy import fft

_MIN_RESPONSE_FFT_SIZE = 256
_N_RANDOM_KERNELS = 100
# Keeps logarithms and divisions finite for a filter whose weights or output are zero.
_TINY = 1e-30


@dataclasses.dataclass(frozen=True, eq=False)
class Kernels:
    """The filters of a network's first layer.

    Attributes:
        weights: (filter, channel, tap), as applied to the scaled signals.
        patterns: (filter, channel) spatial patterns: where on the scalp each filter's output comes from.
            The value of largest magnitude is 1.
        frequencies: (frequency,) in Hz.
        responses: (filter, frequency): the gain for the mix of channels that the filter passes best.
        rank_one: (filter,): the fraction of a kernel's energy in one spatial times one temporal filter.
        separation: (filter,): the fraction of the output's variance that the class explains (eta squared),
            in its log power or in its waveform, whichever is larger.
    """

    weights: np.ndarray
    patterns: np.ndarray
    frequencies: np.ndarray
    responses: np.ndarray
    rank_one: np.ndarray
    separation: np.ndarray

    @property
    def peaks(self) -> np.ndarray:
        """(filter,): the frequency in Hz at which each filter's gain is highest."""
        return self.frequencies[self.responses.argmax(axis=1)]

    def best_filters(self, n: int | None = None) -> np.ndarray:
        """Return the indices of the `n` filters (by default all) of highest separation, the best first."""
        return np.argsort(-self.separation)[:n]


def describe_kernels(
    weights: np.ndarray, x: np.ndarray, y: np.ndarray, gain: np.ndarray, sfreq: float
) -> Kernels:
    """Measure what the filters of a first layer respond to.

    A filter's weights also serve to cancel noise, so they do not show where a signal comes from. The
    covariance of each channel with the filter's output does (Haufe et al., 2014). A spatiotemporal filter has
    such a covariance at each lag, and its pattern is their first singular vector.

    Args:
        weights: (filter, channel, tap) kernels.
        x: (trial, channel, sample) scaled signals, as the layer receives them.
        y: (trial,) class indices.
        gain: (channel, 1) factors by which `x` was scaled. The patterns are those of the unscaled signals.
        sfreq: The sampling rate of `x`, in Hz.

    Returns:
        The weights with their patterns, frequency responses and class separation.
    """
    weights = weights.astype(np.float32)
    n_taps = weights.shape[2]
    n_samples = x.shape[2]

    # The layer is a cross-correlation, which is a product with the conjugate in the frequency domain.
    n_fft = fft.next_fast_len(n_samples + n_taps, real=True)
    centred = x - x.mean(axis=2, keepdims=True)
    input_spectra = fft.rfft(centred, n_fft).transpose(2, 0, 1)  # (frequency, trial, channel)
    output_spectra = input_spectra @ fft.rfft(weights, n_fft).conj().T  # (frequency, trial, filter)
    n_outputs = max(1, n_samples - n_taps + 1)
    outputs = fft.irfft(output_spectra, n_fft, axis=0)[:n_outputs].transpose(1, 2, 0)  # (trial, filter, time)

    cross_spectra = input_spectra.swapaxes(1, 2) @ output_spectra.conj()  # (frequency, channel, filter)
    covariances = fft.irfft(cross_spectra, n_fft, axis=0)[:n_taps].T / gain  # (filter, channel, lag)
    patterns = np.linalg.svd(covariances, full_matrices=False).U[:, :, 0]
    peak_channels = abs(patterns).argmax(axis=1, keepdims=True)
    patterns /= np.take_along_axis(patterns, peak_channels, axis=1)

    response_fft_size = max(_MIN_RESPONSE_FFT_SIZE, 2 * n_taps)
    log_power = np.log(np.maximum(outputs.var(axis=2, keepdims=True), _TINY))
    return Kernels(
        weights=weights,
        patterns=patterns,
        frequencies=fft.rfftfreq(response_fft_size, 1 / sfreq),
        responses=np.linalg.norm(fft.rfft(weights, response_fft_size), axis=1),
        rank_one=rank_one_share(weights),
        separation=np.maximum(_eta_squared(log_power, y), _eta_squared(outputs, y)),
    )


def rank_one_share(weights: np.ndarray) -> np.ndarray:
    """Return s[0]² / sum(s²) for each of (filter, channel, tap) kernels, where s are its singular values."""
    energy = np.linalg.svd(weights, compute_uv=False) ** 2
    return energy[:, 0] / np.maximum(energy.sum(axis=1), _TINY)


def rank_one_by_chance(n_channels: int, n_taps: int) -> float:
    """Return the mean `rank_one_share` of kernels with independent Gaussian weights."""
    random_kernels = np.random.default_rng(0).normal(size=(_N_RANDOM_KERNELS, n_channels, n_taps))
    return float(rank_one_share(random_kernels).mean())


def _eta_squared(values: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return each filter's between-class over total sum of squares, from (trial, filter, feature) values."""
    centred = values - values.mean(axis=0)
    between = sum((y == k).sum() * (centred[y == k].mean(axis=0) ** 2).sum(axis=1) for k in np.unique(y))
    total = (centred**2).sum(axis=(0, 2))
    return between / np.maximum(total, _TINY)
