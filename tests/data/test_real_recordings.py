"""Real recordings, compared with what MNE, SciPy and pandas read directly."""

import logging

import mne
import numpy as np
import pandas as pd
import pytest
from data import made
from numpy.testing import assert_allclose
from scipy.io import loadmat

from jeeg import load
from jeeg.errors import DataError


def mne_epochs(path, names, seconds, picks="eeg"):
    raw = mne.io.read_raw(path, verbose="error")
    if names[0].isdecimal() and "stim" in raw:
        events = mne.pick_events(
            mne.find_events(raw, shortest_event=1, verbose="error"), list(map(int, names))
        )
        labels = events[:, 2].astype(str)
    else:
        events, _ = mne.events_from_annotations(
            raw, {name: i + 1 for i, name in enumerate(names)}, verbose="error"
        )
        labels = np.array(names)[events[:, 2] - 1]
    stop = seconds - 1 / raw.info["sfreq"]
    epochs = mne.Epochs(
        raw, events, tmin=0, tmax=stop, baseline=None, picks=picks, proj=False, preload=True, verbose="error"
    )
    return epochs.get_data(), labels[epochs.selection].tolist()


@pytest.mark.parametrize(
    ("name", "events", "factor"),
    [
        ("sample.gdf", ["769", "770"], 1),  # MNE does not recognise this file's "µV"
        ("test.edf", ["type A", "type B"], 1e6),
        ("test.vhdr", ["Stimulus/S253", "Stimulus/S255"], 1e6),
        ("test_bdf_stim_channel.bdf", ["1", "2", "4"], 1e6),
        ("test_bin_raw.fif", ["253", "254", "255"], 1e6),
        ("test_raw_2021.set", ["rt", "square"], 1e6),
        ("test_utf8_annotations.edf", ["仰卧"], 1e6),
        ("tiny_bids/sub-01/ses-eeg/eeg/sub-01_ses-eeg_task-rest_eeg.vhdr", ["show_stimulus"], 1e6),
    ],
)
def test_sample_file_of_each_format_matches_mne(real_data, name, events, factor):
    path = real_data / "formats" / name
    if name.startswith("tiny_bids"):
        trials = load(real_data / "formats/tiny_bids", events=events, window=(0, 0.5))
        raw = mne.io.read_raw(path, verbose="error")
        expected = raw.get_data(list(trials.ch_names))[None, :, 1000:3500]
        labels = events
        assert len(trials.ch_names) == 63
    else:
        trials = load(path, events=events, window=(0, 0.5))
        expected, labels = mne_epochs(path, events, 0.5)
    if "utf8" in name:
        expected = np.delete(expected, [1, 2, 3], axis=1)  # a ramp, a pulse and an ECG
    assert_allclose(trials.X, expected * factor, rtol=1e-6, atol=1e-6)
    assert trials.labels.tolist() == labels


def test_physionet_trials_match_mne(real_data):
    trials = load(real_data / "eegmmidb", events="T0,T1,T2", window=(0, 1), cache=False)
    for path in sorted(real_data.glob("eegmmidb/*/*.edf")):
        expected, labels = mne_epochs(path, ["T0", "T1", "T2"], 1)
        in_file = (trials.subject == str(int(path.stem[1:4]))) & (trials.session == str(int(path.stem[5:])))
        assert_allclose(trials.X[in_file], expected * 1e6, atol=1e-3)
        assert trials.labels[in_file].tolist() == labels


def test_competition_2b_matches_its_arrays(real_data):
    trials = load(real_data / "bci4_2b", cache=False)
    for name, values in {"X": trials.X, "y": trials.labels, "session": trials.session.astype(int)}.items():
        expected = np.concatenate([np.load(path)[name] for path in sorted(real_data.glob("bci4_2b/*"))])
        assert (values == expected).all()
    matlab = loadmat(real_data / "formats/B0101T.mat")
    trials = load(real_data / "formats/B0101T.mat", sfreq=250)
    assert_allclose(trials.X, matlab["data"].T, rtol=1e-6)
    assert (trials.y + 1 == matlab["label"].ravel()).all()


def read_signals_and_trigger(path):
    """Return a file's (sample, channel) signals and its (sample,) trigger."""
    if path.suffix == ".mat":
        return loadmat(path)["y"], loadmat(path)["trig"].ravel()
    if path.suffix == ".npz":
        return np.load(path)["data"], np.load(path)["stim"]
    table = pd.read_csv(path)
    return table[["TP9", "AF7", "AF8", "TP10"]].to_numpy(), table["Marker"].to_numpy()


@pytest.mark.parametrize(
    ("folder", "keys", "length", "counts"),
    [
        ("p300_gtec", {}, 125, [5250, 750]),
        ("p300_bi2012", {"sfreq": 128}, 64, [640, 128]),
        ("p300_muse", {}, 128, [328, 60]),
    ],
)
def test_p300_trials_start_at_each_trigger(real_data, folder, keys, length, counts):
    trials = load(real_data / folder, window=(0, 0.5), cache=False, **keys)
    files = [read_signals_and_trigger(path) for path in sorted((real_data / folder).iterdir())]
    expected = [made.cut_trials(signals.T, np.flatnonzero(trigger), length) for signals, trigger in files]
    assert_allclose(trials.X, np.concatenate(expected), rtol=1e-6)
    assert trials.labels.tolist() == [str(code) for _, trigger in files for code in trigger[trigger != 0]]
    assert np.bincount(trials.y).tolist() == counts


def test_mindbigdata_saved_by_a_spreadsheet_matches_pandas(real_data, caplog):
    path = real_data / "mindbigdata/MW-sample.csv"
    trials = load(path)
    table = pd.read_csv(path, header=None).dropna(how="all")
    fields = table.pop(0).str.split("\t", expand=True)
    assert trials.X.shape == (174, 1, 952)
    order = fields[1].astype(int).argsort().to_numpy()
    assert (trials.X[:, 0] == np.c_[fields[6].astype(float), table][order]).all()
    assert trials.labels.tolist() == fields[4].iloc[order].tolist()
    warnings = [record.getMessage() for record in caplog.records if record.levelno == logging.WARNING]
    assert warnings == ["Rows with fewer samples than their size field says: 123."]


def test_recording_without_events_raises(real_data):
    with pytest.raises(DataError, match="openbci_v6 has no events"):
        load(real_data / "formats/openbci_v6.txt", window=(0, 1))


def test_ssvep_exo_uses_its_event_files_and_reports_the_duplicate_recording(real_data):
    trials = load(real_data / "ssvep_exo", window=(2, 4), cache=False)
    assert len(trials.subjects) == 7
    assert trials.classes == ("1", "2", "3", "4")
    assert made.has_note(
        trials, "32 trial(s)", "subject03/record-[2012.07.11-15.33.08]", "subject07/record-[2012"
    )
    for session, path in enumerate(sorted(real_data.glob("ssvep_exo/subject07/*_raw.fif")), 1):
        events = mne.read_events(str(path).replace("_raw", "-eve"))
        signals = mne.io.read_raw(path, verbose="error").get_data() * 1e6
        session_trials = trials.take((trials.subject == "7") & (trials.session == str(session)))
        assert_allclose(session_trials.X, made.cut_trials(signals, events[:, 0] + 512, 512), rtol=1e-6)
        assert (session_trials.onset == events[:, 0] / 256).all()
        assert (session_trials.y + 1 == events[:, 2]).all()
