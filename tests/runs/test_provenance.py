"""A work folder accepts data that differ only by rounding, as between SciPy versions, and no others."""

import json

import numpy as np
import pytest
import toy
from scipy import signal

import jeeg
from jeeg.errors import WorkdirError


@pytest.fixture
def run(tmp_path):
    """Train one seed into the folder "a", and return a function that runs the same config again."""
    toy.save(tmp_path / "toy.npz", toy.trials())
    keys = {"data.source": str(tmp_path / "toy.npz"), "data.band": (4, 40), "data.cache": False}

    def run(name, seeds):
        return jeeg.run(jeeg.load_config("csp_lda", keys | {"seeds": seeds}), tmp_path / name, report=False)

    run("a", seeds=1)
    return run


def perturb_filter(monkeypatch, at=(0, 0, 0), factor=1 + 2e-7):
    """Scale the filter's output at an index. By default that imitates a rounding difference in one sample."""
    sosfiltfilt = signal.sosfiltfilt

    def perturbed(*arguments, **keys):
        filtered = sosfiltfilt(*arguments, **keys)
        filtered[at] *= factor
        return filtered

    monkeypatch.setattr(signal, "sosfiltfilt", perturbed)


def change_a_sample(tmp_path):
    trials = toy.trials()
    trials.X[5, 1, 7] = np.nextafter(trials.X[5, 1, 7], np.float32(9))
    toy.save(tmp_path / "toy.npz", trials)


def test_rounding_is_accepted_but_a_changed_sample_in_the_file_is_refused(run, tmp_path, monkeypatch):
    perturb_filter(monkeypatch)
    assert run("b", seeds=1).data_fingerprint[0] != run("a", seeds=1).data_fingerprint[0]
    assert len(jeeg.compare(tmp_path / "a", tmp_path / "b"))
    assert len(run("a", seeds=2)) == 6
    change_a_sample(tmp_path)
    with pytest.raises(WorkdirError, match="other data"):
        run("a", seeds=3)


def test_different_signals_from_the_same_files_cannot_resume_but_can_be_predicted(run, tmp_path, monkeypatch):
    perturb_filter(monkeypatch, at=..., factor=1.01)
    with pytest.raises(WorkdirError, match="other data"):
        run("a", seeds=2)
    assert len(jeeg.load_model(tmp_path / "a").predict(tmp_path / "toy.npz")) == 120


def test_a_folder_without_an_origin_accepts_rounding_only_if_a_library_changed(
    run, tmp_path, monkeypatch, caplog
):
    path = tmp_path / "a/config.json"
    stored = json.loads(path.read_text())
    del stored["data"]["origin"]
    path.write_text(json.dumps(stored))
    perturb_filter(monkeypatch)
    with pytest.raises(WorkdirError, match="other data"):
        run("a", seeds=1)
    stored["versions"]["scipy"] = "0.1"
    path.write_text(json.dumps(stored))
    assert len(run("a", seeds=1)) == 3
    assert "another version of scipy" in caplog.text
    toy.save(tmp_path / "toy.npz", toy.trials(seed=1))
    with pytest.raises(WorkdirError, match="other data"):
        run("a", seeds=1)
