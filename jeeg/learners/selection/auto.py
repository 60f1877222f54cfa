"""`auto`: race learners for every kind of signal inside a run's training trials, and blend the good ones."""

import dataclasses
import time
from collections.abc import Iterator, Sequence

import numpy as np

from jeeg.config import Config
from jeeg.data.dataset import Dataset, Shape
from jeeg.data.preprocessing.scaling import Scaler
from jeeg.errors import DataError
from jeeg.learners import registry
from jeeg.learners.base import Context, Fit
from jeeg.learners.blend import Blend, BlendLearner, Tried, fit_candidate, share_of
from jeeg.learners.selection.candidates import EFFORTS, Load, roster
from jeeg.learners.selection.racing import Race, by_trials, in_turn
from jeeg.splits import Fold, Run, get_protocol
from jeeg.splits.nested_cv import inner_folds, tests_known_subjects
from jeeg.splits.sampling import every_nth
from jeeg.training.task import NO_HISTORY, Outcome, failed
from jeeg.trials import Trials

_RACE_SHARE = 0.7  # of the progress bar
_MANY_TRIALS = 2000  # from here on, three inner folds are enough


@dataclasses.dataclass(frozen=True)
class Auto:
    """Chooses and combines learners on each run's training trials. `auto.effort` says how much it tries."""

    def as_learner(self, config: Config) -> "AutoLearner":
        return AutoLearner(config)


class AutoLearner(BlendLearner):
    """No seed has a say in the race, so runs with the same trials share it. The winners are seeded."""

    def fit(self, data: Dataset, runs: Sequence[Run], context: Context) -> Iterator[Fit]:
        for group, own in in_turn(runs, context, "auto"):
            yield from self._fit_alike(data, group, own)

    def estimate(self, data: Dataset, runs: Sequence[Run]) -> float:
        """The race is most of the work, and its length depends on what it finds, so one is run."""
        start = time.perf_counter()
        list(self.fit(data, runs[:1], Context()))
        return (time.perf_counter() - start) * len(by_trials(runs))

    def describe(self) -> str:
        return (
            f"A blend of learners, chosen and weighted on folds inside each run's training and validation "
            f"trials (effort {self.config.auto.effort}), and then fitted on all of these."
        )

    def _fit_alike(self, data: Dataset, runs: Sequence[Run], context: Context) -> Iterator[Fit]:
        trials, effort, outer = data.trials, EFFORTS[self.config.auto.effort], runs[0].fold
        pool = np.union1d(outer.train, outer.valid)
        whole = Fold(outer.name, pool, pool[:0], outer.test)
        raced = dataclasses.replace(whole, train=every_nth(trials, pool, -(-len(pool) // effort.most_trials)))
        count = 3 if len(pool) > _MANY_TRIALS and effort.level < 2 else effort.folds
        folds, held = inner_folds(trials, raced, count)
        passes = (len(folds) - 1) * len(raced.train) / len(pool) + effort.refits
        n_outer_folds = get_protocol(self.config.split.protocol).max_folds(trials, self.config.split)
        load = Load(len(pool), len(trials), passes * n_outer_folds)
        entrants, skipped = roster(
            self.config, Shape.of(trials), load, _fits_each_subject(trials, whole, folds)
        )

        racing = dataclasses.replace(context, progress=share_of(context.progress, 0, _RACE_SHARE, "trying"))
        race = Race(data, folds, runs[0], racing, self.config.compute.checkpoint_seconds)
        race.run(entrants)
        if not race.finished:
            reasons = [f"{each.name}: {why}" for each, why in race.out.items()]
            raise DataError(
                f"None of auto's learners can be fitted on {trials.name}. {' '.join(reasons[:1])}"
            )

        weighed = race.judge.stack(np.array(list(race.finished.values())))
        account = race.account(held, weighed.shares.tolist(), skipped)
        winners = [
            (each, weight) for each, weight in zip(race.finished, weighed.weights, strict=True) if weight
        ]
        fitted: list[list[tuple[Tried, float]]] = [[] for _ in runs]
        for k, (winner, weight) in enumerate(winners):
            span = _RACE_SHARE + (1 - _RACE_SHARE) * np.array([k, k + 1]) / len(winners)
            progress = share_of(context.progress, span[0], span[1], f"fitting {winner.name}")
            copies = effort.refits if registry.entry(winner.config.model).is_network else 1
            again = [
                Run(run.seed, copies * run.number + copy, whole) for run in runs for copy in range(copies)
            ]
            tried = fit_candidate(winner, data, again, progress)
            for place, own in enumerate(fitted):
                own += [(each, weight / copies) for each in tried[place * copies : (place + 1) * copies]]

        scaling = Scaler(trials.X, self.preparation.scale).fit(pool)
        for run, own in zip(runs, fitted, strict=True):
            # A winner that fails on all trials is left out, and the others go on.
            whole_parts = [(each.part, each.probabilities, weight) for each, weight in own if each.part]
            if not whole_parts:
                yield Fit(run, failed(whole, len(trials.classes), own[0][0].failure), None)
                continue
            parts, probabilities, weights = zip(*whole_parts, strict=True)
            if trials.has_target:  # whose weights also set the scale
                weights = tuple(np.multiply(weights, weighed.weights.sum() / sum(weights)))
            blend = Blend(scaling, parts, weights, race.judge.rule, weighed.offset.tolist(), account)
            yield Fit(run, Outcome(blend.combine(probabilities)[None], NO_HISTORY, len(pool)), blend)


def _fits_each_subject(trials: Trials, outer: Fold, folds: Sequence[Fold]) -> bool:
    """A fit for each subject needs the test subjects among the training ones, each with every class."""
    subjects, classes = (len(np.unique(values[outer.train])) for values in (trials.subject, trials.y))
    pairs = (set(zip(trials.subject[fold.train], trials.y[fold.train], strict=True)) for fold in folds)
    return (
        subjects > 1
        and tests_known_subjects(trials, outer)
        and all(len(p) == subjects * classes for p in pairs)
    )
