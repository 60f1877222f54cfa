"""The inner folds of a race, and the units that count as observations in it."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from jeeg.learners import registry
from jeeg.learners.members import Candidate
from jeeg.splits import Fold, SplitSettings
from jeeg.splits.groups import Groups
from jeeg.splits.nested_cv import independent_units
from jeeg.trials import Trials


@dataclasses.dataclass(frozen=True, eq=False)
class RacePlan:
    """The inner folds of a race.

    Attributes:
        folds: The inner folds.
        held_out: What they hold out, such as "subjects".
        index: The trials that they predict, in ascending order.
        units: For each of those trials, the unit that counts as one observation.
        network_folds: Other folds of the same trials, for the networks whose fits are kept as members.
    """

    folds: Sequence[Fold]
    held_out: str
    index: np.ndarray
    units: Groups
    network_folds: Sequence[Fold] = ()

    @classmethod
    def of(
        cls,
        trials: Trials,
        split: SplitSettings,
        folds: Sequence[Fold],
        held_out: str,
        network_folds: Sequence[Fold] = (),
    ) -> "RacePlan":
        """Return the plan for some inner folds."""
        index = np.sort(np.concatenate([fold.test for fold in folds]))
        return cls(folds, held_out, index, independent_units(trials, index, held_out, split), network_folds)

    def keeps_fits_of(self, candidate: Candidate) -> bool:
        """Tell whether a candidate is fitted on `network_folds`."""
        return bool(self.network_folds) and registry.entry(candidate.config.model).is_network

    def folds_of(self, candidate: Candidate) -> Sequence[Fold]:
        """Return the folds on which a candidate is cross-validated."""
        return self.network_folds if self.keeps_fits_of(candidate) else self.folds
