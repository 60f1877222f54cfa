"""Leave trials of extreme amplitude out of training. Test trials are all scored."""

import numpy as np

from jeeg.data.settings import DataSettings
from jeeg.errors import DataError
from jeeg.trials import Trials


def keep_for_training(trials: Trials, index: np.ndarray, settings: DataSettings) -> np.ndarray:
    """Return the entries of `index` that pass `data.reject` and `data.outliers`. No other trial is read."""
    index = np.asarray(index)
    if not len(index) or (settings.reject is None and settings.outliers != "training"):
        return index
    low, high = extremes(trials.X, index)
    spans = (high - low).max(axis=1)
    keep = np.ones(len(index), bool) if settings.reject is None else spans <= settings.reject
    if settings.outliers == "training":
        keep &= within_mean_extremes(low, high)
    if lost := sorted(set(trials.labels[index]) - set(trials.labels[index[keep]])):
        fix = "Set data.outliers=keep" if settings.reject is None else "Raise data.reject"
        raise DataError(
            f"Rejection leaves no training trial of class {', '.join(lost)}. {fix}: the median trial spans "
            f"{np.median(spans):.3g} µV."
        )
    return index[keep]


def extremes(X: np.ndarray, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the (trial, channel) minima and maxima, without copying a memory map."""
    return np.array([X[i].min(axis=-1) for i in index]), np.array([X[i].max(axis=-1) for i in index])


def within_mean_extremes(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Muglikar (2021): with channels min-max scaled, keep trials inside the mean maximum and mean minimum."""
    floor = low.min(axis=0)
    span = np.maximum(high.max(axis=0) - floor, np.finfo(np.float32).tiny)
    lowest, highest = ((low - floor) / span).min(axis=1), ((high - floor) / span).max(axis=1)
    return (lowest >= lowest.mean(dtype=float)) & (highest <= highest.mean(dtype=float))
