"""A fold is three arrays of trial indices, and a run is one seed on one fold."""

import dataclasses

import numpy as np


@dataclasses.dataclass(frozen=True, eq=False)
class Fold:
    """The training, validation and test trials of one model, as disjoint indices into `Trials`."""

    name: str
    train: np.ndarray
    valid: np.ndarray
    test: np.ndarray

    @property
    def train_and_valid(self) -> np.ndarray:
        """All trials that a model of this fold may learn from, in order."""
        return np.union1d(self.train, self.valid)

    def without_validation(self) -> "Fold":
        """Return this fold with its validation trials added to the training trials."""
        return Fold(self.name, self.train_and_valid, self.valid[:0], self.test)


@dataclasses.dataclass(frozen=True, eq=False)
class Run:
    """One seed on one fold. `number` is the fold's position in the list of folds."""

    seed: int
    number: int
    fold: Fold

    def rng(self, *stream: int) -> np.random.Generator:
        """Return a generator that depends on the seed and the fold, and not on the model or other runs.

        `stream` tells the uses apart. Its length is in the seed too, because NumPy ignores trailing zeros.
        """
        return np.random.default_rng([self.seed, self.number, len(stream), *stream])
