"""The targets of the ridge regression and the score of its outputs, for classes and for a number.

Both scores are vectorised over all axes but the last, and neither changes if a constant is added to the
outputs. So no intercept is needed.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.stats import rankdata

from jeeg.targets import Classification, Regression
from jeeg.trials import Trials


class Scorer(NamedTuple):
    """How one type of target is fitted and scored.

    Attributes:
        metric: The name of the score, as in results.csv.
        chance: The score of guessing.
        lowest: The lowest possible score. The highest is 1.
        encode: Maps trials and (..., trial) labels for them to (..., output, trial) targets.
        output_names: Maps trials to the name of each output.
        score: Maps (..., trial) outputs and targets to scores; NaN where the targets do not vary.
    """

    metric: str
    chance: float
    lowest: float
    encode: Callable[[Trials, np.ndarray], np.ndarray]
    output_names: Callable[[Trials], tuple[str, ...]]
    score: Callable[[np.ndarray, np.ndarray], np.ndarray]


def roc_auc(outputs: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Return the ROC AUC of outputs for targets of -1 and 1, from the rank sum of the positive trials."""
    n_trials = outputs.shape[-1]
    n_positive = (targets > 0).sum(axis=-1)
    is_positive = np.broadcast_to(targets > 0, outputs.shape)

    # Sorting integers is several times faster than argsort. So each output becomes an integer of the same
    # order (a float's bits, with those of a negative one inverted), whose last bit is replaced by the label.
    keys = np.add(outputs, 0, dtype=np.float32).view(np.int32)  # adding 0 turns -0.0 into 0.0
    keys ^= (keys >> 31) & 0x7FFFFFFF
    keys &= ~1
    keys |= is_positive
    keys.sort(axis=-1)
    rank_sum = (keys & 1).astype(float) @ np.arange(1.0, n_trials + 1)

    # Where two outputs are tied, or differ only in that last bit, SciPy gives the exact ranks.
    keys >>= 1
    has_ties = (keys[..., 1:] == keys[..., :-1]).any(axis=-1)
    if has_ties.any():
        rank_sum[has_ties] = (rankdata(outputs[has_ties], axis=-1) * is_positive[has_ties]).sum(axis=-1)

    n_pairs = n_positive * (n_trials - n_positive)
    return (rank_sum - n_positive * (n_positive + 1) / 2) / np.where(n_pairs > 0, n_pairs, np.nan)


def pearson_r(outputs: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Return the correlation of outputs and targets. Constant outputs score 0."""
    varies = np.ptp(targets, axis=-1) > 0
    outputs = outputs - outputs.mean(axis=-1, keepdims=True, dtype=float)
    targets = targets - targets.mean(axis=-1, keepdims=True, dtype=float)
    norms = np.linalg.norm(outputs, axis=-1) * np.linalg.norm(targets, axis=-1)
    return np.where(varies, np.vecdot(outputs, targets) / np.where(norms > 0, norms, 1), np.nan)


def _detected_classes(trials: Trials) -> tuple[str, ...]:
    """Return the classes that have an output: the positive one of two, or else each against the rest."""
    present = tuple(trials.classes[k] for k in np.unique(trials.y))
    return (present[Classification(present).positive_index()],) if len(present) == 2 else present


def _encode_classes(trials: Trials, y: np.ndarray) -> np.ndarray:
    detected = np.array([trials.classes.index(name) for name in _detected_classes(trials)])
    return np.where(y[..., None, :] == detected[:, None], np.float32(1), np.float32(-1))


def _encode_number(trials: Trials, values: np.ndarray) -> np.ndarray:
    # This sets the unit of the patterns. It changes no score, since the fit is linear in the targets.
    standardised = (values - trials.target.mean()) / trials.target.std()
    return standardised[..., None, :].astype(np.float32)


SCORERS = {
    Classification: Scorer("roc_auc", 0.5, 0.0, _encode_classes, _detected_classes, roc_auc),
    Regression: Scorer("pearson_r", 0.0, -1.0, _encode_number, lambda trials: trials.classes, pearson_r),
}
