"""Where the classes differ: a univariate ANOVA for each feature, channel and time bin. It uses no model."""

import dataclasses
import re
from collections.abc import Callable, Iterator

import numpy as np
from scipy import fft, special

from jeeg.baselines.bandpower import BAND_EDGES, bands_between
from jeeg.targets import Classification, Regression, Target
from jeeg.trials import Trials

SLOW_WAVES = "slow waves"
WAVEFORM = "the waveform"

_N_TIME_BINS = 8
# The trials are subsampled to about this many signal values, to keep a report quick.
_MAX_VALUES = 2**24
_MIN_TRIALS_PER_CLASS = 8
_ALPHA = 0.01
_POWER_FLOOR = 1e-20
_MAX_CHANNELS_NAMED = 5
_CHANNELS_NEAR_EYES = re.compile(r"Fp.*|AF.*|F([5-9]|10)|FT([7-9]|10)|T(9|10)|.*EOG.*", re.IGNORECASE)


@dataclasses.dataclass(frozen=True, eq=False)
class Separability:
    """The fraction of each feature's within-subject variance that the class explains (adjusted R²).

    Attributes:
        features: Their names: `SLOW_WAVES` (the mean of a time bin), `WAVEFORM` (the signal minus that mean),
            and then the log power of each frequency band.
        ch_names: The channel names.
        time_edges: (time bin + 1,) in seconds.
        explained: (feature, channel, time bin) fractions.
        peaks: (feature, channel): the fraction in the best time bin or, for a band power, over the whole
            trial if that is larger. A short bin holds few cycles of a narrow band, so its power is noisy.
        threshold: The level that the largest fraction exceeds by chance with a probability of 1%.
    """

    features: tuple[str, ...]
    ch_names: tuple[str, ...]
    time_edges: np.ndarray
    explained: np.ndarray
    peaks: np.ndarray
    threshold: float

    @property
    def best_feature(self) -> int:
        """The index of the feature with the highest peak."""
        return int(self.peaks.max(axis=1).argmax())

    def best_times(self, feature: int) -> tuple[float, float]:
        """Return the start and end, in seconds, of the bins in which a feature reaches half its maximum."""
        time_course = self.explained[feature].max(axis=0)
        bins = np.flatnonzero(time_course >= time_course.max() / 2)
        return float(self.time_edges[bins[0]]), float(self.time_edges[bins[-1] + 1])

    def best_channels(self, feature: int) -> list[str]:
        """Return up to five channels on which a feature reaches half its maximum, the best first."""
        peaks = self.peaks[feature]
        best = np.argsort(-peaks)[:_MAX_CHANNELS_NAMED]
        return [self.ch_names[i] for i in best if peaks[i] >= peaks.max() / 2]

    @property
    def suggests_eye_movement(self) -> bool:
        """Whether much of the difference is in slow waves, and these are strongest near the eyes."""
        slow_waves = self.features.index(SLOW_WAVES)
        is_strong = self.peaks[slow_waves].max() > max(self.threshold, self.peaks.max() / 2)
        return bool(is_strong and _CHANNELS_NEAR_EYES.fullmatch(self.best_channels(slow_waves)[0]))


def _split_at_median(trials: Trials, indices: np.ndarray) -> Trials:
    return trials.replace(y=trials.target > np.median(trials.target[indices]), classes=None)


# For each type of target, a function that labels the trials with the groups to contrast.
_LABEL_GROUPS: dict[type[Target], Callable[[Trials, np.ndarray], Trials]] = {
    Classification: lambda trials, indices: trials,
    Regression: _split_at_median,
}


def measure_separability(trials: Trials, indices: np.ndarray) -> Separability:
    """Find the features, channels and times at which the classes differ.

    Args:
        trials: Preprocessed trials. For regression, the two classes are a target above and below its median.
        indices: The trials to use. A random subset of them is taken if they are many.

    Returns:
        The variance that the class explains, and its significance threshold after Bonferroni correction.
    """
    trials = _LABEL_GROUPS[type(trials.target_type)](trials, indices)
    max_trials = max(_MAX_VALUES // trials.X[0].size, _MIN_TRIALS_PER_CLASS * len(trials.classes))
    indices = np.sort(np.random.default_rng(0).permutation(indices)[:max_trials])
    x = np.asarray(trials.X[indices])
    anova = _WithinSubjectAnova(trials.y[indices], trials.subject[indices])
    edges = np.unique(np.arange(_N_TIME_BINS + 1) * x.shape[2] // _N_TIME_BINS)

    explained = {}
    bin_means = _mean_per_bin(x, edges)
    # Subtracting the first bin acts as a baseline correction, for trials that have a DC offset.
    change_from_first_bin = bin_means - bin_means[..., :1]
    explained[SLOW_WAVES] = np.maximum(anova.explained(bin_means), anova.explained(change_from_first_bin))
    explained[WAVEFORM] = anova.explained(x - np.repeat(bin_means, np.diff(edges), axis=-1), edges)
    peaks = [explained[SLOW_WAVES].max(axis=1), explained[WAVEFORM].max(axis=1)]

    for name, power in _band_powers(x, trials.sfreq, edges):
        explained[name] = anova.explained(np.log(power + _POWER_FLOOR))
        over_whole_trial = anova.explained(np.log(power.mean(axis=-1) + _POWER_FLOOR))
        peaks.append(np.maximum(explained[name].max(axis=1), over_whole_trial))

    fractions = np.array(list(explained.values()))
    return Separability(
        features=tuple(explained),
        ch_names=trials.ch_names,
        time_edges=trials.tmin + edges / trials.sfreq,
        explained=fractions,
        peaks=np.array(peaks),
        threshold=anova.threshold(alpha=_ALPHA / fractions.size),
    )


class _WithinSubjectAnova:
    """An ANOVA of the class nested in the subject, since the class may act differently in each subject."""

    def __init__(self, y: np.ndarray, subject: np.ndarray) -> None:
        self._subject_ids = np.unique(subject, return_inverse=True)[1]
        self._subject_class_ids = np.unique(np.c_[subject, y], axis=0, return_inverse=True)[1].ravel()
        n_subjects = self._subject_ids.max() + 1
        n_subject_classes = self._subject_class_ids.max() + 1
        self._df_effect = n_subject_classes - n_subjects
        self._df_residual = len(y) - n_subject_classes

    def explained(self, values: np.ndarray, bin_edges: np.ndarray | None = None) -> np.ndarray:
        """Return the adjusted R², at least 0, for each element of (trial, ...) values.

        With `bin_edges`, the sums of squares are first pooled within bins of the last axis.
        """
        total = _within_group_sum_of_squares(values, self._subject_ids)
        residual = _within_group_sum_of_squares(values, self._subject_class_ids)
        if bin_edges is not None:
            total = _mean_per_bin(total, bin_edges)
            residual = _mean_per_bin(residual, bin_edges)
        if self._df_residual <= 0:
            return np.zeros_like(total)
        residual_variance = residual / self._df_residual
        total_variance = total / (self._df_effect + self._df_residual)
        unexplained = np.divide(residual_variance, total_variance, out=np.ones_like(total), where=total > 0)
        return np.maximum(1 - unexplained, 0)

    def threshold(self, alpha: float) -> float:
        """Return the adjusted R² that corresponds to the critical F value at level `alpha`."""
        if self._df_effect == 0:
            return 1.0
        f_critical = special.fdtri(self._df_effect, max(self._df_residual, 1), 1 - alpha)
        return float(self._df_effect * (f_critical - 1) / (self._df_effect * f_critical + self._df_residual))


def _within_group_sum_of_squares(values: np.ndarray, group_ids: np.ndarray) -> np.ndarray:
    groups = (values[group_ids == k] for k in range(group_ids.max() + 1))
    return np.sum([len(group) * group.var(axis=0, dtype=float) for group in groups], axis=0)


def _mean_per_bin(values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Average the last axis between consecutive sample indices in `edges`."""
    return np.add.reduceat(values, edges[:-1], axis=-1) / np.diff(edges).astype(np.float32)


def _band_powers(x: np.ndarray, sfreq: float, edges: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """Yield each band's name and (trial, channel, time bin) power, filtering by masking the DCT."""
    if sfreq / 2 <= BAND_EDGES[0]:  # every band is above the Nyquist frequency
        return
    n_samples = x.shape[2]
    coefficients = fft.dct(x - x.mean(axis=-1, keepdims=True))
    frequencies = np.arange(n_samples) * sfreq / (2 * n_samples)
    for low, high in bands_between(BAND_EDGES, sfreq, n_samples):
        in_band = (frequencies >= low) & (frequencies < high)
        power = _mean_per_bin(fft.idct(coefficients * in_band) ** 2, edges)
        yield f"the power at {low:g} to {high:g} Hz", power
