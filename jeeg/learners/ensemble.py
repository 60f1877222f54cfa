"""`ensemble`: the weighted mean of a fixed set of learners, each with its own preprocessing."""

import dataclasses
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from jeeg.config import Config
from jeeg.data.dataset import Dataset
from jeeg.data.preprocessing.scaling import Scaler
from jeeg.learners import capabilities, registry
from jeeg.learners.base import Context, Fit, sub_progress
from jeeg.learners.class_weights import describe_class_weights, with_class_weights
from jeeg.learners.composite import CompositeLearner, combined_fit
from jeeg.learners.configs import member_config, resolve
from jeeg.learners.ensemble_decoder import EnsembleDecoder
from jeeg.learners.members import Candidate, CandidateFit, MakeLearner, fit_candidate
from jeeg.schema import check
from jeeg.splits import Run
from jeeg.training.task import failed_outcome

# Enough runs to fill the devices, and few enough to be stored before much work can be lost.
_RUNS_AT_ONCE = 8


class EnsembleLearner(CompositeLearner):
    """Fits each of `model.members` on every run, and averages their predictions with `model.weights`."""

    capabilities = capabilities.ENSEMBLE

    def __init__(self, config: Config, make_learner: MakeLearner) -> None:
        super().__init__(config, make_learner)
        fields = registry.build(config.model, config.fields)
        self._members = fields.members
        self._weights = fields.weights or (1.0,) * len(fields.members)
        has_weight_each = bool(self._members) and len(self._weights) == len(self._members)
        rule = "a positive number for each of model.members"
        check(has_weight_each and min(self._weights) > 0, "model.weights", fields.weights, rule)

    def fit(self, data: Dataset, runs: Sequence[Run], context: Context) -> Iterator[Fit]:
        if not runs:
            return
        candidates = self._candidates(data)
        scaler = Scaler(data.trials.X, self.preparation.scale)
        for first in range(0, len(runs), _RUNS_AT_ONCE):
            batch = runs[first : first + _RUNS_AT_ONCE]
            edges = np.linspace(first, first + len(batch), len(candidates) + 1) / len(runs)
            by_candidate = []
            for k, candidate in enumerate(candidates):
                progress = sub_progress(context.progress, edges[k], edges[k + 1], candidate.name)
                member_runs = [_member_run(run, candidate) for run in batch]
                by_candidate.append(fit_candidate(candidate, data, member_runs, self._make_learner, progress))
            for position, run in enumerate(batch):
                yield self._combine(run, candidates, [fits[position] for fits in by_candidate], scaler)

    def estimate(self, data: Dataset, runs: Sequence[Run]) -> float:
        learners = [self._make_learner(candidate.config) for candidate in self._candidates(data)]
        return sum(learner.estimate(data, runs) for learner in learners)

    def describe(self) -> str:
        mean = f"The mean prediction of {', '.join(self._members)}, each fitted as its own config says."
        return mean + describe_class_weights(self.config)

    def _candidates(self, data: Dataset) -> list[Candidate]:
        configs = [resolve(member) for member in self._members]
        is_nested = any(registry.entry(config.model).learner_type == "ensemble" for config in configs)
        check(not is_nested, "model.members", self._members, "no ensembles")
        if self.config.train.class_weights:
            configs = [with_class_weights(config, self.config.train.class_weights) for config in configs]
        return [
            Candidate(Path(member).stem, member_config(self.config, config, data.trials.sfreq))
            for member, config in zip(self._members, configs, strict=True)
        ]

    def _combine(
        self, run: Run, candidates: Sequence[Candidate], fits: Sequence[CandidateFit], scaler: Scaler
    ) -> Fit:
        """Join the members of one run, which fails if any of them has."""
        members = []
        for candidate, fit in zip(candidates, fits, strict=True):
            if fit.member is None:
                n_outputs = fit.outputs.shape[1]
                return Fit(run, failed_outcome(run.fold, n_outputs, f"{candidate.name} {fit.failure}"), None)
            members.append(fit.member)
        decoder = EnsembleDecoder(scaler.fit(run.fold.train_and_valid), members, self._weights)
        return combined_fit(run, decoder, [fit.outputs for fit in fits])


def _member_run(run: Run, candidate: Candidate) -> Run:
    """Let a network train on the validation trials too, unless it selects an epoch or stops early."""
    if candidate.config.train.needs_validation:
        return run
    return dataclasses.replace(run, fold=run.fold.without_validation())
