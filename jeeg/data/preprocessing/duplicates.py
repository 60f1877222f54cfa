"""The same trials twice, as when a recording was copied to another subject's folder."""

import hashlib
from collections import Counter

import numpy as np

from jeeg.data.recording import Reading
from jeeg.trials import Trials

_MOST_NAMED = 5


def warn_of_repeats(trials: Trials, reading: Reading) -> None:
    """Name the recordings that share trials, sample for sample."""
    first: dict[bytes, int] = {}
    pairs: Counter[tuple[str, str]] = Counter()
    names = [name or trials.name for name in trials.recording.tolist()]
    for i, trial in enumerate(trials.X):
        earlier = first.setdefault(hashlib.sha256(np.ascontiguousarray(trial).data).digest(), i)
        if earlier != i and (trial != trial[:, :1]).any():  # flat trials are alike without being copies
            pairs[names[earlier], names[i]] += 1
    for (a, b), count in pairs.most_common(_MOST_NAMED):
        where = f"twice in {a}" if a == b else f"in both {a} and {b}"
        reading.warn(
            f"{count} trial(s) are {where}. A model that is tested on one copy after training on the other "
            "scores too high, so leave one out."
        )
    reading.count("Further pairs of recordings that share trials", max(0, len(pairs) - _MOST_NAMED))
