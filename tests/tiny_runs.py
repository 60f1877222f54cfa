"""Fixtures that all tests share: the data of tiny.py, and work folders that are trained once."""

import pytest
import tiny

import jeeg


@pytest.fixture(scope="session")
def raw():
    """Simulated trials of two subjects in two sessions, before any preprocessing."""
    return jeeg.load("simulated", size=(2, 2, 16), channels=("Fz", "C3", "Cz", "C4", "Pz"))


@pytest.fixture(scope="session")
def recording(raw, tmp_path_factory):
    """The path of an .npz file with those trials."""
    return tiny.save(tmp_path_factory.mktemp("data") / "all.npz", raw)


@pytest.fixture(scope="session")
def prepared(recording):
    """Those trials, preprocessed as `tiny.config` does it."""
    return jeeg.load(recording, **tiny.PREPARATION)


@pytest.fixture(scope="session")
def pooled(recording, tmp_path_factory):
    """A work folder with two seeds of a network, tested on session 2."""
    folder = tmp_path_factory.mktemp("pooled")
    jeeg.run(tiny.config(recording), folder, report=False)
    return folder


@pytest.fixture(scope="session")
def per_subject(recording, tmp_path_factory):
    """A work folder with one seed of a network for each subject."""
    folder = tmp_path_factory.mktemp("per_subject")
    jeeg.run(tiny.config(recording, seeds=1, split__protocol="per_subject"), folder, report=False)
    return folder
