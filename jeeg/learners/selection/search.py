"""Choose one model's settings inside each run's training trials, from a fixed number of candidates."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy.stats import qmc

from jeeg import schema
from jeeg.config import Config, flatten, override
from jeeg.config.settings import SearchSettings
from jeeg.data.dataset import Dataset, Preparation, Shape
from jeeg.data.preprocessing.scaling import Scaler
from jeeg.errors import ConfigError, DataError
from jeeg.learners import registry
from jeeg.learners.base import Context, Fit
from jeeg.learners.blend import EVERYONE, Blend, BlendLearner, Part, share_of
from jeeg.learners.factory import make_learner, resolve
from jeeg.learners.selection.candidates import Entrant
from jeeg.learners.selection.racing import Race, by_trials, in_turn
from jeeg.learners.selection.search_space import Range, around, ranges, read_space
from jeeg.splits import Fold, Run, hold_out
from jeeg.splits.nested_cv import inner_folds

_KEY = "search.space"
_OWN_DATA_KEYS = [f"data.{name}" for name in schema.fields_of(Preparation)]


class SearchLearner(BlendLearner):
    """Every candidate gets the same inner folds, and the one with the least log loss is fitted as usual."""

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        if config.train.init_from or config.finetunes_subjects:
            raise ConfigError(
                "search.candidates cannot be combined with fine-tuning. Set train.init_from=none and "
                "train.subject_epochs=0, or use 'jeeg tune'."
            )
        self.candidates = _candidates(config)

    def fit(self, data: Dataset, runs: Sequence[Run], context: Context) -> Iterator[Fit]:
        for group, own in in_turn(runs, context, "search"):
            yield from self._fit_alike(data, group, own)

    def _folds(self, data: Dataset, run: Run) -> tuple[list[Fold], str]:
        folds, held = inner_folds(data.trials, run.fold, self.config.search.folds)
        share = self.config.split.validation
        return [Fold(f.name, *hold_out(data.trials, f.train, share, 0), f.test) for f in folds], held

    def _fit_alike(self, data: Dataset, runs: Sequence[Run], context: Context) -> Iterator[Fit]:
        folds, held = self._folds(data, runs[0])
        share = 1 - len(runs) / (len(runs) + len(folds) * len(self.candidates))
        racing = dataclasses.replace(context, progress=share_of(context.progress, 0, share, "trying"))
        race = Race(data, folds, runs[0], racing, self.config.compute.checkpoint_seconds)
        race.run(self.candidates)
        if not race.finished:
            raise DataError(f"No candidate of the search could be fitted. {next(iter(race.out.values()))}")
        best = race.leader()
        account = race.account(held, [float(each is best) for each in race.finished])
        learner = make_learner(best.config)
        shape, scaler = Shape.of(data.prepared(learner.preparation)), Scaler(data.trials.X, "none")
        fitting = Context(share_of(context.progress, share, 1, "fitting the best"))
        for run, outcome, decoder in learner.fit(data, runs, fitting):
            parts = [Part(best, shape, {EVERYONE: decoder})] if decoder else []
            blend = Blend(scaler.fit(run.fold.train), parts, [1.0], account=account)
            yield Fit(run, outcome, blend if parts else None)

    def estimate(self, data: Dataset, runs: Sequence[Run]) -> float:
        """The candidates are taken to cost as much as the first."""
        learner = make_learner(self.candidates[0].config)
        inner = [Run(0, k, fold) for k, fold in enumerate(self._folds(data, runs[0])[0])]
        races = len(by_trials(runs)) * len(self.candidates)
        return races * learner.estimate(data, inner) + learner.estimate(data, runs)

    def describe(self) -> str:
        loss = "squared error" if self.config.data.target else "log loss"
        return (
            f"{make_learner(self.candidates[0].config).describe()} The settings are the best of "
            f"{len(self.candidates)} candidates by {loss}, on folds inside each run's training and "
            "validation trials."
        )


def _candidates(config: Config) -> list[Entrant]:
    """The config's own values, and then points that cover the space evenly. Data and seed have no say."""
    plain, wanted = dataclasses.replace(config, search=SearchSettings()), config.search.candidates
    spans, own = _space(config.search.space, plain), flatten(plain)
    found = {_name({key: own[key] for key in spans}): plain}
    for point in qmc.Halton(len(spans), rng=np.random.default_rng(0)).random(50 * wanted):
        if len(found) == wanted:
            break
        values = {key: span.at(share) for (key, span), share in zip(spans.items(), point, strict=True)}
        found.setdefault(_name(values), resolve(override(plain, values)))
    return [Entrant(name, each) for name, each in found.items()]


def _space(text: str | None, config: Config) -> dict[str, Range]:
    if not text and not registry.entry(config.model).is_network and (usual := around(config)):
        return usual
    space = read_space((text or "").replace(";", " ").split(), config, _KEY)
    for key in space:
        if key.startswith("data.") and key not in _OWN_DATA_KEYS:
            raise ConfigError(f"{_KEY} cannot vary {key}. Of the data it can: {', '.join(_OWN_DATA_KEYS)}.")
    return ranges(space, config, _KEY)


def _name(values: dict[str, Any]) -> str:
    return ", ".join(f"{key}={schema.value_text(value)}" for key, value in values.items())
