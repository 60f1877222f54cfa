"""BIDS datasets, as the specification allows them."""

import json

import mne
import numpy as np
import pytest
from data import made
from numpy.testing import assert_allclose

from jeeg import load
from jeeg.errors import DataError

SIGNALS = made.noise(3, 1200)
WINDOW = {"window": (0, 0.5)}
EVENTS = "onset duration trial_type value face_type\n2 0 show 1 famous\n5 n/a hide 2 n/a\n8 0 show 1 new\n"


@pytest.fixture
def root(tmp_path):
    (tmp_path / "dataset_description.json").write_text('{"Name": "test", "BIDSVersion": "1.9.0"}')
    return tmp_path


def bids_file(root, ending, subject=1):
    return root / f"sub-0{subject}/eeg/sub-0{subject}_task-a_{ending}"


def write_tsv(path, words):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(words.replace(" ", "\t"))


def add_recording(root, subject=1, suffix="edf", events=EVENTS):
    path = made.save_raw(made.make_raw(SIGNALS), bids_file(root, f"eeg.{suffix}", subject))
    if events:
        write_tsv(bids_file(root, "events.tsv", subject), events)
    return path


def test_event_table_alone_gives_the_events(root):
    status = made.trigger_line(1200, {190: [1] * 5, 490: [2] * 5, 790: [1] * 5})
    channels = dict(zip(made.CH_NAMES, SIGNALS, strict=True)) | {"Status": status}
    made.write_edf(bids_file(root, "eeg.bdf"), channels, 12, events=[(1, "start")])
    write_tsv(bids_file(root, "events.tsv"), "onset duration value\n2 0 1\n5 0 2\n")
    trials = load(root, **WINDOW)
    assert trials.labels.tolist() == ["1", "2"]
    assert_allclose(trials.X, made.cut_trials(SIGNALS, [200, 500], 50), atol=0.01)
    assert_allclose(load(root, marker="Status", **WINDOW).onset, [1.9, 4.9, 7.9])


def test_empty_table_leaves_the_events_of_the_recording_with_a_warning(root):
    add_recording(root, events="onset duration trial_type\n")
    trials = load(root, **WINDOW)
    assert trials.onset.tolist() == [2, 5, 8]
    assert made.has_note(trials, "keeps its own events")


def test_marker_picks_any_column(root):
    add_recording(root)
    assert load(root, marker="face_type", **WINDOW).labels.tolist() == ["famous", "new"]
    assert load(root, marker="value", **WINDOW).labels.tolist() == ["1", "2", "1"]
    with pytest.raises(DataError, match=r"data\.marker is face_typo.*'face_type'"):
        load(root, marker="face_typo", **WINDOW)


def test_default_names_are_those_of_mne_bids(root):
    mne_bids = pytest.importorskip("mne_bids")
    add_recording(root, events="onset duration trial_type value\n1 0 go 1\n3 0 go n/a\n5 0 na 3\n7 0 n/a 4\n")
    expected = mne_bids.events_file_to_annotation_kwargs(bids_file(root, "events.tsv"), verbose="error")
    trials = load(root, **WINDOW)
    assert trials.labels.tolist() == expected["description"].tolist()
    assert_allclose(trials.onset, expected["onset"])


def test_missing_values_and_a_lone_quote(root):
    add_recording(root, events='onset duration trial_type\nn/a n/a x\n-1 0 x\n2 n/a "Oh\n5 0 no\n8 0 yes\n')
    assert load(root, **WINDOW).labels.tolist() == ['"Oh', "no", "yes"]


def test_value_of_a_trial_is_not_a_mark(root):
    add_recording(root, events="onset duration trial_type value\n2 0 word good\n5 0 word bad\n")
    assert load(root, marker="value", **WINDOW).labels.tolist() == ["good", "bad"]


def test_spreadsheet_error_is_not_taken_for_a_comment(root):
    add_recording(root, events=f"{EVENTS}#REF! 0 show 1 new\n")
    with pytest.raises(DataError, match="#REF!"):
        load(root, **WINDOW)


def test_table_without_names_places_trials(root):
    add_recording(root, events="onset duration\n3 0\n6 0\n")
    assert load(root, label_from="task", **WINDOW).onset.tolist() == [3, 6]


@pytest.mark.parametrize("row", ["boundary n/a", "n/a boundary", "STATUS boundary"])
@pytest.mark.parametrize("marker", [None, "face_type"])
def test_boundary_row_is_a_join_whichever_column_is_the_class(root, row, marker):
    add_recording(root, events=f"{EVENTS}8.2 30 {row} n/a\n")
    trials = load(root, marker=marker, **WINDOW)
    assert trials.onset.tolist() == ([2] if marker else [2, 5])
    assert made.has_note(trials, "span a pause or a join")


@pytest.mark.parametrize("column", ["type", "event_type"])
def test_boundary_may_be_in_another_column_of_names(root, column):
    add_recording(root, events=f"onset duration trial_type {column}\n2 0 a x\n2.2 0 n/a boundary\n5 0 b y\n")
    assert load(root, **WINDOW).labels.tolist() == ["b"]
    assert load(root, marker=column, **WINDOW).labels.tolist() == ["y"]


def test_nearest_sidecar_that_applies_is_inherited(root):
    for subject in (1, 2):
        add_recording(root, subject, events=None)
    write_tsv(root / "task-a_events.tsv", EVENTS)
    write_tsv(root / "task-b_events.tsv", "onset duration trial_type\n1 0 other\n")
    write_tsv(root / "sub-02/sub-02_task-a_events.tsv", "onset duration trial_type\n3 0 own\n")
    write_tsv(root / "channels.tsv", "name type\nC3 EEG\nCz ECG\nC4 EEG\n")
    trials = load(root, **WINDOW)
    assert trials.labels.tolist() == ["show", "hide", "show", "own"]
    assert trials.ch_names == ("C3", "C4")
    write_tsv(root / "task-a_events.tsv", EVENTS.replace("hide", "gone"))
    assert "gone" in load(root, **WINDOW).classes


def test_channels_are_matched_by_name_and_keep_their_type_if_it_is_missing(root):
    add_recording(root, suffix="vhdr")
    write_tsv(bids_file(root, "channels.tsv"), "name type status\nC4 n/a n/a\nC3 EEG bad\nCz eeg good\n")
    trials = load(root, **WINDOW)
    assert trials.ch_names == ("Cz", "C4")
    assert_allclose(trials.X, made.cut_trials(SIGNALS[1:], [200, 500, 800], 50), atol=1e-3)


@pytest.mark.parametrize(
    ("onsets", "kept"),
    [([0.1, 0.6, 1.1, 1.6], [0, 1, 2, 3]), ([0.1, 1.1, 1.6], [0, 2, 3]), ([7, 19, 25, 40], [0, 1, 2, 3])],
)
def test_epoched_eeglab_set_is_labelled_by_the_table(root, onsets, kept):
    X = made.noise(4, 3, 50)
    epochs = mne.EpochsArray(X * 1e-6, mne.create_info(made.CH_NAMES, 100, "eeg"), tmin=-0.1, verbose="error")
    labels = ["a", "b", "b", "a"][: len(onsets)]
    rows = "".join(f"{onset} 0 {label}\n" for onset, label in zip(onsets, labels, strict=True))
    write_tsv(bids_file(root, "events.tsv"), f"onset duration trial_type\n{rows}")
    epochs.export(bids_file(root, "eeg.set"), verbose="error")
    trials = load(root)
    assert trials.labels.tolist() == labels
    assert_allclose(trials.X, X[kept], atol=1e-3)

    write_tsv(bids_file(root, "events.tsv"), "onset duration trial_type\n7 0 a\n")
    with pytest.raises(DataError, match="one row for each epoch"):
        load(root)


def test_epochs_end_to_end_are_joined_as_the_inherited_json_says(root):
    add_recording(root)
    (root / "task-a_eeg.json").write_text(json.dumps({"RecordingType": "epoched", "EpochLength": 1}))
    bids_file(root, "eeg.json").write_text(json.dumps({"EpochLength": 3}))
    assert load(root, window=(0, 1)).onset.tolist() == [2, 5, 8]
    assert load(root, window=(-1.5, 1)).onset.tolist() == [2, 5, 8]
    with pytest.raises(DataError, match="span a pause or a join"):
        load(root, window=(0, 1.5))


def annex(root, file):
    """Replace a file by a link to its content, as git-annex does, and return where that is."""
    content = root / ".git/annex/objects" / file.name / f"MD5E-s1--0{file.suffix}"
    content.parent.mkdir(parents=True)
    file.rename(content)
    file.symlink_to(content)
    return content


@pytest.mark.parametrize("ending", ["eeg.vhdr", "eeg.eeg", "events.tsv"])
def test_partial_clone_needs_only_the_chosen_subjects(root, ending):
    for subject in (1, 2):
        add_recording(root, subject, "vhdr")
    contents = {file: annex(root, file) for file in sorted(root.glob("sub-*/eeg/*"))}
    missing = bids_file(root, ending, subject=2)
    contents[missing].unlink()
    trials = load(root, subjects="1", **WINDOW)
    assert_allclose(trials.X, made.cut_trials(SIGNALS, [200, 500, 800], 50), atol=1e-3)
    assert np.unique(trials.subject).tolist() == ["1"]
    with pytest.raises(DataError, match=f"datalad get .*{missing.name}"):
        load(root, subjects="2", **WINDOW)


def test_inherited_table_that_is_not_fetched_is_not_passed_over(root):
    add_recording(root, events=None)
    (root / "task-a_events.tsv").symlink_to(root / "nowhere")
    with pytest.raises(DataError, match=r"datalad get .*task-a_events\.tsv"):
        load(root, **WINDOW)
