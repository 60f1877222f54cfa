import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jeeg
from jeeg.learners.fitted_run import trial_hashes
from jeeg.splits import SplitSettings, make_folds
from jeeg.stats.audit import audit


def noise(count, samples=32, seed=0):
    return np.random.default_rng(seed).normal(0, 10, (count, 3, samples))


def random_labels(count):
    return np.random.default_rng(1).permutation(count) % 2


def audit_warnings(trials, **split):
    """Return the message of each check that gives a warning."""
    found = audit(trials, make_folds(trials, SplitSettings(**split), 0), trial_hashes(trials))
    return {row.check: row.message for row in found.itertuples() if row.severity == "warning"}


def overlapping_windows(count, stride, **metadata):
    signal = np.random.default_rng(0).normal(0, 10, (3, 32 + count * stride))
    X = np.array([signal[:, k * stride : k * stride + 32] for k in range(count)])
    return jeeg.Trials(X, random_labels(count), 16, **metadata)


def train(trials, folder, model="waveform_lda", **changes):
    keys = {"seeds": 2, "data.band": None, "data.resample": None} | changes
    return jeeg.run(jeeg.load_config(model, keys), folder, trials=trials, report=False)


def test_a_duplicate_finding_names_both_recordings():
    X = noise(90)
    subject = np.repeat(["1", "2", "3"], 30)
    X[60:] = X[:30]
    trials = jeeg.Trials(X, random_labels(90), 16, subject=subject, recording=np.char.add(subject, ".edf"))
    found = audit_warnings(trials, protocol="cross_subject")
    assert list(found) == ["duplicate"] and "30 trial(s) are in both 1.edf" in found["duplicate"]
    assert "3.edf" in found["duplicate"]


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(2, 24), st.sampled_from(["kfold", "pooled"]), st.booleans(), st.integers(0, 9))
def test_training_and_test_share_no_sample_even_if_onsets_are_unknown(stride, protocol, has_onsets, seed):
    trials = overlapping_windows(
        200, stride, **({"onset": np.arange(200) * stride / 16} if has_onsets else {})
    )
    trials = trials.take(np.random.default_rng(seed).permutation(200))
    for fold in make_folds(trials, SplitSettings(protocol), seed):
        training = fold.train_and_valid
        assert len(training) > 80
        tested = {row.tobytes() for row in trials.X[fold.test].transpose(0, 2, 1).reshape(-1, 3)}
        assert not any(
            row.tobytes() in tested for row in trials.X[training].transpose(0, 2, 1).reshape(-1, 3)
        )


def test_a_folder_without_the_overlap_key_keeps_its_split_and_gets_a_warning(tmp_path):
    trials = overlapping_windows(120, 4)
    before = train(trials, tmp_path, seeds=1, **{"split.overlap": "ignore"})
    stored = json.loads((tmp_path / "config.json").read_text())
    del stored["config"]["split"]["overlap"]
    (tmp_path / "config.json").write_text(json.dumps(stored))
    after = train(trials, tmp_path)
    pd.testing.assert_series_equal(after.accuracy[:1], before.accuracy)
    found = pd.read_csv(tmp_path / "audit.csv")
    assert ((found.check == "overlap") & (found.severity == "warning")).any()


def test_blocks_are_flagged_unless_the_split_is_by_block():
    trials = jeeg.Trials(noise(400), np.arange(400) // 50 % 2, 16)
    assert "split.group=block" in audit_warnings(trials)["blocks"]
    assert audit_warnings(trials, protocol="kfold", group="block") == {}
    for fold in make_folds(trials, SplitSettings("kfold", group="block"), 0):
        assert not set(fold.test // 50) & set(fold.train_and_valid // 50)


def test_a_file_sorted_by_class_is_flagged_only_if_it_drifts():
    y = np.arange(200) // 100
    gain = np.exp(np.random.default_rng(0).normal(0, 0.1, 200).cumsum())
    assert audit_warnings(jeeg.Trials(noise(200), y, 16)) == {}
    assert list(audit_warnings(jeeg.Trials(noise(200) * gain[:, None, None], y, 16))) == ["blocks"]


def test_one_class_per_subject_is_a_confound_unless_subjects_are_held_out():
    subject = np.arange(240) // 30
    trials = jeeg.Trials(noise(240), subject % 2, 16, subject=subject)
    assert "cross_subject" in audit_warnings(trials, unit="trial")["confound"]
    assert audit_warnings(trials) == {}
    assert audit_warnings(trials, protocol="cross_subject", folds=3) == {}


@pytest.mark.parametrize("protocol", ["pooled", "per_subject", "kfold", "cross_subject"])
def test_ordinary_trials_get_no_finding(protocol):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        y = rng.choice(3, 240, p=[0.6, 0.3, 0.1])
        subject = np.arange(240) // 60
        assert (
            audit_warnings(jeeg.Trials(noise(240, seed=seed), y, 16, subject=subject), protocol=protocol)
            == {}
        )


@pytest.mark.skipif("JEEG_TEST_DATA" not in os.environ, reason="needs real recordings")
@pytest.mark.parametrize("name", ["bci4_2b", "scp", "bonn"])
def test_real_datasets_get_no_finding(name):
    assert audit_warnings(jeeg.load(Path(os.environ["JEEG_TEST_DATA"], name))) == {}


def test_a_finding_is_logged_and_added_to_the_verdict(tmp_path, caplog):
    subject = np.arange(240) // 30
    X = noise(240) * np.random.default_rng(0).uniform(0.5, 2, (8, 3, 1))[subject]
    trials = jeeg.Trials(X, subject % 2, 100, subject=subject)
    for model in ("tangent_lr", "waveform_lda"):
        jeeg.run({"model": model, "seeds": 1, "split": {"unit": "trial"}}, tmp_path / model, trials=trials)
    assert "Audit, confound" in caplog.text
    assert "Audit, confound" in jeeg.compare(tmp_path / "tangent_lr", tmp_path / "waveform_lda").sentence[0]


def test_pure_noise_usually_gets_the_chance_warning_and_no_winner(tmp_path):
    warned, sentences = [], []
    for seed in range(6):
        trials = jeeg.Trials(noise(200, seed=seed), random_labels(200), 100, session=np.arange(200) // 100)
        folders = {model: tmp_path / f"{model}{seed}" for model in ("tangent_lr", "waveform_lda")}
        for model, folder in folders.items():
            train(trials, folder, model, seeds=1)
            warned.append(list(pd.read_csv(folder / "audit.csv").check) == ["chance"])
        sentences.append(jeeg.compare(*folders.values()).sentence[0])
    assert sum(warned) >= 10 and sum("no winner" in sentence for sentence in sentences) >= 4


def test_permuted_labels_score_at_chance_and_can_be_added_later(tmp_path):
    y = random_labels(160)
    trials = jeeg.Trials(noise(160) * (1 + y[:, None, None] * [[1], [0], [0]]), y, 100)
    real = train(trials, tmp_path, "tangent_lr", seeds=1, **{"split.permutations": 3})
    first = pd.read_csv(tmp_path / "permutations.csv")
    train(trials, tmp_path, "tangent_lr", seeds=1, **{"split.permutations": 12})
    more = pd.read_csv(tmp_path / "permutations.csv")
    pd.testing.assert_frame_equal(first, more[:3])
    assert len(more) == 12 and abs(more.accuracy.mean() - 0.5) < 0.1 and real.accuracy[0] > 0.9
