"""Each trial's recording and onset, duplicate trials, and a source's digest."""

import pickle
import shutil

import mne
import numpy as np
import pytest
from data import made

from jeeg import Trials, load
from jeeg.data.loading import source_digest
from jeeg.data.settings import DataSettings
from jeeg.errors import DataError

WINDOW = {"window": (-0.5, 1)}


def test_origins_survive_the_cache_merging_taking_and_loading_again(tmp_path):
    paths = [
        made.save_raw(made.make_raw(made.noise(3, 1200, seed=i)), tmp_path / f"{i}/a.edf") for i in range(2)
    ]
    for _ in range(2):
        trials = load(paths, resample=64, **WINDOW)
        assert trials.onset.tolist() == [2, 5, 8] * 2
        assert trials.recording.tolist() == ["a_1/a.edf"] * 3 + ["a_2/a.edf"] * 3
    again = load(trials.take([4, 0]).replace(name="b"), window=(0, 1))
    assert (again.onset.tolist(), again.recording.tolist()) == ([5, 2], ["a_2/a.edf", "a_1/a.edf"])


def test_onsets_come_from_epochs_or_from_an_onset_variable(tmp_path):
    raw = made.make_raw()
    epochs = mne.Epochs(
        raw, mne.events_from_annotations(raw, verbose="error")[0], preload=True, verbose="error"
    )
    epochs.resample(50, verbose="error").save(tmp_path / "a-epo.fif", verbose="error")
    assert load(epochs).onset.tolist() == load(tmp_path / "a-epo.fif").onset.tolist() == [2, 5, 8]
    assert np.isnan(load(mne.EpochsArray(epochs.get_data(), epochs.info, verbose="error")).onset).all()
    plain = load(made.write_npz(tmp_path / "a.npz"))
    assert (np.isnan(plain.onset).all(), set(plain.recording)) == (True, {"a.npz"})
    with_onsets = load(
        made.write_npz(tmp_path / "b.npz", onset=np.arange(8) / 4, recording=list("xxxxyyyy")), events="b"
    )
    assert (with_onsets.onset.tolist(), "".join(with_onsets.recording)) == ([0.25, 0.75, 1.25, 1.75], "xxyy")


def test_origins_are_optional_and_no_part_of_the_fingerprint():
    bare = Trials(made.noise(4, 3, 9), list("abab"), 50)
    known = bare.replace(recording="a.edf", onset=range(4))
    assert known.fingerprint() == bare.fingerprint()
    assert np.isnan(known.replace(X=known.X[:2], y=known.y[:2], subject="1", session="1").onset).all()
    with pytest.raises(DataError, match="2 values of onset"):
        bare.replace(onset=[1, 2])
    del vars(bare)["recording"], vars(bare)["onset"]  # as the first release pickled it
    assert pickle.loads(pickle.dumps(bare)).take([1]).recording.tolist() == [""]


def test_duplicate_trials_are_reported_with_their_files(tmp_path):
    for name, seed in {"S1": 0, "S2": 1, "S3": 0}.items():
        made.write_npz(tmp_path / f"{name}.npz", seed=seed)
    assert [note[:41] for note in load(tmp_path).notes if "copy" in note] == [
        "8 trial(s) are in both S1.npz and S3.npz."
    ]


def test_the_digest_follows_content_and_not_paths(tmp_path):
    def digest(source):
        return source_digest(DataSettings(source=str(source)))

    made.save_raw(made.make_raw(), tmp_path / "here/a.vhdr")
    first = digest(tmp_path / "here")
    moved = shutil.copytree(tmp_path / "here", tmp_path / "there")
    (moved / "notes.md").write_text("not read")
    assert digest(moved) == digest(moved / "a.vhdr") == first
    content = bytearray((moved / "a.eeg").read_bytes())
    content[100] ^= 1
    (moved / "a.eeg").write_bytes(content)
    changed = digest(moved)
    (moved / "a_events.tsv").write_text("onset\ttrial_type\n1\ta\n")
    assert len({first, changed, digest(moved), digest("simulated"), digest("moabb:BNCI2014_001")}) == 5
    assert digest(tmp_path / "nowhere") is None
