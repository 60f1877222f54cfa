"""Score a config on its validation trials alone, for tuning. No test trial is predicted."""

import dataclasses

import numpy as np

from jeeg.config import Config
from jeeg.data.dataset import Dataset, check_trainable
from jeeg.errors import ConfigError
from jeeg.learners.factory import make_learner
from jeeg.runs import fitting, scoring
from jeeg.splits import Run, make_runs
from jeeg.stats.metrics import METRICS, get_metric


def validation_score(config: Config, data: Dataset, metric: str = "accuracy") -> float:
    """Return a config's mean score on its validation trials, or NaN if a run fails. Nothing is stored."""
    get_metric(metric)  # an unknown name is refused before any training
    if not config.split.validation:
        raise ConfigError("There are no validation trials to score: set split.validation above 0.")
    # Validation trials are scattered, so they have no neighbours.
    config = dataclasses.replace(config, train=dataclasses.replace(config.train, context=None))
    trials = data.trials
    check_trainable(trials)

    uses_validation = make_learner(config).capabilities.uses_validation
    runs = [
        _test_on_validation_trials(run, uses_validation=uses_validation)
        for run in make_runs(trials, config.split, range(config.seeds))
    ]
    scores = scoring.score_fits(
        scoring.ground_truth(trials, config), fitting.fit_in_memory(config, data, runs)
    )
    if metric not in scores:
        available = ", ".join(scores.columns.intersection(METRICS))
        raise ConfigError(f"These runs have no {metric}. Choose from: {available}.")
    if (scores.status == "failed").any():
        return np.nan
    return float(scores[metric].mean())


def _test_on_validation_trials(run: Run, *, uses_validation: bool) -> Run:
    fold = run.fold
    # A network only chooses its epoch on validation trials. Other learners would be fitted on them.
    valid = fold.valid if uses_validation else fold.valid[:0]
    return dataclasses.replace(run, fold=dataclasses.replace(fold, valid=valid).predicting(fold.valid))
