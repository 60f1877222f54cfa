"""Which channels are taken for EEG, and in which unit."""

import mne
import numpy as np
import pytest
from data import made
from numpy.testing import assert_allclose

from jeeg import load
from jeeg.data import channel_types

N_SAMPLES = 1200
WINDOW = {"window": (0, 1)}
CUES = made.trigger_line(N_SAMPLES, {200: [1] * 9, 500: [2] * 9, 800: [1] * 9})
EVENTS = [(2, "a"), (5, "b"), (8, "a")]
TIME = np.arange(N_SAMPLES) / 100


def noise_channels(names=made.CH_NAMES):
    return dict(zip(names, made.noise(len(names), N_SAMPLES), strict=True))


def make_source(tmp_path, file_format, channels):
    """Return a source in this format, with these channels and a marker."""
    channels = channels | {"Marker": CUES}
    if file_format == "csv":
        return made.write_csv(tmp_path / "a.csv", {"time": TIME} | channels)
    if file_format == "edf":
        return made.write_edf(tmp_path / "a.edf", channels, 12)
    X = np.array(list(channels.values()))
    if file_format == "raw":
        return made.make_raw(X, (), channels)
    return made.write_npz(tmp_path / "a.npz", X=X, y=None, sfreq=100, ch_names=list(channels))


@pytest.mark.parametrize("file_format", ["csv", "edf", "npz", "raw"])
def test_counters_clocks_and_trigger_copies_are_excluded_by_their_values(tmp_path, file_format):
    others = {
        "sawtooth": np.arange(N_SAMPLES) % 128,
        "clock": 500 + np.arange(N_SAMPLES) // 12,
        "down": -0.5 * np.arange(N_SAMPLES),
        "grade": np.repeat([4, 2, 4, 1, 0, 4], 200),
        "echo": 300 * CUES + made.noise(N_SAMPLES) / 10,
    }
    trials = load(make_source(tmp_path, file_format, noise_channels() | others), **WINDOW)
    assert trials.ch_names == ("C3", "Cz", "C4")
    assert trials.labels.tolist() == ["1", "2", "1"]
    assert all(made.has_note(trials, name) for name in others)


@pytest.mark.parametrize("file_format", ["csv", "edf", "npz", "raw"])
def test_unusual_eeg_channels_are_kept_with_a_note(tmp_path, file_format):
    slow = np.convolve(np.random.default_rng(0).normal(0, 1, N_SAMPLES + 39), np.hanning(40), "valid")
    unusual = {
        "coarse": np.round(made.noise(N_SAMPLES) / 15),
        "slow and coarse": np.round(slow / 4),
        "drifting": np.linspace(0, 3000, N_SAMPLES) + made.noise(N_SAMPLES) / 5,
        "swell": 80 * np.sin(TIME / 3),
        "ch9": np.zeros(N_SAMPLES),
        "Oz": np.zeros(N_SAMPLES),
        "O1": np.arange(N_SAMPLES),
        "Temporal left": made.noise(N_SAMPLES, seed=2),
        "EEG Fpz-Cz": made.noise(N_SAMPLES, seed=3),
        "C3-M2": made.noise(N_SAMPLES, seed=4),
    }
    trials = load(make_source(tmp_path, file_format, noise_channels() | unusual), **WINDOW)
    assert trials.ch_names == (*made.CH_NAMES, *unusual)
    assert made.has_note(trials, "not named as an electrode", "coarse", "Temporal left")
    assert made.has_note(trials, "do not look like EEG: O1.")


@pytest.mark.parametrize("change_case", [str, str.lower, str.upper])
def test_sleep_montage_is_split_into_eeg_eog_and_other_sensors(tmp_path, change_case):
    eyes = ["LOC", "ROC-A1", "E1-M2"]
    body = ["Chin EMG", "AIRFLOW", "PULSE", "EEG EKG1-REF", "SaO2", "Leg L", "ABDO"]
    names = [change_case(name) for name in ["C3-A2", "O1-A2", *eyes, *body]]
    path = made.write_edf(tmp_path / "a.edf", noise_channels(names), 12, events=EVENTS)
    assert load(path, **WINDOW).ch_names == tuple(names[:2])
    assert load(path, eog=True, **WINDOW).ch_names == tuple(names[:5])
    assert_allclose(
        load(path, channels="pulse", **WINDOW).X[0, 0],
        made.noise(len(names), N_SAMPLES)[7, 200:300],
        atol=0.01,
    )


def test_channel_with_a_unit_other_than_volts_is_excluded(tmp_path):
    path = made.write_edf(
        tmp_path / "a.edf", noise_channels(["Cz", "belt", "one"]), 12, {"belt": "mmHg"}, EVENTS
    )
    assert load(path, **WINDOW).ch_names == ("Cz", "one")


def test_emotiv_edf_gives_only_its_electrodes_and_software_markers(tmp_path):
    eeg = ["AF3", "T7", "Pz", "T8", "AF4"]
    others = [
        "RAW_CQ",
        "GYROX",
        "GYROY",
        "SYNC",
        "TIME_STAMP_s",
        "TIME_STAMP_ms",
        "CQ_AF3",
        "EQ_SampleRateQua",
        "NEW",
    ]
    channels = {"COUNTER": np.arange(N_SAMPLES) % 128, "INTERPOLATED": np.zeros(N_SAMPLES)} | noise_channels(
        eeg + others
    )
    made.write_edf(
        tmp_path / "a.edf", channels | {"MARKER": CUES, "MARKER_HARDWARE": np.roll(CUES, 7) > 0}, 12
    )
    made.write_edf(tmp_path / "a.md.edf", noise_channels(["Q0", "Q1"]), 12, events=EVENTS)
    trials = load(tmp_path, **WINDOW)
    assert trials.ch_names == tuple(eeg)
    assert trials.onset.tolist() == [2, 5, 8]
    assert made.has_note(trials, "left out", "COUNTER", *others)


def test_channel_that_is_constant_within_each_trial_is_excluded(tmp_path):
    X = made.noise(8, 4, 50)
    X[:, 3] = np.resize([1, 2], 8)[:, None]
    assert load(made.write_npz(tmp_path / "a.npz", X=X, ch_names=None)).ch_names == ("ch1", "ch2", "ch3")


def test_all_channels_are_kept_if_none_looks_like_eeg(tmp_path):
    X = np.zeros((8, 3, 50))
    X[:, :, 10] = 40
    assert (load(made.write_npz(tmp_path / "a.npz", X=X, ch_names=["x", "ch2", "z"])).X == X).all()


def test_every_channel_of_mne_montages_is_eeg():
    for montage in ("biosemi256", "GSN-HydroCel-129", "easycap-M1", "easycap-M10", "mgh70"):
        names = mne.channels.make_standard_montage(montage).ch_names
        guesses = channel_types.infer_roles(names, list(made.noise(len(names), 99)))
        assert {guess.role for guess in guesses} == {"eeg"}


@pytest.mark.parametrize(
    ("units", "factors"),
    [
        (["uV", "", "uv"], [1, 1, 1]),
        (["mV", "MV", "UV"], [1e-3, 1e-3, 1]),
        (["uV", "V", "nV"], [1, 1, 1e3]),
        (["mv"] * 3, [1e-3] * 3),
    ],
)
def test_channels_in_different_units_are_converted_to_microvolts(tmp_path, units, factors):
    channels = {
        name: values * factor
        for (name, values), factor in zip(noise_channels().items(), factors, strict=True)
    }
    trials = load(
        made.write_edf(
            tmp_path / "a.edf", channels, 12, dict(zip(made.CH_NAMES, units, strict=True)), EVENTS
        ),
        **WINDOW,
    )
    assert_allclose(trials.X, made.cut_trials(made.noise(3, N_SAMPLES), [200, 500, 800], 100), atol=0.01)
    assert made.has_note(trials, "differ in unit") == (len(set(units)) > 1)


def test_unit_is_read_from_the_column_name(tmp_path):
    signals = made.noise(2, N_SAMPLES)
    trials = load(
        make_source(tmp_path, "csv", {"C3 (mV)": signals[0] / 1e3, "C4 [µV]": signals[1]}), **WINDOW
    )
    assert_allclose(trials.X, made.cut_trials(signals, [200, 500, 800], 100), atol=1e-4)


def test_projectors_are_applied_as_in_mne_epochs(tmp_path):
    raw = made.make_raw().set_eeg_reference("average", projection=True, verbose="error")
    events, _ = mne.events_from_annotations(raw, verbose="error")
    expected = mne.Epochs(
        raw, events, tmin=0, tmax=0.99, baseline=None, preload=True, verbose="error"
    ).get_data()
    for source in (raw, made.save_raw(raw, tmp_path / "a_raw.fif")):
        assert_allclose(load(source, **WINDOW).X, expected * 1e6, atol=1e-4)
    assert not raw.proj
