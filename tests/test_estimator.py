"""`EEGClassifier` as a scikit-learn estimator. tests/runs/test_regression.py has `EEGRegressor`."""

import pickle
import subprocess
import sys
import warnings

import jax
import mne
import numpy as np
import pytest
import tiny
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import jeeg
from jeeg.config import flatten
from jeeg.learners import registry


@pytest.fixture(scope="module")
def easy():
    """Noise, with a step on the first channel whose sign is the class."""
    y = np.resize(["up", "down"], 60)
    X = np.random.default_rng(0).normal(size=(60, 3, 50))
    X[:, 0, :25] += np.where(y == "up", 2, -2)[:, None]
    return X, y


@pytest.fixture(scope="module")
def fitted(easy):
    X, y = easy
    return tiny.classifier(seeds=2).fit(X[:40], y[:40])


@pytest.fixture
def epochs(easy):
    """The same trials as MNE Epochs in volts, with a trigger channel that holds the labels."""
    X, y = easy
    codes = np.where(y == "up", 770, 769)
    info = mne.create_info([*tiny.CHANNELS, "STI"], 50, ["eeg"] * 3 + ["stim"])
    signals = np.concatenate([X * 1e-6, np.broadcast_to(codes[:, None, None], (60, 1, 50))], 1)
    events = np.column_stack([np.arange(60) * 50, np.zeros_like(codes), codes])
    return mne.EpochsArray(signals, info, events, verbose="error")


def keys_of_the_model(folder):
    """Return a work folder's config keys, without those that read and split the data."""
    stored = flatten(jeeg.load_model(folder).config)
    return {key: value for key, value in stored.items() if not key.startswith(("data.", "split."))}


def test_it_learns_and_survives_pickling(fitted, easy):
    X, y = easy
    assert list(fitted.classes_) == ["down", "up"]
    assert fitted.score(X[40:], y[40:]) >= 0.9
    assert_allclose(fitted.predict_proba(X).sum(1), 1)
    assert_array_equal(pickle.loads(pickle.dumps(fitted)).predict_proba(X), fitted.predict_proba(X))
    assert fitted.predict_proba(X[:0]).shape == (0, 2)


def test_probabilities_are_the_mean_over_the_seeds(fitted, easy):
    X, y = easy
    alone = [clone(fitted).set_params(seeds=1, random_state=k).fit(X[:40], y[:40]) for k in (0, 1)]
    first, second = (each.predict_proba(X) for each in alone)
    assert not np.allclose(first, second, atol=1e-2)
    assert_allclose(fitted.predict_proba(X), (first + second) / 2, atol=1e-6)


def test_it_fits_the_same_model_as_jeeg_run(pooled, prepared):
    train, test = (prepared.take(prepared.session == session) for session in "12")
    keys = keys_of_the_model(pooled)
    model = jeeg.EEGClassifier(config=keys).fit(train)
    assert_allclose(model.predict_proba(test), jeeg.load_model(pooled).predict_proba(test), atol=1e-4)


@pytest.mark.parametrize("labels", [(10, 2), (-1, 9), (770.0, 769.0), (True, False), ("10", "2")])
def test_predictions_keep_the_labels_values_and_dtype(easy, labels):
    X, names = easy
    y = np.where(names == "up", *labels)
    predicted = tiny.classifier().fit(X, y).predict(X)
    assert predicted.dtype == y.dtype
    assert np.mean(predicted == y) >= 0.9


def test_a_grid_search_in_a_pipeline_compiles_nothing_new(fitted, easy, caplog):
    fitted.predict(easy[0])
    pipeline = make_pipeline(FunctionTransformer(np.negative), tiny.classifier())
    grid = {"eegclassifier__learning_rate": [1e-9, 0.02]}
    with jax.log_compiles():
        search = GridSearchCV(pipeline, grid, cv=3, scoring="neg_log_loss", error_score="raise").fit(*easy)
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(1)  # shows that a compilation would have been logged
        assert "Compiling" in caplog.text
    assert search.best_params_ == {"eegclassifier__learning_rate": 0.02}


def test_epochs_supply_labels_and_channels_without_the_trigger_channel(fitted, epochs, easy):
    model = clone(fitted).fit(epochs[:40])
    assert model.model_.ch_names == tiny.CHANNELS
    assert model.model_.sfreq == 50
    assert list(model.classes_) == [769, 770]
    expected = fitted.predict_proba(easy[0])
    shuffled = epochs.copy().reorder_channels(["C4", "STI", "C3", "Cz"])
    for X in (epochs, shuffled, epochs.get_data("eeg")):
        assert_allclose(model.predict_proba(X), expected, atol=1e-3)
    faster = epochs.copy().resample(100, verbose="error")
    assert_array_equal(model.predict(faster), model.predict(epochs))
    with pytest.raises(jeeg.JeegError, match="no channel Cz"):
        model.predict(shuffled.drop_channels("Cz"))


def test_cross_validation_takes_epochs(epochs, easy):
    scores = cross_val_score(tiny.classifier(), epochs, easy[1], cv=3, error_score="raise")
    assert scores.min() >= 0.9


def test_a_built_in_pipeline_equals_the_plain_scikit_learn_pipeline(prepared):
    X, y = prepared.X, prepared.labels
    ours = jeeg.EEGClassifier("csp_lda", sfreq=50, config={"data.scale": "none"}).fit(X, y)
    plain = registry.build("csp_lda", n_classes=4, sfreq=50, seed=0).fit(X, y)
    assert_allclose(ours.predict_proba(X), plain.predict_proba(X), atol=1e-6)


def test_error_messages_name_the_cause(fitted, easy):
    X, y = easy
    with_nan = X.copy()
    with_nan[7] = np.nan
    with pytest.raises(NotFittedError):
        jeeg.EEGClassifier().predict(X)
    for call, message in [
        (lambda: jeeg.EEGClassifier("eegnett").fit(X, y), "Did you mean 'eegnet'"),
        (lambda: jeeg.EEGClassifier("ordinal_former").fit(X, y), "sfreq"),
        (
            lambda: jeeg.EEGClassifier(config={"data.band": (4, 20)}).fit(X, y),
            "no use for data.band: set prepare=True",
        ),
        (lambda: jeeg.EEGClassifier().fit(X[:, 0], y), "axes"),
        (lambda: jeeg.EEGClassifier().fit(X, y[1:]), "59 labels"),
        (lambda: jeeg.EEGClassifier().fit(X[::2], y[::2]), "only the class 'up'"),
        (lambda: jeeg.EEGClassifier().fit(with_nan, y), "trial 7"),
        (lambda: tiny.classifier(learning_rate=1e30).fit(X, y), "diverged"),
        (lambda: fitted.predict(with_nan), "Trial 7"),
        (lambda: fitted.predict(X[:, :2]), "3 channels"),
        (lambda: fitted.predict(X[..., :40]), "50 samples"),
    ]:
        with pytest.raises(jeeg.JeegError, match=message):
            call()


@pytest.mark.parametrize(("evaluation_name", "as_epochs"), [("WithinSession", False), ("CrossSubject", True)])
def test_moabb_evaluates_it_beside_a_riemannian_pipeline(evaluation_name, as_epochs, tmp_path, monkeypatch):
    for name in ("MNE_DATA", "MOABB_RESULTS", "_MNE_FAKE_HOME_DIR"):
        monkeypatch.setenv(name, str(tmp_path))
    with warnings.catch_warnings(action="ignore"), mne.use_log_level("error"):
        from moabb import evaluations, paradigms
        from moabb.datasets.fake import FakeDataset
        from pyriemann.classification import MDM
        from pyriemann.estimation import Covariances

        size = {"n_subjects": 2, "n_sessions": 1, "n_runs": 1, "n_events": 48, "duration": 160, "sfreq": 50}
        dataset = FakeDataset(["left_hand", "right_hand"], seed=0, **size)
        paradigm = paradigms.LeftRightImagery(fmin=4, fmax=20, tmax=0.98)
        evaluation = getattr(evaluations, f"{evaluation_name}Evaluation")(
            paradigm=paradigm, datasets=[dataset], hdf5_path=str(tmp_path), return_epochs=as_epochs
        )
        unwrap = [FunctionTransformer(mne.Epochs.get_data)] if as_epochs else []
        pipelines = {
            "jeeg": make_pipeline(tiny.classifier()),
            "mdm": make_pipeline(*unwrap, Covariances(), MDM()),
        }
        results = evaluation.process(pipelines)
    assert results.pipeline.value_counts().to_dict() == {"jeeg": 2, "mdm": 2}
    assert results.score.between(0.1, 0.9).all()  # the signals are noise


def test_importing_changes_no_setting_of_jax():
    code = (
        "import os, jax; before = dict(jax.config.values), dict(os.environ)\n"
        "import jeeg; jeeg.EEGClassifier, jeeg.load_model\n"
        "assert before == ({key: jax.config.values[key] for key in before[0]}, dict(os.environ))"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_prepare_preprocesses_as_jeeg_run_does(pooled, raw):
    train, test = (jeeg.load(raw, channels=tiny.CHANNELS, sessions=session) for session in "12")
    keys = keys_of_the_model(pooled)
    keys |= {f"data.{key}": tiny.PREPARATION[key] for key in ("band", "resample", "window")}
    model = jeeg.EEGClassifier(config=keys, sfreq=250, prepare=True).fit(train)
    assert (model.model_.sfreq, model.model_.n_samples) == (50, 50)
    for X in (test, test.X):
        assert_allclose(
            model.predict_proba(X), jeeg.load_model(pooled).predict_proba(test.X, sfreq=250), atol=1e-4
        )


@pytest.mark.parametrize(("prepare", "rate"), [(False, 250), (True, 80)])
def test_a_configs_preprocessing_is_applied_only_with_prepare(raw, prepare, rate):
    small = {"model.filters": 2}
    model = jeeg.EEGClassifier("motor_imagery", epochs=1, config=small, prepare=prepare).fit(raw)
    assert model.model_.sfreq == rate
    assert model.predict(raw).shape == (64,)


def test_volts_and_microvolts_give_the_same_probabilities(epochs):
    trials = jeeg.load(epochs)
    for first in (epochs, trials):
        model = tiny.classifier().fit(first)
        assert model.predict_proba(trials).std() > 0.1
        for other in (epochs, epochs.get_data("eeg"), trials.X):
            assert_allclose(model.predict_proba(other), model.predict_proba(trials), atol=1e-4)
