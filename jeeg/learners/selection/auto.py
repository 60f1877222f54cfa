"""`auto`: race candidates for every type of signal by nested cross-validation, and stack the good ones."""

import dataclasses
import math
import time
from collections.abc import Iterator, Sequence

import numpy as np

from jeeg.data.dataset import Dataset, Shape
from jeeg.data.preprocessing.scaling import Scaler
from jeeg.errors import DataError
from jeeg.learners import capabilities
from jeeg.learners.base import Context, Fit, OutOfFold, sub_progress
from jeeg.learners.composite import CompositeLearner, combined_fit
from jeeg.learners.ensemble_decoder import EnsembleDecoder
from jeeg.learners.members import Candidate, CandidateFit, fit_candidate
from jeeg.learners.selection.budget import EFFORTS, Effort, affordable_candidates
from jeeg.learners.selection.costs import Workload
from jeeg.learners.selection.race_plan import RacePlan
from jeeg.learners.selection.racing import Race, group_by_trials, groups_with_progress
from jeeg.learners.selection.scorers import min_probability
from jeeg.splits import Fold, Run, get_protocol
from jeeg.splits.nested_cv import inner_folds, tests_known_subjects
from jeeg.splits.sampling import every_nth, every_nth_stretch
from jeeg.training.task import Progress, failed_outcome
from jeeg.trials import Trials

_RACE_PROGRESS = 0.9  # the race's share of the progress bar; refitting takes the rest
_MANY_TRIALS = 2000  # with more training trials, `Effort.n_folds_with_many_trials` applies


class AutoLearner(CompositeLearner):
    """Chooses and stacks candidates on each run's training and validation trials.

    1. Cross-validate the candidates on inner folds (`racing`).
    2. Fit a weight for each to their out-of-fold predictions (`scorers`). Most weights are 0.
    3. Refit the winners, those with a weight, on all training and validation trials. A network is costly to
       train, so its fits on the inner folds are averaged instead.

    Only step 3 uses the seed, so the seeds that have the same trials share steps 1 and 2.
    """

    capabilities = capabilities.AUTO

    def fit(self, data: Dataset, runs: Sequence[Run], context: Context) -> Iterator[Fit]:
        for group, group_context in groups_with_progress(runs, context, "auto"):
            yield from self._fit_group(data, group, group_context)

    def estimate(self, data: Dataset, runs: Sequence[Run]) -> float:
        """Time one whole race, because its length depends on what it finds."""
        start = time.perf_counter()
        list(self.fit(data, runs[:1], Context()))
        return (time.perf_counter() - start) * len(group_by_trials(runs))

    def describe(self) -> str:
        auto = self.config.auto
        metric = "" if auto.metric == "accuracy" or self.config.data.target else f", for {auto.metric}"
        return (
            "A stacked ensemble of learners, chosen and weighted by cross-validation on each run's training "
            f"and validation trials (effort {auto.effort}{metric}). "
            "Pipelines are then refitted on all of these."
        )

    @property
    def _effort(self) -> Effort:
        return EFFORTS[self.config.auto.effort]

    def _fit_group(self, data: Dataset, runs: Sequence[Run], context: Context) -> Iterator[Fit]:
        """Fit some runs that have the same trials."""
        trials = data.trials
        outer = runs[0].fold.without_validation()
        plan, workload = self._plan_race(trials, outer)
        per_subject = _can_fit_each_subject(trials, outer, [*plan.folds, *plan.network_folds])
        candidates, skipped = affordable_candidates(
            self.config, Shape.of(trials), workload, per_subject=per_subject
        )
        race = self._race(data, candidates, plan, runs[0], context)

        outputs = np.array(list(race.finished.values()))
        stack = race.scorer.stack(outputs, np.array([each.default_weight for each in race.finished]))
        winners = {each: weight for each, weight in zip(race.finished, stack.weights, strict=True) if weight}
        refits = self._refit(data, race, winners, runs, context.progress)

        # So far it has a weight for each candidate, and no members.
        stacker = EnsembleDecoder(
            scaling=Scaler(trials.X, self.preparation.scale).fit(outer.train),
            members=(),
            weights=stack.weights.tolist(),
            rule=race.scorer.rule,
            offset=stack.offset.tolist(),
            min_probability=min_probability(trials.y[plan.index], len(trials.classes)),
        )
        stacked = stacker.combine(list(outputs))
        selection = race.summary(stack.shares.tolist(), skipped)
        if self.config.auto.metric == "accuracy":
            selection["never_predicted"] = [trials.classes[k] for k in race.scorer.never_predicted(stacked)]
        for run in runs:
            # A winner whose refit fails is left out.
            usable = [(fit.member, fit.outputs, weight) for fit, weight in refits[run] if fit.member]
            if not usable:
                first_fit, _ = refits[run][0]
                yield Fit(run, failed_outcome(outer, len(trials.classes), first_fit.failure), None)
                continue
            members, test_outputs, weights = zip(*usable, strict=True)
            rescaled = race.scorer.rescale(weights, stack.weights.sum())
            decoder = dataclasses.replace(stacker, members=members, weights=rescaled, selection=selection)
            fit = combined_fit(run, decoder, test_outputs)
            yield dataclasses.replace(fit, out_of_fold=OutOfFold(plan.index, stacked))

    def _plan_race(self, trials: Trials, outer: Fold) -> tuple[RacePlan, Workload]:
        """Return the inner folds, and the size of the whole job."""
        effort = self._effort
        n_train = len(outer.train)
        # The context is chosen on the race's predictions, so these trials must keep their neighbours.
        thin = every_nth_stretch if self.config.train.context else every_nth
        subsample = thin(trials, outer.train, math.ceil(n_train / effort.max_trials))
        n_folds = effort.n_folds_with_many_trials if n_train > _MANY_TRIALS else effort.n_folds
        folds, held_out = inner_folds(trials, dataclasses.replace(outer, train=subsample), n_folds)
        # These networks are not trained again, so they learn from all trials and not from the subsample.
        network_folds = [
            fold.predicting(np.intersect1d(fold.test, subsample))
            for fold in inner_folds(trials, outer, effort.n_network_folds)[0]
        ]

        n_outer_folds = get_protocol(self.config.split.protocol).max_folds(trials, self.config.split)
        # A trial trains in all inner folds but one, and a pipeline is then fitted once more.
        n_pipeline_fits = (len(folds) - 1) * len(subsample) / n_train + 1
        n_network_fits = len(network_folds) - 1
        return (
            RacePlan(trials, self.config.split, folds, held_out, network_folds, self.config.auto.metric),
            Workload(n_train, len(trials), n_network_fits * n_outer_folds, n_pipeline_fits * n_outer_folds),
        )

    def _race(
        self, data: Dataset, candidates: Sequence[Candidate], plan: RacePlan, run: Run, context: Context
    ) -> Race:
        progress = sub_progress(context.progress, 0, _RACE_PROGRESS, "trying")
        context = dataclasses.replace(context, progress=progress)
        race = Race(data, plan, run, context, self._make_learner, self.config.compute.checkpoint_seconds)
        race.enter_all(candidates)
        for candidate, reason in race.eliminated.items():
            if candidate.is_required:
                raise DataError(f"auto.include: '{candidate.name}' cannot be fitted. {reason}")
        if not race.finished:
            reasons = (f"{candidate.name}: {reason}" for candidate, reason in race.eliminated.items())
            raise DataError(
                f"None of auto's learners can be fitted on {data.trials.name}. {next(reasons, '')}"
            )
        return race

    def _refit(
        self,
        data: Dataset,
        race: Race,
        winners: dict[Candidate, float],
        runs: Sequence[Run],
        progress: Progress | None,
    ) -> dict[Run, list[tuple[CandidateFit, float]]]:
        """Return each run's fits of the winners with their weights. A network's fits share its weight."""
        outer = runs[0].fold.without_validation()
        refits: dict[Run, list[tuple[CandidateFit, float]]] = {run: [] for run in runs}
        edges = np.linspace(_RACE_PROGRESS, 1, len(winners) + 1)
        for k, (winner, weight) in enumerate(winners.items()):
            winner_progress = sub_progress(progress, edges[k], edges[k + 1], f"fitting {winner.name}")
            if race.plan.keeps_fits_of(winner):
                fits = self._networks_of_folds(data, race, winner, runs, winner_progress)
            else:
                on_all_trials = [Run(run.seed, run.number, outer) for run in runs]
                refitted = fit_candidate(winner, data, on_all_trials, self._make_learner, winner_progress)
                fits = [[fit] for fit in refitted]
            for run, fits_of_run in zip(runs, fits, strict=True):
                refits[run] += [(fit, weight / len(fits_of_run)) for fit in fits_of_run]
        return refits

    def _networks_of_folds(
        self, data: Dataset, race: Race, network: Candidate, runs: Sequence[Run], progress: Progress | None
    ) -> list[list[CandidateFit]]:
        """Return each run's network of each inner fold. The race has trained those of seed 0 already."""
        folds, test = race.plan.folds_of(network), runs[0].fold.test
        members = {(0, k): member for k, member in race.networks.get(network, {}).items()}
        wanted = [Run(seed, k, fold) for seed in {run.seed for run in runs} for k, fold in enumerate(folds)]
        missing = [run for run in wanted if (run.seed, run.number) not in members]
        trained = fit_candidate(network, data, missing, self._make_learner, progress)
        fits = {(run.seed, run.number): fit for run, fit in zip(missing, trained, strict=True)}
        members |= {key: fit.member for key, fit in fits.items() if fit.member}
        for key in ((run.seed, run.number) for run in wanted):
            if key in members:
                fits[key] = CandidateFit(members[key], members[key].predict(data, test))
        return [[fits[run.seed, k] for k in range(len(folds))] for run in runs]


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
