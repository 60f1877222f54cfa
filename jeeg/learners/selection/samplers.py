"""The samplers of `search_engine`. Both begin with the config's own values."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.stats import qmc

from jeeg.config import Config, flatten
from jeeg.errors import require
from jeeg.learners.selection.search_engine import Evaluation, Values
from jeeg.learners.selection.search_space import Range, SearchSpace
from jeeg.schema import value_text

# A small space repeats its points. These limit how long a sampler looks for new ones.
_HALTON_DRAWS_PER_POINT = 50
_MAX_TPE_DRAWS = 500
_SCORE_OF_FAILURE = -1  # low, so that the search moves away from points that fail


def point_name(values: Values) -> str:
    """Name a point by its values, as in "model.C=0.1, data.band=8,30". Work folders store these names."""
    return ", ".join(f"{key}={value_text(value)}" for key, value in values.items())


class HaltonSampler:
    """Covers the space evenly with a Halton sequence, whatever the data, the seed and the scores.

    Attributes:
        points: Up to `n_points` different points, in the order in which they are proposed.
    """

    def __init__(self, space: SearchSpace, config: Config, n_points: int) -> None:
        config_values = flatten(config)
        first = {key: config_values[key] for key in space}
        by_name = {point_name(first): first}
        sequence = qmc.Halton(len(space), rng=np.random.default_rng(0))
        for fractions in sequence.random(_HALTON_DRAWS_PER_POINT * n_points):
            if len(by_name) == n_points:
                break
            values = {key: space[key].quantile(q) for key, q in zip(space, fractions, strict=True)}
            by_name.setdefault(point_name(values), values)
        self.points = list(by_name.values())

    def propose(self, history: Sequence[Evaluation]) -> Values | None:
        return self.points[len(history)] if len(history) < len(self.points) else None


class TPESampler:
    """Optuna's tree-structured Parzen estimator, which proposes points near those that have scored well."""

    def __init__(self, space: SearchSpace, config: Config) -> None:
        self._optuna = require("optuna", "tune")
        self._distributions = {key: self._distribution(values) for key, values in space.items()}
        self._first = _config_values_in(space, config)

    def propose(self, history: Sequence[Evaluation]) -> Values | None:
        study = self._study(history)
        tried = [evaluation["values"] for evaluation in history]
        for draw in range(_MAX_TPE_DRAWS):
            values = dict(study.ask(self._distributions).params)
            if values not in tried:
                return values
            if draw == 0:  # TPE would keep proposing the same point
                study.sampler = self._optuna.samplers.RandomSampler(len(history))
        return None

    def _study(self, history: Sequence[Evaluation]) -> Any:
        """Build a fresh Optuna study from the history, so that no other state needs to be stored."""
        optuna = self._optuna
        optuna.logging.set_verbosity(optuna.logging.ERROR)
        sampler = optuna.samplers.TPESampler(seed=len(history))
        study = optuna.create_study(direction="maximize", sampler=sampler)
        for evaluation in history:
            score = _SCORE_OF_FAILURE if evaluation["error"] else evaluation["score"]
            trial = optuna.trial.create_trial(
                params=evaluation["values"], distributions=self._distributions, value=score
            )
            study.add_trial(trial)
        if not history:
            study.enqueue_trial(self._first)
        return study

    def _distribution(self, values: Range) -> Any:
        distributions = self._optuna.distributions
        if values.choices:
            return distributions.CategoricalDistribution(list(values.choices))
        if values.integer:
            return distributions.IntDistribution(int(values.low), int(values.high), log=values.log)
        return distributions.FloatDistribution(values.low, values.high, log=values.log)


def _config_values_in(space: SearchSpace, config: Config) -> Values:
    """Return those of a config's values that lie in their key's range."""
    config_values = flatten(config)
    inside: Values = {}
    for key, values in space.items():
        value = config_values.get(key)
        if values.choices:
            if value_text(value) in values.choices:
                inside[key] = value_text(value)
        elif isinstance(value, int | float) and values.low <= value <= values.high:
            inside[key] = value
    return inside
