"""`jeeg.make_splits` and `jeeg splits` list the very trials that a run is fitted and tested on."""

import runpy
import shutil
from pathlib import Path

import numpy as np
import ongoing
import pandas as pd
import pytest
import tiny
from numpy.testing import assert_array_equal

import jeeg
from jeeg import files
from jeeg.learners.fitted_run import trial_hashes
from jeeg.main import main
from jeeg.runs.store import Store

FIXTURES = Path(__file__).parents[1] / "fixtures"
KEYS = ["seed", "fold", "trial", "subject"]


def noise(n_samples=64, sfreq=64):
    subject, session, position = np.indices((3, 2, 12)).reshape(3, -1)
    X = np.random.default_rng(sfreq).normal(0, 10, (len(subject), 3, n_samples))
    return jeeg.Trials(X, position % 2, sfreq, subject=subject, session=session, ch_names=ongoing.CHANNELS)


def assert_same_test_trials(splits, folder):
    stored = files.read_csv(Path(folder, "probabilities.csv"))[KEYS]
    assert splits[splits.part == "test"][KEYS].to_numpy().tolist() == stored.to_numpy().tolist()


@pytest.mark.parametrize(
    "keys",
    [
        {"split__protocol": "per_subject"},
        {"split__protocol": "kfold", "split__folds": 2, "split__train_size": 0.5},
        {"split__protocol": "cross_subject", "split__calibration": 4},
        {"split__protocol": "kfold", "split__folds": 2, "data__windows": (0.5, 0.25)},
    ],
)
def test_the_table_holds_the_trials_that_each_run_has_learnt_and_tested(keys, tmp_path):
    source = tiny.save(tmp_path / "data.npz", noise())
    config = ongoing.config("waveform_lda", seeds=2, data__source=str(source), **keys)
    results = jeeg.run(config, tmp_path / "run", report=False)
    splits = jeeg.make_splits(config)

    assert list(splits) == [*KEYS, "part"]
    assert_same_test_trials(splits, tmp_path / "run")
    hashes = trial_hashes(jeeg.load(**config.data))
    folds = list(results.fold.unique())
    for (seed, fold), rows in splits[splits.part != "test"].groupby(["seed", "fold"]):
        seen = Store(tmp_path / "run/checkpoints").load(seed, folds.index(fold)).seen
        assert set(hashes[rows.trial]) == set(seen)
    pd.testing.assert_frame_equal(jeeg.make_splits(tmp_path / "run"), splits)


def test_rejected_trials_are_left_out_of_training_only():
    trials = noise()
    trials.X[::5] *= 100
    plain = jeeg.make_splits(ongoing.config("waveform_lda"), trials)
    rejecting = jeeg.make_splits(ongoing.config("waveform_lda", data__reject=500), trials)
    is_rejected = (plain.part == "train") & (plain.trial % 5 == 0)
    pd.testing.assert_frame_equal(rejecting, plain[~is_rejected].reset_index(drop=True))


def test_the_command_resamples_datasets_of_mixed_rates_and_saves_the_trials(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, sfreq in (("slow", 64), ("fast", 128)):
        tiny.save(f"{name}.npz", noise(sfreq, sfreq))
    flags = ["--config=waveform_lda", "--config.data.source=slow.npz,fast.npz", "--config.seeds=1"]
    flags.append("--config.split.protocol=cross_dataset")
    assert main(["train", *flags, "--workdir=run", "--no-report"]) == 0
    for _ in range(2):  # it may replace its own files
        assert main(["splits", *flags, "--out=splits.csv", "--save-trials=trials.npz"]) == 0
    assert_same_test_trials(files.read_csv(Path("splits.csv")), "run")

    trials = jeeg.load("slow.npz,fast.npz", resample=64)
    with np.load("trials.npz") as saved:
        assert_array_equal(saved["X"], trials.X)
        assert_array_equal(saved["classes"][saved["class_index"]], trials.labels)
    assert_array_equal(jeeg.load("trials.npz").labels, trials.labels)

    capsys.readouterr()
    assert main(["splits", "run"]) == 0
    assert capsys.readouterr().out == Path("splits.csv").read_text()
    assert main(["splits", "run", "--save-trials=slow.npz"]) == 2
    assert main(["splits", "run", "--config.split.folds=3"]) == 2


def test_a_folder_of_given_trials_needs_those_trials(tmp_path):
    jeeg.run(ongoing.config("waveform_lda", data__size=(1, 2, 8)), tmp_path, trials=noise(), report=False)
    assert_same_test_trials(jeeg.make_splits(tmp_path, noise()), tmp_path)
    with pytest.raises(jeeg.JeegError, match=r"other data.*trials="):
        jeeg.make_splits(tmp_path)


def test_a_folder_of_an_earlier_release_keeps_the_folds_that_it_drew(tmp_path):
    shutil.unpack_archive(FIXTURES / "release_72e4857_splits.tar.xz", tmp_path, filter="data")
    trials = runpy.run_path(str(FIXTURES / "make_release_72e4857_splits.py"))["one_label_a_person"]()
    folder = tmp_path / "people_pooled_two_seeds"
    splits = jeeg.make_splits(folder, trials)
    assert_same_test_trials(splits, folder)
    assert not splits.equals(jeeg.make_splits(ongoing.config("tangent_lr", seeds=2), trials))

    theirs = splits.assign(prediction=trials.labels[splits.trial])
    assert jeeg.compare(theirs, folder).mean_difference.iloc[-1] > 0
