"""Try learners on folds inside a run's training trials, and spend little on those without hope."""

import dataclasses
import time
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from jeeg.data.dataset import Dataset
from jeeg.errors import JeegError
from jeeg.learners.base import Context
from jeeg.learners.blend import Candidate, fit_candidate, share_of
from jeeg.learners.selection.candidates import Entrant
from jeeg.learners.selection.scorers import judge_of
from jeeg.splits import Fold, Run

_FIRST_ROUND = 2  # folds
# Without hope is who gains less than this share of what the best gains over guessing, beyond doubt.
_HOPELESS_SHARE, _DOUBT = 0.3, 2.0
_SOLVED = 0.97


def by_trials(runs: Sequence[Run]) -> list[list[Run]]:
    """Group the runs that learn from the same trials and test the same, and so can share a race."""
    groups: dict[tuple[bytes, bytes], list[Run]] = {}
    for run in runs:
        key = np.union1d(run.fold.train, run.fold.valid).tobytes(), run.fold.test.tobytes()
        groups.setdefault(key, []).append(run)
    return list(groups.values())


def in_turn(runs: Sequence[Run], context: Context, name: str) -> Iterator[tuple[list[Run], Context]]:
    """Yield each group of `by_trials`, with its share of the progress."""
    groups = by_trials(runs)
    for number, group in enumerate(groups):
        title = f"fold {group[0].fold.name}" if len(groups) > 1 else name
        progress = share_of(context.progress, number / len(groups), (number + 1) / len(groups), title)
        yield group, dataclasses.replace(context, progress=progress)
    if context.progress:
        context.progress(1.0, f"{len(runs)}/{len(runs)} runs done")


class Race:
    """Out-of-fold predictions for one run. They are kept in its snapshots, so a stopped race goes on.

    Attributes:
        index, judge: The held-out trials of all folds in turn, and who scores them.
        finished: The (trial, class) probabilities of each candidate that has seen every fold.
        out: Why each of the others has not.
    """

    def __init__(
        self, data: Dataset, folds: Sequence[Fold], run: Run, context: Context, seconds: float
    ) -> None:
        self._data, self._folds, self._run, self._context = data, folds, run, context
        self._seconds, self._saved = seconds, time.monotonic()
        self._known = (context.snapshots and context.snapshots.load(run)) or {}
        self.index = np.concatenate([fold.test for fold in folds])
        self.judge = judge_of(data.trials, self.index)
        self.finished: dict[Candidate, np.ndarray] = {}
        self.out: dict[Candidate, str] = {}

    def run(self, entrants: Sequence[Entrant]) -> None:
        """Give every cheap entrant all folds. A costly one must first show some promise."""
        marks = np.cumsum([0, *(10 if entrant.costly else 1 for entrant in entrants)])
        for entrant, start, stop in zip(entrants, marks / marks[-1], marks[1:] / marks[-1], strict=False):
            try:
                if why := self._try(entrant, float(start), float(stop)):
                    self.out[entrant] = why
            except JeegError as error:
                self.out[entrant] = f"Skipped: {error}"

    def leader(self) -> Candidate:
        """Return the finished candidate with the least loss, once each is calibrated."""
        return max(self.finished, key=lambda each: self.judge.gains(self.finished[each]).mean())

    def account(
        self, held: str, shares: Sequence[float], skipped: Mapping[str, str] | None = None
    ) -> dict[str, Any]:
        """List every candidate with its validation scores and its share of the say, or why it has none."""
        rows: list[dict[str, Any]] = [
            {"name": each.name, "kind": "".join(getattr(each, "kinds", ())[:1]), "weight": share}
            | self.judge.scores(probabilities)
            for (each, probabilities), share in zip(self.finished.items(), shares, strict=True)
        ]
        rows.sort(key=lambda row: (-row["weight"], row.get("log_loss", row.get("mae"))))
        rows += [{"name": each.name, "note": why} for each, why in self.out.items()]
        rows += [{"name": name, "note": f"Skipped: {why}"} for name, why in (skipped or {}).items()]
        return {"held_out": held, "folds": len(self._folds), "n_trials": len(self.index), "members": rows}

    def _try(self, entrant: Entrant, start: float, stop: float) -> str:
        count, rounds = len(self._folds), list[np.ndarray]()
        first = min(_FIRST_ROUND, count) if entrant.costly else count
        if entrant.costly and (why := self._not_worth(entrant)):
            return why
        for numbers in filter(None, (range(first), range(first, count))):
            if rounds and self._is_hopeless(rounds[0]):
                return f"Dropped after {first} of {count} folds, far behind the best."
            span = (start + (stop - start) * k / count for k in (numbers.start, numbers.stop))
            rounds.append(self._predict(entrant, numbers, *span))
        self.finished[entrant] = np.concatenate(rounds)
        return ""

    def _predict(self, entrant: Entrant, numbers: range, start: float, stop: float) -> np.ndarray:
        key = f"{entrant.name.encode().hex()}_{numbers.start}"
        if key not in self._known:
            progress = share_of(self._context.progress, start, stop, entrant.name)
            tried = fit_candidate(entrant, self._data, [Run(0, k, self._folds[k]) for k in numbers], progress)
            if failures := [each.failure for each in tried if each.failure]:
                raise JeegError(f"{failures[0].rstrip('.')}.")
            self._known[key] = np.concatenate([each.probabilities for each in tried])
            if self._context.snapshots and time.monotonic() - self._saved >= self._seconds:
                self._context.snapshots.save(self._run, len(self._known), self._known)
                self._saved = time.monotonic()
        return self._known[key]

    def _best(self, count: int, among: Sequence[Candidate]) -> np.ndarray:
        return max((self.judge.gains(self.finished[each][:count]) for each in among), key=np.mean)

    def _is_hopeless(self, probabilities: np.ndarray) -> bool:
        return bool(self.finished) and _far_behind(
            self.judge.gains(probabilities), self._best(len(probabilities), list(self.finished))
        )

    def _not_worth(self, entrant: Entrant) -> str:
        if not self.finished:
            return ""
        best = self._best(len(self.index), list(self.finished))
        if best.mean() > _SOLVED * self.judge.most:
            return "Not tried: a cheaper learner leaves nothing to gain."
        scouts = [each for each in self.finished if {*getattr(each, "kinds", ())} & {*entrant.kinds}]
        if scouts and _far_behind(self._best(len(self.index), scouts), best):
            return (
                f"Not tried: the cheaper learners of {' and '.join(entrant.kinds)} are far behind the best."
            )
        return ""


def _far_behind(gains: np.ndarray, best: np.ndarray) -> bool:
    gap = best - gains
    return bool(
        gains.mean() < _HOPELESS_SHARE * best.mean() and gap.mean() > _DOUBT * gap.std() / len(gap) ** 0.5
    )
