"""`jeeg explain` on work folders whose signal is planted in one band, channel and time span."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jeeg
from jeeg.data.dataset import Dataset, Preparation
from jeeg.data.settings import DataSettings
from jeeg.errors import JeegError
from jeeg.explain.importance import permutation_blocks
from jeeg.explain.importance_parts import Alteration, MappedDataset, list_parts
from jeeg.main import main
from jeeg.runs import importance
from jeeg.runs.importance import explain_model

SFREQ = 64
CHANNELS = ["F3", "F4", "Cz", "P3", "P4"]
KFOLD = {"split.protocol": "kfold", "split.folds": 2}


def planted(strength):
    """Return trials with a burst of 20 Hz on P3, from 0.5 to 0.75 s, of the given (trial,) strength."""
    times = np.arange(SFREQ) / SFREQ
    burst = np.sin(2 * np.pi * 20 * times) * ((times >= 0.5) & (times < 0.75))
    X = np.random.default_rng(0).normal(size=(len(strength), len(CHANNELS), SFREQ))
    X[:, 3] += 2 * strength[:, None] * burst
    return X


def train(folder, name, overrides, trials=None):
    jeeg.run(jeeg.load_config(name, {"seeds": 1} | overrides), folder, trials=trials, report=False)
    return folder


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    root = tmp_path_factory.mktemp("planted")
    y = np.arange(160) % 2
    np.savez(root / "data.npz", X=planted(y), y=y, sfreq=SFREQ, ch_names=CHANNELS)
    keys = {"data.source": str(root / "data.npz"), "data.band": None, "data.resample": None}
    return train(root / "run", "waveform_lda", keys | {"model.block": 0.01, "model.blocks": 64} | KFOLD)


@pytest.fixture
def no_page(monkeypatch):
    """Leave out the figures, which take most of the time."""
    monkeypatch.setattr(importance, "importance_page", lambda found, model: None)
    monkeypatch.setattr(importance, "write_page", lambda page, out: None)


def assert_planted_parts_lead(table):
    top = table.loc[table.groupby("kind")["drop"].idxmax()].set_index("kind")
    assert 17 <= top.start["band"] < top.stop["band"] <= 23  # a burst of 0.25 s is about 4 Hz wide
    assert (top.name["channel"], top.name["region"]) == ("P3", "parietal")
    assert 0.5 <= top.start["time"] < 0.75
    assert top.ci_low["channel"] > 0


def test_the_command_finds_the_planted_parts(folder, capsys):
    assert main(["explain", str(folder), "--metric=log_loss", "--max-trials=160"]) == 0
    table = pd.read_csv(folder / "explain" / "importance.csv")
    assert_planted_parts_lead(table)
    noise = table[table.name.isin(["F3", "F4", "Cz", "P4", "0 to 4 Hz"])]
    assert (noise.ci_low < 0).all()
    assert (noise.ci_high > 0).all()
    output = capsys.readouterr().out
    assert "Channels:  P3" in output
    assert "Warning" not in output
    assert (folder / "explain" / "report.html").read_text("utf-8").count("<svg") == 4


def test_the_unaltered_score_is_the_stored_one_and_a_limit_is_said(folder, no_page, tmp_path):
    found = explain_model(folder, metric="log_loss", method="remove", out=tmp_path)
    assert found.score == pytest.approx(pd.read_csv(folder / "results.csv").log_loss.mean(), rel=1e-5)
    assert_planted_parts_lead(found.table)
    limited = explain_model(folder, max_runs=1, max_trials=20, out=tmp_path)
    assert "1 of 2 runs, 20 of 160 test predictions" in limited.notes[0]


def test_a_number_predicted_from_trials_in_memory(no_page, tmp_path):
    target = np.random.default_rng(1).uniform(0, 2, 200)
    trials = jeeg.Trials(planted(target), None, SFREQ, ch_names=CHANNELS, target=target)
    keys = {"model.block": 0.01, "model.blocks": 64, "data.band": None, "data.resample": None}
    train(tmp_path, "waveform_lda", keys, trials)
    with pytest.raises(JeegError, match="trials=trials"):
        explain_model(tmp_path)
    with pytest.raises(JeegError, match="other data"):
        explain_model(tmp_path, trials=trials.replace(X=2 * trials.X))
    found = explain_model(tmp_path, trials=trials, max_trials=80)
    assert found.score == pytest.approx(pd.read_csv(tmp_path / "results.csv").r2.mean(), rel=1e-5)
    assert_planted_parts_lead(found.table)


def test_a_cleaned_model_is_altered_after_its_cleaning(no_page, tmp_path):
    y = np.arange(160) % 2
    eye = 20 * np.random.default_rng(1).normal(size=(160, 1, SFREQ))
    X = np.concatenate([eye, planted(2.0 * y) + eye], axis=1)
    trials = jeeg.Trials(X, y, SFREQ, ch_names=["EOG1", *CHANNELS])
    keys = {"data.eog_regression": True, "data.band": None, "data.resample": None}
    found = explain_model(train(tmp_path, "csp_lda", keys, trials), trials=trials, max_trials=32)
    drops = found.table.query("kind == 'channel'").set_index("name")["drop"]
    assert list(drops.index) == list(found.patterns.channel.unique()) == CHANNELS
    assert drops["P3"] > 0.25
    assert drops.drop("P3").max() < 0.1


def test_moved_data_are_named_with_source(folder, no_page, tmp_path):
    moved = shutil.move(folder.parent / "data.npz", tmp_path)
    try:
        with pytest.raises(JeegError, match="--source"):
            explain_model(folder, out=tmp_path)
        assert explain_model(folder, source=moved, max_runs=1, max_trials=20, out=tmp_path).score > 0.8
    finally:
        shutil.move(moved, folder.parent)


def test_a_network_of_an_earlier_release_reproduces_its_predictions(no_page, tmp_path):
    released = Path(__file__).parents[1] / "fixtures" / "released"
    old = shutil.copytree(released / "study" / "cells" / "network", tmp_path / "old")
    found = explain_model(old, source=released / "trials.npz", max_trials=16)
    assert found.score == pytest.approx(pd.read_csv(old / "results.csv").accuracy.mean())
    assert not any("Warning" in note for note in found.notes)
    assert found.table["drop"].notna().all()
    assert found.patterns.empty


@pytest.mark.parametrize(
    ("flag", "expected"),
    [
        ("--metric=r2", "no metric 'r2'"),
        ("--method=permut", "Did you mean 'permute'"),
        ("--max-runs=0", "At least 1 run"),
        ("--seed=3", "Seed 3"),
        ("--fold=9", "no fold '9'"),
        ("--out={folder}", "holds other results"),
    ],
)
def test_a_mistake_is_named(folder, flag, expected, capsys):
    assert main(["explain", str(folder), flag.format(folder=folder)]) == 2
    assert expected in capsys.readouterr().err


@pytest.mark.parametrize("kind", ["band", "wide_band", "channel", "time"])
def test_the_parts_of_a_kind_add_up_to_the_signal_at_every_rate(kind):
    trials = jeeg.Trials(planted(np.ones(4)), None, SFREQ, tmin=-0.13)
    for n_samples in (64, 32):
        view = trials.replace(X=trials.X[..., :n_samples], sfreq=n_samples)
        x = view.X - view.X.mean(axis=2, keepdims=True)
        total = sum(part.of(x, view) for part in list_parts(trials, SFREQ) if part.kind == kind)
        np.testing.assert_allclose(total, x, atol=1e-5)


def test_an_alteration_reaches_a_member_with_its_own_band_and_rate():
    data = Dataset(DataSettings(), jeeg.Trials(planted(np.ones(4)), None, SFREQ, ch_names=CHANNELS))
    (part,) = [part for part in list_parts(data.trials, SFREQ) if part.name == "P3"]
    own = Preparation(band=(4, 12), resample=32)
    expected = data.prepared(own).X.copy()
    expected[:, 3] = expected[::-1, 3]
    altered = MappedDataset(data, Alteration(part, donors=np.arange(4)[::-1]))
    np.testing.assert_allclose(altered.prepared(own).X, expected, atol=1e-5)


@pytest.mark.parametrize(
    ("level", "label", "fold", "expected"),
    [
        ("subject", "trial % 2", "trial // 8 % 2", ["seed", "subject", "fold"]),
        ("subject", "trial % 2", "trial // 2 % 8", ["seed", "subject"]),  # two trials a subject and fold
        ("person", "subject % 2", "subject // 2", ["seed", "fold"]),
        ("person", "subject % 2", "subject", ["seed"]),  # each fold has one label
    ],
)
def test_trials_are_permuted_within_subjects_and_folds_where_labels_vary(level, label, fold, expected):
    rows = pd.DataFrame({"seed": np.repeat([0, 1], 64), "trial": np.tile(np.arange(64), 2)})
    rows["subject"] = rows.trial // 16
    rows["fold"] = rows.eval(fold)
    blocks = permutation_blocks(rows, rows.eval(label).to_numpy(), level)
    assert sorted(map(list, blocks)) == sorted(map(list, rows.groupby(expected).indices.values()))
