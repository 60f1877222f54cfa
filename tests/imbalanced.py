"""Trials of which one in five is of the second class, and one run on them."""

import numpy as np

import jeeg
from jeeg.config import override
from jeeg.data.dataset import Dataset
from jeeg.learners.base import Context
from jeeg.learners.factory import make_learner, resolve
from jeeg.splits import Fold, Run

SFREQ = 64
INDEX = np.arange(500)
Y = (INDEX % 5 == 0).astype(int)
FOLD = Fold("all", train=INDEX[:140], valid=INDEX[140:200], test=INDEX[200:])


def signals():
    X = np.random.default_rng(0).standard_normal((len(Y), 3, SFREQ))
    X[Y == 1, 0] *= 1.15
    X[Y == 1, 1] += 0.35 * np.sin(2 * np.pi * 10 * np.arange(SFREQ) / SFREQ)
    return X


TRIALS = jeeg.Trials(signals(), Y, SFREQ)


def fit(model, keys, trials=TRIALS, fold=FOLD):
    """Return the learner, the data and the `Fit`. `model` is a name or a config."""
    base = jeeg.default_config(model) if isinstance(model, str) else model
    config = resolve(override(base, keys))
    learner, data = make_learner(config), Dataset(config.data, trials)
    (result,) = learner.fit(data, [Run(0, 0, fold)], Context())
    return learner, data, result


def probabilities(model, keys, trials=TRIALS, fold=FOLD):
    _, _, result = fit(model, keys, trials, fold)
    assert not result.outcome.failure
    return result.outcome.probabilities[-1]
