"""Exporting a trained network as StableHLO."""

import json
import re
import subprocess
import sys

import numpy as np
import pytest
import tiny
from numpy.testing import assert_allclose

import jeeg
from jeeg.inference.export import export_function
from jeeg.main import main

WITHOUT_JEEG = """
import sys
sys.modules["jeeg"] = sys.modules["flax"] = None
import jax, numpy as np
function = jax.export.deserialize(bytearray(open("model.stablehlo", "rb").read()))
x = np.load("x.npy")
np.save("p.npy", np.concatenate([function.call(x[:1]), function.call(x[1:])]))
"""


def test_the_export_gives_the_same_probabilities_without_jeeg_at_any_batch_size(pooled, prepared, tmp_path):
    assert main(["export", str(pooled), f"--out={tmp_path / 'model.stablehlo'}"]) == 0
    np.save(tmp_path / "x.npy", prepared.X)
    subprocess.run([sys.executable, "-c", WITHOUT_JEEG], cwd=tmp_path, check=True)
    assert_allclose(np.load(tmp_path / "p.npy"), jeeg.load_model(pooled).predict_proba(prepared), atol=1e-5)
    description = json.loads((tmp_path / "model.stablehlo.json").read_text())
    assert description["output"]["classes"] == list(prepared.classes)
    assert description["input"]["ch_names"] == list(tiny.CHANNELS)
    assert description["input"]["sfreq"] == 50
    assert description["input"]["preprocessing"]["band"] == [4, 20]


def test_exporting_per_subject_models_needs_a_fold(per_subject, tmp_path, capsys):
    command = ["export", str(per_subject), f"--out={tmp_path / 'm'}"]
    assert main(command) == 2
    assert "--fold, from: 1, 2" in capsys.readouterr().err
    assert main([*command, "--fold=2"]) == 0
    assert json.loads((tmp_path / "m.json").read_text())["folds"] == ["2"]


def test_only_an_earlier_export_is_overwritten(pooled, tmp_path):
    model = jeeg.load_model(pooled)
    model.export(tmp_path / "again")
    model.export(tmp_path / "again")
    for name, existing in (("results.csv", "results.csv"), ("config", "config.json")):
        (tmp_path / existing).write_text("{}")
        with pytest.raises(jeeg.JeegError, match=f"{existing} exists"):
            model.export(tmp_path / name)
        assert (tmp_path / existing).read_text() == "{}"


def test_exporting_a_pipeline_or_without_the_extra_is_an_error(pooled, prepared, tmp_path, monkeypatch):
    with pytest.raises(jeeg.JeegError, match="only networks"):
        jeeg.EEGClassifier("csp_lda").fit(prepared).model_.export(tmp_path / "m")
    monkeypatch.setitem(sys.modules, "flatbuffers", None)
    with pytest.raises(jeeg.JeegError, match=r"pip install '\.\[export\]'"):
        jeeg.load_model(pooled).export(tmp_path / "m")
    assert not list(tmp_path.iterdir())


def test_the_stablehlo_is_older_than_the_one_that_jax_would_write(pooled, tmp_path):
    def version(serialised):
        return tuple(map(int, re.search(rb"StableHLO_v(\d+)\.(\d+)", serialised).groups()))

    model = jeeg.load_model(pooled)
    jax_default = export_function([member.decoder for member in model.members]).mlir_module_serialized
    written = model.export(tmp_path / "m").read_bytes()
    assert version(written) < version(jax_default)
    assert version(written) < (1, 17)
