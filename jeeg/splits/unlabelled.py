"""Choose the trials of an unlabelled source that a fold may pre-train on."""

import re

import numpy as np

from jeeg.splits.folds import Fold
from jeeg.splits.groups import are_people, timeline
from jeeg.trials import Trials, listed

_MAX_NAMES_SHOWN = 5


class UnlabelledTrials:
    """Relates the trials of `data.unlabelled` to the labelled ones, by their signals and by their names.

    Args:
        labelled: The trials that the folds index.
        labelled_hashes: A (trial,) hash of each one's signal.
        unlabelled: The other source, preprocessed alike.
        unlabelled_hashes: The same for it.
    """

    def __init__(
        self, labelled: Trials, labelled_hashes: np.ndarray, unlabelled: Trials, unlabelled_hashes: np.ndarray
    ) -> None:
        self._labelled = labelled
        self._labelled_hashes = labelled_hashes
        self._unlabelled = unlabelled
        self._hashes = unlabelled_hashes

    def allowed(self, fold: Fold, *, holds_out_subjects: bool) -> np.ndarray:
        """Return the indices of the unlabelled trials that tell nothing of a fold's test trials.

        Nothing of a held-out person is allowed. Nor is anything of a session or a recording that has test
        trials, unless it is identical to a labelled trial that the fold could have trained on.
        """
        labelled = self._labelled
        held_out = np.union1d(fold.held_out, fold.test)
        people = np.unique(labelled.subject[held_out])
        if not holds_out_subjects and not are_people(fold.groups):
            people = np.setdiff1d(people, labelled.subject[fold.train_and_valid])
        is_forbidden = np.isin(labelled.subject, people) | self._is_near(held_out, fold)

        of_held_out_person = self._has_subject(people) | self._shares_subject_with_copies_of(people)
        is_copy_of_forbidden = np.isin(self._hashes, self._labelled_hashes[is_forbidden])
        is_copy_of_other = np.isin(self._hashes, self._labelled_hashes) & ~is_copy_of_forbidden
        is_validation = np.isin(self._hashes, self._labelled_hashes[fold.valid])
        may_overlap = self._is_from_sessions_of(held_out) & ~is_copy_of_other
        return np.flatnonzero(~(of_held_out_person | is_copy_of_forbidden | may_overlap | is_validation))

    def assumptions(self, fold: Fold, allowed: np.ndarray) -> list[str]:
        """Say what has been taken on trust from the names of the `allowed` trials, which may be guesses."""
        labelled, unlabelled = self._labelled, self._unlabelled
        is_new = np.isin(np.arange(len(unlabelled)), allowed) & ~np.isin(self._hashes, self._labelled_hashes)
        sentences = []
        strangers = unlabelled.subject[is_new & ~self._has_subject(np.unique(labelled.subject))]
        if len(strangers):
            names = listed(np.where(strangers == "", "unnamed", strangers), _MAX_NAMES_SHOWN)
            sentences.append(
                f"its subjects ({names}) are taken to be other people than those who are tested."
            )
        sessions = unlabelled.session[is_new & self._has_subject(np.unique(labelled.subject[fold.test]))]
        if len(sessions):
            names = listed(sessions, _MAX_NAMES_SHOWN)
            sentences.append(f"its sessions ({names}) of tested subjects are taken to be no test sessions.")
        return sentences

    def _is_near(self, held_out: np.ndarray, fold: Fold) -> np.ndarray:
        """Return a mask of the labelled trials that are held out, overlap those, or share their group."""
        everything = np.arange(len(self._labelled))
        is_near = np.isin(everything, held_out) | timeline(self._labelled).overlaps(everything, held_out)
        if fold.groups:
            is_near |= np.isin(fold.groups.ids, fold.groups.ids[held_out])
        return is_near

    def _has_subject(self, people: np.ndarray) -> np.ndarray:
        """Return a mask of the unlabelled trials whose subject has the name of any of `people`."""
        wanted = set(_plain_subjects(self._labelled)[np.isin(self._labelled.subject, people)].tolist())
        return np.isin(_plain_subjects(self._unlabelled), list(wanted))

    def _shares_subject_with_copies_of(self, people: np.ndarray) -> np.ndarray:
        """Find people who go by another name in the unlabelled source, from any identical trial."""
        is_copy = np.isin(self._hashes, self._labelled_hashes[np.isin(self._labelled.subject, people)])
        names = self._unlabelled.subject
        return np.isin(names, names[is_copy]) & (names != "")

    def _is_from_sessions_of(self, index: np.ndarray) -> np.ndarray:
        """Return a mask of the unlabelled trials from the sessions or the files of some labelled trials."""
        labelled, unlabelled = self._labelled, self._unlabelled
        same_session = np.isin(_session_names(unlabelled), _session_names(labelled)[index])
        files = np.setdiff1d(labelled.recording[index], [""])
        # A file that holds several subjects or sessions is judged by those alone.
        for name in files:
            if len(np.unique(_session_names(labelled)[labelled.recording == name])) == 1:
                same_session |= unlabelled.recording == name
        return same_session


def _plain_subjects(trials: Trials) -> np.ndarray:
    """Return each trial's subject in a form in which `S001`, `sub-01`, `1` and `DATASET-1` are alike."""
    pairs, inverse = np.unique(np.column_stack([trials.dataset, trials.subject]), axis=0, return_inverse=True)
    plain = []
    for dataset, subject in pairs.tolist():
        name = subject.removeprefix(f"{dataset}-").lower()
        number = re.fullmatch(r"(?:s|sub|subj|subject|p|participant)?[-_ ]?(\d+)", name)
        plain.append(str(int(number[1])) if number else name)
    return np.array(plain)[inverse.ravel()]


def _session_names(trials: Trials) -> np.ndarray:
    return np.char.add(np.char.add(_plain_subjects(trials), "\n"), np.char.lstrip(trials.session, "0"))
