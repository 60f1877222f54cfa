"""The built-in models and their configs, the list command, and models that users register."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import ongoing
import pytest
from sklearn.base import BaseEstimator, RegressorMixin

import jeeg
from jeeg import JeegError, config, files, schema
from jeeg.baselines.regressors import to_regressor
from jeeg.learners import registry
from jeeg.learners.factory import make_learner, resolve
from jeeg.main import main

NETWORK = """
import flax.linen as nn
import jeeg

class Power(nn.Module):
    n_classes: int
    sources: int = 2

    @nn.compact
    def __call__(self, x, *, train):
        return nn.Dense(self.n_classes)((nn.Dense(self.sources)(x.swapaxes(1, 2)) ** 2).mean(1))

jeeg.register("mine", Power, sources=3)
"""
PIPELINE = """
from pyriemann.estimation import Covariances
from pyriemann.tangentspace import TangentSpace
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
import jeeg

jeeg.register("mine", make_pipeline(Covariances("oas"), TangentSpace(), LogisticRegression()))
"""


@pytest.fixture(autouse=True)
def only_built_in_names(monkeypatch):
    monkeypatch.setattr(registry, "_ENTRIES", {name: registry.entry(name) for name in registry.BUILT_IN})


def config_file(folder, text):
    path = folder / "mine.py"
    path.write_text(f"{text}\ndef get_config():\n    return jeeg.default_config('mine')\n")
    return path


@pytest.mark.parametrize("name", registry.BUILT_IN)
def test_every_model_has_a_config_a_paper_variant_and_a_row_in_the_docs(name):
    recommended = resolve(name)
    assert recommended.model == name
    assert recommended.data.source.startswith("simulated")
    if name in registry._RESERVED or registry.entry(name).is_network:  # the others are in none of the papers
        paper = resolve(f"{name}:paper")
        assert paper.model == name
        assert not paper.data.source.startswith("simulated")
    # Only the paper variant may use settings that inflate a score.
    assert (recommended.data.outliers, recommended.train.score_last_epochs) == ("keep", 1)
    assert f"\n| `{name}` |" in (Path(__file__).parents[2] / "docs/models.md").read_text(encoding="utf-8")


def test_paper_variants_have_the_settings_of_their_papers():
    tst, conv4, tokens = (resolve(f"{name}:paper") for name in ("tst", "conv4", "updown_transformer"))
    assert (tst.train.learning_rate, tst.train.score_last_epochs, tst.data.outliers) == (1.4e-5, 5, "paper")
    assert (tst.fields["max_steps"], tst.split.test_fraction) == (None, 0.1)
    assert conv4.data.trim // conv4.data.pool // conv4.augment.downsample == 275
    assert (tokens.train.epochs, tokens.fields["width"], tokens.fields["dropout"]) == (100, 10, 0.5)
    assert resolve("features_knn:paper").split.folds == 10
    assert resolve("graphformer:paper").fields["nodes"] == "samples"


def test_a_misspelt_variant_is_refused():
    with pytest.raises(JeegError, match=":paper"):
        resolve("tst:papre")


def test_list_shows_every_model_config_and_study(capsys):
    assert main(["list"]) == 0
    shown = set(re.findall(r"^  (\w+) +\S", capsys.readouterr().out, re.MULTILINE))
    assert shown == {*registry.BUILT_IN, *config.bundled("configs"), *config.bundled("experiments")}


@pytest.mark.parametrize("name", ["conv3_lstm", "graphformer", "csp_lda"])
def test_list_shows_model_keys_in_the_syntax_of_flags(name, capsys):
    assert main(["list", name]) == 0
    keys = dict(re.findall(r"^  model\.(\w+) +(\S+)$", capsys.readouterr().out, re.MULTILINE))
    assert set(keys) == set(registry.entry(name).fields)
    assert registry.resolve_fields(name, keys) == registry.resolve_fields(name, {})


def test_list_suggests_the_closest_name(capsys):
    assert main(["list", "eegnt"]) == 2
    assert "Did you mean 'eegnet'?" in capsys.readouterr().err


def test_list_shows_what_a_config_file_registers(tmp_path, capsys):
    assert main(["list", "mine", f"--config={config_file(tmp_path, NETWORK)}"]) == 0
    assert "model.sources  3" in capsys.readouterr().out


@pytest.mark.parametrize("text", [NETWORK, PIPELINE], ids=["network", "pipeline"])
def test_a_learner_from_a_config_file_trains_and_predicts(text, tmp_path, capsys):
    config_flag = f"--config={config_file(tmp_path, text)}"
    workdir, out = tmp_path / "run", tmp_path / "out.csv"
    keys = "seeds=1 data.size=1,2,16 data.trim=50 data.channels=C3,C4 train.epochs=1 compute.devices=1"
    assert (
        main(["train", config_flag, f"--workdir={workdir}", *(f"--config.{key}" for key in keys.split())])
        == 0
    )
    assert files.read_csv(workdir / "results.csv")[["model", "status"]].values.tolist() == [["mine", "ok"]]

    del registry._ENTRIES["mine"]
    assert main(["predict", str(workdir), "simulated", f"--out={out}"]) == 2
    assert "Register it first" in capsys.readouterr().err
    assert main(["predict", str(workdir), "simulated", f"--out={out}", config_flag]) == 0
    assert files.read_csv(out).filter(regex="^p_").sum(axis=1).tolist() == pytest.approx([1] * 32, abs=1e-3)


def test_an_invalid_registration_is_refused_with_the_reason():
    from jeeg.models.convnets import FCN

    for arguments, message in [
        (("eegnet", FCN), "no built-in name"),
        (("my model", FCN), "letters, digits"),
        (("mine", FCN(2)), "not an instance"),
        (("mine", "FCN"), "must be a Flax module class"),
    ]:
        with pytest.raises(JeegError, match=message):
            registry.register(*arguments)
    with pytest.raises(JeegError, match=r"Did you mean 'model\.taps'"):
        registry.register("mine", FCN, tap=3)


def test_a_built_in_name_that_is_newer_than_the_first_release_can_be_registered(monkeypatch):
    monkeypatch.setattr(registry, "_ENTRIES", dict(registry._ENTRIES))
    jeeg.register("tangent_lr", lambda depth=0: depth)
    assert registry.build("tangent_lr") == 0
    with pytest.raises(JeegError, match="no built-in name"):
        jeeg.register("csp_lda", lambda: 0)


@pytest.mark.parametrize(
    "name", [n for n in registry.BUILT_IN if registry.entry(n).learner_type == "pipeline"]
)
def test_a_pipeline_declares_whether_it_uses_the_seed_and_can_predict_a_number(name):
    entry = registry.entry(name)
    assert entry.capabilities.uses_seed == ("seed" in schema.fields_of(entry.factory))
    if name.startswith("features_"):
        pytest.importorskip("tsfresh")
    fields = {"frequencies": (10, 13)} if "frequencies" in entry.fields else {}
    pipeline = registry.build(name, fields, sfreq=250.0)
    if entry.capabilities.regression:
        to_regressor(pipeline, name)
    else:
        with pytest.raises(JeegError, match="cannot predict a number"):
            to_regressor(pipeline, name)


def test_register_decides_the_learner_type_and_the_capabilities(tmp_path):
    network = make_learner(resolve(config_file(tmp_path, NETWORK))).capabilities
    assert registry.entry("mine").learner_type == "network"
    assert network.warm_start and network.uses_validation and network.export

    pipeline = make_learner(resolve(config_file(tmp_path, PIPELINE))).capabilities
    assert registry.entry("mine").learner_type == "pipeline"
    assert pipeline.uses_seed
    assert not (pipeline.warm_start or pipeline.thread_safe or pipeline.export)


def test_fitting_a_pipeline_does_not_import_flax(tmp_path):
    keys = {"seeds": 1, "data.size": (1, 2, 16), "data.trim": 50, "search.candidates": 2}
    code = (
        "import sys, jeeg\n"
        f"jeeg.run(jeeg.load_config('csp_lda', {keys}), sys.argv[1], report=False)\n"
        "assert 'flax' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code, str(tmp_path)], check=True)


def test_a_regressor_may_have_predict_proba_and_need_pickle_as_skorchs_does(tmp_path, monkeypatch):
    class Mean(RegressorMixin, BaseEstimator):
        def fit(self, X, y):
            self.predict_proba = self.predict = lambda X: np.full(len(X), y.mean())
            return self

        def predict_proba(self, X):
            raise NotImplementedError

    monkeypatch.setattr(registry, "_ENTRIES", dict(registry._ENTRIES))
    jeeg.register("mean", Mean())
    results = jeeg.run({"model": "mean", "seeds": 1}, tmp_path, trials=ongoing.graded(), report=False)
    assert results.r2[0] == pytest.approx(0, abs=1e-6)
    with pytest.raises(JeegError, match="scored but not stored"):
        jeeg.load_model(tmp_path)
