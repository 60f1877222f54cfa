import mne
import numpy as np
import pytest
from data import made
from numpy.testing import assert_allclose
from scipy.io import savemat

from jeeg import load
from jeeg.errors import DataError


@pytest.mark.parametrize("suffix", ["edf", "bdf"])
def test_records_are_placed_by_their_time_stamps(tmp_path, suffix):
    signal = made.noise(2400)
    signal[1200:] += 500
    kept = np.r_[signal[:900], signal[1200:]]
    cues = [0.5, 2.5, 4.5, 6.5, 8.5, 10.5, 12, 14.5, 16.5, 22.5]
    starts = [*range(9), *range(12, 24)]
    path = made.write_edf(
        tmp_path / f"a.{suffix}", {"Cz": kept}, 21, events=[(at, "a") for at in cues], starts=starts
    )
    trials = load(path, window=(0, 1))
    assert trials.onset.tolist() == [at for at in cues if at not in (8.5, 10.5)]
    assert_allclose(trials.X, made.cut_trials(signal[None], (100 * trials.onset).astype(int), 100), atol=0.02)
    assert made.has_note(trials, "fall in a pause: 1.")
    assert made.has_note(trials, "span a pause", ": 1.")
    alone = mne.filter.filter_data(signal[None, 1200:], 100, 1, 30, method="iir", verbose="error")
    assert_allclose(load(path, window=(0, 1), band=(1, 30)).X[4], alone[:, :100], atol=0.05)


def test_joined_raws_are_filtered_as_mne_filters_them():
    raw = mne.concatenate_raws(
        [
            made.make_raw(events=[(2, "a"), (11.5, "a")]),
            made.make_raw(made.noise(3, 1200) + 900, [(0.1, "b")]),
        ]
    )
    trials = load(raw, window=(0, 1), band=(1, 30))
    expected = raw.copy().filter(1, 30, method="iir", verbose="error").get_data() * 1e6
    assert_allclose(trials.X, made.cut_trials(expected, [200, 1210], 100), atol=1e-3)


@pytest.mark.parametrize("marker_rate", [50, 100, 500])
def test_the_rate_is_that_of_the_channels_kept(tmp_path, marker_rate):
    marks = made.trigger_line(12 * marker_rate, {2 * marker_rate: 1, 5 * marker_rate: 2})
    path = made.write_edf(
        tmp_path / "a.edf", {"ECG": made.noise(6000), "Cz": made.noise(1200), "Marker": marks}, 12
    )
    trials = load(path, window=(0, 1))
    assert (trials.sfreq, trials.labels.tolist()) == (100, ["1", "2"])
    assert_allclose(trials.X, made.cut_trials(made.noise(1, 1200), [200, 500], 100), atol=0.01)
    both = load(path, window=(0, 1), channels="Cz,ECG")
    assert (both.sfreq, both.onset.tolist()) == (500, [2, 5])
    assert_allclose(both.X[:, 1], made.cut_trials(made.noise(1, 6000), [1000, 2500], 500)[:, 0], atol=0.01)


@pytest.mark.parametrize("packet", [1, 12])
def test_a_gap_in_timestamps_is_a_pause_but_a_late_packet_is_not(tmp_path, packet):
    true = np.arange(6000) / 256 + 5 * (np.arange(6000) >= 3000)
    stamps = np.repeat(true[packet - 1 :: packet], packet) + np.arange(6000) % packet * 1e-4
    if packet > 1:
        stamps[1020:1120] = stamps[1120]
    columns = {
        "timestamp": 1.6e9 + stamps,
        "Cz": made.noise(6000),
        "Marker": made.trigger_line(6000, {1000: 1, 2900: 1, 4000: 2}),
    }
    trials = load(made.write_csv(tmp_path / "a.csv", columns), window=(0, 1))
    assert trials.sfreq == 256
    assert_allclose(trials.onset, true[[1000, 4000]], atol=0.06)


@pytest.mark.parametrize("types", [("target", "standard"), (1, 2)])
def test_an_eeglab_epoch_has_the_class_of_its_event_at_zero(tmp_path, types):
    X, order = made.noise(4, 3, 100), [types[0], types[1], types[0], types[0]]
    # Each epoch's (milliseconds, type) events. One epoch also has an event before time 0.
    per_epoch = [[(0, label), (600, types[1])] for label in order]
    per_epoch[2].insert(0, (-100, types[1]))
    events = [
        (name, 100 * i + 21 + ms / 10, i + 1) for i, epoch in enumerate(per_epoch) for ms, name in epoch
    ]
    epochs = [tuple(np.array(column, object) for column in zip(*epoch, strict=True)) for epoch in per_epoch]
    eeg = {
        "data": X.transpose(1, 2, 0),
        "nbchan": 3,
        "pnts": 100,
        "trials": 4,
        "srate": 100.0,
        "xmin": -0.2,
        "xmax": 0.79,
    }
    eeg["chanlocs"] = np.array([(name,) for name in made.CH_NAMES], [("labels", object)])
    eeg["event"] = np.array(events, [(name, object) for name in ("type", "latency", "epoch")])
    eeg["epoch"] = np.array(epochs, [("eventlatency", object), ("eventtype", object)])
    savemat(tmp_path / "a.set", {"EEG": eeg}, appendmat=False)
    trials = load(tmp_path / "a.set", events=",".join(map(str, types)))
    assert trials.labels.tolist() == list(map(str, order))
    assert_allclose(trials.X, X, atol=1e-4)
    assert np.isnan(trials.onset).all()


def test_bad_annotations_are_artifacts_unless_data_events_names_them():
    raw = made.make_raw(
        events=list(enumerate(["good", "badminton", "edge_left", "BAD_blink", "bad", "boundary_x"], 1))
    )
    trials = load(raw, window=(0, 0.5))
    assert trials.labels.tolist() == ["good", "badminton", "edge_left", "boundary_x"]
    assert made.has_note(trials, "'bad' marks artifacts")
    named = load(raw, window=(0, 0.5), events="good,BAD,bad_blink", artifacts="drop")
    assert named.labels.tolist() == ["good", "bad_blink", "BAD"]


def test_an_event_that_matches_two_classes_raises():
    raw = made.make_raw(events=[(2, "auditory/left"), (5, "visual/right")])
    with pytest.raises(DataError, match="fits both 'left' and 'auditory'"):
        load(raw, window=(0, 1), events="left,auditory")


@pytest.mark.parametrize("restart", [False, True])
def test_a_clock_that_stops_or_restarts_at_each_trial_still_gives_the_rate(tmp_path, restart):
    times = np.round(np.arange(2000) % 50 / 250 + (0 if restart else 3 * (np.arange(2000) // 50)), 3)
    columns = {
        "time": times,
        "Cz": made.noise(2000),
        "marker": made.trigger_line(2000, {100: 1, 640: 2, 900: 2}),
    }
    trials = load(made.write_csv(tmp_path / "a.csv", columns), window=(0, 0.2))
    assert trials.sfreq == 250
    assert_allclose(trials.onset, [0.4, 3.6] if restart else [6, 54])
