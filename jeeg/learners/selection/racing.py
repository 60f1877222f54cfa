"""Racing: cross-validate candidates on a run's inner folds, and drop those that are far behind early."""

import dataclasses
import time
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from jeeg.data.dataset import Dataset
from jeeg.errors import JeegError
from jeeg.learners.base import Context, sub_progress
from jeeg.learners.members import Candidate, MakeLearner, fit_candidate
from jeeg.learners.selection.scorers import make_scorer
from jeeg.splits import Fold, Run

_FIRST_ROUND_FOLDS = 2  # after this many folds, a costly candidate may be dropped
# Drop a candidate whose gain over chance is below 30% of the best one's, by more than two standard errors.
_MIN_RELATIVE_GAIN = 0.3
_STANDARD_ERRORS = 2.0
# No costly candidate is tried once another reaches this fraction of the gain of perfect predictions.
_SOLVED = 0.97
_COSTLY_PROGRESS = 10  # a costly candidate takes this many times a cheap one's share of the progress bar


def group_by_trials(runs: Sequence[Run]) -> list[list[Run]]:
    """Group the runs that learn from the same trials and test the same trials. A group shares one race."""
    groups: dict[tuple[bytes, bytes], list[Run]] = {}
    for run in runs:
        key = run.fold.train_and_valid.tobytes(), run.fold.test.tobytes()
        groups.setdefault(key, []).append(run)
    return list(groups.values())


def groups_with_progress(
    runs: Sequence[Run], context: Context, name: str
) -> Iterator[tuple[list[Run], Context]]:
    """Yield each group of `group_by_trials`, with a context that reports in its share of the progress bar."""
    groups = group_by_trials(runs)
    for number, group in enumerate(groups):
        title = f"fold {group[0].fold.name}" if len(groups) > 1 else name
        progress = sub_progress(context.progress, number / len(groups), (number + 1) / len(groups), title)
        yield group, dataclasses.replace(context, progress=progress)
    if runs and context.progress:
        context.progress(1.0, f"{len(runs)}/{len(runs)} runs done")


class Race:
    """Collects the out-of-fold predictions of candidates.

    The predictions are saved in the snapshots of `run`, so an interrupted race resumes.

    Args:
        data: The trials that the folds index.
        folds: The inner folds.
        run: The outer run.
        context: Its progress callback and snapshots.
        make_learner: Returns the learner of a candidate's config.
        checkpoint_seconds: The shortest time between two snapshots.

    Attributes:
        scorer: Scores predictions of the held-out trials, which are those of all folds, one after another.
        finished: The (held-out trial, output) predictions of each candidate that has completed every fold.
        eliminated: Why each of the other candidates has not.
    """

    def __init__(
        self,
        data: Dataset,
        folds: Sequence[Fold],
        run: Run,
        context: Context,
        make_learner: MakeLearner,
        checkpoint_seconds: float,
    ) -> None:
        held_out = np.concatenate([fold.test for fold in folds])
        self.scorer = make_scorer(data.trials, held_out)
        self.finished: dict[Candidate, np.ndarray] = {}
        self.eliminated: dict[Candidate, str] = {}
        self._n_held_out = len(held_out)
        self._data = data
        self._folds = folds
        self._run = run
        self._context = context
        self._make_learner = make_learner
        self._checkpoint_seconds = checkpoint_seconds
        self._last_saved = time.monotonic()
        snapshot = context.snapshots.load(run) if context.snapshots else None
        self._predictions = snapshot or {}

    def enter_all(self, candidates: Sequence[Candidate]) -> None:
        """Cross-validate candidates one after another, and share the progress bar among them."""
        work = np.cumsum([0, *(_COSTLY_PROGRESS if each.is_costly else 1 for each in candidates)])
        for k, candidate in enumerate(candidates):
            self.enter(candidate, float(work[k] / work[-1]), float(work[k + 1] / work[-1]))

    def enter(self, candidate: Candidate, start: float, stop: float) -> None:
        """Cross-validate a candidate, while the progress goes from `start` to `stop`.

        It ends up in `finished` or in `eliminated`.
        """
        try:
            if candidate.is_costly:
                self._enter_costly(candidate, start, stop)
            else:
                self.finished[candidate] = self._predict(candidate, range(len(self._folds)), start, stop)
        except JeegError as error:
            self.eliminated[candidate] = f"Skipped: {error}"

    def summary(
        self, held_out: str, shares: Sequence[float], skipped: Mapping[str, str] | None = None
    ) -> dict[str, Any]:
        """Return the standings, as `EnsembleDecoder.selection` stores them for the report.

        Args:
            held_out: What the inner folds hold out, such as "subjects".
            shares: Each finished candidate's share of the weight.
            skipped: By name, why other candidates did not enter.
        """
        rows: list[dict[str, Any]] = []
        for (candidate, outputs), share in zip(self.finished.items(), shares, strict=True):
            signal_type = candidate.signal_types[0] if candidate.signal_types else ""
            scores = self.scorer.scores(outputs)
            rows.append({"name": candidate.name, "kind": signal_type, "weight": share, **scores})
        rows.sort(key=lambda row: (-row["weight"], row[self.scorer.loss_column]))
        rows += [{"name": candidate.name, "note": reason} for candidate, reason in self.eliminated.items()]
        rows += [{"name": name, "note": f"Skipped: {reason}"} for name, reason in (skipped or {}).items()]
        n_folds = len(self._folds)
        return {"held_out": held_out, "folds": n_folds, "n_trials": self._n_held_out, "members": rows}

    def _enter_costly(self, candidate: Candidate, start: float, stop: float) -> None:
        """Run the first few folds, if the candidate is promising at all, and the rest if it keeps up."""
        if reason := self._reason_not_to_try(candidate):
            self.eliminated[candidate] = reason
            return
        n_folds = len(self._folds)
        n_first = min(_FIRST_ROUND_FOLDS, n_folds)
        middle = start + (stop - start) * n_first / n_folds
        rounds = [self._predict(candidate, range(n_first), start, middle)]
        if n_first < n_folds:
            if self._is_hopeless(rounds[0]):
                reason = f"Dropped after {n_first} of {n_folds} folds, far behind the best."
                self.eliminated[candidate] = reason
                return
            rounds.append(self._predict(candidate, range(n_first, n_folds), middle, stop))
        self.finished[candidate] = np.concatenate(rounds)

    def _predict(self, candidate: Candidate, fold_numbers: range, start: float, stop: float) -> np.ndarray:
        """Return a candidate's predictions on some of the folds, from the snapshot if it has them."""
        key = f"{candidate.name.encode().hex()}_{fold_numbers.start}"  # hex makes a safe checkpoint key
        if groups := self._folds[0].groups:  # a snapshot of an earlier release is of other folds
            key += f"_{groups.unit}"
        if key not in self._predictions:
            progress = sub_progress(self._context.progress, start, stop, candidate.name)
            runs = [Run(seed=0, number=k, fold=self._folds[k]) for k in fold_numbers]
            fits = fit_candidate(candidate, self._data, runs, self._make_learner, progress)
            for fit in fits:
                if fit.failure:
                    raise JeegError(f"{fit.failure.rstrip('.')}.")
            self._predictions[key] = np.concatenate([fit.outputs for fit in fits])
            self._save_if_due()
        return self._predictions[key]

    def _save_if_due(self) -> None:
        snapshots = self._context.snapshots
        if snapshots and time.monotonic() - self._last_saved >= self._checkpoint_seconds:
            snapshots.save(self._run, len(self._predictions), self._predictions)
            self._last_saved = time.monotonic()

    def _best_gains(self, candidates: Sequence[Candidate], n_trials: int) -> np.ndarray:
        """Return the gains of the best of some finished candidates, on the first `n_trials` trials."""
        return max((self.scorer.gains(self.finished[each][:n_trials]) for each in candidates), key=np.mean)

    def _is_hopeless(self, outputs: np.ndarray) -> bool:
        if not self.finished:
            return False
        return _is_far_behind(self.scorer.gains(outputs), self._best_gains(list(self.finished), len(outputs)))

    def _reason_not_to_try(self, candidate: Candidate) -> str:
        if not self.finished:
            return ""
        best = self._best_gains(list(self.finished), self._n_held_out)
        if best.mean() > _SOLVED * self.scorer.max_gain:
            return "Not tried: a cheaper learner is already almost perfect."
        similar = [each for each in self.finished if set(each.signal_types) & set(candidate.signal_types)]
        if similar and _is_far_behind(self._best_gains(similar, self._n_held_out), best):
            signal_types = " and ".join(candidate.signal_types)
            return f"Not tried: the cheaper learners of {signal_types} are far behind the best."
        return ""


def _is_far_behind(gains: np.ndarray, best_gains: np.ndarray) -> bool:
    """Compare two candidates' (trial,) gains over chance, paired by trial."""
    gap = best_gains - gains
    is_weak = gains.mean() < _MIN_RELATIVE_GAIN * best_gains.mean()
    is_significant = gap.mean() > _STANDARD_ERRORS * gap.std() / len(gap) ** 0.5
    return bool(is_weak and is_significant)
