"""The check that comes before every fit, at every stage: nothing of the test set is learnt from."""

from collections.abc import Iterable

import numpy as np

from jeeg.splits.folds import Fold
from jeeg.splits.groups import timeline
from jeeg.trials import Trials


class LeakError(RuntimeError):
    """A model was about to learn from its test set.

    It is no `JeegError`, because those only make `auto` or a search skip a candidate.
    """


def check_no_leak(trials: Trials, folds: Iterable[Fold]) -> None:
    """Raise a `LeakError` if a fold learns from a held-out trial, one that overlaps it, or its group."""
    for fold in folds:
        learnt, held_out = fold.train_and_valid, fold.held_out
        leaks = {"are test trials": np.isin(learnt, held_out)}
        if fold.separates_overlap:
            leaks["share samples with test trials"] = timeline(trials).overlaps(learnt, held_out)
        if fold.groups:
            ids = fold.groups.ids
            leaks[f"are of the same {fold.groups.unit} as a test trial"] = np.isin(ids[learnt], ids[held_out])
        for description, is_leaking in leaks.items():
            if is_leaking.any():
                raise LeakError(
                    f"{is_leaking.sum()} training or validation trials of fold '{fold.name}' {description}, "
                    "so it is not fitted. This is a bug in jeeg, or in a protocol or learner that was added."
                )
