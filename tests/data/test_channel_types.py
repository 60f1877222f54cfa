import mne
import numpy as np
import pytest
from data import made
from numpy.testing import assert_allclose

from jeeg import load
from jeeg.data import channel_types

N, CUT = 1200, {"window": (0, 1)}
CUES = made.line(N, {200: [1] * 9, 500: [2] * 9, 800: [1] * 9})
EVENTS = [(2, "a"), (5, "b"), (8, "a")]
RNG, TIME = np.random.default_rng(0), np.arange(N) / 100


def electrodes(names=made.NAMES):
    return dict(zip(names, made.noise(len(names), N), strict=True))


def saved(tmp_path, form, channels):
    channels = channels | {"Marker": CUES}
    if form == "csv":
        return made.csv(tmp_path / "a.csv", {"time": TIME} | channels)
    if form == "edf":
        return made.edf(tmp_path / "a.edf", channels, 12)
    X = np.array(list(channels.values()))
    if form == "raw":
        return made.raw(X, (), channels)
    return made.npz(tmp_path / "a.npz", X=X, y=None, sfreq=100, ch_names=list(channels))


@pytest.mark.parametrize("form", ["csv", "edf", "npz", "raw"])
def test_values_give_away_what_no_name_does(tmp_path, form):
    others = {
        "saw": np.arange(N) % 128,
        "clock": 500 + np.arange(N) // 12,
        "down": -0.5 * np.arange(N),
        "grade": np.repeat([4, 2, 4, 1, 0, 4], 200),
        "echo": 300 * CUES + made.noise(N) / 10,
    }
    trials = load(saved(tmp_path, form, electrodes() | others), **CUT)
    assert (trials.ch_names, trials.labels.tolist()) == (("C3", "Cz", "C4"), ["1", "2", "1"])
    assert all(made.noted(trials, name) for name in others)


@pytest.mark.parametrize("form", ["csv", "edf", "npz", "raw"])
def test_eeg_stays_however_odd_it_is(tmp_path, form):
    slow = np.convolve(RNG.normal(0, 1, N + 39), np.hanning(40), "valid")
    odd = {
        "coarse": np.round(made.noise(N) / 15),
        "slow and coarse": np.round(slow / 4),
        "drifting": np.linspace(0, 3000, N) + made.noise(N) / 5,
        "swell": 80 * np.sin(TIME / 3),
        "ch9": np.zeros(N),
        "Oz": np.zeros(N),
        "O1": np.arange(N),
        "Temporal left": made.noise(N, seed=2),
        "EEG Fpz-Cz": made.noise(N, seed=3),
        "C3-M2": made.noise(N, seed=4),
    }
    trials = load(saved(tmp_path, form, electrodes() | odd), **CUT)
    assert trials.ch_names == (*made.NAMES, *odd)
    assert made.noted(trials, "not named as an electrode", "coarse", "Temporal left")
    assert made.noted(trials, "do not look like EEG: O1.")


@pytest.mark.parametrize("spell", [str, str.lower, str.upper])
def test_a_sleep_montage(tmp_path, spell):
    eyes, body = (
        ["LOC", "ROC-A1", "E1-M2"],
        ["Chin EMG", "AIRFLOW", "PULSE", "EEG EKG1-REF", "SaO2", "Leg L", "ABDO"],
    )
    names = [spell(name) for name in ["C3-A2", "O1-A2", *eyes, *body]]
    path = made.edf(tmp_path / "a.edf", electrodes(names), 12, events=EVENTS)
    assert load(path, **CUT).ch_names == tuple(names[:2])
    assert load(path, eog=True, **CUT).ch_names == tuple(names[:5])
    assert_allclose(
        load(path, channels="pulse", **CUT).X[0, 0], made.noise(len(names), N)[7, 200:300], atol=0.01
    )


def test_a_unit_that_is_no_voltage_rules_a_channel_out(tmp_path):
    path = made.edf(tmp_path / "a.edf", electrodes(["Cz", "belt", "one"]), 12, {"belt": "mmHg"}, EVENTS)
    assert load(path, **CUT).ch_names == ("Cz", "one")


def test_emotivs_edf(tmp_path):
    five = ["AF3", "T7", "Pz", "T8", "AF4"]
    rest = [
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
    channels = {"COUNTER": np.arange(N) % 128, "INTERPOLATED": np.zeros(N)} | electrodes(five + rest)
    made.edf(tmp_path / "a.edf", channels | {"MARKER": CUES, "MARKER_HARDWARE": np.roll(CUES, 7) > 0}, 12)
    made.edf(tmp_path / "a.md.edf", electrodes(["Q0", "Q1"]), 12, events=EVENTS)
    trials = load(tmp_path, **CUT)
    assert (trials.ch_names, trials.onset.tolist()) == (tuple(five), [2, 5, 8])
    assert made.noted(trials, "left out", "COUNTER", *rest)


def test_a_label_among_cut_trials_is_no_channel(tmp_path):
    X = made.noise(8, 4, 50)
    X[:, 3] = np.resize([1, 2], 8)[:, None]
    assert load(made.npz(tmp_path / "a.npz", X=X, ch_names=None)).ch_names == ("ch1", "ch2", "ch3")


def test_where_every_channel_is_odd_all_are_kept(tmp_path):
    X = np.zeros((8, 3, 50))
    X[:, :, 10] = 40
    assert (load(made.npz(tmp_path / "a.npz", X=X, ch_names=["x", "ch2", "z"])).X == X).all()


def test_no_name_of_mnes_montages_is_ruled_out():
    for montage in ("biosemi256", "GSN-HydroCel-129", "easycap-M1", "easycap-M10", "mgh70"):
        names = mne.channels.make_standard_montage(montage).ch_names
        assert {verdict.role for verdict in channel_types.judge(names, list(made.noise(len(names), 99)))} == {
            "eeg"
        }


@pytest.mark.parametrize(
    ("units", "factors"),
    [
        (["uV", "", "uv"], [1, 1, 1]),
        (["mV", "MV", "UV"], [1e-3, 1e-3, 1]),
        (["uV", "V", "nV"], [1, 1, 1e3]),
        (["mv"] * 3, [1e-3] * 3),
    ],
)
def test_channels_in_different_units_come_to_one_scale(tmp_path, units, factors):
    channels = {
        name: values * factor for (name, values), factor in zip(electrodes().items(), factors, strict=True)
    }
    trials = load(
        made.edf(tmp_path / "a.edf", channels, 12, dict(zip(made.NAMES, units, strict=True)), EVENTS), **CUT
    )
    assert_allclose(trials.X, made.windows(made.noise(3, N), [200, 500, 800], 100), atol=0.01)
    assert made.noted(trials, "differ in unit") == (len(set(units)) > 1)


def test_a_heading_may_give_the_unit(tmp_path):
    signals = made.noise(2, N)
    trials = load(saved(tmp_path, "csv", {"C3 (mV)": signals[0] / 1e3, "C4 [µV]": signals[1]}), **CUT)
    assert_allclose(trials.X, made.windows(signals, [200, 500, 800], 100), atol=1e-4)


def test_a_projector_is_applied_as_mnes_epochs_apply_it(tmp_path):
    raw = made.raw().set_eeg_reference("average", projection=True, verbose="error")
    events, _ = mne.events_from_annotations(raw, verbose="error")
    expected = mne.Epochs(
        raw, events, tmin=0, tmax=0.99, baseline=None, preload=True, verbose="error"
    ).get_data()
    for source in (raw, made.save(raw, tmp_path / "a_raw.fif")):
        assert_allclose(load(source, **CUT).X, expected * 1e6, atol=1e-4)
    assert not raw.proj
