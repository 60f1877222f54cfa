"""`auto`: race candidates for every type of signal by nested cross-validation, and stack the good ones."""

import dataclasses
import math
import time
from collections.abc import Iterator, Sequence

import numpy as np

from jeeg.data.dataset import Dataset, Shape
from jeeg.data.preprocessing.scaling import Scaler
from jeeg.errors import DataError
from jeeg.learners import capabilities, registry
from jeeg.learners.base import Context, Fit, sub_progress
from jeeg.learners.composite import CompositeLearner, combined_fit
from jeeg.learners.ensemble_decoder import EnsembleDecoder
from jeeg.learners.members import Candidate, CandidateFit, fit_candidate
from jeeg.learners.selection.budget import EFFORTS, Effort, Workload, affordable_candidates
from jeeg.learners.selection.racing import Race, group_by_trials, groups_with_progress
from jeeg.splits import Fold, Run, get_protocol
from jeeg.splits.nested_cv import inner_folds, tests_known_subjects
from jeeg.splits.sampling import every_nth
from jeeg.training.task import Progress, failed_outcome
from jeeg.trials import Trials

_RACE_PROGRESS = 0.7  # the race's share of the progress bar; refitting takes the rest
_MANY_TRIALS = 2000  # with more training trials, `Effort.n_folds_with_many_trials` applies


class AutoLearner(CompositeLearner):
    """Chooses and stacks candidates on each run's training and validation trials.

    1. Cross-validate the candidates on inner folds (`racing`).
    2. Fit a weight for each to their out-of-fold predictions (`scorers`). Most weights are 0.
    3. Refit the winners, those with a weight, on all training and validation trials.

    Only step 3 uses the seed, so the seeds that have the same trials share steps 1 and 2.
    """

    capabilities = capabilities.SELECTION

    def fit(self, data: Dataset, runs: Sequence[Run], context: Context) -> Iterator[Fit]:
        for group, group_context in groups_with_progress(runs, context, "auto"):
            yield from self._fit_group(data, group, group_context)

    def estimate(self, data: Dataset, runs: Sequence[Run]) -> float:
        """Time one whole race, because its length depends on what it finds."""
        start = time.perf_counter()
        list(self.fit(data, runs[:1], Context()))
        return (time.perf_counter() - start) * len(group_by_trials(runs))

    def describe(self) -> str:
        return (
            "A stacked ensemble of learners, chosen and weighted by cross-validation on each run's training "
            f"and validation trials (effort {self.config.auto.effort}), and then refitted on all of these."
        )

    @property
    def _effort(self) -> Effort:
        return EFFORTS[self.config.auto.effort]

    def _fit_group(self, data: Dataset, runs: Sequence[Run], context: Context) -> Iterator[Fit]:
        """Fit some runs that have the same trials."""
        trials = data.trials
        outer = runs[0].fold.without_validation()
        folds, held_out, workload = self._plan_race(trials, outer)
        per_subject = _can_fit_each_subject(trials, outer, folds)
        candidates, skipped = affordable_candidates(
            self.config, Shape.of(trials), workload, per_subject=per_subject
        )
        race = self._race(data, candidates, folds, runs[0], context)

        stack = race.scorer.stack(np.array(list(race.finished.values())))
        selection = race.summary(held_out, stack.shares.tolist(), skipped)
        winners = {each: weight for each, weight in zip(race.finished, stack.weights, strict=True) if weight}
        refits = self._refit(data, winners, runs, outer, context.progress)

        scaling = Scaler(trials.X, self.preparation.scale).fit(outer.train)
        for run in runs:
            # A winner whose refit fails is left out.
            usable = [(fit.member, fit.outputs, weight) for fit, weight in refits[run] if fit.member]
            if not usable:
                first_fit, _ = refits[run][0]
                yield Fit(run, failed_outcome(outer, len(trials.classes), first_fit.failure), None)
                continue
            members, outputs, weights = zip(*usable, strict=True)
            rescaled = race.scorer.rescale(weights, stack.weights.sum())
            offset = stack.offset.tolist()
            decoder = EnsembleDecoder(scaling, members, rescaled, race.scorer.rule, offset, selection)
            yield combined_fit(run, decoder, outputs)

    def _plan_race(self, trials: Trials, outer: Fold) -> tuple[list[Fold], str, Workload]:
        """Return the inner folds, what they hold out, and the size of the whole job."""
        effort = self._effort
        n_train = len(outer.train)
        subsample = every_nth(trials, outer.train, math.ceil(n_train / effort.max_trials))
        n_folds = effort.n_folds_with_many_trials if n_train > _MANY_TRIALS else effort.n_folds
        folds, held_out = inner_folds(trials, dataclasses.replace(outer, train=subsample), n_folds)
        # Each trial of the subsample trains in all inner folds but one.
        fits_per_outer_fold = (len(folds) - 1) * len(subsample) / n_train + effort.n_refits
        n_outer_folds = get_protocol(self.config.split.protocol).max_folds(trials, self.config.split)
        return folds, held_out, Workload(n_train, len(trials), fits_per_outer_fold * n_outer_folds)

    def _race(
        self,
        data: Dataset,
        candidates: Sequence[Candidate],
        folds: Sequence[Fold],
        run: Run,
        context: Context,
    ) -> Race:
        progress = sub_progress(context.progress, 0, _RACE_PROGRESS, "trying")
        context = dataclasses.replace(context, progress=progress)
        race = Race(data, folds, run, context, self._make_learner, self.config.compute.checkpoint_seconds)
        race.enter_all(candidates)
        if not race.finished:
            reasons = (f"{candidate.name}: {reason}" for candidate, reason in race.eliminated.items())
            raise DataError(
                f"None of auto's learners can be fitted on {data.trials.name}. {next(reasons, '')}"
            )
        return race

    def _refit(
        self,
        data: Dataset,
        winners: dict[Candidate, float],
        runs: Sequence[Run],
        outer: Fold,
        progress: Progress | None,
    ) -> dict[Run, list[tuple[CandidateFit, float]]]:
        """Return each run's fits of the winners with their weights. A network's copies share its weight."""
        refits: dict[Run, list[tuple[CandidateFit, float]]] = {run: [] for run in runs}
        edges = np.linspace(_RACE_PROGRESS, 1, len(winners) + 1)
        for k, (winner, weight) in enumerate(winners.items()):
            n_copies = self._effort.n_refits if registry.entry(winner.config.model).is_network else 1
            # Each copy gets a fold number of its own, and with it other initial weights and batches.
            run_of_copy = {
                Run(run.seed, n_copies * run.number + copy, outer): run
                for run in runs
                for copy in range(n_copies)
            }
            winner_progress = sub_progress(progress, edges[k], edges[k + 1], f"fitting {winner.name}")
            fits = fit_candidate(winner, data, list(run_of_copy), self._make_learner, winner_progress)
            for run, fit in zip(run_of_copy.values(), fits, strict=True):
                refits[run].append((fit, weight / n_copies))
        return refits


def _can_fit_each_subject(trials: Trials, outer: Fold, folds: Sequence[Fold]) -> bool:
    """Tell whether there are several subjects, all known, each with every class in every inner fold."""
    n_subjects = len(np.unique(trials.subject[outer.train]))
    n_classes = len(np.unique(trials.y[outer.train]))
    if n_subjects < 2 or not tests_known_subjects(trials, outer):
        return False
    for fold in folds:
        pairs = set(zip(trials.subject[fold.train], trials.y[fold.train], strict=True))
        if len(pairs) != n_subjects * n_classes:
            return False
    return True
