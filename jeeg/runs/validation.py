"""Score a config on its validation trials alone, for tuning. No test trial is predicted."""

import dataclasses

import numpy as np

from jeeg.config import Config
from jeeg.data.dataset import Dataset, check_trainable
from jeeg.errors import ConfigError, suggest
from jeeg.learners.factory import make_learner
from jeeg.runs import scoring, stages
from jeeg.splits import Fold, Run, make_runs
from jeeg.stats.metrics import METRICS


def validation_score(config: Config, data: Dataset, metric: str = "accuracy") -> float:
    """Return a config's mean score on its validation trials, or NaN if a run fails. Nothing is stored."""
    if metric not in METRICS:
        raise ConfigError(f"Unknown metric '{metric}'. {suggest(metric, METRICS)}")
    if not config.split.validation:
        raise ConfigError("There are no validation trials to score: set split.validation above 0.")
    trials = data.trials
    check_trainable(trials)

    has_epochs = make_learner(config).has_epochs
    runs = [
        _test_on_validation_trials(run, has_epochs=has_epochs)
        for run in make_runs(trials, config.split, range(config.seeds))
    ]
    scores = scoring.score_fits(scoring.truth_of(trials), stages.fit_in_memory(config, data, runs))
    if metric not in scores:
        available = ", ".join(scores.columns.intersection(METRICS))
        raise ConfigError(f"These runs have no {metric}. Choose from: {available}.")
    if (scores.status == "failed").any():
        return np.nan
    return float(scores[metric].mean())


def _test_on_validation_trials(run: Run, *, has_epochs: bool) -> Run:
    fold = run.fold
    # A network only chooses its epoch on validation trials. Other learners would be fitted on them.
    valid = fold.valid if has_epochs else fold.valid[:0]
    return dataclasses.replace(run, fold=Fold(fold.name, train=fold.train, valid=valid, test=fold.valid))
