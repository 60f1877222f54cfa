"""A fold is three arrays of trial indices, and a run is one seed on one fold."""

import dataclasses

import numpy as np

from jeeg.splits.groups import Groups


@dataclasses.dataclass(frozen=True, eq=False)
class Fold:
    """The training, validation and test trials of one model, as disjoint indices into `Trials`.

    A fold that is made from another with `dataclasses.replace` keeps the rules below.

    Attributes:
        groups: The trials that stay together in this fold, and in every split of its training trials.
        separates_overlap: Whether trials that share samples with a test trial are kept out of training.
        protected: What `held_out` returns, where that is not `test`.
    """

    name: str
    train: np.ndarray
    valid: np.ndarray
    test: np.ndarray
    groups: Groups | None = None
    separates_overlap: bool = False
    protected: np.ndarray | None = None

    @property
    def train_and_valid(self) -> np.ndarray:
        """All trials that a model of this fold may learn from, in order."""
        return np.union1d(self.train, self.valid)

    @property
    def held_out(self) -> np.ndarray:
        """The trials that no model of this fold may learn from, which `check_no_leak` enforces."""
        return self.test if self.protected is None else self.protected

    @property
    def trials_key(self) -> tuple[bytes, bytes]:
        """A key that is equal for folds that learn from the same trials and test the same trials."""
        return self.train_and_valid.tobytes(), self.test.tobytes()

    def without_validation(self) -> "Fold":
        """Return this fold with its validation trials added to the training trials."""
        return dataclasses.replace(self, train=self.train_and_valid, valid=self.valid[:0])

    def predicting(self, index: np.ndarray) -> "Fold":
        """Return this fold with other trials to predict, such as validation trials. `held_out` stays."""
        return dataclasses.replace(self, test=index, protected=self.held_out)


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
