"""The steps on merged trials. `steps.TRIAL_STEPS` gives their order."""

from collections.abc import Callable

import numpy as np

from jeeg import windows
from jeeg.data import channel_types
from jeeg.data.preprocessing import channels, events, filters, rejection, whitening
from jeeg.data.preprocessing.scaling import Scaler
from jeeg.data.recording import Reading
from jeeg.errors import DataError
from jeeg.trials import Trials

# Directions with less than this share of the largest variance are rounding error, and are not whitened.
_MIN_EIGENVALUE_RATIO = 1e-10


def average_reference(trials: Trials, reading: Reading) -> Trials:
    """`data.reference=average`: subtract the mean of the EEG channels from each of them."""
    if not channels.is_average(reading.settings.reference):
        return trials
    is_eeg = np.array([channel_types.type_from_name(name) == "eeg" for name in trials.ch_names])
    if is_eeg.sum() < 2:
        raise DataError("data.reference=average needs two or more EEG channels.")

    def subtract_mean(x: np.ndarray) -> np.ndarray:
        return x - is_eeg[:, None] * x[:, is_eeg].mean(axis=1, keepdims=True)

    X = windows.map_channels(trials.X, lambda x: filters.map_in_float64(subtract_mean, x))
    return trials.replace(X=X)


def smooth(trials: Trials, reading: Reading) -> Trials:
    """`data.smooth`: average each sample with the `smooth - 1` before it, or as many as there are."""
    width = reading.settings.smooth
    if width == 1:
        return trials
    _check_width("smooth", width, trials)

    def rolling_mean(x: np.ndarray) -> np.ndarray:
        sums = np.cumsum(x, axis=-1)
        sums[..., width:] = sums[..., width:] - sums[..., :-width]
        return sums / np.minimum(np.arange(1, x.shape[-1] + 1), width)

    return trials.replace(X=filters.map_trials(rolling_mean, trials.X))


def pool(trials: Trials, reading: Reading) -> Trials:
    """`data.pool`: reduce each `pool` samples to their maximum or mean. A remainder is dropped."""
    width = reading.settings.pool
    if width == 1:
        return trials
    _check_width("pool", width, trials)
    use_max = reading.settings.pooling == "max"

    def pooled(x: np.ndarray) -> np.ndarray:
        n_groups = x.shape[-1] // width
        groups = x[..., : n_groups * width].reshape(*x.shape[:-1], n_groups, width)
        return groups.max(axis=-1) if use_max else groups.mean(axis=-1)

    return trials.replace(X=filters.map_trials(pooled, trials.X), sfreq=trials.sfreq / width)


def _check_width(key: str, width: int, trials: Trials) -> None:
    if width > trials.X.shape[-1]:
        raise DataError(f"data.{key} is more than the {trials.X.shape[-1]} samples of a trial.")


def drop_digit_outliers(trials: Trials, reading: Reading) -> Trials:
    """`data.outliers=paper`: drop extreme trials of MindBigData's digit classes only."""
    if reading.settings.outliers != "paper":
        return trials
    minima, maxima = rejection.extremes(trials.X, np.arange(len(trials)))
    keep = np.isin(trials.labels, events.NO_DIGIT_LABELS) | rejection.within_mean_extremes(minima, maxima)
    reading.warn(
        f"data.outliers=paper dropped {np.count_nonzero(~keep)} trials, from the digit classes only and "
        "before the split. That can give the label away, so scores may be too high."
    )
    if not keep.any():
        raise DataError("data.outliers=paper leaves no trial. Set data.outliers=keep.")
    return trials.take(keep)


def subsample_classes(trials: Trials, reading: Reading) -> Trials:
    """`data.balance` and `data.per_class`: draw a limited number of trials of each class."""
    settings = reading.settings
    if not (settings.balance or settings.per_class):
        return trials
    by_class = [np.flatnonzero(trials.y == label) for label in np.unique(trials.y)]
    limit = min(settings.per_class or len(trials), len(trials))
    if settings.balance:
        limit = min(limit, *map(len, by_class))
    rng = np.random.default_rng(0)  # not the run's seed, so that every run sees the same dataset
    keep = np.sort(np.concatenate([rng.permutation(index)[:limit] for index in by_class]))
    reading.note(f"At most {limit} trials of each class were drawn: {len(keep)} of {len(trials)}.")
    return trials.take(keep)


def group_digits(trials: Trials, reading: Reading) -> Trials:
    """`data.task=binary_by_code`: group MindBigData's 11 codes into two classes, after subsampling."""
    if reading.settings.task != "binary_by_code":
        return trials
    labels = [events.DIGIT_OR_NONE.get(label, label) for label in trials.labels]
    return trials.replace(y=labels, classes=None)


def whiten(trials: Trials, reading: Reading) -> Trials:
    """`data.whiten`: flatten each trial's spectrum within `data.band`, or decorrelate its channels."""
    settings, sfreq = reading.settings, trials.sfreq
    if settings.cleans:  # cleaning needs voltages, so `CleanedData` whitens after it
        return trials
    if settings.whiten == "spectrum":
        X = filters.map_trials(lambda x: whitening.whiten_spectrum(x, sfreq, settings.band), trials.X)
        return trials.replace(X=X)
    if settings.whiten == "channels":
        return trials.replace(X=filters.map_trials(whitening.whiten_channels, trials.X))
    return trials


def align(trials: Trials, reading: Reading) -> Trials:
    """`data.align`: standardise each session or recording by its own trials, as `data.align_by` says."""
    if not reading.settings.align:
        return trials
    reading.note("Alignment has read the unlabelled signals of every session, test ones included.")
    reading.check_size(trials.X.nbytes, "The aligned trials")
    fit_alignment, attributes = _ALIGNMENTS[reading.settings.align_by]
    X = np.empty(trials.X.shape, np.float32)
    origins = np.column_stack([getattr(trials, name) for name in attributes])
    _, groups = np.unique(origins, axis=0, return_inverse=True)
    for group in range(groups.max() + 1):
        index = np.flatnonzero(groups == group)
        transform = fit_alignment(trials, index)
        for i in index:
            X[i] = transform(trials.X[i])
    return trials.replace(X=X, aligned=True)


def _euclidean_alignment(trials: Trials, index: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """A trial x becomes R^(-1/2) x, where R is the mean covariance of the trials (He and Wu, 2020)."""
    whitener = _inverse_sqrt(_mean_covariance(trials, index))
    return lambda x: whitener @ x


def _robust_scaling(trials: Trials, index: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Each channel gets a median of 0 and an interquartile range of 1."""
    return Scaler(trials.X, "robust").fit(index).apply


# For each `data.align_by`: how it is fitted, and the attributes that the trials of one fit share.
_ALIGNMENTS = {
    "covariance": (_euclidean_alignment, ("subject", "session")),
    "quartiles": (_robust_scaling, ("subject", "session", "recording")),
}


def _mean_covariance(trials: Trials, index: np.ndarray) -> np.ndarray:
    _, n_channels, n_samples = trials.X.shape
    covariance = np.zeros((n_channels, n_channels))
    for i in index:
        trial = trials.X[i].astype(float)
        covariance += trial @ trial.T / (len(index) * n_samples)
    return covariance


def _inverse_sqrt(covariance: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(covariance)
    # An average reference or a flat channel lowers the rank.
    kept = values > _MIN_EIGENVALUE_RATIO * values.max()
    return vectors[:, kept] / np.sqrt(values[kept]) @ vectors[:, kept].T
