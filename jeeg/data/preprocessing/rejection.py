"""Leave trials of extreme amplitude out of training. Test trials are all scored."""

import numpy as np

from jeeg.data.settings import DataSettings
from jeeg.errors import DataError
from jeeg.trials import Trials
from jeeg.windows import TrialArray


def keep_for_training(trials: Trials, index: np.ndarray, settings: DataSettings) -> np.ndarray:
    """Return the entries of `index` that pass `data.reject` and `data.outliers`. No other trial is read."""
    index = np.asarray(index)
    if not len(index) or (settings.reject is None and settings.outliers != "training"):
        return index
    minima, maxima = extremes(trials.X, index)
    peak_to_peak = (maxima - minima).max(axis=1)
    keep = np.ones(len(index), bool)
    if settings.reject is not None:
        keep &= peak_to_peak <= settings.reject
    if settings.outliers == "training":
        keep &= within_mean_extremes(minima, maxima)
    emptied_classes = sorted(set(trials.labels[index]) - set(trials.labels[index[keep]]))
    if emptied_classes:
        fix = "Set data.outliers=keep" if settings.reject is None else "Raise data.reject"
        raise DataError(
            f"Rejection leaves no training trial of class {', '.join(emptied_classes)}. {fix}: the "
            f"median trial spans {np.median(peak_to_peak):.3g} µV."
        )
    return index[keep]


def extremes(X: TrialArray, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the (trial, channel) minima and maxima. It reads one trial at a time, so `X` is never copied."""
    minima = np.array([X[i].min(axis=-1) for i in index])
    maxima = np.array([X[i].max(axis=-1) for i in index])
    return minima, maxima


def within_mean_extremes(minima: np.ndarray, maxima: np.ndarray) -> np.ndarray:
    """Return the (trial,) mask of the outlier rule of Muglikar (2021), given (trial, channel) extremes.

    With each channel min-max scaled, a trial is kept if its minimum is not below the mean of all trials'
    minima, and its maximum not above the mean of their maxima.
    """
    channel_min = minima.min(axis=0)
    channel_range = np.maximum(maxima.max(axis=0) - channel_min, np.finfo(np.float32).tiny)
    trial_min = ((minima - channel_min) / channel_range).min(axis=1)
    trial_max = ((maxima - channel_min) / channel_range).max(axis=1)
    return (trial_min >= trial_min.mean(dtype=float)) & (trial_max <= trial_max.mean(dtype=float))
