import mne
import numpy as np
import ongoing
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jeeg

SPEED = np.sin(np.arange(1000) / 50) + np.random.default_rng(0).normal(size=1000)


@pytest.mark.parametrize("name", ["rt", "y"])
def test_a_variable_gives_one_target_per_trial(tmp_path, name):
    X = np.random.default_rng(0).normal(0, 10, (5, 3, 20))
    np.savez(tmp_path / "a.npz", X=X, sfreq=10, **{name: [0.5, -1.25, np.nan, 2, 3]})
    trials = jeeg.load(tmp_path / "a.npz", target=name)
    assert (trials.target.tolist(), trials.classes) == ([0.5, -1.25, 2, 3], (name,))
    assert_allclose(trials.X, X[[0, 1, 3, 4]], rtol=1e-6)
    assert f"Trials dropped because they have no value of {name}: 1." in trials.notes
    assert jeeg.load(trials, windows=(1, 1)).target.tolist() == [0.5, 0.5, -1.25, -1.25, 2, 2, 3, 3]


@pytest.mark.parametrize("suffix", ["csv", "fif", "npz"])
def test_a_target_channel_is_averaged_and_left_out_of_the_signals(tmp_path, suffix):
    x, source = ongoing.signals(10), tmp_path / f"a_raw.{suffix}"
    if suffix == "csv":
        table = pd.DataFrame(x.T, columns=ongoing.CHANNELS)
        table.assign(speed=SPEED, kmh=3.6 * SPEED).to_csv(source, index=False)
    elif suffix == "fif":
        ongoing.save(source, ongoing.raw(x, speed=SPEED).set_channel_types({"speed": "eeg"}, verbose="error"))
    else:
        np.savez(source, X=x, speed=SPEED, ch_names=ongoing.CHANNELS)
    trials = jeeg.load(source, sfreq=100, windows=(2, 2), target="Speed", band=(5, 30), resample=80)
    assert list(trials.ch_names) == ongoing.CHANNELS
    assert_allclose(trials.target, SPEED.reshape(5, 200).mean(1))
    with pytest.raises(jeeg.JeegError, match="a model must not see it"):
        jeeg.load(source, windows=(2, 2), target="speed", channels="C3,Speed")


def test_a_channel_is_averaged_over_each_trial_and_each_of_its_windows():
    raw = ongoing.raw(ongoing.signals(10), [(2, 0, "go"), (6, 0, "go")], speed=SPEED)
    keys = {"window": (-1, 1), "target": "speed"}
    means = SPEED.reshape(10, 100).mean(1)
    assert_allclose(jeeg.load(raw, **keys).target, [means[1:3].mean(), means[5:7].mean()])
    assert_allclose(jeeg.load(raw, windows=(1, 1), **keys).target, means[[1, 2, 5, 6]])
    assert_allclose(jeeg.load(raw, windows=(1, 1), **keys).onset, [1, 2, 5, 6])


def test_an_event_table_and_metadata_give_a_number_for_each_event(tmp_path):
    raw = ongoing.raw(ongoing.signals(10))
    path = ongoing.save(tmp_path / "a_raw.fif", raw)
    rows = "1\t0\tgo\t0.41\n3\t0\tstop\t9\n5\t0\tgo\tn/a\n7\t0\tgo\t0.62\n"
    (tmp_path / "a_events.tsv").write_text("onset\tduration\ttrial_type\tresponse_time\n" + rows)
    trials = jeeg.load(path, window=(0, 1), events="go", target="response_time")
    assert (trials.onset.tolist(), trials.target.tolist()) == ([1, 7], [0.41, 0.62])
    epochs = mne.make_fixed_length_epochs(raw, 5, preload=True, verbose="error")
    epochs.metadata = pd.DataFrame({"load": [3, 7], "side": ["l", "r"]})
    assert_array_equal(jeeg.load(epochs, target="load").target, [3, 7])
    assert_array_equal(jeeg.load(epochs, label_from="side").labels, ["l", "r"])
    with pytest.raises(jeeg.JeegError, match=r"holds text.*data\.label_from=side"):
        jeeg.load(epochs, target="side")
    with pytest.raises(jeeg.JeegError, match="no channel, column or variable of that name"):
        jeeg.load(epochs, target="weight")


def test_windows_do_not_span_two_subjects_of_one_table(tmp_path):
    table = pd.DataFrame(ongoing.signals(10).T, columns=ongoing.CHANNELS)
    table.assign(subject=np.repeat(["ann", "bo"], 500), speed=SPEED).to_csv(tmp_path / "a.csv", index=False)
    trials = jeeg.load(tmp_path / "a.csv", sfreq=100, windows=(2, 2), target="speed")
    assert (trials.subject.tolist(), trials.onset.tolist()) == (["ann", "ann", "bo", "bo"], [0, 2, 5, 7])
