"""Choose which of a trained model's members (one for each seed and fold) predict each trial."""

import logging
from collections.abc import Sequence

import numpy as np

from jeeg.data.file_names import same_id
from jeeg.learners.fitted_run import FittedRun
from jeeg.splits import SplitSettings
from jeeg.trials import Trials, listed

log = logging.getLogger("jeeg")


def find_fold(name: str, folds: Sequence[str]) -> str | None:
    """Return the fold with this name, or else the only one with the same number: `4` matches `S004`."""
    if name in folds:
        return name
    matches = [fold for fold in folds if same_id(name, fold)]
    return matches[0] if len(matches) == 1 else None


def choose_members(
    members: Sequence[FittedRun], split: SplitSettings, trials: Trials, trained_on: np.ndarray
) -> np.ndarray:
    """Choose the members to average for each trial, and log the choice.

    With one model for each subject, a trial gets its subject's model. With cross-validation, a trial that
    some members were trained on gets the others. Any other trial gets all members.

    Args:
        members: The model's members.
        split: The split that they were trained with.
        trials: The trials to predict.
        trained_on: (member, trial) mask of the trials that each member was trained on.

    Returns:
        A (member, trial) mask.
    """
    folds = list(dict.fromkeys(member.fold for member in members))
    if len(folds) == 1:
        return np.ones_like(trained_on)
    if split.one_model_per_subject:
        return _choose_by_subject(np.array([member.fold for member in members]), folds, trials)

    held_out_by_some = trained_on.any(axis=0) & ~trained_on.all(axis=0)
    if held_out_by_some.any():
        log.info(
            f"{held_out_by_some.sum()} trials are from the cross-validation's data: each gets the fold that "
            "held it out."
        )
    if not held_out_by_some.all():
        log.info(f"The models of all {len(folds)} folds ({listed(folds)}) are averaged. --fold chooses one.")
    return ~(trained_on & held_out_by_some)


def _choose_by_subject(member_folds: np.ndarray, folds: list[str], trials: Trials) -> np.ndarray:
    used = np.ones((len(member_folds), len(trials)), bool)
    matched_folds = set()
    unknown_subjects = []
    for subject in trials.subjects:
        fold = _fold_of_subject(subject, trials.name, folds)
        if fold is None:
            unknown_subjects.append(subject or "the input")
        else:
            matched_folds.add(fold)
            used[:, trials.subject == subject] = (member_folds == fold)[:, None]

    if matched_folds:
        log.info(f"Each subject gets their own model (fold {listed(matched_folds)}). --fold chooses another.")
    if unknown_subjects:
        log.warning(
            f"There is a model for each subject, but none matches {listed(unknown_subjects)}, so all are "
            f"averaged. Choose one with --fold, from: {listed(folds)}."
        )
    return used


def _fold_of_subject(subject: str, source_name: str, folds: list[str]) -> str | None:
    # If several files were merged for training, a subject may be named FILE or FILE-NUMBER after its file.
    return find_fold(subject or source_name, folds) or find_fold(f"{source_name}-{subject or 1}", folds)
