"""The formulas of the metrics that clinical and BCI papers report.

`positive` is the index of the class that a metric is about. With None, each class that occurs takes a turn
as the positive one, and the scores are averaged. Confusion formulas take what `classification.py` describes.
"""

import numpy as np
from scipy.special import xlogy

from jeeg.stats import classification
from jeeg.stats.influence import Influence, influence_on_means, trials_of_each_set

_SECONDS_PER_MINUTE = 60


def _of_class(scores: np.ndarray, is_defined: np.ndarray, positive: int | None) -> np.ndarray:
    """Return the positive class's score among (..., class) scores, or the mean of those that are defined."""
    if positive is not None:
        return np.where(is_defined[..., positive], scores[..., positive], np.nan)
    return np.where(is_defined, scores, 0).sum(axis=-1) / is_defined.sum(axis=-1)


def sensitivity_formula(
    correct: np.ndarray, true: np.ndarray, predicted: np.ndarray, positive: int | None = None
) -> np.ndarray:
    """Return true positives / positives."""
    return _of_class(correct / true, true > 0, positive)


def specificity_formula(
    correct: np.ndarray, true: np.ndarray, predicted: np.ndarray, positive: int | None = None
) -> np.ndarray:
    """Return true negatives / negatives."""
    negatives = true.sum(axis=-1, keepdims=True) - true
    is_defined = negatives > 0 if positive is not None else (negatives > 0) & (true > 0)
    return _of_class(1 - (predicted - correct) / negatives, is_defined, positive)


def f1_formula(
    correct: np.ndarray, true: np.ndarray, predicted: np.ndarray, positive: int | None = None
) -> np.ndarray:
    """Return 2 true positives / (positives + predicted positives). The mean over classes is the macro F1."""
    return _of_class(2 * correct / (true + predicted), true + predicted > 0, positive)


def prevalence(y: np.ndarray, probabilities: np.ndarray, positive: int | None = None) -> float:
    """Return the fraction of positive trials: the sensitivity, and the F1, of guessing by class frequency."""
    return 1 / len(np.unique(y)) if positive is None else float(np.mean(y == positive))


def log_loss_influence(y: np.ndarray, probabilities: np.ndarray, test_set: np.ndarray) -> Influence:
    """Return the influence on the mean of -log(probability of the true class)."""
    return influence_on_means(classification.log_losses(y, probabilities), test_set)


def average_precision_influence(
    y: np.ndarray, probabilities: np.ndarray, test_set: np.ndarray, positive: int | None = None
) -> Influence:
    """Return the influence on the average precision: the mean precision at each positive trial's score."""
    scores = np.full(test_set.max() + 1, np.nan)
    values = np.zeros(len(y))
    for set_id, index in enumerate(trials_of_each_set(test_set)):
        present = np.unique(y[index]).tolist()
        classes = [k for k in present if positive in (k, None)]
        if len(present) < 2 or not classes:
            continue
        by_class = [_average_precision(y[index] == k, probabilities[index, k]) for k in classes]
        scores[set_id] = np.mean([score for score, _ in by_class])
        values[index] = np.mean([derivatives for _, derivatives in by_class], axis=0)
    return Influence(scores, values)


def _average_precision(is_positive: np.ndarray, scores: np.ndarray) -> tuple[float, np.ndarray]:
    """Return the average precision, and its derivative with respect to each trial's weight."""
    _, rank = np.unique(-scores, return_inverse=True)  # tied trials share a threshold
    positives_at = np.bincount(rank, is_positive)
    n_selected = np.cumsum(np.bincount(rank))
    precision = np.cumsum(positives_at) / n_selected
    n_positive = positives_at.sum()
    average = float(positives_at @ precision / n_positive)

    def sum_over_lower_thresholds(terms: np.ndarray) -> np.ndarray:
        return np.cumsum(terms[::-1])[::-1][rank]

    # A trial is selected at its own threshold and at all lower ones, and moves the precision at each.
    gain = sum_over_lower_thresholds(positives_at / n_selected)
    loss = sum_over_lower_thresholds(positives_at * precision / n_selected)
    return average, (is_positive * (precision[rank] - average + gain) - loss) / n_positive


def itr_influence(
    y: np.ndarray, probabilities: np.ndarray, test_set: np.ndarray, seconds: float
) -> Influence:
    """Return the influence on the information transfer rate, in bits a minute.

    With K classes, accuracy P and `seconds` for one selection, it is 0 up to P = 1 / K, and above that:

        (log2 K + P log2 P + (1 - P) log2((1 - P) / (K - 1))) * 60 / seconds
    """
    n_classes = probabilities.shape[1]
    accuracy, values = influence_on_means((y == probabilities.argmax(axis=1)).astype(float), test_set)
    accuracy = np.maximum(accuracy, 1 / n_classes)
    nats = (
        np.log(n_classes) + xlogy(accuracy, accuracy) + xlogy(1 - accuracy, (1 - accuracy) / (n_classes - 1))
    )
    # The slope is infinite at an accuracy of 1, so it is taken half an error below that.
    below_one = np.minimum(accuracy, 1 - 0.5 / np.maximum(np.bincount(test_set), 1))
    slope = np.log(below_one * (n_classes - 1) / (1 - below_one))
    scale = _SECONDS_PER_MINUTE / seconds / np.log(2)
    return Influence(scale * np.maximum(nats, 0), scale * slope[test_set] * values)
