"""For every kind of learner, protocol, grouping and data, the test trials change no weight and no choice."""

import numpy as np
import own_code
import pytest
from numpy.testing import assert_array_equal

import jeeg
from jeeg import splits
from jeeg.config import override
from jeeg.data.dataset import Dataset
from jeeg.learners import fine_tuning
from jeeg.learners.factory import resolve
from jeeg.learners.selection import candidates
from jeeg.runs import fitting

SFREQ = 64


def signals(y, n_samples=SFREQ):
    X = np.random.default_rng(0).normal(0, 10, (len(y), 3, n_samples))
    X[:, 0] *= 1 + 0.3 * y[:, None]
    return X


def cued_trials(seconds_apart=4):
    subject, session, recording, position = np.indices((3, 2, 3, 8)).reshape(4, -1)
    y = position // 2 % 2
    origins = {"subject": subject, "session": session, "recording": 3 * session + recording}
    return jeeg.Trials(signals(y), y, SFREQ, onset=seconds_apart * position, **origins)


def windows():
    """Six subjects with one recording for each class."""
    subject, y = np.indices((6, 2)).reshape(2, -1)
    recordings = jeeg.Trials(signals(y, 12 * SFREQ), y, SFREQ, subject=subject, recording=np.arange(12))
    return jeeg.load(recordings, windows=(1, 0.5))


def people():
    subject = np.repeat(np.arange(18), 8)
    return jeeg.Trials(signals(subject % 2), subject % 2, SFREQ, subject=subject)


def numbers():
    trials = cued_trials()
    target = np.random.default_rng(1).uniform(0, 2, len(trials))
    return trials.replace(X=signals(target), y=None, classes=None, target=target)


def with_eye_channel():
    """Correlated channels with positions, of which one is flat in the first subject."""
    trials = cued_trials()
    X = np.random.default_rng(3).normal(0, 10, (len(trials), 7, SFREQ))
    X += np.tile(trials.X[:, :1], (1, 7, 1))
    X[trials.subject == "0", 1] = 0
    return trials.replace(X=X, ch_names=["Fz", "C3", "Cz", "C4", "Pz", "Oz", "EOG"])


DATA = {
    "trials": cued_trials,
    "overlapping": lambda: cued_trials(seconds_apart=0.5),
    "windows": windows,
    "people": people,
    "numbers": numbers,
    "eyes": with_eye_channel,
}
NETWORK = {"train.epochs": 2, "compute.devices": 1}
HOOKS = {key.replace("__", "."): value for key, value in own_code.EVERY_HOOK.items()}
PRETRAINED = {"train.pretrain": "masked", "train.pretrain_epochs": 2}
CLEANED = {"data.eog_regression": True, "data.interpolate_bads": "auto"}
LEARNERS = {
    "pipeline": ("tangent_lr", {}),
    "network": ("toy", NETWORK),
    "fine-tuned": ("toy", NETWORK | {"train.subject_epochs": 2}),
    "calibrated network": ("toy", NETWORK | {"split.calibration": 8}),
    "search": ("tangent_lr", {"search.candidates": 2}),
    "auto": ("auto", {"auto.effort": "quick"}),
    "ensemble": ("ensemble", {"model.members": "tangent_lr,spectra_linear"}),
    "calibration": ("tangent_lr", {"split.calibration": 12}),
    "weighted, with a threshold": (
        "tangent_lr",
        {"train.class_weights": "balanced", "train.threshold": "f1"},
    ),
    "context": ("tangent_lr", {"train.context": "both"}),
    "network with context": ("toy", NETWORK | {"train.context": "past"}),
    "auto for kappa, with context and a config": (
        "auto",
        {"auto.effort": "quick", "auto.metric": "kappa", "auto.include": "fbcsp", "train.context": "both"},
    ),
    "network with a threshold": ("toy", NETWORK | {"train.threshold": "sensitivity:0.8"}),
    "own hooks": ("per_subject", NETWORK | HOOKS),
    "own hooks, fine-tuned": ("per_subject", NETWORK | HOOKS | {"train.subject_epochs": 2}),
    "own hooks, searched": ("per_subject", NETWORK | HOOKS | {"search.candidates": 1, "search.folds": 2}),
    "pre-trained NNX": ("stock_nnx", NETWORK | PRETRAINED),
    "pre-trained and calibrated": ("two_layers", NETWORK | PRETRAINED | {"split.calibration": 8}),
    "cleaned auto": ("auto", CLEANED | {"auto.effort": "quick"}),
    "cleaned, with a threshold": ("tangent_lr", CLEANED | {"train.threshold": "f1"}),
    "cleaned and fine-tuned": ("toy", CLEANED | NETWORK | {"train.subject_epochs": 2}),
    "cleaned and calibrated": ("toy", CLEANED | NETWORK | {"split.calibration": 8}),
}
# Learner, protocol, group, data
CASES = [
    ("pipeline", "pooled", "trial", "people"),
    ("pipeline", "kfold", "block", "numbers"),
    ("pipeline", "per_subject", "trial", "windows"),
    ("network", "cross_subject", "trial", "people"),
    ("network", "pooled", "recording", "overlapping"),
    ("network", "kfold", "session", "numbers"),
    ("fine-tuned", "per_subject", "trial", "windows"),
    ("fine-tuned", "per_subject", "block", "trials"),
    ("calibrated network", "cross_subject", "recording", "trials"),
    ("search", "kfold", "recording", "trials"),
    ("search", "cross_subject", "trial", "windows"),
    ("search", "pooled", "trial", "people"),
    ("search", "per_subject", "trial", "numbers"),
    ("auto", "pooled", "recording", "trials"),
    ("auto", "kfold", "trial", "overlapping"),
    ("auto", "cross_subject", "trial", "people"),
    ("auto", "pooled", "trial", "windows"),
    ("auto", "cross_subject", "block", "numbers"),
    ("ensemble", "kfold", "trial", "people"),
    ("ensemble", "pooled", "session", "numbers"),
    ("ensemble", "cross_subject", "trial", "windows"),
    ("calibration", "cross_subject", "trial", "overlapping"),
    ("calibration", "cross_subject", "session", "numbers"),
    ("weighted, with a threshold", "kfold", "recording", "trials"),
    ("weighted, with a threshold", "cross_subject", "trial", "people"),
    ("network with a threshold", "cross_subject", "trial", "windows"),
    ("context", "pooled", "trial", "windows"),
    ("network with context", "cross_subject", "trial", "windows"),
    ("auto for kappa, with context and a config", "cross_subject", "trial", "windows"),
    ("own hooks", "cross_subject", "trial", "people"),
    ("own hooks", "kfold", "block", "numbers"),
    ("own hooks, fine-tuned", "per_subject", "trial", "windows"),
    ("own hooks, searched", "pooled", "recording", "trials"),
    ("pre-trained NNX", "cross_subject", "trial", "windows"),
    ("pre-trained NNX", "pooled", "trial", "numbers"),
    ("pre-trained and calibrated", "cross_subject", "recording", "trials"),
    ("cleaned auto", "cross_subject", "trial", "eyes"),
    ("cleaned, with a threshold", "kfold", "recording", "eyes"),
    ("cleaned and fine-tuned", "per_subject", "trial", "eyes"),
    ("cleaned and calibrated", "cross_subject", "recording", "eyes"),
]


def with_other_test_trials(trials, test):
    rng = np.random.default_rng(2)
    X = np.array(trials.X)
    X[test] = rng.normal(5, 40, X[test].shape)
    outcome = trials.outcome.copy()
    outcome[test] = rng.normal(9, 5, len(test)) if trials.has_target else rng.integers(2, size=len(test))
    return trials.replace(X=X, **{"target" if trials.has_target else "y": outcome})


def fitted(config, trials, runs, probe):
    """Return what the models have chosen, and their predictions of `probe`, which stand for their weights."""
    fits = list(fitting.fit_in_memory(config, Dataset(config.data, trials), runs))
    decoders = [fit.decoder for fit in sorted(fits, key=lambda fit: fit.run.number)]
    choices = [getattr(decoder, "selection", None) for decoder in decoders]
    index = np.arange(0, len(probe), 5)
    return choices, np.array([decoder.predict(Dataset(config.data, probe), index) for decoder in decoders])


@pytest.mark.parametrize(("learner", "protocol", "group", "data"), CASES)
def test_other_test_signals_and_labels_give_the_same_models(learner, protocol, group, data, monkeypatch):
    cheap = [recipe for recipe in candidates.CANDIDATES if recipe.config in ("tangent_lr", "spectra_linear")]
    monkeypatch.setattr(candidates, "CANDIDATES", cheap[:2])
    model, keys = LEARNERS[learner]
    base = own_code.config(model) if "train.epochs" in keys else jeeg.load_config(model)
    config = resolve(override(base, keys | {"seeds": 1, "split.protocol": protocol, "split.group": group}))
    trials = DATA[data]()

    runs = splits.make_runs(trials, config.split, range(1))
    if not config.finetunes_subjects:  # fine-tuned runs share a network, so all of their test trials count
        runs = runs[:1]
    changed = with_other_test_trials(trials, np.concatenate([run.fold.test for run in runs]))

    # A stratified draw reads every label, so it is held fixed. Any other split is made again.
    is_drawn = next(splits.get_protocol(protocol).partitions(trials, config.split, 0)).is_drawn
    changed_runs = runs if is_drawn else splits.make_runs(changed, config.split, range(1))[: len(runs)]
    if config.split.calibrates:  # pre-train only the fold that is compared
        parents = splits.pretraining_runs(trials, config.split, range(1))[:1]
        monkeypatch.setattr(fine_tuning, "pretraining_runs", lambda *_: parents)
    elif is_drawn:
        monkeypatch.setattr(
            fine_tuning, "pretraining_runs", lambda _, *arguments: splits.pretraining_runs(trials, *arguments)
        )

    choices, predictions = fitted(config, trials, runs, probe=trials)
    changed_choices, changed_predictions = fitted(config, changed, changed_runs, probe=trials)
    assert predictions.std(axis=1).min() > 0
    assert changed_choices == choices
    assert_array_equal(changed_predictions, predictions)
