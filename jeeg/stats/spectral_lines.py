"""The one spectrum that the artifact controls share, and the narrow lines in it."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import fft

MAINS_HZ = (50.0, 60.0)
_SEGMENT_SECONDS = 2.0
_MAX_SEGMENTS = 6
_MAX_HZ = 200.0
# A line may wander by a hertz. It is compared with its flanks, which are this far to each side.
HALF_WIDTH_HZ = 1.0
_FLANK_HZ = (2.5, 4.0)
_SHARP_FLANK_BINS = np.array([2, 3])  # just beyond the main lobe of a Hann window
# A line stands above both flanks by this much in log power (1.3 dB), and by this many standard errors.
_MIN_PROMINENCE = 0.3
_MIN_PROMINENCE_Z = 5.0
_MIN_SHARPNESS = 0.7
_MAX_LINES = 10
_MAX_ATTENUATION = np.log(1e4)  # 40 dB
_EEG_HZ = (4.0, 30.0)


class Spectrum(NamedTuple):
    """The spectra of some trials.

    Attributes:
        freqs: (frequency,) in Hz.
        log_power: (trial, channel, frequency) by Welch's method.
        first_segment: (trial, channel, frequency) Fourier coefficients, which keep the phase.
    """

    freqs: np.ndarray
    log_power: np.ndarray
    first_segment: np.ndarray

    @property
    def resolution(self) -> float:
        """The width of a bin, in Hz."""
        return float(self.freqs[1])

    @property
    def line_steps(self) -> np.ndarray:
        """How many bins from a line's centre its other bins are."""
        half_width = int(HALF_WIDTH_HZ / self.resolution)
        return np.arange(-half_width, half_width + 1)

    @property
    def flank_steps(self) -> np.ndarray:
        """How many bins from a line's centre its flanks are."""
        near, far = (round(hz / self.resolution) for hz in _FLANK_HZ)
        return np.arange(max(near, _SHARP_FLANK_BINS[0]), max(far, _SHARP_FLANK_BINS[-1]) + 1)

    def bin_of(self, hz: float) -> int:
        """Return the index of the nearest frequency."""
        return int(np.abs(self.freqs - hz).argmin())


def welch_spectrum(X: np.ndarray, sfreq: float) -> Spectrum:
    """Average the periodograms of a few evenly spaced segments of (trial, channel, sample) signals."""
    length = min(X.shape[2], max(2, round(_SEGMENT_SECONDS * sfreq)))
    n_segments = min(_MAX_SEGMENTS, 2 * X.shape[2] // length - 1)
    freqs = fft.rfftfreq(length, 1 / sfreq)
    freqs = freqs[: max(2, np.count_nonzero(freqs <= _MAX_HZ))]
    window = np.hanning(length + 1)[:-1].astype(np.float32)

    def transform(start: int) -> np.ndarray:
        segment = X[..., start : start + length]
        return fft.rfft((segment - segment.mean(axis=2, keepdims=True)) * window)[..., : len(freqs)]

    first_segment = transform(0)
    power = np.abs(first_segment) ** 2
    for start in np.linspace(0, X.shape[2] - length, n_segments).astype(int)[1:]:
        power += np.abs(transform(start)) ** 2
    return Spectrum(freqs, np.log(power + np.finfo(np.float32).tiny), first_segment)


def _around(log_power: np.ndarray, bins: np.ndarray | int, steps: np.ndarray) -> np.ndarray:
    """Return (..., step) log power at `bins + steps`. The spectrum is mirrored at its ends."""
    last = log_power.shape[-1] - 1
    mirrored = last - np.abs(last - np.abs(np.add.outer(bins, steps)))
    return log_power[..., np.maximum(mirrored, 0)]


def line_and_flanks(spectrum: Spectrum, line: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the (trial, channel) log power of a line, and that of its flanks."""

    def mean_power(steps: np.ndarray) -> np.ndarray:
        return np.log(np.exp(_around(spectrum.log_power, line, steps).astype(float)).mean(axis=2))

    below, above = mean_power(-spectrum.flank_steps), mean_power(spectrum.flank_steps)
    return mean_power(spectrum.line_steps), (below + above) / 2


def has_signal(spectrum: Spectrum, training: np.ndarray) -> np.ndarray:
    """Return a (frequency,) mask without the bins that an earlier filter has left only rounding errors in."""
    mean = spectrum.log_power[training].mean(axis=0).max(axis=0)
    is_eeg = (spectrum.freqs >= _EEG_HZ[0]) & (spectrum.freqs <= _EEG_HZ[1])
    return mean > np.median(mean[is_eeg] if is_eeg.any() else mean) - _MAX_ATTENUATION


def find_lines(spectrum: Spectrum, rows: np.ndarray, is_wanted: np.ndarray, *, sharp: bool) -> list[int]:
    """Return the bins of the peaks in any channel's mean spectrum, the most prominent first.

    Args:
        spectrum: The spectra.
        rows: The trials to average.
        is_wanted: (frequency,) mask of the bins to look at.
        sharp: Whether to find only peaks that are as narrow as a sinusoid's, which a rhythm's is not.
    """
    log_power = spectrum.log_power[rows]
    mean = log_power.mean(axis=0)
    bins = np.arange(len(spectrum.freqs))

    def height_above(steps: np.ndarray) -> np.ndarray:
        below, above = (_around(mean, bins, side * steps).mean(axis=2) for side in (-1, 1))
        return mean - np.maximum(below, above)

    height = height_above(spectrum.flank_steps)
    if sharp:  # most of the height is lost at once
        height = np.where(height_above(_SHARP_FLANK_BINS) > _MIN_SHARPNESS * height, height, 0)
    height = height.max(axis=0)
    # The median over frequencies gives the scatter of a bin that holds no line.
    scatter = np.median((log_power[:, 0, 2:] - log_power[:, 0, :-2]).std(axis=0)) / np.sqrt(2)
    threshold = max(_MIN_PROMINENCE, _MIN_PROMINENCE_Z * scatter / np.sqrt(len(rows)))

    lines: list[int] = []
    spacing = spectrum.flank_steps[0]
    for line in np.argsort(-height)[: np.count_nonzero(height > threshold)]:
        if line > spectrum.flank_steps[-1] and all(abs(line - other) >= spacing for other in lines):
            lines.append(int(line))
    return [line for line in lines if is_wanted[line]][:_MAX_LINES]


def is_peak_in_any(spectrum: Spectrum, line: int, trial_sets: Iterable[np.ndarray]) -> bool:
    """Tell whether the mean spectrum of any of some sets of trials has a peak at or beside a bin."""
    is_near = np.abs(spectrum.freqs - spectrum.freqs[line]) <= max(HALF_WIDTH_HZ, spectrum.resolution)
    return any(find_lines(spectrum, rows, is_near, sharp=False) for rows in trial_sets if len(rows) > 1)


def phase_locking(coefficients: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Return the best channel's (frequency,) Rayleigh statistic within groups. Random phases give about 1."""
    phases = coefficients / (np.abs(coefficients) + np.finfo(np.float32).tiny)
    by_group = []
    for group in np.unique(groups):
        members = phases[groups == group]
        by_group.append(np.abs(members.sum(axis=0)) ** 2 / len(members))
    return np.asarray(np.mean(by_group, axis=0).max(axis=0))
