"""Which source of events counts, and which field is the class."""

import shlex
import struct

import mne
import numpy as np
import pandas as pd
import pytest
from data import made
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.io import loadmat, savemat

from jeeg import load, schema
from jeeg.data import triggers
from jeeg.data.recording import Reading
from jeeg.data.settings import DataSettings
from jeeg.errors import DataError
from jeeg.main import main

SIGNALS = made.noise(3, 1200)
WINDOW = {"window": (0, 0.5)}
STIM = made.trigger_line(1200, {200: [1] * 5, 500: [2] * 5, 800: [1] * 5})


def stim_raw():
    return made.make_raw_with_stim(SIGNALS, STI=STIM)


def test_annotation_file_of_only_bad_spans_marks_trials_and_keeps_the_trigger(tmp_path):
    path = made.save_raw(stim_raw(), tmp_path / "a_raw.fif")
    mne.Annotations([4.5], [0.8], ["BAD_blink"]).save(tmp_path / "a-annot.fif")
    assert load(path, **WINDOW).onset.tolist() == [2, 5, 8]
    assert load(path, artifacts="drop", **WINDOW).onset.tolist() == [2, 8]

    mne.write_events(tmp_path / "a-eve.fif", np.array([[300, 0, 7], [480, 0, 8]]))
    assert load(path, artifacts="drop", **WINDOW).labels.tolist() == ["7"]
    assert load(path, artifacts="drop", marker="STI", **WINDOW).onset.tolist() == [2, 8]


def test_event_table_settles_marker_columns_that_disagree(tmp_path):
    columns = dict(zip(made.CH_NAMES, SIGNALS, strict=True)) | {"Marker": STIM, "event": np.roll(STIM, 30)}
    path = made.write_csv(tmp_path / "a.csv", columns)
    (tmp_path / "a_events.tsv").write_text("onset\ttrial_type\n3\tonset\n6\toffset\n")
    trials = load(path, sfreq=100, **WINDOW)
    assert trials.labels.tolist() == ["onset", "offset"]
    assert not made.has_note(trials, "Events come from Marker")
    assert load(path, sfreq=100, marker="Marker", **WINDOW).onset.tolist() == [2, 5, 8]
    with pytest.raises(DataError, match="hand"):
        load(path, sfreq=100, marker="hand", **WINDOW)


def test_annotations_that_correct_a_trigger_are_not_doubled_by_it():
    raw = stim_raw().set_annotations(mne.Annotations([2.1, 8.1], 0, ["1", "1"]))
    assert_allclose(load(raw, **WINDOW).onset, [2.1, 5, 8.1])
    assert_allclose(load(raw, marker="description", **WINDOW).onset, [2.1, 8.1])


@pytest.mark.parametrize("is_dated", [False, True])
@pytest.mark.parametrize("has_own_annotations", [False, True])
def test_annotation_file_of_a_cropped_recording_is_on_time(tmp_path, is_dated, has_own_annotations):
    raw = made.make_raw(SIGNALS).set_meas_date(1e9 if is_dated else None).crop(1)
    raw.annotations.save(tmp_path / "a-annot.fif")
    path = made.save_raw(raw if has_own_annotations else raw.set_annotations(None), tmp_path / "a_raw.fif")
    assert_allclose(load(path, **WINDOW).X, made.cut_trials(SIGNALS, [200, 500, 800], 50), atol=1e-4)


def test_undated_annotations_that_fit_only_the_cropped_time_count_from_it(tmp_path):
    path = made.save_raw(made.make_raw(SIGNALS, events=()).crop(4), tmp_path / "a_raw.fif")
    mne.Annotations([1, 5], 0, ["a", "b"]).save(tmp_path / "a-annot.fif")
    trials = load(path, **WINDOW)
    assert_allclose(trials.X, made.cut_trials(SIGNALS, [500, 900], 50), atol=1e-4)
    assert made.has_note(trials, "Undated")


@pytest.mark.parametrize("name", ["a.npy", "a_raw.fif.gz"])
def test_cache_notices_a_changed_event_table(tmp_path, name):
    path = tmp_path / name
    if name.endswith(".npy"):
        np.save(path, SIGNALS)
    else:
        made.save_raw(made.make_raw(), path)
    for label in ("left", "right"):
        (tmp_path / "a_events.tsv").write_text(f"onset\ttrial_type\n3\t{label}\n")
        assert load(path, sfreq=100, **WINDOW).labels.tolist() == [label]


def test_structural_marks_are_classes_only_if_named():
    raw = made.make_raw(
        events=[(2, "Time 0/"), (2, "s1"), (5, "Time 0/"), (5, "s2"), (7, "SyncStatus/Sync On")]
    )
    raw.annotations.append(9, 0, "impedance")
    assert load(raw, **WINDOW).labels.tolist() == ["s1", "s2"]
    assert load(raw, events="Time 0=cue", **WINDOW).onset.tolist() == [2, 5]


def test_real_brainvision_segments(real_data):
    header = real_data / "formats/brainvision_segments/bv_segexport_bin.vhdr"
    trials = load(header, window=(0, 0.5), channels="Fp1")
    assert trials.labels.tolist() == ["Stimulus/s10", "Stimulus/s11", "Stimulus/s12"] * 4
    first_channel = np.fromfile(header.with_suffix(".dat"), "<f4").reshape(34, 12, 256)[0]
    assert_allclose(trials.X[:, 0], first_channel, rtol=1e-5)


# Marker columns


def column_events(values, **settings):
    events = triggers.find_events(
        triggers.Trigger("Marker", np.array(values)), Reading(DataSettings(**settings))
    )
    return list(zip(events.onsets.tolist(), events.names.tolist(), strict=True))


def sparse_column(empty, cells):
    return [cells.get(row, empty) for row in range(100)]


def test_single_cells_are_all_events_with_repeats_and_zeros():
    cells = {10: 1.0, 11: 1.0, 30: 0.0, 55: 2.0, 90: 0.0}
    assert column_events(sparse_column(np.nan, cells)) == [(row, f"{code:g}") for row, code in cells.items()]
    words = {10: "left", 11: "left", 30: "right", 55: "left"}
    assert column_events(sparse_column("", words)) == list(words.items())


def test_cell_with_several_codes_gives_an_event_for_each():
    events = column_events(sparse_column("", {10: "786:769", 50: "770"}))
    assert events == [(10, "786"), (10, "769"), (50, "770")]


def test_held_word_and_slowly_sampled_trigger_are_not_single_markers():
    assert column_events(sparse_column("", dict.fromkeys(range(10, 30), "rest"))) == [(10, "rest")]
    slow = dict.fromkeys(range(0, 100, 5), 0.0) | {40: 3.0}
    assert column_events(sparse_column(np.nan, slow)) == [(40, "3")]


def test_oddball_at_a_fixed_pace_keeps_its_standards_of_code_0():
    values = np.full(1000, np.nan)
    values[50::100] = [0, 0, 0, 1, 0, 0, 0, 0, 1, 0]
    assert "".join(name for _, name in column_events(values)) == "0001000010"


def test_slowly_sampled_trigger_may_lose_a_packet():
    slow = dict.fromkeys(range(0, 100, 4), 0.0) | {40: 3.0}
    del slow[80]
    assert column_events(sparse_column(np.nan, slow)) == [(40, "3")]


# Fields


def test_marker_picks_annotation_extras():
    extras = [{"side": "left"}, {"side": "right", "rt": 0.4}, {}]
    raw = stim_raw().set_annotations(mne.Annotations([1, 3, 6], 0, ["go", "go", "end"], extras=extras))
    trials = load(raw, marker="Side", **WINDOW)
    assert trials.labels.tolist() == ["left", "right"]
    assert trials.onset.tolist() == [1, 3]
    with pytest.raises(DataError, match=r"data\.marker is sides.*'side'"):
        load(raw, marker="sides", **WINDOW)


@pytest.mark.parametrize("is_saved", [False, True])
def test_marker_picks_a_column_of_epochs_metadata(tmp_path, is_saved):
    X = made.noise(4, 3, 50)
    metadata = pd.DataFrame({"load": [1, 2, None, 1], "mood": ["good", "bad", "bad", "good"]})
    source = mne.EpochsArray(
        X * 1e-6, mne.create_info(made.CH_NAMES, 100, "eeg"), metadata=metadata, verbose="error"
    )
    if is_saved:
        source = made.save_raw(source, tmp_path / "a-epo.fif")
    assert load(source, marker="mood").labels.tolist() == metadata["mood"].tolist()
    trials = load(source, marker="load")
    assert trials.labels.tolist() == ["1", "2", "1"]
    assert_allclose(trials.X, X[[0, 1, 3]], atol=1e-4)
    assert made.has_note(trials, "no class", ": 1")
    with pytest.raises(DataError, match=r"data\.marker is hand.*load, mood"):
        load(source, marker="hand")


def test_marker_is_said_to_have_no_effect_on_trials():
    trials = load(load(stim_raw(), **WINDOW), marker="STI")
    assert made.has_note(trials, "data.marker has no effect")


@pytest.mark.parametrize("is_nested", [False, True])
def test_marker_and_target_pick_fields_of_a_continuous_eeglab_set(tmp_path, is_nested):
    path = made.save_raw(made.make_raw(SIGNALS), tmp_path / "a.set")
    variables = {name: value for name, value in loadmat(path).items() if not name.startswith("__")}
    rows = [
        ("cue", 201.0, 2.0, 0.3),
        ("boundary", 520.5, [], []),
        ("cue", 501.0, 1.0, 0.4),
        ("cue", 801.0, 1.0, 0.5),
    ]
    variables["event"] = np.array(rows, [(name, object) for name in ("type", "latency", "position", "rt")])
    savemat(path, {"EEG": variables} if is_nested else variables)
    trials = load(path, marker="position", **WINDOW)
    assert trials.labels.tolist() == ["2", "1"]  # the second cue spans the join
    assert_allclose(trials.X, made.cut_trials(SIGNALS, [200, 800], 50), atol=1e-3)
    assert_allclose(load(path, target="rt", **WINDOW).target, [0.3, 0.5])


def test_real_eeglab_epochs_by_position(real_data):
    path = real_data / "formats/eeglab_epochs/eeglab_data_epochs_ica.set"
    dataset = loadmat(path, simplify_cells=True)
    dataset = dataset.get("EEG", dataset)
    time_zero = round(-dataset["xmin"] * dataset["srate"])
    cues = [event for event in dataset["event"] if round(event["latency"] - 1) % dataset["pnts"] == time_zero]
    assert len(cues) == dataset["trials"]
    assert load(path, marker="position").labels.tolist() == [f"{cue['position']:g}" for cue in cues]
    assert load(path).classes == ("square",)


@pytest.mark.parametrize(
    ("subject_info", "subject"),
    [
        ({"his_id": "ann", "id": 7}, "ann"),
        ({"his_id": "sub-03"}, "3"),
        ({"his_id": "X", "id": 7}, "7"),
        ({"his_id": "0", "id": 0}, "1"),
    ],
)
def test_subject_comes_from_subject_info_unless_it_is_a_placeholder(subject_info, subject):
    raw = made.make_raw()
    raw.info["subject_info"] = subject_info
    assert load(raw, **WINDOW).subjects == [subject]


# XDF


def write_xdf(path, *streams):
    """Write (name, type, nominal rate, times, values of each channel by its label) streams of numbers."""

    def chunk(tag, content):
        return struct.pack("<BIH", 4, len(content) + 2, tag) + content

    content = b"XDF:" + chunk(1, b"<info><version>1.0</version></info>")
    for number, (name, stream_type, sfreq, times, channels) in enumerate(streams, 1):
        labels = "".join(f"<channel><label>{label}</label></channel>" for label in channels)
        header = (
            f"<info><name>{name}</name><type>{stream_type}</type><nominal_srate>{sfreq}</nominal_srate>"
            f"<channel_count>{len(channels)}</channel_count><channel_format>float32</channel_format>"
            f"<desc><channels>{labels}</channels></desc></info>"
        )
        samples = struct.pack("<BI", 4, len(times))
        for time, *values in zip(times, *channels.values(), strict=True):
            samples += struct.pack(f"<Bd{len(values)}f", 8, time, *values)
        parts = [(2, header.encode()), (3, samples), (4, struct.pack("<dd", 0, 0)), (6, b"<info><a/></info>")]
        content += b"".join(chunk(tag, struct.pack("<I", number) + part) for tag, part in parts)
    path.write_bytes(content)
    return path


def eeg_stream(signals=SIGNALS):
    return "amp", "EEG", 100, np.arange(1200) / 100, dict(zip(made.CH_NAMES, signals, strict=True))


@pytest.mark.parametrize(
    ("stream_type", "sfreq"), [("Markers", 0), ("Markers", 1), ("Markers", 500), ("Events", 100)]
)
def test_xdf_number_markers_are_all_kept_whatever_rate_they_claim(tmp_path, stream_type, sfreq):
    pytest.importorskip("pyxdf")
    codes = [1, 1, 0, 0, 2, 2, 1, 1, 2, 2]
    path = write_xdf(
        tmp_path / "a.xdf", eeg_stream(), ("cues", stream_type, sfreq, range(1, 11), {"code": codes})
    )
    trials = load(path, **WINDOW)
    assert trials.labels.tolist() == list(map(str, codes))
    assert_allclose(trials.onset, range(1, 11))


def test_xdf_quick_markers_are_not_a_sampled_trigger(tmp_path):
    pytest.importorskip("pyxdf")
    flashes = ("flashes", "Markers", 50, np.arange(1, 61) / 6, {"code": [0, 0, 0, 0, 1, 1] * 10})
    path = write_xdf(tmp_path / "a.xdf", eeg_stream(), flashes)
    assert "".join(load(path, **WINDOW).labels) == "000011" * 10


def test_xdf_sampled_trigger_gives_one_event_for_each_pulse(tmp_path):
    pytest.importorskip("pyxdf")
    path = write_xdf(
        tmp_path / "a.xdf", eeg_stream(), ("port", "Markers", 100, np.arange(1200) / 100, {"code": STIM})
    )
    assert_allclose(load(path, **WINDOW).onset, [2, 5, 8])


def test_xdf_marker_picks_a_channel_and_streams_of_one_name_are_numbered(tmp_path):
    pytest.importorskip("pyxdf")
    cues = ("cues", "Markers", 0, [2, 5], {"side": [1, 2], "load": [3, 0]})
    path = write_xdf(tmp_path / "a.xdf", eeg_stream(), eeg_stream(-SIGNALS), cues)
    for stream in (None, "amp"):
        with pytest.raises(DataError, match=r"amp#1 or amp#2.*data\.stream"):
            load(path, stream=stream, **WINDOW)
    trials = load(path, stream="amp#2", marker="load", **WINDOW)
    assert trials.labels.tolist() == ["3", "0"]
    assert_allclose(trials.X, made.cut_trials(-SIGNALS, [200, 500], 50), atol=1e-4)
    with pytest.raises(DataError, match=r"data\.marker is hand.*side"):
        load(path, stream="amp#1", marker="hand", **WINDOW)


# Typing names, and jeeg inspect

NAMES = st.text("ab ,=\\'\"()[]{}", min_size=1).map(str.strip).filter(bool)


@given(st.dictionaries(NAMES, NAMES, min_size=1))
def test_any_event_name_can_be_typed(events):
    assert schema.convert(schema.value_text(events), dict[str, str], "data.events") == events
    bare_names = ",".join(map(schema.escape_name, events))
    assert list(schema.convert(bare_names, dict[str, str], "data.events")) == list(events)


def test_inspect_lists_the_markers_and_shows_how_to_type_a_comma(tmp_path, capsys):
    path = made.save_raw(stim_raw(), tmp_path / "a_raw.fif")
    (tmp_path / "a_events.tsv").write_text(
        "onset\ttrial_type\tside\n1\tgo, fast\tl\n3\tstop\tr\n6\tstop\tr\n"
    )
    assert main(["inspect", str(path)]) == 0
    output = capsys.readouterr().out
    assert "data.marker=side: l (1), r (2)" in output
    assert "data.marker=STI: 1 (2), 2 (1)" in output
    [advice] = [line for line in output.splitlines() if "To choose an event" in line]
    typed = shlex.split(advice)[-1].removeprefix("--config.data.events=")
    assert load(path, events=typed, **WINDOW).labels.tolist() == ["go, fast"]
    with pytest.raises(DataError, match=r"backslash: go\\, fast"):
        load(path, events="go, fast", **WINDOW)


def test_inspect_suggests_a_window_that_fits_the_segments(tmp_path, capsys):
    events = [(i / 2, name) for i in range(24) for name in ("New Segment/", "ab"[i % 2])]
    path = made.save_raw(made.make_raw(events=events), tmp_path / "a_raw.fif")
    assert main(["inspect", str(path)]) == 0
    assert "--config.data.window=0,0.5" in capsys.readouterr().out
