"""The formulas of the classification metrics, and of the calibration of probabilities.

`y` is (trial,) class indices and `probabilities` is (trial, class). The scores equal scikit-learn's. They are
computed here because a study scores thousands of small test sets, for which scikit-learn's input checks would
cost more than the arithmetic and would warn about every absent class.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from jeeg.stats.influence import Influence, trials_of_each_set

_FINITE_DIFFERENCE_STEP = 1e-4  # in trials
_MIN_PROBABILITY = 1e-15  # keeps the log loss finite
_MIN_TRIALS_PER_BIN = 30
_MAX_BINS = 10


def confusion_matrix(y: ArrayLike, predicted: ArrayLike, n_classes: int) -> np.ndarray:
    """Return (true class, predicted class) counts of trials, from class indices."""
    cells = np.asarray(y, np.int64) * n_classes + np.asarray(predicted, np.int64)
    return np.bincount(cells, minlength=n_classes**2).reshape(n_classes, n_classes)


# A formula takes `correct`, `true` and `predicted`: the diagonal, the row sums and the column sums of the
# confusion matrix, as fractions of all trials. Each is (..., class), and the formula reduces the last axis.
ConfusionFormula: TypeAlias = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


def accuracy_formula(correct: np.ndarray, true: np.ndarray, predicted: np.ndarray) -> np.ndarray:
    """Return the fraction of trials that are classified correctly."""
    return correct.sum(axis=-1)


def balanced_accuracy_formula(correct: np.ndarray, true: np.ndarray, predicted: np.ndarray) -> np.ndarray:
    """Return the mean recall of the classes that occur."""
    recall = np.where(true > 0, correct / true, 0)
    return recall.sum(axis=-1) / (true > 0).sum(axis=-1)


def kappa_formula(correct: np.ndarray, true: np.ndarray, predicted: np.ndarray) -> np.ndarray:
    """Return Cohen's kappa: (observed agreement - expected agreement) / (1 - expected agreement)."""
    observed = correct.sum(axis=-1)
    expected = (true * predicted).sum(axis=-1)
    return np.where(expected < 1, (observed - expected) / (1 - expected), np.nan)


def weighted_f1_formula(correct: np.ndarray, true: np.ndarray, predicted: np.ndarray) -> np.ndarray:
    """Return the mean of the classes' F1 scores, weighted by their numbers of trials."""
    return np.where(true > 0, true * 2 * correct / (true + predicted), 0).sum(axis=-1)


def accuracy(y: np.ndarray, probabilities: np.ndarray) -> float:
    """Return the fraction of correct trials, without the rounding error of a sum over classes."""
    return float(np.mean(y == probabilities.argmax(axis=1)))


def weighted_f1_chance(y: np.ndarray, probabilities: np.ndarray) -> float:
    """Return the better weighted F1 of predicting the majority class, and of guessing by class frequency."""
    _, counts = np.unique(y, return_counts=True)
    frequencies = counts / counts.sum()
    majority = float(frequencies.max())
    return max(2 * majority**2 / (1 + majority), float(frequencies @ frequencies))


def confusion_score(formula: ConfusionFormula, y: np.ndarray, probabilities: np.ndarray) -> float:
    """Score one test set with a formula of the confusion matrix."""
    fractions = confusion_matrix(y, probabilities.argmax(axis=1), probabilities.shape[1]) / len(y)
    margins = np.array([fractions.diagonal(), fractions.sum(axis=1), fractions.sum(axis=0)])
    return float(_apply(formula, margins))


def confusion_influence(
    formula: ConfusionFormula,
    y: np.ndarray,
    probabilities: np.ndarray,
    test_set: np.ndarray,
    *,
    averages_classes: bool = False,
) -> Influence:
    """Return the influence on a formula of the confusion matrix, by finite differences.

    A trial adds 1 to `true` of its class and to `predicted` of its predicted class, and also to `correct` if
    the two agree. Its influence is the sum of the score's derivatives with respect to those counts.

    Args:
        averages_classes: The score is a mean of scores within classes, so each class loses a degree of
            freedom.
    """
    n_sets, n_classes = test_set.max() + 1, probabilities.shape[1]
    predicted = probabilities.argmax(axis=1)
    is_correct = y == predicted

    def count(classes: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        return np.bincount(test_set * n_classes + classes, weights, n_sets * n_classes).reshape(n_sets, -1)

    margins = np.stack([count(y, is_correct), count(y), count(predicted)], axis=1).astype(float)
    scores = _apply(formula, margins)

    steps = _FINITE_DIFFERENCE_STEP * np.eye(3 * n_classes).reshape(-1, 3, n_classes)
    gradient = (
        np.array([_apply(formula, margins + step) - scores for step in steps]) / _FINITE_DIFFERENCE_STEP
    )
    d_correct, d_true, d_predicted = np.nan_to_num(gradient).reshape(3, n_classes, n_sets)
    values = d_correct[y, test_set] * is_correct + d_true[y, test_set] + d_predicted[predicted, test_set]

    averaged_together = test_set * n_classes + y if averages_classes else test_set
    return Influence(scores, values * _bessel_correction(averaged_together))


def _apply(formula: ConfusionFormula, margins: np.ndarray) -> np.ndarray:
    """Apply a formula to (..., 3, class) counts or fractions: `correct`, `true` and `predicted`."""
    fractions = margins / margins[..., 1:2, :].sum(axis=-1, keepdims=True)
    with np.errstate(invalid="ignore", divide="ignore"):
        return formula(fractions[..., 0, :], fractions[..., 1, :], fractions[..., 2, :])


def _bessel_correction(groups: np.ndarray) -> np.ndarray:
    """Return sqrt(n / (n - 1)) for each trial, where n is the size of its group."""
    n = np.bincount(groups)[groups]
    return np.sqrt(n / np.maximum(n - 1, 1))


def roc_auc(y: np.ndarray, probabilities: np.ndarray) -> float:
    """Return the one-vs-rest ROC AUC, averaged over the classes that occur, or NaN if only one does."""
    areas = [
        _placements(probabilities[:, k], y == k).mean() for k in _positive_classes(y, probabilities.shape[1])
    ]
    return float(np.mean(areas)) if areas else np.nan


def roc_auc_influence(y: np.ndarray, probabilities: np.ndarray, test_set: np.ndarray) -> Influence:
    """Return the influence on the ROC AUC, from the placement values of DeLong et al. (1988)."""
    scores = np.full(test_set.max() + 1, np.nan)
    values = np.zeros(len(y))
    for set_id, index in enumerate(trials_of_each_set(test_set)):
        scores[set_id], values[index] = _delong(y[index], probabilities[index])
    return Influence(scores, values * _bessel_correction(test_set * probabilities.shape[1] + y))


def _delong(y: np.ndarray, probabilities: np.ndarray) -> tuple[float, np.ndarray]:
    """Return one test set's ROC AUC, and each trial's influence on it.

    That is (placement - AUC) / n, where n counts the positive trials for a positive trial, and the negative
    trials for a negative one.
    """
    areas = []
    values = np.zeros(len(y))
    for k in _positive_classes(y, probabilities.shape[1]):
        # The negative trials are placed among the positive ones by reversing the order.
        for mask, ranked_by in ((y == k, probabilities[:, k]), (y != k, -probabilities[:, k])):
            placements = _placements(ranked_by, mask)
            values[mask] += (placements - placements.mean()) / len(placements)
        areas.append(placements.mean())  # the AUC, whether taken over the positives or the negatives
    if not areas:
        return np.nan, values
    return float(np.mean(areas)), values / len(areas)


def _positive_classes(y: np.ndarray, n_classes: int) -> list[int]:
    """List the classes that take a turn as the positive one."""
    present = np.flatnonzero(np.bincount(y)).tolist()
    if len(present) == 1:
        return []
    # Of two columns one is enough. The first, 1 - p, has lost the small values of p to rounding.
    return present[1:] if n_classes == 2 else present


def _placements(values: np.ndarray, is_positive: np.ndarray) -> np.ndarray:
    """Return the fraction of the negative trials that each positive one outranks. A tie counts half."""
    negatives = np.sort(values[~is_positive])
    n_below = np.searchsorted(negatives, values[is_positive], "left")
    n_below_or_tied = np.searchsorted(negatives, values[is_positive], "right")
    return (n_below + n_below_or_tied) / (2 * len(negatives))


def log_losses(y: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """Return (trial,) -log(probability of the true class)."""
    return -np.log(np.maximum(probabilities[np.arange(len(y)), y], _MIN_PROBABILITY))


class Reliability(NamedTuple):
    """How well probabilities are calibrated.

    Attributes:
        log_loss: The mean of -log(probability of the true class).
        calibration_error: The mean over the bins of |confidence - accuracy|.
        confidence: (bin,) the mean probability of the predicted class.
        accuracy: (bin,) the fraction of correct trials.
    """

    log_loss: float
    calibration_error: float
    confidence: np.ndarray
    accuracy: np.ndarray


def reliability(y: np.ndarray, probabilities: np.ndarray) -> Reliability:
    """Return the log loss and the reliability curve, over up to ten bins with equal numbers of trials."""
    log_loss = log_losses(y, probabilities).mean()
    confidence = probabilities.max(axis=1)
    is_correct = probabilities.argmax(axis=1) == y
    n_bins = int(np.clip(len(y) // _MIN_TRIALS_PER_BIN, 1, _MAX_BINS))
    bins = np.array_split(np.argsort(confidence, kind="stable"), n_bins)
    bin_confidence = np.array([confidence[index].mean() for index in bins], float)
    bin_accuracy = np.array([is_correct[index].mean() for index in bins])
    error = abs(bin_confidence - bin_accuracy).mean()
    return Reliability(float(log_loss), float(error), bin_confidence, bin_accuracy)
