"""BCI Competition IV 2a and 2b, on synthetic files in their layouts."""

import numpy as np
import pytest
from data import made
from numpy.testing import assert_allclose
from scipy.io import savemat

from jeeg import load
from jeeg.data.electrodes import CHANNELS_2A
from jeeg.errors import DataError

CUES = [750, 2750, 4750, 6750]
TRIAL_STARTS = [cue - 500 for cue in CUES]


def write_session(path, codes=(769, 770, 771, 772), other_events=(), signals=None, **keys):
    """Write a GDF file of four trials, whose cues have these codes."""
    events = [(start, 768) for start in TRIAL_STARTS] + [*other_events, *zip(CUES, codes, strict=True)]
    signals = made.noise(3, 8000) if signals is None else signals
    return made.write_gdf(path, signals, sorted(events, key=lambda event: event[0]), **keys)


def test_window_starts_at_the_cue(tmp_path):
    signals = made.noise(3, 8000)
    signals[:, CUES] = 500
    trials = load(write_session(tmp_path / "A01T.gdf", signals=signals))
    assert_allclose(trials.X, made.cut_trials(signals, CUES, 1000), atol=1e-3)
    assert (trials.X.argmax(axis=-1) == 0).all()
    assert trials.labels.tolist() == ["left_hand", "right_hand", "feet", "tongue"]


def test_classes_are_chosen_by_code_or_by_name(tmp_path):
    path = write_session(tmp_path / "A01T.gdf")
    assert load(path, events="769,771").labels.tolist() == ["769", "771"]
    assert load(path, events="left_hand=hand,right_hand=hand,feet").labels.tolist() == [
        "hand",
        "hand",
        "feet",
    ]


def test_artifact_mark_flags_only_its_trial(tmp_path):
    path = write_session(tmp_path / "A01T.gdf", other_events=[(TRIAL_STARTS[1], 1023)])
    kept = load(path)
    dropped = load(path, artifacts="drop")
    assert len(kept) == 4
    assert made.has_note(kept, "artifacts and kept", ": 1.")
    assert dropped.labels.tolist() == ["left_hand", "feet", "tongue"]
    assert (kept.X[[0, 2, 3]] == dropped.X).all()


def test_evaluation_file_takes_its_labels_from_the_label_file(tmp_path):
    write_session(tmp_path / "A01T.gdf")
    write_session(tmp_path / "A01E.gdf", codes=[783] * 4, other_events=[(TRIAL_STARTS[0], 1023)])
    with pytest.raises(DataError, match=r"Put A01E\.mat"):
        load(tmp_path)
    savemat(tmp_path / "A01E.mat", {"classlabel": np.array([[4], [1], [2]], np.uint8)})
    with pytest.raises(DataError, match=r"4 cues.*A01E\.mat.*holds 3"):
        load(tmp_path)
    savemat(tmp_path / "A01E.mat", {"classlabel": np.array([[4], [4], [1], [2]], np.uint8)})
    trials = load(tmp_path, artifacts="drop")
    assert trials.labels[trials.session == "2"].tolist() == ["tongue", "left_hand", "right_hand"]
    assert trials.subjects == ["1"]
    assert trials.test_sessions == ("2",)

    (tmp_path / "elsewhere").mkdir()
    (tmp_path / "A01E.mat").rename(tmp_path / "elsewhere/A01E.mat")
    both = load(f"{tmp_path}/A01T.gdf,{tmp_path}/A01E.gdf", labels=tmp_path / "elsewhere", artifacts="drop")
    assert both.fingerprint() == trials.fingerprint()


def test_2a_gets_its_channel_names_and_eog_on_request(tmp_path):
    names = [f"EEG-{name}" if name in ("Fz", "C3", "Cz", "C4", "Pz") else "EEG" for name in CHANNELS_2A]
    signals = made.noise(25, 8000)
    path = write_session(
        tmp_path / "A01T.gdf", signals=signals, names=[*names, "EOG-left", "EOG-central", "EOG-right"]
    )
    trials = load(path)
    assert trials.ch_names == CHANNELS_2A
    assert_allclose(trials.X, made.cut_trials(signals[:22], CUES, 1000), atol=1e-3)
    assert load(path, eog=True).ch_names[22:] == ("EOG-left", "EOG-central", "EOG-right")


def test_2b_evaluation_files_are_the_test_sessions(tmp_path):
    for name in ("B0203T", "B0204E", "B0205E"):
        write_session(tmp_path / f"{name}.gdf", codes=(769, 770) * 2, names=["EEG:C3", "EEG:Cz", "EEG:C4"])
    trials = load(tmp_path)
    assert trials.subjects == ["2"]
    assert trials.sessions == ["3", "4", "5"]
    assert trials.test_sessions == ("4", "5")
    assert trials.ch_names == ("C3", "Cz", "C4")


def test_course_npy_folder_needs_no_keys(tmp_path):
    X = {"train_valid": made.noise(6, 22, 40), "test": made.noise(4, 22, 40, seed=1)}
    for part, signals in X.items():
        np.save(tmp_path / f"X_{part}.npy", signals)
        np.save(tmp_path / f"y_{part}.npy", 769 + np.arange(len(signals)) % 4)
        np.save(tmp_path / f"person_{part}.npy", np.arange(len(signals))[:, None] % 2.0)
    trials = load(tmp_path)
    assert trials.classes == ("769", "770", "771", "772")
    assert trials.subjects == ["0", "1"]
    assert trials.sfreq == 250
    assert trials.ch_names == CHANNELS_2A
    assert trials.test_sessions == ("test",)
    assert_allclose(trials.X[trials.session == "test"], X["test"], rtol=1e-6)
    assert_allclose(load(tmp_path, subjects=1, sessions="train").X, X["train_valid"][1::2], rtol=1e-6)
