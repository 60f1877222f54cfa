"""The jackknife for a score of which only the function is known, in a bounded number of calls.

Trials with the same label and outputs have the same influence, and similar trials a similar one. So a large
test set is divided into clusters of similar trials, and only one trial of each cluster is left out.
"""

import hashlib
import heapq
from collections.abc import Callable

import numpy as np

from jeeg.stats.influence import Influence, ScoreFunction, trials_of_each_set

MAX_CLUSTERS = 300

# The score of one test set and each trial's influence on it, from a key and the set's `y` and `outputs`.
SetInfluence = Callable[[str, np.ndarray, np.ndarray], tuple[float, np.ndarray]]


def influence_by_set(
    of_set: SetInfluence, y: np.ndarray, outputs: np.ndarray, test_set: np.ndarray
) -> Influence:
    """Call `of_set` for each test set, with its trials sorted and with a hash of them as the key.

    Neither depends on the order of the rows, so a result can be cached or stored under that key.
    """
    scores = np.full(test_set.max() + 1, np.nan)
    values = np.zeros(len(y))
    for set_id, index in enumerate(trials_of_each_set(test_set)):
        if len(index):
            rows = np.column_stack([y[index], outputs[index]]).astype(np.float32)
            order = np.lexsort(rows.T)
            key = hashlib.sha256(rows[order].tobytes()).hexdigest()[:16]
            scores[set_id], values[index[order]] = of_set(key, y[index[order]], outputs[index[order]])
    return Influence(scores, values)


def clustered_jackknife(
    score: ScoreFunction, y: np.ndarray, outputs: np.ndarray, features: np.ndarray
) -> tuple[float, np.ndarray]:
    """Return one test set's score and the influences of `influence.jackknife_influence`.

    They are exact if the (trial, feature) `features` have at most `MAX_CLUSTERS` distinct rows.
    """
    n = len(y)
    whole = score(y, outputs)
    values = np.zeros(n)
    if n < 2 or not np.isfinite(whole):
        return whole, values
    left_out = np.empty(n)
    for cluster in _bisect(features):
        distances = ((features[cluster] - features[cluster].mean(axis=0)) ** 2).sum(axis=1)
        central = cluster[distances.argmin()]
        left_out[cluster] = score(np.delete(y, central), np.delete(outputs, central, axis=0))
    defined = np.isfinite(left_out)
    if defined.any():
        values[defined] = np.sqrt((n - 1) / n) * (left_out[defined].mean() - left_out[defined])
    return whole, values


def _bisect(features: np.ndarray) -> list[np.ndarray]:
    """Cluster the rows, by cutting the cluster with the largest sum of squares along its widest feature."""

    def entry(index: np.ndarray) -> tuple[float, int, np.ndarray]:
        rows = features[index]
        sum_of_squares = len(index) * rows.var(axis=0).sum() if np.ptp(rows, axis=0).any() else 0.0
        return -float(sum_of_squares), int(index[0]), index  # the first index breaks ties

    heap = [entry(np.arange(len(features)))]
    while len(heap) < MAX_CLUSTERS and heap[0][0] < 0:
        _, _, index = heapq.heappop(heap)
        column = features[index, np.ptp(features[index], axis=0).argmax()]
        is_upper = (column > (column.min() + column.max()) / 2) | (column == column.max())
        heapq.heappush(heap, entry(index[is_upper]))
        heapq.heappush(heap, entry(index[~is_upper]))
    return [index for _, _, index in heap]
