"""Detect trials that occur twice, as when a recording was copied to another subject's folder."""

import hashlib
from collections import Counter

import numpy as np

from jeeg.data.recording import Reading
from jeeg.trials import Trials

_MAX_PAIRS_NAMED = 5


def warn_of_duplicates(trials: Trials, reading: Reading) -> None:
    """Warn of the pairs of recordings that have identical trials."""
    first_with_digest: dict[bytes, int] = {}
    duplicates: Counter[tuple[str, str]] = Counter()
    recordings = [name or trials.name for name in trials.recording.tolist()]
    for i, trial in enumerate(trials.X):
        digest = hashlib.sha256(np.ascontiguousarray(trial).data).digest()
        first = first_with_digest.setdefault(digest, i)
        if first != i and (trial != trial[:, :1]).any():  # flat trials are equal without being copies
            duplicates[recordings[first], recordings[i]] += 1
    for (a, b), count in duplicates.most_common(_MAX_PAIRS_NAMED):
        where = f"twice in {a}" if a == b else f"in both {a} and {b}"
        reading.warn(
            f"{count} trial(s) are {where}. A model that is tested on one copy after training on the other "
            "scores too high, so leave one out."
        )
    reading.count("Further pairs of recordings that share trials", max(0, len(duplicates) - _MAX_PAIRS_NAMED))
