"""The work folders, pickles and public names of release 63b0dd8 still work."""

import importlib
import pickle
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tiny
from numpy.testing import assert_allclose
from sklearn.base import clone

import jeeg
from jeeg import compat
from jeeg.main import main
from jeeg.training.loop import NetworkFit

# The pipelines were fitted by one version of scikit-learn, and the tests run on several.
pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")


@pytest.fixture(autouse=True)
def in_copy_of_released_files(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(Path(__file__).parent / "fixtures/released", tmp_path / "released"))


def stored_probabilities(folder):
    return tiny.probabilities(pd.read_csv(f"{folder}/probabilities.csv"))


@pytest.mark.parametrize("cell", ["network", "csp_lda"])
def test_a_folder_predicts_what_it_stored(cell):
    found = jeeg.load_model(f"study/cells/{cell}").predict_proba("trials.npz", sessions="2")
    assert found.std(0).min() > 0.01
    assert_allclose(found, stored_probabilities(f"study/cells/{cell}"), atol=1e-4)


@pytest.mark.parametrize("name", ["network", "pipeline"])
def test_a_pickled_estimator_predicts_what_it_did(name):
    with np.load("trials.npz") as trials, np.load("estimators.npz") as expected:
        X, y = trials["X"], trials["y"]
        before = expected[name]
    estimator = pickle.loads(Path(f"{name}.pickle").read_bytes())
    assert_allclose(estimator.predict_proba(X[16:]), before, atol=1e-5)
    assert_allclose(pickle.loads(pickle.dumps(estimator)).predict_proba(X[16:]), before, atol=1e-5)
    assert_allclose(clone(estimator).fit(X[:16], y[:16]).predict_proba(X[16:]), before, atol=2e-3)


def test_an_unfinished_folder_resumes(monkeypatch):
    epochs = []
    train_epoch = NetworkFit.train_epoch
    monkeypatch.setattr(NetworkFit, "train_epoch", lambda self: epochs.append(train_epoch(self)))
    jeeg.run(jeeg.load_model("study/cells/network").config, "unfinished", report=False)
    assert len(epochs) == 6
    assert_allclose(
        stored_probabilities("unfinished"), stored_probabilities("study/cells/network"), atol=2e-3
    )


def test_a_study_opens_and_takes_another_seed():
    before = pd.read_csv("study/results.csv")
    assert main(["report", "study"]) == 0
    assert main(["study", "--config=study.py", "--workdir=study", "--config.seeds=2"]) == 0
    after = pd.read_csv("study/results.csv")
    assert len(after) == 4
    pd.testing.assert_frame_equal(after.query("seed == 0")[before.columns].reset_index(drop=True), before)


@pytest.mark.parametrize(
    "name",
    [
        "papers.is_paper",
        "errors.ConfigError",
        "config.resolve",
        "registry.build",
        "workdir.FORMAT_VERSION",
        "models.layers.Conv",
        "models.blocks.RecurrentStack",
        "models.encoder.EncoderBlock",
        "ops.mean_pool",
        "ops.Tiles",
        "ops.forms.keep",
        "ops.tokens.ordinal_tokens",
        "baselines.steps.Shrunk",
        "inference.saved.load_model",
        "inference.model.TrainedModel",
        "inference.members.Member",
        "inference.interpret.Interpretation",
    ],
)
def test_released_names_import(name):
    module, _, attribute = name.rpartition(".")
    assert getattr(importlib.import_module(f"jeeg.{module}"), attribute)


def test_every_old_module_name_and_its_replacement_import():
    for old, new_modules in compat._MOVED.items():
        assert all(importlib.import_module(f"jeeg.{name}") for name in (old, *new_modules))
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("jeeg.never_was")
