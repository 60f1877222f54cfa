"""Events from trigger channels and marker columns, with `mne.find_events` as the reference."""

import mne
import numpy as np
import pytest
from data import made
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jeeg import load
from jeeg.data.recording import Reading
from jeeg.data.settings import DataSettings
from jeeg.data.triggers import Trigger, find_events
from jeeg.errors import DataError

ONSETS = range(100, 1100, 100)
CUES = {start: 1 + i % 2 for i, start in enumerate(ONSETS)}
WINDOW = {"window": (0, 0.5)}


def jeeg_events(values):
    trigger = Trigger("STI", np.array(values, float), evidence="type")
    onsets, names = find_events(trigger, Reading(DataSettings()))
    return list(zip(onsets.tolist(), map(int, names), strict=True))


def mne_events(values, **keys):
    events = mne.find_events(
        made.make_raw_with_stim(STI=values), "STI", shortest_event=1, verbose="error", **keys
    )
    return [(sample, code) for sample, _, code in events.tolist()]


@given(
    st.lists(st.tuples(st.sampled_from([0, 0, 1, 2, 3, 8, 255]), st.integers(2, 9)), min_size=1, max_size=30)
)
def test_codes_of_several_samples_give_the_events_of_mne(runs):
    codes, lengths = np.transpose(runs)
    values = np.r_[np.repeat(codes, lengths), 0, 0]
    assert jeeg_events(values) == mne_events(values)


@given(st.lists(st.tuples(st.integers(0, 7), st.integers(1, 7), st.integers(0, 7)), min_size=1, max_size=12))
def test_one_sample_glitches_are_merged_as_in_mne(pulses):
    values = np.concatenate([[0, 0, 0, rise, code, code, code, fall, 0, 0] for rise, code, fall in pulses])
    assert jeeg_events(values) == mne_events(values, min_duration=0.02)


@given(st.lists(st.integers(1, 255), min_size=1, max_size=12))
def test_one_sample_pulses_are_events(codes):
    values = np.concatenate([[0, code, 0] for code in codes])
    assert jeeg_events(values) == mne_events(values)


def make_source(tmp_path, file_format, values, name="Trigger"):
    signals = dict(zip(made.CH_NAMES, made.noise(3, len(values)), strict=True))
    if file_format == "raw":
        return made.make_raw_with_stim(STI=values)
    if file_format == "npz":
        return made.write_npz(
            tmp_path / "a.npz", X=made.noise(3, len(values)), y=None, trig=values, sfreq=100
        )
    if file_format == "csv":
        return made.write_csv(
            tmp_path / "a.csv", {"time": np.arange(len(values)) / 100, **signals, name: values}
        )
    return made.write_edf(tmp_path / f"a.{file_format}", signals | {name: values}, len(values) // 100)


@pytest.mark.parametrize("file_format", ["raw", "npz", "csv", "edf"])
@pytest.mark.parametrize(
    ("pulse", "initial_level"),
    [([1, 3, 1], ()), ([1, 3, 3, 3, 1], ()), ([1, 3, 3], ()), ([0, 3, 3], [7] * 40), ([0, 3, 3, 1, 1], ())],
)
def test_trigger_gives_the_same_events_in_every_format(tmp_path, file_format, pulse, initial_level):
    trigger = made.trigger_line(1200, {0: initial_level} | dict.fromkeys(ONSETS, pulse))
    trials = load(make_source(tmp_path, file_format, trigger), **WINDOW)
    assert trials.labels.tolist() == ["3"] * 10
    assert_allclose(trials.X, made.cut_trials(made.noise(3, 1200), np.add(ONSETS, 1), 50), atol=0.01)


@pytest.mark.parametrize("file_format", ["bdf", "csv"])
@pytest.mark.parametrize("idle", [0xFF00, 0x1CFF00, 0xFF80])
def test_idle_bits_of_biosemi_status_are_masked(tmp_path, file_format, idle):
    status = idle + made.trigger_line(1200, {start: [code] * 5 for start, code in CUES.items()})
    status[:60] += 2**16  # the mark of a new epoch
    path = make_source(tmp_path, file_format, status, "Status")
    trials = load(path, **WINDOW)
    assert trials.labels.tolist() == ["1", "2"] * 5
    assert trials.onset.tolist() == list(range(1, 11))
    assert made.has_note(trials, "masked", str(idle & 0xFFFF))
    assert len(load(path, events=f"{(idle & 0xFFFF) + 1}=a", **WINDOW)) == 5


@pytest.mark.parametrize(("codes", "classes"), [((1, 1), ["left", "right"]), ((4, 5), ["4", "5"])])
def test_one_trigger_per_class_is_combined(tmp_path, codes, classes):
    left = made.trigger_line(1200, dict.fromkeys(ONSETS[::2], [codes[0]] * 3))
    right = made.trigger_line(1200, dict.fromkeys(ONSETS[1::2], [codes[1]] * 3))
    assert load(made.make_raw_with_stim(left=left, right=right), **WINDOW).labels.tolist() == classes * 5
    table = made.write_csv(
        tmp_path / "a.csv", {"Cz": made.noise(1200), "stim left": left, "stim right": right}
    )
    assert [name.removeprefix("stim ") for name in load(table, sfreq=100, **WINDOW).labels] == classes * 5


def test_composite_stim_channel_is_preferred_to_single_lines():
    lines = {"STI001": 5.0 * (made.trigger_line(1200, CUES) == 1), "STI101": made.trigger_line(1200, CUES)}
    assert load(made.make_raw_with_stim(**lines), **WINDOW).labels.tolist() == ["1", "2"] * 5


@pytest.mark.parametrize("unit", ["uV", "mV", "", "uv"])
@pytest.mark.parametrize("name", ["MARKER", "Trigger", "line 9"])
def test_marker_stored_as_a_voltage_keeps_its_codes(tmp_path, unit, name):
    path = made.write_edf(
        tmp_path / "a.edf", {"Cz": made.noise(1200), name: made.trigger_line(1200, CUES)}, 12, {name: unit}
    )
    trials = load(path, **WINDOW)
    assert trials.labels.tolist() == ["1", "2"] * 5
    assert trials.ch_names == ("Cz",)


@pytest.mark.parametrize("name", ["label", "Marker"])
def test_label_column_has_an_event_at_each_change(tmp_path, name):
    trials = load(make_source(tmp_path, "csv", np.repeat([2, 1, 3, 1], 100), name), **WINDOW)
    assert trials.labels.tolist() == ["2", "1", "3", "1"]


def test_steps_down_are_counted_and_become_events_with_levels():
    raw = made.make_raw_with_stim(STI=np.repeat([0, 1, 3, 2, 0], 100))
    assert made.has_note(load(raw, **WINDOW), "Steps down", "data.trigger=levels", ": 1.")
    assert load(raw, trigger="levels", **WINDOW).labels.tolist() == ["1", "3", "2"]


def test_conflicting_markers_raise_an_error_that_names_both(tmp_path):
    columns = {
        "Cz": made.noise(1200),
        "Marker": made.trigger_line(1200, CUES),
        "event": made.trigger_line(1200, {150: 1, 350: 2}),
    }
    path = made.write_csv(tmp_path / "a.csv", columns)
    with pytest.raises(DataError, match=r"Marker or event.*data\.marker"):
        load(path, sfreq=100, **WINDOW)
    assert load(path, sfreq=100, marker="EVENT", **WINDOW).onset.tolist() == [1.5, 3.5]
