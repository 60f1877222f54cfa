"""Work folders that an earlier jeeg wrote must keep working, and damaged ones must give a clear error."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
import tiny
from numpy.testing import assert_allclose

from jeeg import files
from jeeg.main import main
from jeeg.runs.workdir import FORMAT_VERSION

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(FIXTURES / "format_1", tmp_path / "copy")


def predict(folder, out):
    return main(
        ["predict", str(folder / "workdir"), str(folder / "simulated_test_trials.npz"), f"--out={out}"]
    )


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_every_format_version_predicts_its_stored_probabilities(version, tmp_path):
    folder = FIXTURES / f"format_{version}"
    assert predict(folder, tmp_path / "p.csv") == 0
    expected = tiny.probabilities(pd.read_csv(folder / "workdir" / "probabilities.csv"))
    assert expected.std(0).min() > 0.02
    assert_allclose(tiny.probabilities(pd.read_csv(tmp_path / "p.csv")), expected, atol=1e-4)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda stored: stored.update(format_version=FORMAT_VERSION + 1), "Install a newer jeeg"),
        (lambda stored: stored["data"].pop("classes"), "config.json is damaged"),
        (lambda stored: stored["config"]["train"].update(from_the_future=1), "train.from_the_future"),
        (lambda stored: stored["config"]["model"].update(filters=4), "do not fit"),
    ],
)
def test_a_newer_or_changed_config_is_refused(folder, capsys, change, message):
    stored = json.loads((folder / "workdir" / "config.json").read_text())
    change(stored)
    files.write_json(folder / "workdir" / "config.json", stored)
    assert predict(folder, folder / "p.csv") == 2
    assert message in capsys.readouterr().err


def position_to_damage(path):
    """Return the middle of a file, or in an archive a byte of an array that is read."""
    content = path.read_bytes()
    return content.index(b"gain.npy") + 60 if path.suffix == ".npz" else len(content) // 2


def flip_a_bit(path):
    content = bytearray(path.read_bytes())
    content[position_to_damage(path)] ^= 1
    path.write_bytes(content)


def truncate(path):
    path.write_bytes(path.read_bytes()[: position_to_damage(path)])


@pytest.mark.parametrize("damage", [flip_a_bit, truncate, Path.unlink])
def test_damage_to_any_checkpoint_file_is_reported(folder, capsys, damage):
    paths = [path for path in (folder / "workdir" / "checkpoints").rglob("*") if path.is_file()]
    paths = [path for path in paths if path.stat().st_size]
    assert len(paths) > 3
    for path in paths:
        original = path.read_bytes()
        damage(path)
        assert predict(folder, folder / "p.csv") == 2, path
        assert "training command" in capsys.readouterr().err
        path.write_bytes(original)
    assert not (folder / "p.csv").exists()
