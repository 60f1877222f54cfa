"""Another version of SciPy rounds a few filtered samples otherwise. That is no other data."""

import json

import numpy as np
import pytest
import toy
from scipy import signal

import jeeg
from jeeg.errors import WorkdirError


@pytest.fixture
def run(tmp_path):
    toy.save(tmp_path / "toy.npz", toy.trials())
    keys = {"data.source": str(tmp_path / "toy.npz"), "data.band": (4, 40), "data.cache": False}

    def run(name, seeds):
        return jeeg.run(jeeg.load_config("csp_lda", keys | {"seeds": seeds}), tmp_path / name, report=False)

    run("a", 1)
    return run


def filter_otherwise(monkeypatch, at=(0, 0, 0), factor=1 + 2e-7):
    sosfiltfilt = signal.sosfiltfilt

    def otherwise(*arguments, **keys):
        filtered = sosfiltfilt(*arguments, **keys)
        filtered[at] *= factor
        return filtered

    monkeypatch.setattr(signal, "sosfiltfilt", otherwise)


def change_a_sample(tmp_path):
    trials = toy.trials()
    trials.X[5, 1, 7] = np.nextafter(trials.X[5, 1, 7], np.float32(9))
    toy.save(tmp_path / "toy.npz", trials)


def test_rounding_is_the_same_data_and_one_changed_sample_is_not(run, tmp_path, monkeypatch):
    filter_otherwise(monkeypatch)
    assert run("b", 1).data_fingerprint[0] != run("a", 1).data_fingerprint[0]
    assert len(jeeg.compare(tmp_path / "a", tmp_path / "b"))
    assert len(run("a", 2)) == 6
    change_a_sample(tmp_path)
    with pytest.raises(WorkdirError, match="other data"):
        run("a", 3)


def test_another_reading_of_the_same_files_is_refused_but_the_folder_still_opens(run, tmp_path, monkeypatch):
    filter_otherwise(monkeypatch, at=..., factor=1.01)
    with pytest.raises(WorkdirError, match="other data"):
        run("a", 2)
    assert len(jeeg.load_model(tmp_path / "a").predict(tmp_path / "toy.npz")) == 120


def test_a_released_folder_is_allowed_rounding_only_under_other_versions(run, tmp_path, monkeypatch, caplog):
    path = tmp_path / "a/config.json"
    stored = json.loads(path.read_text())
    del stored["data"]["origin"]
    path.write_text(json.dumps(stored))
    filter_otherwise(monkeypatch)
    with pytest.raises(WorkdirError, match="other data"):
        run("a", 1)
    stored["versions"]["scipy"] = "0.1"
    path.write_text(json.dumps(stored))
    assert len(run("a", 1)) == 3
    assert "another version of scipy" in caplog.text
    toy.save(tmp_path / "toy.npz", toy.trials(seed=1))
    with pytest.raises(WorkdirError, match="other data"):
        run("a", 1)
