"""A fixed set of learners, each with its own preparation, whose probabilities are averaged."""

import dataclasses
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from jeeg.config import Config
from jeeg.data.dataset import Dataset
from jeeg.data.preprocessing.scaling import Scaler
from jeeg.learners.base import Context, Fit
from jeeg.learners.blend import Blend, BlendLearner, Candidate, fit_candidate, inside, share_of
from jeeg.learners.factory import make_learner, resolve
from jeeg.schema import check
from jeeg.splits import Run
from jeeg.training.task import NO_HISTORY, Outcome, failed

_RUNS_AT_ONCE = 8


@dataclasses.dataclass(frozen=True)
class Ensemble:
    """The weighted mean of several configs' probabilities.

    Attributes:
        members: Configs, by name or path. Each brings its model, its training, and its band, rate, whitening
            and scaling. The data and the split are the ensemble's.
        weights: One for each member; by default equal.
    """

    members: tuple[str, ...] = ("motor_imagery", "filter_bank_tangent")
    weights: tuple[float, ...] | None = None

    def as_learner(self, config: Config) -> "EnsembleLearner":
        weights = self.weights or (1.0,) * len(self.members)
        valid = len(weights) == len(self.members) > 0 and min(weights) > 0
        check(valid, "model.weights", self.weights, "a positive number for each of model.members")
        return EnsembleLearner(config, self.members, weights)


class EnsembleLearner(BlendLearner):
    """Fits every member on every run."""

    def __init__(self, config: Config, members: Sequence[str], weights: Sequence[float]) -> None:
        super().__init__(config)
        self._members, self._weights = members, weights

    def _candidates(self, data: Dataset) -> list[Candidate]:
        configs = [resolve(member) for member in self._members]
        check(all(c.model != "ensemble" for c in configs), "model.members", self._members, "no ensembles")
        return [
            Candidate(Path(member).stem, inside(self.config, config, data.trials.sfreq))
            for member, config in zip(self._members, configs, strict=True)
        ]

    def fit(self, data: Dataset, runs: Sequence[Run], context: Context) -> Iterator[Fit]:
        candidates, scaler = self._candidates(data), Scaler(data.trials.X, self.preparation.scale)
        # A few runs at a time fill the devices, and are stored before the next begin.
        for start in range(0, len(runs), _RUNS_AT_ONCE):
            some, members = runs[start : start + _RUNS_AT_ONCE], []
            marks = np.linspace(start, start + len(some), len(candidates) + 1) / len(runs)
            for k, candidate in enumerate(candidates):
                progress = share_of(context.progress, marks[k], marks[k + 1], candidate.name)
                own = [_for_member(run, candidate) for run in some]
                members.append(fit_candidate(candidate, data, own, progress))
            for run, *tried in zip(some, *members, strict=True):
                pool = np.union1d(run.fold.train, run.fold.valid)
                if why := [
                    f"{c.name} {t.failure}" for c, t in zip(candidates, tried, strict=True) if t.failure
                ]:
                    yield Fit(run, failed(run.fold, len(data.trials.classes), why[0]), None)
                    continue
                blend = Blend(scaler.fit(pool), [each.part for each in tried], self._weights)
                probabilities = blend.combine([each.probabilities for each in tried])
                yield Fit(run, Outcome(probabilities[None], NO_HISTORY, len(pool)), blend)

    def estimate(self, data: Dataset, runs: Sequence[Run]) -> float:
        return sum(make_learner(each.config).estimate(data, runs) for each in self._candidates(data))

    def describe(self) -> str:
        return f"The mean probabilities of {', '.join(self._members)}, each fitted by its own recipe."


def _for_member(run: Run, candidate: Candidate) -> Run:
    """A network that tests its last epoch has no use for validation trials, and learns from them instead."""
    how, fold = candidate.config.train, run.fold
    if how.select == "best" or how.patience:
        return run
    whole = dataclasses.replace(fold, train=np.union1d(fold.train, fold.valid), valid=fold.valid[:0])
    return dataclasses.replace(run, fold=whole)
