"""The designs of calibration.py whose trials are not independent: drift, blocks, recordings, people.

A trial is the log power of three channels. Two models see the same drift, and each has noise and offsets of
its own, so that they are equally good. The design, the folds and the tests are jeeg's own.
"""

from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter
from scipy.special import softmax

from jeeg import Trials
from jeeg.splits import SplitSettings, get_protocol, make_folds
from jeeg.splits.design import make_design
from jeeg.stats.levels import at_level, scoring_level
from jeeg.stats.predictions import Predictions
from jeeg.stats.target_scoring import get_scoring

CHANNELS_PER_MODEL = 3
# The standard deviation of the log power of 128 samples of white noise.
TRIAL_NOISE = (2 / 128) ** 0.5
# Of a step in log power, if a channel's gain is exp of a random walk with steps of 0.03.
DRIFT_STEP = 0.06
# Of the log power of a recording or a person, where each has gains of their own.
OFFSET_SD = 0.3
RIDGE = 1.0


class DependentDesign(NamedTuple):
    """A simulated experiment with dependent trials.

    Attributes:
        labels: "random", "blocks", "person", "stages" or "target".
        trials: The number of trials in a session.
        block: For "blocks", their length.
        patients: For "person", the fraction of people in class 1.
        memory: For "target", the correlation of consecutive values. 1 is a random walk.
        drift: Whether the channels' gains are random walks.
        separate_drift: Whether each model has channels that drift on their own.
        offsets: "recording" if each block is a recording with gains of its own, "person" if each person has.
        signal: The shift of a channel's log power for a class, or for one standard deviation of the target.
        split: The `split.*` keys.
    """

    labels: str
    split: dict
    subjects: int = 1
    sessions: int = 1
    trials: int = 100
    block: int = 50
    patients: float = 0.5
    memory: float = 1.0
    drift: bool = False
    separate_drift: bool = False
    offsets: str = ""
    signal: float = 0.3
    metric: str = "balanced_accuracy"

    @property
    def overlap(self):
        """Where test trials are training trials of other runs."""
        return "folds" if get_protocol(self.split.get("protocol", "pooled")).is_cross_validation else "none"


def _people(subjects, patients):
    split = {"protocol": "cross_subject", "folds": 4}
    return DependentDesign("person", split, subjects, trials=6, patients=patients, offsets="person")


_BY_BLOCK = {"protocol": "kfold", "group": "block"}
DESIGNS = {
    "Drift, cued trials, next session": DependentDesign("random", {}, sessions=2, trials=200, drift=True),
    "The same, with each model's channels drifting separately": DependentDesign(
        "random", {}, sessions=2, trials=200, drift=True, separate_drift=True
    ),
    "Drift, 2 blocks, next session": DependentDesign("blocks", {}, sessions=2, drift=True),
    "Drift, 20 blocks, next session": DependentDesign(
        "blocks", {}, sessions=2, trials=200, block=10, drift=True
    ),
    "Drift, 20 blocks, `kfold` by block": DependentDesign(
        "blocks", _BY_BLOCK, trials=200, block=10, drift=True
    ),
    "Drift, a random walk as target, next session": DependentDesign(
        "target", {}, sessions=2, drift=True, metric="r2"
    ),
    "Drift, a random walk as target, `kfold` by block": DependentDesign(
        "target", _BY_BLOCK, trials=200, drift=True, metric="r2"
    ),
    "Drift, a target with autocorrelation 0.8, next session": DependentDesign(
        "target", {}, sessions=2, trials=300, memory=0.8, drift=True, signal=0.6, metric="r2"
    ),
    "20 one-class recordings, `kfold` by recording": DependentDesign(
        "blocks", {"protocol": "kfold", "group": "recording"}, trials=200, block=10, offsets="recording"
    ),
    "8 people, 1 to 1": _people(8, 1 / 2),
    "8 people, 2 to 6": _people(8, 1 / 4),
    "30 people, 1 to 1": _people(30, 1 / 2),
    "30 people, 1 to 5": _people(30, 1 / 6),
    "100 people, 1 to 1": _people(100, 1 / 2),
    "100 people, 1 to 5": _people(100, 1 / 6),
    "30 people, 1 to 5, accuracy": _people(30, 1 / 6)._replace(metric="accuracy"),
    "30 people, 1 to 1, ROC AUC": _people(30, 1 / 2)._replace(metric="roc_auc"),
    "8 subjects who lack some of 4 stages": DependentDesign(
        "stages", {"protocol": "cross_subject", "folds": 4}, 8, trials=60, offsets="person"
    ),
}


class DependentExperiment:
    """Draws the labels, the signals and two models' predictions of a design, anew in every repeat."""

    def __init__(self, design, rng, *, has_signal=True):
        self.design = design
        self.rng = rng
        self.signal = design.signal if has_signal else 0.0
        self.shape = (design.subjects, design.sessions, design.trials)
        self.subject, self.session, self.position = np.indices(self.shape).reshape(3, -1)
        self.settings = SplitSettings(validation=0, **design.split)

    def draw_predictions(self, gain):
        """Return the scoring level, and the predictions of models a and b. `gain` adds to a's signal."""
        y = self._draw_labels()
        drift_a = self._draw_drift()
        drift_b = self._draw_drift() if self.design.separate_drift else drift_a
        features = [
            self._draw_features(y, self.signal + gain) + drift_a,
            self._draw_features(y, self.signal) + drift_b,
        ]
        trials = self._as_trials(np.hstack(features), y)
        folds = make_folds(trials, self.settings, seed=0)
        design = make_design(trials, self.settings)

        test = np.concatenate([fold.test for fold in folds])
        _, subject = np.unique(self.subject[test], return_inverse=True)
        both = []
        for X in features:
            outputs = np.concatenate([self._fit_and_predict(X, y, fold) for fold in folds])
            both.append(Predictions(np.zeros_like(test), subject, design.unit_ids[test], y[test], outputs))
        level = scoring_level(both[0], get_scoring(trials.target_type), design.label_level)
        return level, at_level(both[0], level), at_level(both[1], level)

    def _draw_labels(self):
        design, rng = self.design, self.rng
        if design.labels == "random":
            return rng.integers(2, size=len(self.subject))
        if design.labels == "blocks":
            return self.position // design.block % 2
        if design.labels == "person":
            return (self.subject < round(design.patients * design.subjects)).astype(int)
        if design.labels == "stages":  # six spans a subject, of which the last stage is rare
            stages = rng.choice(4, (design.subjects, 6), p=[0.35, 0.3, 0.2, 0.15])
            stages[:, 0] = np.arange(design.subjects) // 2 % 4  # so that every fold can train on every stage
            return stages.repeat(design.trials // 6, axis=1).ravel()
        target = lfilter([1], [1, -design.memory], rng.normal(size=self.shape)).ravel()
        return target / target.std()

    def _draw_drift(self):
        step = DRIFT_STEP if self.design.drift else 0.0
        walks = self.rng.normal(0, step, (*self.shape, CHANNELS_PER_MODEL)).cumsum(axis=2)
        return walks.reshape(-1, CHANNELS_PER_MODEL)

    def _draw_features(self, y, signal):
        design, rng = self.design, self.rng
        X = rng.normal(0, TRIAL_NOISE, (len(y), CHANNELS_PER_MODEL))
        if design.offsets:
            owner = self.subject if design.offsets == "person" else self.position // design.block
            X += rng.normal(0, OFFSET_SD, (owner.max() + 1, CHANNELS_PER_MODEL))[owner]
        if design.labels == "stages":
            return X + 2 * signal * np.eye(4, CHANNELS_PER_MODEL)[y]
        return X + signal * y[:, None]

    def _as_trials(self, log_power, y):
        """Make trials of two samples with this log power. They have no onsets, so jeeg must see the drift."""
        X = np.exp(log_power / 2)[..., None] * [1, -1]
        origin = {"subject": self.subject, "session": self.session}
        if self.design.offsets == "recording":
            origin["recording"] = self.position // self.design.block
        if self.design.labels == "target":
            return Trials(X, None, 1, target=y, **origin)
        return Trials(X, y, 1, **origin)

    def _fit_and_predict(self, X, y, fold):
        """Fit ridge regression to a number, or nearest class means to classes."""
        train_X, train_y, test_X = X[fold.train], y[fold.train], X[fold.test]
        if self.design.labels == "target":
            mean_X, mean_y = train_X.mean(axis=0), train_y.mean()
            centred = train_X - mean_X
            weights = np.linalg.solve(centred.T @ centred + RIDGE * np.eye(X.shape[1]), centred.T @ train_y)
            return np.column_stack([(test_X - mean_X) @ weights + mean_y, np.full(len(test_X), mean_y)])
        means = np.array([train_X[train_y == k].mean(axis=0) for k in range(y.max() + 1)])
        return softmax(-((test_X[:, None] - means) ** 2).sum(axis=2), axis=1)
