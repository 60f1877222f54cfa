"""The work folders and pickles of release 72e4857 open, resume and predict as they did then."""

import dataclasses
import pickle
import runpy
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

import jeeg
from jeeg.learners.ensemble_decoder import EnsembleDecoder
from jeeg.learners.fitted_run import FittedRun
from jeeg.learners.members import Candidate
from jeeg.main import main
from jeeg.runs.leaks import leak_warning
from jeeg.training.loop import NetworkFit

FIXTURES = Path(__file__).parent / "fixtures"
RECIPES = runpy.run_path(str(FIXTURES / "make_release_72e4857.py"))
FINISHED, UNFINISHED = RECIPES["FINISHED"], RECIPES["UNFINISHED"]
ESTIMATORS = ["network", "pipeline", "auto", "ensemble", "search"]
ESTIMATORS += ["regression_network", "regression_pipeline", "regression_auto"]

# The pipelines were fitted by one version of scikit-learn, and the tests run on several.
pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")

# Predicting repeats the arithmetic. Training again lets rounding differences between machines grow.
PREDICTED = {"rtol": 1e-4, "atol": 1e-4}
RETRAINED = {"rtol": 5e-3, "atol": 5e-3}


@pytest.fixture(scope="module")
def unpacked(tmp_path_factory):
    folder = tmp_path_factory.mktemp("release_72e4857")
    shutil.unpack_archive(FIXTURES / "release_72e4857.tar.xz", folder, filter="data")
    return folder


@pytest.fixture(autouse=True)
def expected(unpacked, tmp_path, monkeypatch):
    """Work in a copy of the released files, and return what the release predicted."""
    monkeypatch.chdir(shutil.copytree(unpacked, tmp_path / "copy"))
    with np.load("expected.npz") as stored:
        return dict(stored)


def outputs(table):
    return table.filter(regex="^p_|^prediction$").to_numpy()


def stored_outputs(folder):
    return outputs(pd.read_csv(f"{folder}/probabilities.csv"))


def unpickle(name):
    return pickle.loads(Path(f"{name}.pickle").read_bytes())


@pytest.mark.parametrize("folder", FINISHED)
def test_a_folder_predicts_what_it_did(folder, expected):
    source = FINISHED[folder][1]["data.source"]
    assert_allclose(outputs(jeeg.load_model(folder).predict_table(source)), expected[folder], **PREDICTED)
    assert not leak_warning(Path(folder))


@pytest.mark.parametrize("folder", ["auto", "search", "regression_auto", "windows"])
def test_a_folder_gets_a_report(folder):
    assert main(["report", folder]) == 0
    assert Path(folder, "report.html").stat().st_size > 1000


@pytest.mark.parametrize("folder", ["search", "calibrated_pipeline", "regression_pipeline", "windows"])
def test_a_folder_takes_another_seed_and_keeps_its_scores(folder):
    name, overrides = FINISHED[folder]
    before = pd.read_csv(f"{folder}/results.csv")
    jeeg.run(jeeg.load_config(name, overrides | {"seeds": 2}), folder, report=False)
    after = pd.read_csv(f"{folder}/results.csv")
    assert len(after) == 2 * len(before)
    numbers = before.select_dtypes("number").dropna(axis=1).columns
    pd.testing.assert_frame_equal(after.query("seed == 0")[numbers], before[numbers])


@pytest.mark.parametrize(
    ("folder", "epochs_left"),
    [("unfinished_auto", 0), ("unfinished_pretraining", 6 + 2 * 12), ("unfinished_fine_tuning", 6 + 12)],
)
def test_an_unfinished_folder_resumes(folder, epochs_left, monkeypatch):
    epochs = []
    train_epoch = NetworkFit.train_epoch
    monkeypatch.setattr(NetworkFit, "train_epoch", lambda self: epochs.append(train_epoch(self)))
    finished = UNFINISHED[folder][0]
    jeeg.run(jeeg.load_config(*FINISHED[finished]), folder, report=False)
    assert len(epochs) == epochs_left
    if folder == "unfinished_auto":  # its selection has changed since, so it ends as a new run does
        jeeg.run(jeeg.load_config(*FINISHED[finished]), "new_auto", report=False)
        finished = "new_auto"
    assert_allclose(stored_outputs(folder), stored_outputs(finished), **RETRAINED)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_pickled_estimator_predicts_what_it_did(name, expected):
    is_regressor = name.startswith("regression")
    with np.load("numbers.npz" if is_regressor else "trials.npz") as data:
        X, y = data["X"], data["y"]

    def predict(estimator):
        return estimator.predict(X[48:]) if is_regressor else estimator.predict_proba(X[48:])

    estimator = unpickle(name)
    before = expected[f"{name}.pickle"]
    assert_allclose(predict(estimator), before, **PREDICTED)
    assert_allclose(predict(pickle.loads(pickle.dumps(estimator))), before, **PREDICTED)
    retrained = predict(clone(estimator).fit(X[:48], y[:48]))
    if name == "auto":  # its candidates and its selection have changed since
        assert np.mean(retrained.argmax(1) == before.argmax(1)) > 0.9
    else:
        assert_allclose(retrained, before, **RETRAINED)


def test_a_warning_says_that_new_runs_of_auto_differ_from_the_releases(caplog):
    name, overrides = FINISHED["auto"]
    jeeg.run(jeeg.load_config(name, overrides | {"seeds": 2}), "auto", report=False)
    assert "of an earlier auto" in caplog.text


def test_a_pickled_ensemble_gets_the_current_classes_and_fields():
    (run,) = unpickle("auto").model_.members
    candidate = run.decoder.members[0].candidate
    assert (type(run), type(run.decoder), type(candidate)) == (FittedRun, EnsembleDecoder, Candidate)
    for instance in (run.decoder, candidate):
        assert set(vars(instance)) == {field.name for field in dataclasses.fields(instance)}
    assert candidate.signal_types


@pytest.mark.parametrize("folder", ["windows", "calibrated_pipeline", "fine_tuned"])
def test_a_pickled_model_predicts_what_it_did(folder, expected):
    table = unpickle(f"model_{folder}").predict_table(FINISHED[folder][1]["data.source"])
    assert_allclose(outputs(table), expected[folder], **PREDICTED)


def test_pickled_windows_hold_what_they_did(expected):
    windows = unpickle("windows")
    assert windows.are_windows
    assert_allclose(np.asarray(windows.X)[::50], expected["windows.pickle"])
