import json

import numpy as np
import pytest
import tiny

import jeeg
from jeeg.learners.factory import make_learner, resolve
from jeeg.main import main

PROTOCOLS = [{"split.protocol": "kfold", "split.folds": 2}, {"split.protocol": "cross_subject"}]


def trials():
    """The classes differ in power at 20 Hz alone, beside a strong rhythm at 10 Hz."""
    rng, y = np.random.default_rng(0), np.arange(180) % 2
    X = rng.normal(size=(180, 3, 128))
    X += 30 * np.sin(2 * np.pi * 10 * np.arange(128) / 128) * rng.normal(size=(180, 3, 1))
    X[:, 0] += y[:, None] * np.sin(2 * np.pi * (20 * np.arange(128) / 128 + rng.random((180, 1))))
    return jeeg.Trials(10 * X, y, 128, subject=np.arange(180) // 60)


def search(data, folder, **changes):
    keys = {"seeds": 1, "data.band": None, "data.resample": None, "search.candidates": 4}
    keys["search.space"] = "data.band=(2,6),(18,22),(40,50)"
    results = jeeg.run(jeeg.load_config("tangent_lr", keys | changes), folder, trials=data, report=False)
    stored = sorted(folder.glob("checkpoints/*/members.json"))
    return results, [json.loads(path.read_text()) for path in stored]


@pytest.mark.parametrize("split", PROTOCOLS)
def test_each_fold_finds_the_band_and_predicts_with_it(split, tmp_path):
    results, runs = search(trials(), tmp_path, **split)
    assert [run["members"][0]["name"] for run in runs] == ["data.band=18,22"] * results.fold.nunique()
    assert results.accuracy.mean() > 0.95
    assert (jeeg.load_model(tmp_path).predict(trials()) == trials().labels).mean() > 0.95


def test_test_trials_have_no_say(tmp_path):
    plain, split = trials(), {"split.protocol": "cross_subject", "split.test_subjects": "2"}
    X, y = plain.X.copy(), plain.y.copy()
    X[120:], y[120:] = 3 * X[120:, ::-1], 1 - y[120:]
    first, second = (
        search(data, tmp_path / name, **split)[1][0]["account"]
        for name, data in (("a", plain), ("b", plain.replace(X=X, y=y)))
    )
    assert first == second and len(first["members"]) == 4


@pytest.mark.parametrize("model", ["csp_lda", "tangent_lr", "eegnet"])
def test_every_model_gets_as_many_candidates_with_its_own_values_first(model):
    candidates = make_learner(resolve(jeeg.load_config(model, {"search.candidates": 4}))).candidates
    assert len({each.name for each in candidates}) == 4
    assert candidates[0].config == resolve(model)


def test_a_study_tunes_a_network_beside_a_pipeline(recording, tmp_path, capsys):
    network = {
        "config": "collapsed_shallow",
        **tiny.NETWORK,
        "search.space": "train.learning_rate=1e-3:1e-1:log",
    }
    shared = {f"data.{key}": value for key, value in tiny.PREPARATION.items()} | {
        "data.source": str(recording)
    }
    shared |= {"seeds": 1, "search.candidates": 2, "search.folds": 2, **PROTOCOLS[0]}
    network |= {"train.epochs": 2, "train.batch_size": 16}
    study = {"configs": {"network": network, "csp": "csp_lda"}, "shared": shared}
    (tmp_path / "study.py").write_text(f"def get_config():\n    return {study!r}\n")
    command = ["study", f"--config={tmp_path / 'study.py'}", f"--workdir={tmp_path / 'out'}"]
    assert main([*command, "--dry-run"]) == 0 and not (tmp_path / "out" / "cells").exists()
    assert main(command) == 0
    assert "In accuracy" in capsys.readouterr().out
    assert "the best of 2 candidates" in (tmp_path / "out" / "report.html").read_text()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"search.space": "data.trim=50:100"}, "cannot vary data.trim"),
        ({"search.space": "split.folds=2,3"}, "cannot be searched"),
        ({"search.space": "model.nothing=1:2"}, "Unknown config key"),
        ({"search.candidates": 0}, "search.candidates must be"),
        ({"train.init_from": "elsewhere"}, "fine-tuning"),
    ],
)
def test_a_mistake_is_named(changes, message, tmp_path):
    with pytest.raises(jeeg.JeegError, match=message):
        search(trials(), tmp_path, **changes)
