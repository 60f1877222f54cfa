"""`search.candidates`: each run chooses its model's hyperparameters by nested cross-validation."""

import dataclasses
from collections.abc import Iterator, Sequence

from jeeg.config import Config
from jeeg.config.settings import SearchSettings
from jeeg.data.dataset import Dataset, Shape
from jeeg.data.preprocessing.scaling import Scaler
from jeeg.data.settings import KeyRole, data_keys
from jeeg.errors import ConfigError, DataError
from jeeg.learners import capabilities, registry
from jeeg.learners.base import Context, Fit, sub_progress
from jeeg.learners.composite import CompositeLearner
from jeeg.learners.ensemble_decoder import EnsembleDecoder
from jeeg.learners.members import ALL_SUBJECTS, Candidate, EnsembleMember, MakeLearner
from jeeg.learners.selection.race_plan import RacePlan
from jeeg.learners.selection.racing import Race, group_by_trials, groups_with_progress
from jeeg.learners.selection.samplers import HaltonSampler, point_name
from jeeg.learners.selection.search_engine import Evaluation, Values, best_evaluation, run_search
from jeeg.learners.selection.search_space import SearchSpace, parse_space, space_around_values, with_values
from jeeg.splits import Fold, Run, check_no_leak, inner_folds, with_validation

_OPTION = "search.space"
# The other `data.*` keys are shared by all learners of a dataset.
_SEARCHABLE_DATA_KEYS = data_keys(KeyRole.PER_LEARNER, prefix="data.")


class SearchLearner(CompositeLearner):
    """Scores every candidate on the same inner folds, and fits the one with the lowest loss as usual.

    Attributes:
        candidates: The config with its own values, and then with those of each other point of the search.
    """

    def __init__(self, config: Config, make_learner: MakeLearner) -> None:
        super().__init__(config, make_learner)
        if config.train.init_from or config.finetunes_subjects:
            raise ConfigError(
                "search.candidates cannot be combined with fine-tuning. Set train.init_from=none and "
                "train.subject_epochs=0, or use 'jeeg tune'."
            )
        has_embedding = registry.entry(config.model).capabilities.embedding
        self.capabilities = dataclasses.replace(capabilities.SELECTION, embedding=has_embedding)
        base = dataclasses.replace(config, search=SearchSettings())
        self._sampler = HaltonSampler(_space(config.search.space, base), base, config.search.candidates)
        first, *others = self._sampler.points
        self.candidates = [Candidate(point_name(first), base)]
        self.candidates += [Candidate(point_name(values), with_values(base, values)) for values in others]

    def fit(self, data: Dataset, runs: Sequence[Run], context: Context) -> Iterator[Fit]:
        for group, group_context in groups_with_progress(runs, context, "search"):
            yield from self._fit_group(data, group, group_context)

    def estimate(self, data: Dataset, runs: Sequence[Run]) -> float:
        """Assume that every candidate costs as much as the first."""
        learner = self._make_learner(self.candidates[0].config)
        folds, _ = self._inner_folds(data, runs[0])
        inner_runs = [Run(seed=0, number=k, fold=fold) for k, fold in enumerate(folds)]
        n_evaluations = len(group_by_trials(runs)) * len(self.candidates)
        return n_evaluations * learner.estimate(data, inner_runs) + learner.estimate(data, runs)

    def describe(self) -> str:
        loss = "squared error" if self.config.data.target else "log loss"
        return (
            f"{self._make_learner(self.candidates[0].config).describe()} The settings are the best of "
            f"{len(self.candidates)} candidates by {loss}, in a cross-validation on each run's training and "
            "validation trials."
        )

    def _inner_folds(self, data: Dataset, run: Run) -> tuple[list[Fold], str]:
        """Return inner folds that have validation trials, as the outer fold does, and what they hold out."""
        folds, held_out = inner_folds(data.trials, run.fold, self.config.search.folds)
        return [with_validation(data.trials, fold, self.config.split.validation) for fold in folds], held_out

    def _fit_group(self, data: Dataset, runs: Sequence[Run], context: Context) -> Iterator[Fit]:
        """Search once for some runs that have the same trials, and fit the best candidate on each."""
        folds, held_out = self._inner_folds(data, runs[0])
        n_inner_fits = len(folds) * len(self.candidates)
        search_share = n_inner_fits / (n_inner_fits + len(runs))
        searching = dataclasses.replace(
            context, progress=sub_progress(context.progress, 0, search_share, "trying")
        )
        plan = RacePlan(data.trials, self.config.split, folds, held_out)
        race = Race(
            data, plan, runs[0], searching, self._make_learner, self.config.compute.checkpoint_seconds
        )
        best = self._search(race)
        selection = race.summary(shares=[float(each is best) for each in race.finished])

        learner = self._make_learner(best.config)
        shape = Shape.of(data.prepared(learner.preparation))
        scaler = Scaler(data.trials.X, "none")
        progress = sub_progress(context.progress, search_share, 1, "fitting the best")
        check_no_leak(data.trials, [run.fold for run in runs])
        for fit in learner.fit(data, runs, Context(progress)):
            decoder = None
            if fit.decoder:
                # An ensemble of one stores the chosen config and the other candidates' scores with the model.
                member = EnsembleMember(best, shape, {ALL_SUBJECTS: fit.decoder})
                scaling = scaler.fit(fit.run.fold.train)
                decoder = EnsembleDecoder(scaling, [member], weights=[1.0], selection=selection)
            yield Fit(fit.run, fit.outcome, decoder)

    def _search(self, race: Race) -> Candidate:
        """Enter every candidate in the race, and return the one with the highest mean gain over chance."""
        n_candidates = len(self.candidates)
        numbers = {candidate.name: number for number, candidate in enumerate(self.candidates)}

        def evaluate(values: Values) -> Evaluation:
            number = numbers[point_name(values)]
            candidate = self.candidates[number]
            race.enter(candidate, start=number / n_candidates, stop=(number + 1) / n_candidates)
            if candidate in race.eliminated:
                return Evaluation(values=values, score=None, error=race.eliminated[candidate])
            mean_gain = float(race.scorer.gains(race.finished[candidate]).mean())
            return Evaluation(values=values, score=mean_gain, error="")

        evaluations = run_search(self._sampler, evaluate, n_candidates)
        best = best_evaluation(evaluations)
        if best is None:
            raise DataError(f"No candidate of the search could be fitted. {evaluations[0]['error']}")
        return self.candidates[numbers[point_name(best["values"])]]


def _space(text: str | None, config: Config) -> SearchSpace:
    """Read `search.space`. Without one, a pipeline is searched around its own numbers."""
    if not text and not registry.entry(config.model).is_network:
        default = space_around_values(config)
        if default:
            return default
    space = parse_space((text or "").replace(";", " ").split(), config, _OPTION)
    for key in space:
        if key == "train.pretrain_on_test":
            raise ConfigError(f"{_OPTION} cannot vary {key}. Set it for the whole config.")
        if key.startswith("data.") and key not in _SEARCHABLE_DATA_KEYS:
            allowed = ", ".join(_SEARCHABLE_DATA_KEYS)
            raise ConfigError(f"{_OPTION} cannot vary {key}. Of the data keys, it can vary {allowed}.")
    return space
