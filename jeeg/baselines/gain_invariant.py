"""Pipelines for new people: their features ignore each channel's gain, which skull and electrodes set."""

import numpy as np
from scipy import fft, signal
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler

from jeeg.baselines.bandpower import bands_between, derivative_spectrum
from jeeg.baselines.linear import PrevalidatedRidge
from jeeg.baselines.spectra import extra_trees
from jeeg.baselines.steps import PerTrialTransformer
from jeeg.errors import ConfigError
from jeeg.ops import TooShortError

# In Hz. They end below the mains frequencies, whose power tells of the room and not of the person.
_POWER_EDGES = (0.5, 2.0, 4.0, 6.0, 8.0, 10.0, 12.0, 14.0, 16.0, 20.0, 25.0, 30.0, 37.0, 45.0)
_COHERENCY_EDGES = (1.0, 4.0, 8.0, 13.0, 20.0, 30.0, 45.0)
_MIN_SAMPLES = 16
_SEGMENT_SECONDS = 2
_MIN_RELATIVE_POWER = 1e-10  # keeps the logarithm of a flat stretch finite
_MAX_COHERENCY = 0.99  # keeps Fisher's transform of bridged electrodes finite


def relative_power_linear(sfreq: float, edges: tuple[float, ...] = _POWER_EDGES) -> Pipeline:
    """Relative band power and the aperiodic slope, standardised, and a ridge classifier.

    Args:
        edges: The edges of the bands, in Hz.
    """
    return make_pipeline(RelativePower(sfreq, edges), StandardScaler(), PrevalidatedRidge())


def relative_power_forest(
    sfreq: float, edges: tuple[float, ...] = _POWER_EDGES, trees: int = 300, seed: int = 0
) -> Pipeline:
    """Relative band power and the aperiodic slope, and extremely randomised trees.

    Args:
        edges: The edges of the bands, in Hz.
        trees: The number of trees.
    """
    return make_pipeline(RelativePower(sfreq, edges), extra_trees(trees, seed))


def connectivity(sfreq: float, edges: tuple[float, ...] = _COHERENCY_EDGES, channels: int = 20) -> Pipeline:
    """The coherency of each pair of channels in each band, standardised, and a ridge classifier.

    Args:
        edges: The edges of the bands, in Hz.
        channels: Use at most this many channels, evenly spaced in their order.
    """
    return make_pipeline(Coherency(sfreq, edges, channels), StandardScaler(), PrevalidatedRidge())


class RelativePower(PerTrialTransformer):
    """Map (trial, channel, sample) to (trial, channel * feature) features of the spectrum's shape.

    A channel gives the slope of its log power against log frequency, and four values for each band: its log
    share of the power, its height above that slope, and the median and the standard deviation of its log
    power over segments of 2 s. The median resists artifacts, and the deviation shows bursts such as spindles.

    Args:
        sfreq: The sampling rate, in Hz.
        edges: The edges of the bands, in Hz; see `bands_between`.
    """

    def __init__(self, sfreq: float, edges: tuple[float, ...] = _POWER_EDGES) -> None:
        self.sfreq = sfreq
        self.edges = edges

    def transform_batch(self, x: np.ndarray) -> np.ndarray:
        if x.shape[-1] < _MIN_SAMPLES:
            raise TooShortError.for_trials(x.shape[-1], _MIN_SAMPLES)
        density, bands = self._band_density(x)
        widths = bands[:, 1] - bands[:, 0]
        total = (density.mean(-1) @ widths)[..., None, None]
        density = np.divide(density, total, out=np.zeros_like(density), where=total > 0) + _MIN_RELATIVE_POWER

        log_density = np.log(density.mean(-1))
        log_frequency = _centred(np.log(bands.mean(1)))
        slope = (log_density @ log_frequency / max(log_frequency @ log_frequency, 1e-12))[..., None]
        by_segment = np.log(density)
        features = [
            slope,
            log_density + np.log(widths),
            _centred(log_density) - slope * log_frequency,
            _centred(np.median(by_segment, axis=-1)),
            by_segment.std(-1),
        ]
        return np.concatenate(features, axis=-1).reshape(len(x), -1).astype(np.float32)

    def _band_density(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the (trial, channel, band, segment) power per hertz, and the (band, 2) edges."""
        length = min(x.shape[-1], max(_MIN_SAMPLES, round(_SEGMENT_SECONDS * self.sfreq)))
        freqs, _, power = signal.spectrogram(x, self.sfreq, "hann", length, noverlap=3 * length // 4)
        bands = np.array(bands_between(self.edges, self.sfreq, length))
        in_band = (freqs >= bands[:, :1]) & (freqs < bands[:, 1:])
        return in_band / np.maximum(in_band.sum(1, keepdims=True), 1) @ power, bands


class Coherency(PerTrialTransformer):
    """Map (trial, channel, sample) to (trial, band * 2 * pair): the real and imaginary parts of coherency.

    Coherency is the cross-spectrum of two channels, summed over a band and divided by the root of the product
    of their powers. The real part gets Fisher's transform. Volume conduction cannot cause an imaginary part.

    Args:
        sfreq: The sampling rate, in Hz.
        edges: The edges of the bands, in Hz; see `bands_between`.
        channels: The most channels to use.
    """

    def __init__(self, sfreq: float, edges: tuple[float, ...] = _COHERENCY_EDGES, channels: int = 20) -> None:
        self.sfreq = sfreq
        self.edges = edges
        self.channels = channels

    def transform_batch(self, x: np.ndarray) -> np.ndarray:
        _, n_channels, n_samples = x.shape
        n_used = min(n_channels, self.channels)
        if n_used < 2:
            raise ConfigError("Connectivity needs two channels or more.")
        if n_samples < _MIN_SAMPLES:
            raise TooShortError.for_trials(n_samples, _MIN_SAMPLES)
        spectrum = derivative_spectrum(x[:, np.linspace(0, n_channels - 1, n_used).astype(int)], n_samples)
        freqs = fft.rfftfreq(n_samples, 1 / self.sfreq)
        first, second = np.triu_indices(n_used, 1)

        features = []
        for low, high in bands_between(self.edges, self.sfreq, n_samples):
            in_band = spectrum[..., (freqs >= low) & (freqs < high)]
            unit = in_band / np.maximum(np.linalg.norm(in_band, axis=-1, keepdims=True), 1e-30)
            coherency = (unit @ unit.conj().mT)[:, first, second]
            features += [np.arctanh(_MAX_COHERENCY * coherency.real), coherency.imag]
        return np.concatenate(features, axis=1).astype(np.float32)


def _centred(values: np.ndarray) -> np.ndarray:
    return values - values.mean(-1, keepdims=True)
