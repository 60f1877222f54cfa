"""Each test trial's influence on a score, from which the variance of the score follows.

The influence of trial i is the derivative of the score with respect to the weight of that trial. The sum of
the squared influences estimates the variance that a bootstrap over trials would give (Efron, 1982), with no
need to draw. For a mean of n values x, with the usual correction for n - 1 degrees of freedom:

    influence_i = (x_i - mean(x)) / sqrt(n (n - 1)),    so that    sum(influence²) = var(x) / n

An influence function scores many test sets in one call, such as one for each seed and subject. It takes
`y` (trial,), `outputs` (trial, output) and `test_set` (trial,), the id of each trial's set, counted from 0.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np


class Influence(NamedTuple):
    """What an influence function returns.

    Attributes:
        scores: (test set,) the score of each set, or NaN where it is undefined.
        values: (trial,) each trial's influence on the score of its set, or 0 where that is undefined.
    """

    scores: np.ndarray
    values: np.ndarray


ScoreFunction: TypeAlias = Callable[[np.ndarray, np.ndarray], float]
InfluenceFunction: TypeAlias = Callable[[np.ndarray, np.ndarray, np.ndarray], Influence]


def trials_of_each_set(test_set: np.ndarray) -> list[np.ndarray]:
    """Return the trial indices of each test set."""
    order = np.argsort(test_set, kind="stable")
    return np.split(order, np.cumsum(np.bincount(test_set))[:-1])


def influence_on_means(values: np.ndarray, test_set: np.ndarray) -> Influence:
    """Return the influence on a score that is the mean of one value for each trial."""
    n = np.maximum(np.bincount(test_set), 1)
    means = np.bincount(test_set, values) / n
    return Influence(means, (values - means[test_set]) / np.sqrt(n * np.maximum(n - 1, 1))[test_set])


def jackknife_influence(
    score: ScoreFunction, y: np.ndarray, outputs: np.ndarray, test_set: np.ndarray
) -> Influence:
    """Estimate the influence on any score by leaving out one trial at a time.

    With s_i the score of a set of n trials without trial i:

        influence_i = sqrt((n - 1) / n) (mean(s) - s_i)

    It calls `score` once for every trial, so its time grows with the square of a test set's size.
    """
    scores = np.full(test_set.max() + 1, np.nan)
    values = np.zeros(len(y))
    for set_id, index in enumerate(trials_of_each_set(test_set)):
        n = len(index)
        set_y, set_outputs = y[index], outputs[index]
        if n > 0:
            scores[set_id] = score(set_y, set_outputs)
        if n < 2 or not np.isfinite(scores[set_id]):
            continue
        left_out = np.array([score(np.delete(set_y, i), np.delete(set_outputs, i, axis=0)) for i in range(n)])
        defined = np.isfinite(left_out)
        if defined.any():
            values[index[defined]] = np.sqrt((n - 1) / n) * (left_out[defined].mean() - left_out[defined])
    return Influence(scores, values)
