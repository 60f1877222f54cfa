"""The table of formats, and a toy format that is added with one function and one line."""

import json
import subprocess
import sys
import types
from pathlib import Path

import numpy as np
import pytest
from data import made
from numpy.testing import assert_allclose

from jeeg import load
from jeeg.data.readers import formats
from jeeg.data.readers.formats import Format
from jeeg.data.recording import Recording
from jeeg.errors import DataError

X = made.noise(4, 3, 50)


def read_toy(path, reading):
    """A `.toy` file is a JSON header, and its samples are in a `.bin` file beside it."""
    header = json.loads(path.read_text())
    signals = np.fromfile(path.with_suffix(".bin")).reshape(header["shape"])
    yield Recording(path.name, signals, header["sfreq"], made.CH_NAMES, events=np.array(header["labels"]))


TOY = Format("toy_reader", find_sidecars=lambda path, _: [path.with_suffix(".bin")], data_suffixes=(".bin",))


@pytest.fixture
def toy_format(monkeypatch):
    monkeypatch.setitem(sys.modules, "toy_reader", types.SimpleNamespace(read=read_toy))
    monkeypatch.setitem(formats.FORMATS, ".toy", TOY)


def write_toy(path, signals=X):
    path.write_text(json.dumps({"shape": signals.shape, "sfreq": 50, "labels": ["a", "b", "a", "b"]}))
    signals.tofile(path.with_suffix(".bin"))
    return path


@pytest.mark.usefixtures("toy_format")
class TestNewFormat:
    def test_file_is_read(self, tmp_path):
        trials = load(write_toy(tmp_path / "a.toy"))
        assert_allclose(trials.X, X, rtol=1e-6)
        assert trials.labels.tolist() == ["a", "b", "a", "b"]

    def test_folder_scan_finds_it_and_prefers_it_to_later_groups(self, tmp_path):
        write_toy(tmp_path / "S1.toy")
        write_toy(tmp_path / "S2.toy", signals=-X)
        (tmp_path / "log.txt").write_text("not a recording")
        trials = load(tmp_path)
        assert trials.subjects == ["1", "2"]
        assert made.has_note(trials, "(.txt) were skipped")

    def test_files_of_other_subjects_are_not_read(self, tmp_path):
        write_toy(tmp_path / "S1.toy")
        (tmp_path / "S2.toy").write_text("damaged")
        assert load(tmp_path, subjects=1).subjects == ["1"]

    def test_cache_notices_a_changed_sidecar(self, tmp_path):
        path = write_toy(tmp_path / "a.toy")
        load(path)
        (-X).tofile(path.with_suffix(".bin"))
        assert_allclose(load(path).X, -X, rtol=1e-6)

    def test_errors_know_the_format(self, tmp_path):
        path = write_toy(tmp_path / "a.toy")
        (tmp_path / "a.docx").write_text("cells")
        with pytest.raises(DataError, match=r"jeeg reads .*\.toy"):
            load(tmp_path / "a.docx")
        with pytest.raises(DataError, match=r"Give its header file, a\.toy"):
            load(path.with_suffix(".bin"))
        path.with_suffix(".bin").unlink()
        with pytest.raises(DataError, match=r"needs another file.*a\.bin"):
            load(path)
        path.write_text("{")
        with pytest.raises(DataError, match=r"could not be read as a \.toy file \(Expecting"):
            load(path)


@pytest.mark.parametrize(
    ("name", "suffix"),
    [("a.EDF", ".edf"), ("a_raw.fif.gz", ".fif.gz"), ("a.md.edf", ".edf"), ("a.gz", ".gz")],
)
def test_suffix_is_lower_case_and_may_be_double(name, suffix):
    assert formats.suffix_of(Path(name)) == suffix


def test_no_reader_is_imported_before_a_file_is_read():
    code = "import sys, jeeg.data.sources; print(sorted({'mne', 'pandas', 'pymatreader'} & set(sys.modules)))"
    output = subprocess.run([sys.executable, "-c", code], capture_output=True, check=True, text=True).stdout
    assert output.strip() == "[]"
