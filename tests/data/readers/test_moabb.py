"""MOABB's own loaders, on files in its cache folder. Nothing here may reach a network."""

import importlib.util
import shutil
import socket
import warnings

import mne
import numpy as np
import pytest
from data import made
from numpy.testing import assert_allclose
from scipy.io import savemat

from jeeg import load
from jeeg.data.electrodes import CHANNELS_2A
from jeeg.errors import DataError

pytestmark = pytest.mark.skipif(not importlib.util.find_spec("moabb"), reason="needs the extra 'datasets'")


@pytest.fixture(autouse=True)
def offline(tmp_path, monkeypatch):
    def refuse(*args, **kwargs):
        pytest.fail("a test reached for the network")

    monkeypatch.setattr(socket, "getaddrinfo", refuse)
    monkeypatch.setattr(socket.socket, "connect", refuse)
    monkeypatch.delenv("MOABB_DOWNLOAD_PROVIDER", raising=False)
    for name in ("_MNE_FAKE_HOME_DIR", "MNE_DATA", "MNE_DATASETS_BNCI_PATH", "MNE_DATASETS_EEGBCI_PATH"):
        monkeypatch.setenv(name, str(tmp_path))


def save_bnci(tmp_path, name, variables):
    """Save a MATLAB file where MOABB keeps its downloads from BNCI Horizon."""
    path = tmp_path / "MNE-bnci-data/~bci/database" / name
    path.parent.mkdir(parents=True, exist_ok=True)
    savemat(path, variables)
    return path


def imagery_run(signals, labels):
    return {
        "X": signals.T,
        "trial": 251 + 2000 * np.arange(len(labels)),
        "y": np.array(labels),
        "fs": 250.0,
        "classes": np.array(["left hand", "right hand", "feet", "tongue"], object),
        "artifacts": (np.arange(len(labels)) == 1).astype(np.uint8),
        "gender": "female",
        "age": 22,
    }


def test_2a_starts_at_the_cue_and_has_its_official_test_session(tmp_path):
    signals = made.noise(25, 8300)
    for part in "TE":
        runs = [imagery_run(signals[:, :500], []), imagery_run(signals, [4, 1, 2, 3])]
        path = save_bnci(tmp_path, f"001-2014/A01{part}.mat", {"data": np.array(runs, object)})
    expected = np.tile(made.cut_trials(signals[:22], 750 + 2000 * np.arange(4), 1000), (2, 1, 1))
    for source, test_session in (("moabb:BNCI2014_001", "1test"), (path.parent, "2")):
        trials = load(source, subjects=1)
        assert_allclose(trials.X, expected, atol=1e-4)
        assert trials.labels.tolist() == ["tongue", "left_hand", "right_hand", "feet"] * 2
        assert trials.ch_names == CHANNELS_2A
        assert trials.test_sessions == (test_session,)
        assert (
            load(source, subjects=1, artifacts="drop").labels.tolist() == ["tongue", "right_hand", "feet"] * 2
        )


def test_2b_has_its_last_two_sessions_as_test_sessions(tmp_path):
    signals = made.noise(6, 4500)
    for part, count in (("T", 3), ("E", 2)):
        save_bnci(
            tmp_path,
            f"004-2014/B02{part}.mat",
            {"data": np.array([imagery_run(signals, [1, 2])] * count, object)},
        )
    trials = load("moabb:bnci2014-004", subjects=2, window=(0, 4))
    assert_allclose(trials.X[:2], made.cut_trials(signals[:3], [1000, 3000], 1000), atol=1e-4)
    assert len(trials.sessions) == 5
    assert trials.test_sessions == ("3test", "4test")


def test_d1_joins_three_datasets_on_their_common_channels(tmp_path):
    eight = ["Fz", "Cz", "Pz", "Oz", "P3", "P4", "PO7", "PO8"]
    signals = made.noise(16, 1500)
    flash = np.zeros(1500)
    target = np.zeros(1500)
    flash[[256, 512, 768]] = [1, 2, 3]
    target[[256, 512, 768]] = [1, 2, 1]

    def speller_run(names):
        return {
            "X": signals[: len(names)].T,
            "channels": np.array(names, object),
            "y": target,
            "y_stim": flash,
            "classes": np.array(["NonTarget", "Target"], object),
            "classes_stim": np.array(["Col1", "Col2", "Col3"], object),
            "gender": "male",
            "age": "56",
            "ALSfrs": "13",
            "onsetALS": "spinal",
        }

    sixteen = [*eight, "F3", "F4", "FCz", "C3", "C4", "CP3", "CPz", "CP4"]
    save_bnci(tmp_path, "008-2014/A01.mat", {"data": speller_run(eight)})
    save_bnci(tmp_path, "009-2014/A01S.mat", {"data": np.array([speller_run(sixteen)] * 2, object)})
    rows = np.vstack([np.arange(1500) / 256, signals[:8], flash, target == 2])
    save_bnci(tmp_path, "003-2015/s1.mat", {"s1": {"train": rows, "test": rows}})
    trials = load("moabb:D1", subjects=1)
    assert trials.name == "D1"
    assert trials.ch_names == tuple(eight)
    assert trials.subjects == ["BNCI2014_008-1", "BNCI2014_009-1", "BNCI2015_003-1"]
    assert trials.labels.tolist() == ["NonTarget", "Target", "NonTarget"] * 5
    assert_allclose(trials.X[:3], made.cut_trials(signals[:8], [256, 512, 768], 205), atol=1e-4)


def test_brain_invaders_datasets_load_and_d2_joins_them(tmp_path, monkeypatch):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        from moabb import datasets

    def make_samples(channels, *triggers):
        trigger_rows = np.zeros((len(triggers), 2500))
        trigger_rows[:, [512, 1024, 1536]] = triggers
        return np.vstack([np.arange(2500) / 512, made.noise(channels, 2500), trigger_rows]).T

    files = {
        "BI2013a": ("Session1/1.mat", {"data": make_samples(16, [33286, 33285, 33286])[:, 1:]}),
        "BI2014a": ("subject_01.mat", {"samples": make_samples(16, [1, 2, 1])}),
        "BI2014b": ("group_01_sujet_01.mat", {"samples": make_samples(64, [1, 2, 1])}),
        "BI2015a": ("subject_01_session_01.mat", {"DATA": make_samples(32, [1, 1, 1], [0, 1, 0])}),
        "BI2015b": ("group_01_s1.mat", {"mat_data": make_samples(64, [21, 61, 22])}),
    }
    for name, (file, variables) in files.items():
        path = save_bnci(tmp_path, f"{name}/{file}", variables)
        monkeypatch.setattr(getattr(datasets, name), "data_path", lambda *_, path=path, **__: [str(path)])
    by_dataset = {name: load(f"moabb:{name}", subjects=1) for name in files}
    for trials in by_dataset.values():
        assert trials.labels.tolist() == ["NonTarget", "Target", "NonTarget"]
        assert_allclose(
            trials.X[:, :16], made.cut_trials(made.noise(16, 2500), [512, 1024, 1536], 512), atol=1e-3
        )
    del by_dataset["BI2014b"]
    d2 = load("moabb:D2", subjects=1, band=(1, 24), resample=128)
    assert set(d2.ch_names) == set.intersection(*(set(trials.ch_names) for trials in by_dataset.values()))
    assert len(d2.subjects) == 4
    assert d2.X.shape[::2] == (12, 128)


def test_physionet_loads_from_a_local_folder(tmp_path, real_data):
    shutil.copytree(
        real_data / "eegmmidb/S001",
        tmp_path / "MNE-eegbci-data/files/eegmmidb/1.0.0/S001",
        copy_function=shutil.copyfile,
    )
    trials = load("moabb:PhysionetMI", subjects=1, events="left_hand,right_hand")
    raw = mne.io.read_raw(real_data / "eegmmidb/S001/S001R04.edf", verbose="error")
    events, _ = mne.events_from_annotations(raw, {"T1": 0, "T2": 1}, verbose="error")
    assert trials.X.shape == (45, 64, 480)
    assert_allclose(trials.X[:15], made.cut_trials(raw.get_data() * 1e6, events[:, 0], 480), atol=1e-3)
    assert trials.y[:15].tolist() == events[:, 2].tolist()


def test_failed_download_names_the_url_and_the_destination(tmp_path, monkeypatch):
    def fail(*args, **kwargs):
        raise ConnectionError("no route")

    with pytest.raises(DataError, match="Did you mean 'BNCI2014_001'"):
        load("moabb:BNCI2014_01x")
    monkeypatch.setenv("MOABB_DOWNLOAD_PROVIDER", "upstream")
    monkeypatch.setattr("moabb.datasets.download.retrieve", fail)
    with pytest.raises(
        DataError, match=rf"no route.*Download http\S+/A03T\.mat and save it as {tmp_path}\S+A03T\.mat"
    ):
        load("moabb:BNCI2014_001", subjects=3)


def test_interval_that_starts_before_the_recording_is_dropped_not_shifted(monkeypatch):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        from moabb import datasets

    signals = made.noise(3, 1200)
    stim = np.zeros((1, 1200))
    stim[0, [10, 300, 600]] = 1, 2, 1
    info = mne.create_info([*made.CH_NAMES, "stim"], 100, ["eeg"] * 3 + ["stim"])

    class Early(datasets.base.BaseDataset):
        def __init__(self):
            super().__init__([1], 1, {"a": 1, "b": 2}, "Early", [-0.5, 1], "imagery")

        def _get_single_subject_data(self, subject):
            return {"0": {"0": mne.io.RawArray(np.r_[signals * 1e-6, stim], info, verbose="error")}}

        def data_path(self, *arguments, **keys):
            return []

    monkeypatch.setattr(datasets, "Early", Early, raising=False)
    trials = load("moabb:Early", cache=False)
    assert_allclose(trials.X, made.cut_trials(signals, [250, 550], 150), atol=1e-4)
    assert made.has_note(trials, "outside the recording: 1.")
    assert load("moabb:Early", cache=False, window=(0, 1)).onset.tolist() == [0.1, 3, 6]
