"""`search.*`, and the search engine that it shares with `jeeg tune`."""

import json

import numpy as np
import pytest
import tiny

import jeeg
from jeeg.learners.factory import make_learner, resolve
from jeeg.learners.selection.samplers import HaltonSampler, TPESampler
from jeeg.learners.selection.search_engine import Evaluation, best_evaluation, run_search
from jeeg.learners.selection.search_space import parse_space
from jeeg.main import main

PROTOCOLS = [{"split.protocol": "kfold", "split.folds": 2}, {"split.protocol": "cross_subject"}]


def make_trials():
    """The classes differ in power at 20 Hz alone, beside a strong rhythm at 10 Hz."""
    rng = np.random.default_rng(0)
    y = np.arange(180) % 2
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
    results, runs = search(make_trials(), tmp_path, **split)
    assert [run["members"][0]["name"] for run in runs] == ["data.band=18,22"] * results.fold.nunique()
    assert results.accuracy.mean() > 0.95
    assert (jeeg.load_model(tmp_path).predict(make_trials()) == make_trials().labels).mean() > 0.95


def test_test_trials_do_not_influence_the_search(tmp_path):
    trials = make_trials()
    X, y = trials.X.copy(), trials.y.copy()
    X[120:] = 3 * X[120:, ::-1]
    y[120:] = 1 - y[120:]
    split = {"split.protocol": "cross_subject", "split.test_subjects": "2"}
    _, (original,) = search(trials, tmp_path / "original", **split)
    _, (corrupted,) = search(trials.replace(X=X, y=y), tmp_path / "corrupted", **split)
    assert original["account"] == corrupted["account"]
    assert len(original["account"]["members"]) == 4


@pytest.mark.parametrize("model", ["csp_lda", "tangent_lr", "eegnet"])
def test_a_search_has_the_requested_candidates_and_starts_with_the_config(model):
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
    assert main([*command, "--dry-run"]) == 0
    assert not (tmp_path / "out" / "cells").exists()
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
def test_an_invalid_search_is_refused_with_the_reason(changes, message, tmp_path):
    with pytest.raises(jeeg.JeegError, match=message):
        search(make_trials(), tmp_path, **changes)


@pytest.mark.parametrize("sampler_name", ["halton", "tpe"])
def test_the_engine_tries_each_point_once_survives_a_failure_and_resumes(sampler_name):
    config = resolve(jeeg.load_config("csp_lda", {"model.components": 4}))
    space = parse_space(["model.components=2,4,6,8"], config, "--search")
    if sampler_name == "halton":
        sampler = HaltonSampler(space, config, n_points=10)
    else:
        pytest.importorskip("optuna")
        sampler = TPESampler(space, config)

    def evaluate(values):
        components = int(values["model.components"])
        if components == 8:
            return Evaluation(values=values, score=None, error="too many")
        return Evaluation(values=values, score=float(components), error="")

    recorded = []
    evaluations = run_search(sampler, evaluate, 10, record=lambda so_far: recorded.append(len(so_far)))
    tried = [int(each["values"]["model.components"]) for each in evaluations]
    assert tried[0] == 4
    assert sorted(tried) == [2, 4, 6, 8]
    assert recorded == [1, 2, 3, 4]
    assert best_evaluation(evaluations)["score"] == 6
    assert run_search(sampler, evaluate, 10, history=evaluations[:2]) == evaluations
