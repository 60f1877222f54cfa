"""`Trials.event`: each trial's event as its source spells it."""

import pickle

import mne
import numpy as np
from data import made

import jeeg

RENAMED = {"T1": "move", "T2": "move", "T0": "rest"}


def test_events_survive_renaming_merging_the_cache_and_loading_again(tmp_path):
    made.save_raw(made.make_raw(events=((2, "T1"), (4, "other"), (5, "T0"))), tmp_path / "S1_raw.fif")
    made.save_raw(made.make_raw(events=((3, "T0"), (8, "T2"))), tmp_path / "S2_raw.fif")
    for _ in ("read", "cached"):
        trials = jeeg.load(str(tmp_path), events=RENAMED, window=(0, 1))
        assert trials.labels.tolist() == ["move", "rest", "rest", "move"]
        assert trials.event.tolist() == ["T1", "T0", "T0", "T2"]
    assert jeeg.load(trials, events={"move": "yes"}).event.tolist() == ["T1", "T2"]
    assert jeeg.load(trials, windows=(0.5, 0.5)).event.tolist()[:4] == ["T1", "T1", "T0", "T0"]
    assert trials.take([3, 1]).event.tolist() == ["T2", "T0"]


def test_windows_keep_their_own_event_where_touching_annotations_become_one_class():
    raw = made.make_raw().set_annotations(mne.Annotations([2, 6], [4, 4], ["N3", "N4"]))
    trials = jeeg.load(raw, events={"N3": "deep", "N4": "deep"}, windows=(2, 2), background="other")
    assert trials.labels.tolist() == ["other", "deep", "deep", "deep", "deep", "other"]
    assert trials.event.tolist() == ["", "N3", "N3", "N4", "N4", ""]


def test_the_labels_of_trials_in_memory_are_their_events():
    trials = jeeg.Trials(made.noise(3, 2, 20), ["T0", "T1", "T2"], 10)
    assert jeeg.load(trials, events=RENAMED).event.tolist() == ["T0", "T1", "T2"]
    assert jeeg.load(trials.replace(target=[1, 2, 3])).event.tolist() == ["", "", ""]


def test_events_change_no_fingerprint_and_older_pickles_have_none():
    trials = jeeg.Trials(np.ones((2, 1, 5)), ["a", "b"], 10, event=["1", "2"])
    fingerprint = trials.fingerprint()
    del vars(trials)["event"]
    restored = pickle.loads(pickle.dumps(trials))
    assert restored.event.tolist() == ["", ""]
    assert restored.fingerprint() == fingerprint
