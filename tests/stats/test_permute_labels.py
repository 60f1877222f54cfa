import numpy as np
import pytest

import jeeg
from jeeg.splits import SplitSettings
from jeeg.splits.design import make_design
from jeeg.splits.permutations import permute_labels

INDEX = np.arange(160)
SUBJECT = INDEX // 20
SESSION = INDEX // 5  # four for each subject


@pytest.mark.parametrize(
    ("y", "unit", "stratum"),
    [(INDEX % 2, INDEX, SESSION), (SESSION % 2, SESSION, SUBJECT), (SUBJECT % 2, SUBJECT, np.zeros(160))],
    ids=["trials within sessions", "sessions within subjects", "subjects"],
)
def test_labels_are_shuffled_among_exchangeable_units(y, unit, stratum):
    trials = jeeg.Trials(
        np.random.default_rng(0).normal(size=(160, 1, 8)), y, 8, subject=SUBJECT, session=SESSION
    )
    permuted = permute_labels(trials, make_design(trials, SplitSettings()), 0)
    assert (permuted != y).any()
    assert all(np.ptp(permuted[unit == k]) == 0 for k in np.unique(unit))
    assert all(permuted[stratum == k].sum() == y[stratum == k].sum() for k in np.unique(stratum))
