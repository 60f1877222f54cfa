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
from jeeg.data.triggers import Line, events_of
from jeeg.errors import DataError

STARTS = range(100, 1100, 100)
CUES = {start: 1 + i % 2 for i, start in enumerate(STARTS)}
CUT = {"window": (0, 0.5)}


def ours(values):
    onsets, names = events_of(Line("STI", np.array(values, float), "type"), Reading(DataSettings()))
    return list(zip(onsets.tolist(), map(int, names), strict=True))


def by_mne(values, **keys):
    events = mne.find_events(made.with_stim(STI=values), "STI", shortest_event=1, verbose="error", **keys)
    return [(sample, code) for sample, _, code in events.tolist()]


@given(
    st.lists(st.tuples(st.sampled_from([0, 0, 1, 2, 3, 8, 255]), st.integers(2, 9)), min_size=1, max_size=30)
)
def test_any_line_of_held_codes_gives_mnes_events(runs):
    values = np.r_[np.repeat(*np.transpose(runs)), 0, 0]
    assert ours(values) == by_mne(values)


@given(st.lists(st.tuples(st.integers(0, 7), st.integers(1, 7), st.integers(0, 7)), min_size=1, max_size=12))
def test_one_sample_steps_are_merged_as_mne_merges_them(pulses):
    values = np.concatenate([[0, 0, 0, rise, code, code, code, fall, 0, 0] for rise, code, fall in pulses])
    assert ours(values) == by_mne(values, min_duration=0.02)


@given(st.lists(st.integers(1, 255), min_size=1, max_size=12))
def test_one_sample_pulses_are_events(codes):
    values = np.concatenate([[0, code, 0] for code in codes])
    assert ours(values) == by_mne(values)


def saved(tmp_path, form, values, name="Trigger"):
    signals = dict(zip(made.NAMES, made.noise(3, len(values)), strict=True))
    if form == "raw":
        return made.with_stim(STI=values)
    if form == "npz":
        return made.npz(tmp_path / "a.npz", X=made.noise(3, len(values)), y=None, trig=values, sfreq=100)
    if form == "csv":
        return made.csv(tmp_path / "a.csv", {"time": np.arange(len(values)) / 100, **signals, name: values})
    return made.edf(tmp_path / f"a.{form}", signals | {name: values}, len(values) // 100)


@pytest.mark.parametrize("form", ["raw", "npz", "csv", "edf"])
@pytest.mark.parametrize(
    ("pulse", "first"),
    [([1, 3, 1], ()), ([1, 3, 3, 3, 1], ()), ([1, 3, 3], ()), ([0, 3, 3], [7] * 40), ([0, 3, 3, 1, 1], ())],
)
def test_every_format_reads_a_line_alike(tmp_path, form, pulse, first):
    trials = load(saved(tmp_path, form, made.line(1200, {0: first} | dict.fromkeys(STARTS, pulse))), **CUT)
    assert trials.labels.tolist() == ["3"] * 10
    assert_allclose(trials.X, made.windows(made.noise(3, 1200), np.add(STARTS, 1), 50), atol=0.01)


@pytest.mark.parametrize("form", ["bdf", "csv"])
@pytest.mark.parametrize("idle", [0xFF00, 0x1CFF00, 0xFF80])
def test_biosemis_idle_inputs_are_masked(tmp_path, form, idle):
    status = idle + made.line(1200, {start: [code] * 5 for start, code in CUES.items()})
    status[:60] += 2**16  # the mark of a new epoch
    path = saved(tmp_path, form, status, "Status")
    trials = load(path, **CUT)
    assert (trials.labels.tolist(), trials.onset.tolist()) == (["1", "2"] * 5, list(range(1, 11)))
    assert made.noted(trials, "masked", str(idle & 0xFFFF))
    assert len(load(path, events=f"{(idle & 0xFFFF) + 1}=a", **CUT)) == 5


@pytest.mark.parametrize(("codes", "classes"), [((1, 1), ["left", "right"]), ((4, 5), ["4", "5"])])
def test_a_line_for_each_class_gives_all_the_events(tmp_path, codes, classes):
    left, right = (made.line(1200, dict.fromkeys(STARTS[i::2], [codes[i]] * 3)) for i in (0, 1))
    assert load(made.with_stim(left=left, right=right), **CUT).labels.tolist() == classes * 5
    table = made.csv(tmp_path / "a.csv", {"Cz": made.noise(1200), "stim left": left, "stim right": right})
    assert [name.removeprefix("stim ") for name in load(table, sfreq=100, **CUT).labels] == classes * 5


def test_mnes_composite_line_stands_for_the_single_ones():
    lines = {"STI001": 5.0 * (made.line(1200, CUES) == 1), "STI101": made.line(1200, CUES)}
    assert load(made.with_stim(**lines), **CUT).labels.tolist() == ["1", "2"] * 5


@pytest.mark.parametrize("unit", ["uV", "mV", "", "uv"])
@pytest.mark.parametrize("name", ["MARKER", "Trigger", "line 9"])
def test_a_marker_that_is_stored_as_a_voltage_keeps_its_codes(tmp_path, unit, name):
    path = made.edf(
        tmp_path / "a.edf", {"Cz": made.noise(1200), name: made.line(1200, CUES)}, 12, {name: unit}
    )
    trials = load(path, **CUT)
    assert (trials.labels.tolist(), trials.ch_names) == (["1", "2"] * 5, ("Cz",))


@pytest.mark.parametrize("name", ["label", "Marker"])
def test_a_column_that_labels_every_sample_has_an_event_at_each_change(tmp_path, name):
    trials = load(saved(tmp_path, "csv", np.repeat([2, 1, 3, 1], 100), name), **CUT)
    assert trials.labels.tolist() == ["2", "1", "3", "1"]


def test_steps_down_are_counted_and_can_be_events():
    raw = made.with_stim(STI=np.repeat([0, 1, 3, 2, 0], 100))
    assert made.noted(load(raw, **CUT), "Steps down", "data.trigger=levels", ": 1.")
    assert load(raw, trigger="levels", **CUT).labels.tolist() == ["1", "3", "2"]


def test_two_markers_that_differ_are_refused_and_named(tmp_path):
    columns = {
        "Cz": made.noise(1200),
        "Marker": made.line(1200, CUES),
        "event": made.line(1200, {150: 1, 350: 2}),
    }
    with pytest.raises(DataError, match=r"Marker or of event.*data\.marker"):
        load(path := made.csv(tmp_path / "a.csv", columns), sfreq=100, **CUT)
    assert load(path, sfreq=100, marker="EVENT", **CUT).onset.tolist() == [1.5, 3.5]
