"""A fitted run of a trained model, and the hashes by which it recognises its training trials."""

import dataclasses
import hashlib
import weakref

import numpy as np

from jeeg.learners.base import Decoder, Fit
from jeeg.trials import Trials
from jeeg.windows import Windows

# Windows are many and cannot be changed, so they are hashed once.
_WINDOW_HASHES: weakref.WeakKeyDictionary[Trials, np.ndarray] = weakref.WeakKeyDictionary()


@dataclasses.dataclass(frozen=True, eq=False)
class FittedRun:
    """The decoder of one seed on one fold. `seen` holds a hash of each trial that it has learnt from."""

    seed: int
    fold: str
    decoder: Decoder
    seen: np.ndarray


def trial_hashes(trials: Trials) -> np.ndarray:
    """Return a (trial,) uint64 hash of each signal, which identifies it in any selection of the same data."""
    if not isinstance(trials.X, Windows):
        return _hash_signals(trials)
    if trials not in _WINDOW_HASHES:
        _WINDOW_HASHES[trials] = _hash_signals(trials)
    return _WINDOW_HASHES[trials]


def seen_hashes(fit: Fit, hashes: np.ndarray) -> np.ndarray:
    """Return the hashes of the trials that a fit has learnt from, pre-training included.

    `hashes` are the `trial_hashes` of all trials.
    """
    seen = hashes[np.concatenate([fit.run.fold.train, fit.run.fold.valid])]
    return seen if fit.seen_in_pretraining is None else np.union1d(seen, fit.seen_in_pretraining)


def _hash_signals(trials: Trials) -> np.ndarray:
    digests = (hashlib.sha256(np.ascontiguousarray(trial).data).digest()[:8] for trial in trials.X)
    return np.frombuffer(b"".join(digests), "<u8")
