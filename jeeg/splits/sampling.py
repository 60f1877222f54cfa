"""Stratified random draws of trials, or of groups of them."""

import zlib

import numpy as np

from jeeg.splits.groups import strata
from jeeg.trials import Trials


def deal(
    trials: Trials, pool: np.ndarray, groups: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Put the groups in `pool` in a random order, sorted by subject and commonest class.

    Returns:
        Each trial's group's place in that order, and each place's class.
    """
    _, first, number = np.unique(groups[pool], return_index=True, return_inverse=True)
    counts = np.zeros((len(first), len(trials.classes) + 1))
    np.add.at(counts, (number, trials.y[pool] + 1), 1)
    commonest = counts.argmax(1) - 1
    order = np.lexsort((rng.random(len(first)), commonest, strata(trials, pool, groups)[first]))
    return np.argsort(order)[number], commonest[order]


def sample(
    trials: Trials,
    pool: np.ndarray,
    fraction: float,
    seed: int,
    stream: int,
    groups: np.ndarray | None = None,
) -> np.ndarray:
    """Draw a share of each subject's trials, at even steps through a shuffle that is sorted by class.

    A subject's draw is its own, so `pooled` and `per_subject` hold out the same trials. Unlike scikit-learn's
    splitters, this takes a class with a single trial.
    """
    drawn, owners = [np.zeros(0, int)], strata(trials, pool, groups)
    for subject in np.unique(owners) if fraction else ():
        own = pool[owners == subject]
        rng = np.random.default_rng([seed, stream, zlib.crc32(subject.encode())])
        place, classes = deal(trials, own, np.arange(len(trials)) if groups is None else groups, rng)
        # Few groups must still give one of each class.
        least = 1 if groups is None else min(len(set(classes)), len(classes) // 2)
        count = min(max(round(fraction * len(classes)), least, 1), len(classes) - 1)
        drawn.append(
            own[
                np.isin(place, ((np.arange(count) + rng.random()) * len(classes) / max(count, 1)).astype(int))
            ]
        )
    return np.sort(np.concatenate(drawn))
