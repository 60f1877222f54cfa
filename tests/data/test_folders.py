"""Folders: subjects, sessions and classes from paths, and events from sidecar files."""

import mne
import numpy as np
import pytest
from data import made
from numpy.testing import assert_allclose

from jeeg import load
from jeeg.data.loading import load_for_prediction
from jeeg.data.purpose import Prediction
from jeeg.data.settings import DataSettings
from jeeg.errors import DataError

WINDOW = {"window": (0, 1)}
EXPECTED = made.cut_trials(made.noise(3, 1200), [200, 500], 100)


@pytest.mark.parametrize(
    ("names", "expected"),  # each expected item is SUBJECT.SESSION
    [
        ("P01/S1 P01/S2 P02/S1 P02/S2", "1.1 1.2 2.1 2.2"),
        ("s01/s1 s01/s2 s02/s1", "1.1 1.2 2.1"),
        ("S1/P01 S1/P02 S2/P01 S2/P02", "1.1 2.1 1.2 2.2"),
        ("S1_P07 S2_P07 S2_P08", "7.1 7.2 8.2"),
        ("subject3/S1 subject3/S2 subject4/S1", "3.1 3.2 4.1"),
        ("S01/S01 S02/S02", "1.1 2.1"),
        ("ann/rec1 ann/rec2 bo/rec1", "ann.1 ann.2 bo.1"),
        ("01/1 01/2 02/1 02/2", "01.1 01.2 02.1 02.2"),
        ("P1/02-03-2024 P1/28-02-2024 P2/01-01-2024", "1.2 1.1 2.1"),
        ("ann_2024-01-09 ann_2024-01-10 bo_2023-12-01", "ann.1 ann.2 bo.1"),
        ("muse_2024-01-09--09-30-00 muse_2024-01-09--10-00-00", "1.1 1.2"),
        ("P1/hands P1/words", "1.1 1.1"),
    ],
)
def test_subject_and_session_are_inferred_from_all_paths_with_a_note(tmp_path, names, expected):
    for seed, name in enumerate(names.split()):
        made.write_npz(tmp_path / f"{name}.npz", seed=seed)
    trials = load(tmp_path)
    rows = zip(trials.recording, trials.subject, trials.session, strict=True)
    ids = {recording: f"{subject}.{session}" for recording, subject, session in rows}
    assert [ids[f"{name}.npz"] for name in names.split()] == expected.split()
    assert made.has_note(trials, "data.pattern")


def test_pattern_overrides_the_inferred_subject_and_session(tmp_path):
    for name in ("P01/S1", "P01/S2", "P02/S1"):
        made.save_raw(made.make_raw(), tmp_path / f"{name}.edf")
    assert load(tmp_path, subjects=2, **WINDOW).recording.tolist() == ["P02/S1.edf"] * 3
    assert load(tmp_path / "P01", **WINDOW).subjects == ["1"]
    assert load(tmp_path, pattern="P{session}/S{subject}", **WINDOW).subject[::3].tolist() == ["1", "2", "1"]


def test_numbered_files_with_one_class_each_are_one_session(tmp_path):
    for hz in (13, 17):
        made.write_npz(tmp_path / f"S1_{hz}Hz.npz", y=[hz] * 8, seed=hz)
    assert load(tmp_path).sessions == ["1"]


@pytest.mark.parametrize("event_file", ["a-eve.fif", "a_raw-eve.fif", "a-eve.txt", "a-annot.fif"])
def test_events_come_from_mne_event_file_and_derived_files_are_skipped(tmp_path, event_file):
    raw = mne.io.RawArray(made.noise(3, 1200) * 1e-6, made.make_raw().info, first_samp=300, verbose="error")
    made.save_raw(raw, tmp_path / "a_raw.fif")
    events = np.array([[500, 0, 1], [800, 0, 2]])
    with mne.utils.use_log_level("error"):
        if "annot" in event_file:
            mne.Annotations([2, 5], 0, ["1", "2"]).save(tmp_path / event_file)
        else:
            mne.write_events(tmp_path / event_file, events)
        epochs = mne.Epochs(raw, events, preload=True)
        epochs.save(tmp_path / "a-epo.fif")
        epochs.average().save(tmp_path / "a-ave.fif")
        epochs.average().save(tmp_path / "grand.fif")
        mne.make_ad_hoc_cov(raw.info).save(tmp_path / "a-cov.fif")
    (tmp_path / "a-ica.fif").write_bytes(b"never opened")
    trials = load(tmp_path, **WINDOW)
    assert_allclose(trials.X, EXPECTED, atol=1e-4)
    assert trials.labels.tolist() == ["1", "2"]
    assert trials.subjects == [trials.subject[0]]
    assert made.has_note(trials, "were skipped", "-ave.fif", "-cov.fif", "-epo.fif", "-ica.fif")
    with pytest.raises(DataError, match="'evoked', not a recording"):
        load(tmp_path / "a-ave.fif")


EVENT_TABLE = "onset\tduration\ttrial_type\tvalue\n2.0\t1\tleft\t7\n3.5\tn/a\tn/a\tn/a\n5.0\t1\tright\t8\n"


@pytest.mark.parametrize(
    "content",
    [
        EVENT_TABLE.encode(),
        EVENT_TABLE.replace("\n", "\r\n\r\n").encode("utf-16"),
        ("Cues\n" + EVENT_TABLE.replace("\t", ";").replace(".", ",").replace("onset", "Onset")).encode(
            "utf-8-sig"
        ),
    ],
)
@pytest.mark.parametrize("name", ["sub-01_task-a_eeg.edf", "sub-01_task-a.vhdr"])
def test_event_table_is_read_outside_a_bids_dataset(tmp_path, name, content):
    path = made.save_raw(made.make_raw(events=()), tmp_path / name)
    (tmp_path / "sub-01_task-a_events.tsv").write_bytes(content)
    for source in (path, tmp_path):
        trials = load(source, **WINDOW)
        assert_allclose(trials.X, EXPECTED, atol=0.01)
        assert trials.labels.tolist() == ["left", "right"]
    assert load(path, marker="Value", **WINDOW).labels.tolist() == ["7", "8"]
    with pytest.raises(DataError, match=r"data\.marker is hand"):
        load(path, marker="hand", **WINDOW)


def test_csv_recording_takes_events_from_an_event_table(tmp_path):
    made.write_csv(tmp_path / "a.csv", dict(zip(made.CH_NAMES, made.noise(3, 1200), strict=True)))
    (tmp_path / "a_events.csv").write_text(EVENT_TABLE.replace("\t", ","))
    assert_allclose(load(tmp_path, sfreq=100, **WINDOW).X, EXPECTED, atol=1e-4)


@pytest.mark.parametrize("file_format", ["csv", "edf", "npy", "column", "column with commas"])
def test_files_without_events_are_trials_labelled_by_their_folder(tmp_path, file_format):
    X = made.noise(4, 1 if "column" in file_format else 3, 200)
    names = ["left/1", "left/2", "right/S001", "right/S002"]
    for name, trial in zip(names, X, strict=True):
        path = tmp_path / name
        path.parent.mkdir(exist_ok=True)
        channels = dict(zip(made.CH_NAMES, trial, strict=False))
        if file_format == "npy":
            np.save(path, trial)
        elif file_format == "edf":
            made.write_edf(path.with_suffix(".edf"), channels, 2)
        else:
            path = made.write_csv(path.with_suffix(".txt"), channels, heading=file_format == "csv")
            if "commas" in file_format:
                path.write_text(path.read_text().replace(".", ","))
    trials = load(tmp_path, sfreq=100)
    assert_allclose(trials.X, X, atol=0.01)
    assert trials.labels.tolist() == ["left"] * 2 + ["right"] * 2
    assert trials.subjects == ["1"]
    assert trials.sessions == ["1"]
    assert made.has_note(trials, "its folder as the class")
    model = Prediction(trials.ch_names, trials.classes, sfreq=100, n_samples=200)
    assert load_for_prediction(tmp_path, DataSettings(sfreq=100), model).y.tolist() == [0, 0, 1, 1]


def test_class_folders_may_be_inside_subject_folders(tmp_path):
    for seed, name in enumerate(["S1/left/1", "S1/right/1", "S2/left/1", "S2/left/2"]):
        made.write_csv(tmp_path / f"{name}.csv", {"C3": made.noise(50, seed=seed), "C4": made.noise(50)})
    trials = load(tmp_path, sfreq=100)
    assert trials.subject.tolist() == list("1122")
    assert trials.y.tolist() == [0, 1, 0, 0]


def test_folders_are_not_classes_if_any_file_has_events(tmp_path):
    for name, events in {"ann/baseline": (), "ann/task": [(2, "a")], "bo/task": [(2, "b")]}.items():
        made.save_raw(made.make_raw(events=events), tmp_path / f"{name}.edf")
    assert load(tmp_path, **WINDOW).classes == ("a", "b")


def test_emotivpro_marker_table_gives_the_events_of_an_edf(tmp_path):
    made.save_raw(made.make_raw(events=()), tmp_path / "a.edf")
    rows = "latency,duration,type,marker_value,key\n2.0,0.0,left,7,-1\n5.0,0.0,right,8,-1\n"
    (tmp_path / "a_intervalMarker.csv").write_text(rows)
    assert_allclose(load(tmp_path, events="7,8", **WINDOW).X, EXPECTED, atol=0.01)


def test_one_column_file_reports_empty_and_invalid_lines(tmp_path):
    lines = [f"{value:.2f}" for value in made.noise(60)]
    for name in ("left/1", "left/2", "right/1", "right/2"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / f"{name}.txt").write_text("\n".join([*lines[:30], "", *lines[30:]]))
    assert made.has_note(load(tmp_path, sfreq=100), "Empty lines")
    (tmp_path / "left" / "1.txt").write_text("\n".join(["#DIV/0!", *lines[1:]]))
    with pytest.raises(DataError, match="Line 1"):
        load(tmp_path, sfreq=100)
