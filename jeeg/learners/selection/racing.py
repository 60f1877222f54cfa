"""Racing: cross-validate candidates on a run's inner folds, and drop those that are far behind early."""

import dataclasses
import hashlib
import time
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from jeeg.data.dataset import Dataset
from jeeg.errors import JeegError
from jeeg.learners.base import Context, sub_progress
from jeeg.learners.members import Candidate, EnsembleMember, MakeLearner, fit_candidate
from jeeg.learners.selection import evidence
from jeeg.learners.selection.race_plan import RacePlan
from jeeg.learners.selection.scorers import make_scorer
from jeeg.splits import Fold, Run
from jeeg.splits.nested_cv import folds_of_some_subjects

_FIRST_ROUND_FOLDS = 3  # after this many folds, a costly candidate may be dropped
# Drop a candidate whose gain over chance is below 30% of the best one's, if a t-test says that it is behind.
_MIN_RELATIVE_GAIN = 0.3
# No costly candidate is tried once another reaches this fraction of the gain of perfect predictions.
_SOLVED = 0.97
# With at least twice this many subjects, pipelines that are fitted for each are first tried on this many.
_SCREENING_SUBJECTS = 12
_KEPT_AFTER_SCREENING = 3
_COSTLY_PROGRESS = 10  # a costly candidate takes this many times a cheap one's share of the progress bar


def group_by_trials(runs: Sequence[Run]) -> list[list[Run]]:
    """Group the runs that learn from the same trials and test the same trials. A group shares one race."""
    groups: dict[tuple[bytes, bytes], list[Run]] = {}
    for run in runs:
        groups.setdefault(run.fold.trials_key, []).append(run)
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
        plan: The inner folds.
        run: The outer run.
        context: Its progress callback and snapshots.
        make_learner: Returns the learner of a candidate's config.
        checkpoint_seconds: The shortest time between two snapshots.

    Attributes:
        scorer: Scores predictions of `plan.index`.
        finished: The (trial, output) predictions of `plan.index`, by each candidate that has done every fold.
        eliminated: Why each of the other candidates has not.
        networks: Each network candidate's member of each fold, unless its predictions came from a snapshot.
    """

    def __init__(
        self,
        data: Dataset,
        plan: RacePlan,
        run: Run,
        context: Context,
        make_learner: MakeLearner,
        checkpoint_seconds: float,
    ) -> None:
        self.plan = plan
        self.scorer = make_scorer(data.trials, plan.index, plan.units.ids, plan.metric)
        self.finished: dict[Candidate, np.ndarray] = {}
        self.eliminated: dict[Candidate, str] = {}
        self.networks: dict[Candidate, dict[int, EnsembleMember]] = {}
        self._data = data
        self._run = run
        self._context = context
        self._make_learner = make_learner
        self._checkpoint_seconds = checkpoint_seconds
        self._last_saved = time.monotonic()
        snapshot = context.snapshots.load(run) if context.snapshots else None
        self._predictions = snapshot or {}

    def enter_all(self, candidates: Sequence[Candidate]) -> None:
        """Cross-validate candidates one after another, and share the progress bar among them."""
        candidates = self._after_screening(candidates)
        work = np.cumsum([0, *(_COSTLY_PROGRESS if each.is_costly else 1 for each in candidates)])
        for k, candidate in enumerate(candidates):
            chosen = self._best_suited(candidate, candidates)
            if chosen is not candidate:
                self.eliminated[candidate] = f"Not tried: '{chosen.name}' suits this type of signal better."
            else:
                self.enter(candidate, float(work[k] / work[-1]), float(work[k + 1] / work[-1]))

    def enter(self, candidate: Candidate, start: float, stop: float) -> None:
        """Cross-validate a candidate, while the progress goes from `start` to `stop`.

        It ends up in `finished` or in `eliminated`.
        """
        if candidate.is_costly and (reason := self._reason_not_to_try(candidate)):
            self.eliminated[candidate] = reason
            return
        runs = _runs_of(self.plan.folds_of(candidate))
        n_folds = len(runs)
        n_first = min(_FIRST_ROUND_FOLDS, n_folds) if candidate.is_costly else n_folds
        middle = start + (stop - start) * n_first / n_folds
        outputs = self._no_outputs()
        try:
            rows = self._predict_into(outputs, candidate, runs[:n_first], start, middle)
            if n_first < n_folds:
                if self._is_hopeless(outputs[rows], rows):
                    reason = f"Dropped after {n_first} of {n_folds} folds, far behind the best."
                    self.eliminated[candidate] = reason
                    return
                self._predict_into(outputs, candidate, runs[n_first:], middle, stop)
        except JeegError as error:
            self.eliminated[candidate] = f"Skipped: {error}"
        else:
            self.finished[candidate] = outputs

    def summary(self, shares: Sequence[float], skipped: Mapping[str, str] | None = None) -> dict[str, Any]:
        """Return the standings, as `EnsembleDecoder.selection` stores them for the report.

        Args:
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
        plan = self.plan
        return {
            "held_out": plan.held_out,
            "folds": len(plan.folds),
            "n_trials": len(plan.index),
            "unit": plan.units.unit,
            "n_units": len(np.unique(plan.units.ids)),
            "members": rows,
        }

    def _after_screening(self, candidates: Sequence[Candidate]) -> list[Candidate]:
        """Keep only the best pipelines of single subjects, if the subjects are so many that each is slow."""
        trials = self._data.trials
        if len(np.unique(trials.subject[self.plan.index])) < 2 * _SCREENING_SUBJECTS:
            return list(candidates)
        runs = _runs_of(folds_of_some_subjects(trials, self.plan.folds, _SCREENING_SUBJECTS))
        gains = {}
        for candidate in candidates:
            if candidate.per_subject and not candidate.is_costly and not candidate.is_required:
                outputs = self._no_outputs()
                try:
                    rows = self._predict_into(outputs, candidate, runs, start=0, stop=0)
                    gains[candidate] = self.scorer.gains(outputs[rows], rows).mean()
                except JeegError as error:
                    self.eliminated[candidate] = f"Skipped: {error}"
        reason = f"Dropped after {_SCREENING_SUBJECTS} subjects, behind other models of single subjects."
        for candidate in sorted(gains, key=lambda each: -gains[each])[_KEPT_AFTER_SCREENING:]:
            self.eliminated[candidate] = reason
        return [each for each in candidates if each not in self.eliminated]

    def _best_suited(self, candidate: Candidate, candidates: Sequence[Candidate]) -> Candidate:
        """Return the one of a candidate's family on whose first type of signal the cheap ones do best."""
        if not candidate.family:
            return candidate
        rows = np.arange(len(self.plan.index))
        cheap = [each for each in self.finished if not each.is_costly]

        def best_similar_gain(variant: Candidate) -> float:
            similar = [each for each in cheap if variant.signal_types[0] in each.signal_types]
            return float(self._best_gains(similar, rows).mean()) if similar else -np.inf

        return max((each for each in candidates if each.family == candidate.family), key=best_similar_gain)

    def _no_outputs(self) -> np.ndarray:
        return np.full((len(self.plan.index), len(self._data.trials.classes)), np.nan)

    def _predict_into(
        self, outputs: np.ndarray, candidate: Candidate, runs: Sequence[Run], start: float, stop: float
    ) -> np.ndarray:
        """Fill in a candidate's predictions of some folds, and return the rows of `outputs` that they are."""
        folds = [run.fold for run in runs]
        ends = np.cumsum([len(fold.test) for fold in folds])
        by_fold = np.split(self._predict(candidate, runs, start, stop), ends[:-1])
        if candidate.learns_class_prior:
            training_values = [self._data.trials.outcome[fold.train_and_valid] for fold in folds]
            by_fold = list(map(self.scorer.with_common_prior, by_fold, training_values))
        rows = np.searchsorted(self.plan.index, np.concatenate([fold.test for fold in folds]))
        outputs[rows] = np.concatenate(by_fold)
        return rows

    def _predict(self, candidate: Candidate, runs: Sequence[Run], start: float, stop: float) -> np.ndarray:
        """Return a candidate's predictions on some of the folds, from the snapshot if it has them."""
        # A snapshot of an earlier release may be of other folds, or of other epochs.
        identity = (candidate.name, candidate.config.train.epochs, [run.fold.test.tolist() for run in runs])
        key = hashlib.sha256(repr(identity).encode()).hexdigest()[:24]
        if key not in self._predictions:
            progress = sub_progress(self._context.progress, start, stop, candidate.name)
            fits = fit_candidate(candidate, self._data, runs, self._make_learner, progress)
            for run, fit in zip(runs, fits, strict=True):
                if fit.member is None:
                    raise JeegError(f"{fit.failure.rstrip('.')}.")
                if self.plan.keeps_fits_of(candidate):
                    self.networks.setdefault(candidate, {})[run.number] = fit.member
            self._predictions[key] = np.concatenate([fit.outputs for fit in fits])
            self._save_if_due()
        return self._predictions[key]

    def _save_if_due(self) -> None:
        snapshots = self._context.snapshots
        if snapshots and time.monotonic() - self._last_saved >= self._checkpoint_seconds:
            snapshots.save(self._run, len(self._predictions), self._predictions)
            self._last_saved = time.monotonic()

    def _best_gains(self, candidates: Sequence[Candidate], rows: np.ndarray) -> np.ndarray:
        """Return the gains of the best of some finished candidates, on some rows of the predictions."""
        return max((self.scorer.gains(self.finished[each][rows], rows) for each in candidates), key=np.mean)

    def _is_hopeless(self, outputs: np.ndarray, rows: np.ndarray) -> bool:
        if not self.finished:
            return False
        best = self._best_gains(list(self.finished), rows)
        return _is_far_behind(self.scorer.gains(outputs, rows), best, self.plan.units.ids[rows])

    def _reason_not_to_try(self, candidate: Candidate) -> str:
        if not self.finished:
            return ""
        rows = np.arange(len(self.plan.index))
        best = self._best_gains(list(self.finished), rows)
        if best.mean() > _SOLVED * self.scorer.max_gain:
            return "Not tried: a cheaper learner is already almost perfect."
        similar = [each for each in self.finished if set(each.signal_types) & set(candidate.signal_types)]
        if similar and _is_far_behind(self._best_gains(similar, rows), best, self.plan.units.ids):
            signal_types = " and ".join(candidate.signal_types)
            return f"Not tried: the cheaper learners of {signal_types} are far behind the best."
        return ""


def _runs_of(folds: Sequence[Fold]) -> list[Run]:
    return [Run(seed=0, number=k, fold=fold) for k, fold in enumerate(folds)]


def _is_far_behind(gains: np.ndarray, best_gains: np.ndarray, units: np.ndarray) -> bool:
    """Compare two candidates' (trial,) gains over chance, paired by trial and tested over units."""
    is_weak = gains.mean() < _MIN_RELATIVE_GAIN * best_gains.mean()
    return bool(is_weak and evidence.is_positive(best_gains - gains, units))
