"""The inner folds of a race, and the units that count as observations in it."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from jeeg.learners import registry
from jeeg.learners.members import Candidate
from jeeg.splits import Fold, SplitSettings, with_validation
from jeeg.splits.groups import Groups
from jeeg.splits.nested_cv import independent_units
from jeeg.trials import Trials


@dataclasses.dataclass(frozen=True, eq=False)
class RacePlan:
    """On which trials, and for what, candidates are compared.

    Attributes:
        trials: All trials.
        split: The `split.*` keys of the outer folds.
        folds: The inner folds.
        held_out: What they hold out, such as "subjects".
        network_folds: Other folds that predict the same trials, for networks whose fits are kept as members.
        metric: A value of `auto.metric`.
    """

    trials: Trials
    split: SplitSettings
    folds: Sequence[Fold]
    held_out: str
    network_folds: Sequence[Fold] = ()
    metric: str = "accuracy"

    @functools.cached_property
    def index(self) -> np.ndarray:
        """The trials that the folds predict, in ascending order."""
        return np.sort(np.concatenate([fold.test for fold in self.folds]))

    @functools.cached_property
    def units(self) -> Groups:
        """For each trial of `index`, the unit that counts as one observation."""
        return independent_units(self.trials, self.index, self.held_out, self.split)

    def keeps_fits_of(self, candidate: Candidate) -> bool:
        """Tell whether a candidate is fitted on `network_folds`."""
        return bool(self.network_folds) and registry.entry(candidate.config.model).is_network

    def folds_of(self, candidate: Candidate) -> Sequence[Fold]:
        """Return a candidate's folds, with validation trials for a network that chooses its epoch."""
        if not self.keeps_fits_of(candidate):
            return self.folds
        if candidate.config.train.needs_validation:
            return [with_validation(self.trials, fold, self.split.validation) for fold in self.network_folds]
        return self.network_folds
