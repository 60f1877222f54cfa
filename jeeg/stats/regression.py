"""The formulas of the regression metrics.

`y` is (trial,) true values. `outputs` is (trial, 2): each trial's prediction, and its baseline, which is the
mean target of the training trials. Each `*_influence` function gives the score as well; see `influence.py`.
"""

import numpy as np
import pandas as pd

from jeeg.stats.influence import Influence

# Values whose variance is at most this fraction of their mean square differ by rounding alone.
_CONSTANT_TOLERANCE = 1e-24
# With fewer distinct values than this in the median subject, the target belongs to the subject.
_MIN_VALUES_PER_SUBJECT = 3


def mae_influence(y: np.ndarray, outputs: np.ndarray, test_set: np.ndarray) -> Influence:
    """Return the influence on the mean absolute error: |y - prediction| - MAE."""
    errors = abs(y - outputs[:, 0])
    with np.errstate(invalid="ignore", divide="ignore"):
        mae = _mean_by_set(errors, test_set)
        return _scaled(mae, errors - mae[test_set], test_set)


def baseline_mae(y: np.ndarray, outputs: np.ndarray) -> float:
    """Return the mean absolute error of predicting the training mean."""
    return float(abs(y - outputs[:, 1]).mean())


def r2_influence(y: np.ndarray, outputs: np.ndarray, test_set: np.ndarray) -> Influence:
    """Return the influence on R², which is measured against the training mean and not the test mean.

    With residual = (y - prediction)² and total = (y - baseline)²:

        R² = 1 - mean(residual) / mean(total)
        influence = ((1 - R²) total - residual) / mean(total)
    """
    predicted, baseline = outputs.T
    with np.errstate(invalid="ignore", divide="ignore"):
        residual = (y - predicted) ** 2
        total = (y - baseline) ** 2
        mean_total = _mean_by_set(total, test_set)
        r2 = 1 - _mean_by_set(residual, test_set) / mean_total
        return _scaled(r2, ((1 - r2)[test_set] * total - residual) / mean_total[test_set], test_set)


def pearson_r_influence(y: np.ndarray, outputs: np.ndarray, test_set: np.ndarray) -> Influence:
    """Return the influence on Pearson's r.

    With u and v the z-scores of the true and the predicted values:

        r = mean(u v)
        influence = u v - r (u² + v²) / 2
    """
    with np.errstate(invalid="ignore", divide="ignore"):
        u, y_is_constant = _z_scores(y, test_set)
        v, prediction_is_constant = _z_scores(outputs[:, 0], test_set)
        r = np.clip(_mean_by_set(u * v, test_set), -1, 1)
        r[y_is_constant | prediction_is_constant] = np.nan
        return _scaled(r, u * v - r[test_set] * (u**2 + v**2) / 2, test_set)


def _mean_by_set(values: np.ndarray, test_set: np.ndarray) -> np.ndarray:
    return np.bincount(test_set, values) / np.bincount(test_set)


def _z_scores(values: np.ndarray, test_set: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return (trial,) z-scores within each test set, and (test set,) whether its values are constant."""
    centred = values - _mean_by_set(values, test_set)[test_set]
    variance = _mean_by_set(centred**2, test_set)
    is_constant = variance <= _CONSTANT_TOLERANCE * _mean_by_set(values**2, test_set)
    return centred / np.sqrt(variance)[test_set], is_constant


def _scaled(scores: np.ndarray, values: np.ndarray, test_set: np.ndarray) -> Influence:
    """Divide the values of an influence formula by sqrt(n (n - 1)), and blank out undefined scores."""
    n = np.bincount(test_set)
    is_defined = np.isfinite(scores)
    values = np.where(is_defined[test_set], values, 0) / np.sqrt(n * np.maximum(n - 1, 1))[test_set]
    return Influence(np.where(is_defined, scores, np.nan), values)


def is_subject_level(subject: np.ndarray, y: np.ndarray) -> bool:
    """Tell whether the target, like an age, varies between subjects and hardly within one."""
    n_values = pd.Series(y).groupby(subject).nunique()
    return bool(len(n_values) > 1 and n_values.median() < _MIN_VALUES_PER_SUBJECT)
