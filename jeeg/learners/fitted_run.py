"""A decoder as a member of a trained model, and how it recognises the trials that it has learnt from."""

import dataclasses
import hashlib
import weakref

import numpy as np

from jeeg.learners.base import Decoder
from jeeg.trials import Trials
from jeeg.windows import Windows

_KNOWN: weakref.WeakKeyDictionary[Trials, np.ndarray] = weakref.WeakKeyDictionary()


@dataclasses.dataclass(frozen=True, eq=False)
class Member:
    """One seed on one fold. `seen` has a hash of each trial that it has learnt from."""

    seed: int
    fold: str
    decoder: Decoder
    seen: np.ndarray


def trial_hashes(trials: Trials) -> np.ndarray:
    """Hash each trial's signal, so that it can be recognised in another selection of the same recordings."""
    if isinstance(trials.X, Windows):  # which cannot change, and are many
        if trials not in _KNOWN:
            _KNOWN[trials] = _hashes(trials)
        return _KNOWN[trials]
    return _hashes(trials)


def _hashes(trials: Trials) -> np.ndarray:
    digests = (hashlib.sha256(np.ascontiguousarray(trial).data).digest()[:8] for trial in trials.X)
    return np.frombuffer(b"".join(digests), "<u8")
