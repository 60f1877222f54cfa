"""Number the subjects and sessions of a run, for the networks and losses that take them."""

from collections.abc import Sequence

import numpy as np

from jeeg.trials import natural_order

UNSEEN = -1
# An unseen subject is predicted as each of this many training subjects at most, which bounds the cost.
MAX_STAND_INS = 16


def distinct_names(names: np.ndarray) -> tuple[str, ...]:
    """Return the distinct values of (trial,) names, in natural order."""
    return tuple(natural_order(np.unique(names)))


def indices_into(known: Sequence[str], names: np.ndarray) -> np.ndarray:
    """Return the position of each of the (trial,) `names` in `known`, or `UNSEEN`."""
    position = {name: index for index, name in enumerate(known)}
    distinct, inverse = np.unique(names, return_inverse=True)
    return np.array([position.get(name, UNSEEN) for name in distinct.tolist()], np.int32)[inverse]


def stand_ins(n_subjects: int) -> np.ndarray:
    """Return the evenly spaced training subjects whose mean prediction an unseen subject gets."""
    return np.linspace(0, n_subjects - 1, min(n_subjects, MAX_STAND_INS)).round().astype(np.int32)
