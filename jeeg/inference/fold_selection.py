"""Which of a work folder's models predict which trial."""

import logging
from collections.abc import Sequence

import numpy as np

from jeeg.data.file_names import same_id
from jeeg.learners.fitted_run import Member
from jeeg.trials import Trials, listed

log = logging.getLogger("jeeg")


def find_fold(name: str, folds: Sequence[str]) -> str | None:
    """Look a fold up as it is spelt, or else as `4` finds `S004`."""
    same = [name] if name in folds else [fold for fold in folds if same_id(name, fold)]
    return same[0] if len(same) == 1 else None


def choose(members: Sequence[Member], protocol: str, trials: Trials, learnt: np.ndarray) -> np.ndarray:
    """Return a (member, trial) mask, and say what it is. `learnt` marks the trials that a member knows."""
    folds = list(dict.fromkeys(member.fold for member in members))
    if len(folds) == 1:
        return np.ones_like(learnt)
    if protocol == "per_subject":
        return _by_subject(np.array([member.fold for member in members]), folds, trials)
    held_out = learnt.any(0) & ~learnt.all(0)
    if held_out.any():
        log.info(f"{held_out.sum()} trials are from the run's own data: each gets the fold that held it out.")
    if not held_out.all():
        log.info(f"The models of all {len(folds)} folds ({listed(folds)}) are averaged. --fold chooses one.")
    return ~(learnt & held_out)


def _by_subject(owners: np.ndarray, folds: list[str], trials: Trials) -> np.ndarray:
    # In training, a file among others can have given its name to its subject, or put it before the number.
    own = {
        subject: find_fold(subject or trials.name, folds) or find_fold(f"{trials.name}-{subject or 1}", folds)
        for subject in trials.subjects
    }
    mask = np.ones((len(owners), len(trials)), bool)
    for subject, fold in own.items():
        if fold is not None:
            mask[:, trials.subject == subject] = (owners == fold)[:, None]
    if used := {fold for fold in own.values() if fold is not None}:
        log.info(f"Each subject gets their own model (fold {listed(used)}). --fold chooses another.")
    if strangers := [subject or "the input" for subject, fold in own.items() if fold is None]:
        log.warning(
            f"There is a model for each subject, but none is known to be that of {listed(strangers)}, so all "
            f"are averaged. Choose one with --fold, from: {listed(folds)}."
        )
    return mask
