"""The formats that MNE reads, and its `Raw` and `Epochs` objects."""

import mne
import numpy as np
import pytest
from data import made
from numpy.testing import assert_allclose

from jeeg import load
from jeeg.errors import DataError

EPOCHING = {"events": "T1=left,T2=right", "window": (0, 1)}
SIGNALS = made.noise(3, 1200)
EXPECTED = made.cut_trials(SIGNALS, [200, 500, 800], 100)


@pytest.mark.parametrize("name", ["a.edf", "a.bdf", "a.vhdr", "a.set", "a_raw.fif", "a_raw.fif.gz"])
def test_every_continuous_format_gives_the_same_microvolts(tmp_path, name):
    trials = load(made.save_raw(made.make_raw(), tmp_path / name), **EPOCHING)
    assert_allclose(trials.X, EXPECTED, atol=0.01)
    assert trials.labels.tolist() == ["left", "right", "left"]
    assert trials.ch_names == ("C3", "Cz", "C4")
    assert trials.sfreq == 100


@pytest.mark.parametrize("name", [None, "a-epo.fif", "a.set"])
def test_epochs_keep_their_tmin_and_event_names(tmp_path, name):
    events = np.array([[100, 0, 7], [300, 0, 9], [500, 0, 7]])
    source = mne.EpochsArray(
        EXPECTED * 1e-6, made.make_raw().info, events, -0.2, {"left": 7, "right": 9}, verbose="error"
    )
    if name:
        save = source.save if name.endswith(".fif") else source.export
        source = tmp_path / name
        save(source, verbose="error")
    trials = load(source)
    assert_allclose(trials.X, EXPECTED, atol=1e-4)
    assert trials.labels.tolist() == ["left", "right", "left"]
    assert trials.tmin == pytest.approx(-0.2)
    assert_allclose(load(source, window=(0, 0.5)).X, EXPECTED[..., 20:70], atol=1e-4)


@pytest.mark.parametrize("has_meas_date", [False, True])
def test_cropped_raw_is_epoched_correctly_and_left_unchanged(has_meas_date):
    raw = made.make_raw().set_meas_date(1e9 if has_meas_date else None).crop(1.0)
    before = raw.get_data()
    assert_allclose(load(raw, **EPOCHING).X, EXPECTED, atol=1e-4)
    load(raw, band=(4, 30), reference="Cz", **EPOCHING)
    assert (raw.get_data() == before).all()


def test_stim_channel_gives_events_and_is_not_a_signal():
    trigger = np.zeros((1, 1200))
    trigger[0, 200:205] = 1
    trigger[0, 500] = 2
    trigger[0, 800:810] = 1
    info = mne.create_info([*made.CH_NAMES, "STI 014"], 100, ["eeg"] * 3 + ["stim"])
    trials = load(mne.io.RawArray(np.r_[SIGNALS * 1e-6, trigger], info, verbose="error"), window=(0, 1))
    assert_allclose(trials.X, EXPECTED, atol=1e-4)
    assert trials.labels.tolist() == ["1", "2", "1"]


def test_class_indices_do_not_depend_on_the_other_events_of_a_file(tmp_path):
    made.save_raw(made.make_raw(events=[(1, "A"), (2, "T1"), (5, "T2")]), tmp_path / "S001R01.edf")
    made.save_raw(made.make_raw(events=[(2, "T2"), (5, "T1"), (8, "Z")]), tmp_path / "S002R01.edf")
    trials = load(tmp_path, **EPOCHING)
    assert trials.y.tolist() == [0, 1, 1, 0]
    assert trials.subject.tolist() == ["1", "1", "2", "2"]


def test_unknown_event_raises_and_lists_the_known_ones():
    with pytest.raises(DataError, match=r"'T3'.*events are: T1, T2"):
        load(made.make_raw(), events="T1,T3", window=(0, 1))


def test_event_too_near_an_edge_is_dropped_and_counted():
    trials = load(made.make_raw(events=[(0.1, "T2"), (2, "T1"), (5, "T2"), (11.5, "T1")]), window=(-0.2, 1))
    assert trials.labels.tolist() == ["T1", "T2"]
    assert made.has_note(trials, "outside the recording: 2.")


def test_continuous_recording_needs_events_and_a_window():
    with pytest.raises(DataError, match="has no events"):
        load(made.make_raw(events=()), window=(0, 1))
    with pytest.raises(DataError, match=r"data\.window.*T1, T2"):
        load(made.make_raw())


def test_brainvision_markers_match_their_short_names():
    trials = load(
        made.make_raw(events=[(2, "Stimulus/S  1"), (5, "Stimulus/S 11")]), events="S1=a", window=(0, 1)
    )
    assert_allclose(trials.X, EXPECTED[:1], atol=1e-4)


def test_bad_annotations_flag_trials_and_bad_channels_are_excluded():
    raw = made.make_raw()
    raw.annotations.append(5.5, 0.2, "BAD_blink")
    raw.info["bads"] = ["Cz"]
    assert load(raw, window=(0, 1)).labels.tolist() == ["T1", "T2", "T1"]
    assert_allclose(load(raw, artifacts="drop", **EPOCHING).X, EXPECTED[::2, ::2], atol=1e-4)


def test_bids_gives_subjects_sessions_events_and_channel_types(tmp_path):
    mne_bids = pytest.importorskip("mne_bids")
    raw = made.make_raw().set_channel_types({"Cz": "eog"})
    for subject, session in (("01", "pre"), ("02", "post")):
        path = mne_bids.BIDSPath(subject, session, "mi", root=tmp_path, datatype="eeg")
        mne_bids.write_raw_bids(
            raw, path, event_id={"T1": 1, "T2": 2}, allow_preload=True, format="EDF", verbose="error"
        )
    made.save_raw(raw, tmp_path / "derivatives/clean/sub-01_eeg.edf")
    trials = load(tmp_path, **EPOCHING)
    assert trials.subjects == ["1", "2"]
    assert trials.sessions == ["post", "pre"]
    assert trials.ch_names == ("C3", "C4")
    assert_allclose(trials.X[3:], EXPECTED[:, ::2], atol=0.01)

    table = next(tmp_path.glob("sub-01/*/eeg/*_events.tsv"))
    table.write_bytes(table.read_bytes().replace(b"T1", b"rest"))
    assert load(tmp_path, **EPOCHING).subject.tolist() == ["1", "2", "2", "2"]


@pytest.mark.parametrize("name", ["a.edf", "a.bdf", "a_raw.fif", "a.set"])
@pytest.mark.parametrize("kept_share", [0.02, 0.7])
def test_truncated_file_raises_with_its_name(tmp_path, name, kept_share):
    path = made.save_raw(made.make_raw(), tmp_path / name)
    path.write_bytes(path.read_bytes()[: int(kept_share * path.stat().st_size)])
    with pytest.raises(DataError, match=f"{name}.*truncated"):
        load(path, **EPOCHING)


def test_header_without_its_data_names_the_missing_file(tmp_path):
    path = made.save_raw(made.make_raw(), tmp_path / "a.vhdr")
    path.with_suffix(".eeg").unlink()
    with pytest.raises(DataError, match=r"a\.vhdr.*a\.eeg"):
        load(path, **EPOCHING)


def test_header_that_claims_terabytes_raises(tmp_path):
    path = made.write_gdf(tmp_path / "a.gdf", SIGNALS, [(10, 769)], records=10**12)
    with pytest.raises(DataError, match=r"a\.gdf.*(truncated|limit)"):
        load(path)
    path = made.save_raw(made.make_raw(), tmp_path / "a.edf")
    path.write_bytes(path.read_bytes()[:236] + b"99999999" + path.read_bytes()[244:])
    with pytest.raises(DataError, match=r"a\.edf is truncated: its header promises"):
        load(path, **EPOCHING)
