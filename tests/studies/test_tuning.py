"""`jeeg tune`."""

import numpy as np
import pandas as pd
import pytest
import tiny

from jeeg import files
from jeeg.learners.factory import resolve
from jeeg.main import main
from jeeg.schema import value_text

pytest.importorskip("optuna")

SEARCH = ["--search=model.channel=0:2", "--search=model.strength=1e-3:10:log", "--config.seeds=1"]


def tune(config, folder, *flags):
    return main(["tune", f"--config={config}", f"--workdir={folder}", *flags])


def test_a_search_finds_the_channel_and_writes_a_usable_config(learner, tmp_path, capsys):
    assert tune(learner, tmp_path / "t", "--search=model.channel=0,1,2,9", "--config.data.trim=12") == 0
    tried = files.read_csv(tmp_path / "t" / "candidates.csv")
    assert tried["model.channel"][0] == 0
    assert sorted(tried["model.channel"]) == [0, 1, 2, 9]
    assert list(tried["model.channel"][tried.note != ""]) == [9]
    best = resolve(tmp_path / "t" / "best_config.py")
    assert (best.fields["channel"], best.data.trim) == (1, 12)
    assert "too high" not in capsys.readouterr().err


def test_a_resumed_search_equals_an_uninterrupted_one_and_ignores_test_trials(learner, tmp_path, capsys):
    assert tune(learner, tmp_path / "at_once", *SEARCH, "--candidates=4") == 0
    data = dict(np.load(tmp_path / "data.npz"))
    test = data["session"] == 2
    data["X"][test] = 5 * data["X"][test, ::-1]
    data["y"][test] = 1 - data["y"][test]
    np.savez(tmp_path / "other.npz", **data)
    other = [*SEARCH, f"--config.data.source={tmp_path / 'other.npz'}"]
    for count in (2, 4):
        capsys.readouterr()
        assert tune(learner, tmp_path / "resumed", *other, f"--candidates={count}") == 0
    assert "[2/4]" not in capsys.readouterr().err
    pd.testing.assert_frame_equal(
        files.read_csv(tmp_path / "at_once/candidates.csv"),
        files.read_csv(tmp_path / "resumed/candidates.csv"),
    )
    assert tune(learner, tmp_path / "resumed", *SEARCH) == 2
    assert "another search: data was" in capsys.readouterr().err


def test_a_split_that_leaks_test_trials_into_the_search_gives_a_warning(tmp_path, capsys):
    small = ["--config.data.size=2,1,24", "--config.data.trim=100", "--config.seeds=1"]
    flags = ["--search=model.components=2,4", "--config.split.protocol=cross_subject", *small]
    assert tune("csp_lda", tmp_path, *flags) == 0
    assert "too high" in capsys.readouterr().err
    assert "simulated" in (tmp_path / "best_config.py").read_text()
    assert resolve(tmp_path / "best_config.py").data.size == (2, 1, 24)


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        ("--candidates=3", "Say what to search"),
        ("--search=model.channel", "KEY=LOW:HIGH"),
        ("--search=model.chanel=0:2", "Did you mean 'model.channel'"),
        ("--search=model.channel=2:0", "rising"),
        ("--search=model.strength=0:1:log", "above 0 for log"),
        ("--search=model.channel=0.5:2", "a whole number"),
        ("--search=split.validation=0.1:0.3", "cannot be searched"),
        ("--search=train.epochs=1:3", "not a network"),
        ("--config.split.validation=0", "split.validation must be above 0"),
    ],
)
def test_an_invalid_flag_exits_with_status_2(flag, message, learner, tmp_path, capsys):
    assert tune(learner, tmp_path / "t", flag) == 2
    assert message in capsys.readouterr().err


def test_a_network_is_searched_over_the_default_keys(recording, tmp_path):
    keys = {f"data.{key}": value for key, value in tiny.PREPARATION.items()} | tiny.NETWORK
    keys |= {"data.source": recording, "seeds": 1, "train.epochs": 2, "train.batch_size": 16}
    flags = [f"--config.{key}={value_text(value)}" for key, value in keys.items()]
    assert tune("collapsed_shallow", tmp_path, "--candidates=2", *flags) == 0
    tried = files.read_csv(tmp_path / "candidates.csv")
    assert tried["train.learning_rate"].nunique() == 2
    assert tried.validation_accuracy.notna().all()
