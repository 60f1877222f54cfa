import pickle

import edfio
import mne
import numpy as np
import ongoing
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.lib.stride_tricks import sliding_window_view
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat

import jeeg
from jeeg import windows
from jeeg.learners.fitted_run import trial_hashes
from jeeg.splits import SplitSettings, describe, make_folds
from jeeg.splits.nested_cv import inner_folds
from jeeg.stats.audit import audit

STAGES = [(0, 10, "W"), (10, 4, "N1"), (14, 1.5, "W"), (20, 5, "N1"), (25, 5, "N1")]


def counts(trials):
    return pd.Series(trials.labels).value_counts().to_dict()


def test_windows_are_those_that_mne_cuts_from_annotations():
    raw = ongoing.raw(ongoing.signals(32), [(1, 10, "W"), (12, 7, "N1")])
    events, names = mne.events_from_annotations(raw, chunk_duration=2.0, verbose="error")
    epochs = mne.Epochs(raw, events, names, 0, 1.99, None, verbose="error")
    trials = jeeg.load(raw, windows=(2, 2))
    assert_allclose(trials.X, epochs.get_data(verbose="error") * 1e6, rtol=1e-5)
    assert trials.labels.tolist() == ["W"] * 5 + ["N1"] * 3
    assert_allclose(trials.onset, events[:, 0] / 100)


def test_touching_annotations_are_merged_and_the_rest_can_be_background():
    raw = ongoing.raw(ongoing.signals(34), STAGES)
    trials = jeeg.load(raw, windows=(2, 1))
    assert np.bincount(trials.whole).tolist() == [9, 3, 9]
    assert "Segments that are shorter than data.windows: 1." in trials.notes
    rest = jeeg.load(raw, windows=(2, 1), events="N1", background="other")
    assert counts(rest) == {"N1": 12, "other": 9 + 5 + 3}


def test_a_window_that_overlaps_two_classes_is_dropped():
    trials = jeeg.load(ongoing.raw(ongoing.signals(10), [(0, 10, "a"), (3, 2, "b")]), windows=(2, 2))
    assert trials.onset.tolist() == [0, 6, 8]


def test_events_without_a_duration_last_until_the_next_event():
    raw = ongoing.raw(ongoing.signals(20), [(2, 0, "open"), (8, 0, "stop"), (10, 0, "closed")])
    trials = jeeg.load(raw, windows=(2, 2), events="open,closed")
    assert counts(trials) == {"open": 3, "closed": 5}
    assert any("until the next event" in note for note in trials.notes)
    assert counts(jeeg.load(raw, windows=(2, 1), window=(0, 4), events="open,closed")) == {
        "open": 3,
        "closed": 3,
    }


def test_a_column_that_labels_every_sample_ends_where_it_changes(tmp_path):
    table = pd.DataFrame(ongoing.signals(12).T, columns=ongoing.CHANNELS)
    table.assign(label=np.repeat([0, 1, 0], 400)).to_csv(tmp_path / "eyes.csv", index=False)
    assert counts(jeeg.load(tmp_path / "eyes.csv", sfreq=100, windows=(1, 1))) == {"0": 8, "1": 4}
    assert counts(jeeg.load(tmp_path / "eyes.csv", sfreq=100, windows=(1, 1), events="1")) == {"1": 4}


@given(st.integers(2, 60), st.integers(1, 70))
def test_windows_of_trials_match_numpys_sliding_window_view(length, stride):
    X = np.random.default_rng(0).normal(0, 10, (3, 2, 60)).astype(np.float32)
    trials = jeeg.load(jeeg.Trials(X, list("aba"), 10), windows=(length / 10, stride / 10))
    expected = sliding_window_view(X, length, axis=2)[:, :, ::stride].swapaxes(1, 2)
    assert_array_equal(trials.X, expected.reshape(-1, 2, length))
    assert_array_equal(trials.whole, np.repeat(range(3), expected.shape[1]))


@pytest.mark.parametrize("layout", ["files", "padded", "table", "fieldtrip"])
def test_trials_of_unequal_lengths_are_used_in_full(tmp_path, layout):
    parts, labels = [ongoing.signals(seconds, seconds) for seconds in (2, 7, 3, 5)], [1, 1, 2, 2]
    source = tmp_path / {"files": "", "padded": "a.npz", "table": "a.csv", "fieldtrip": "a.mat"}[layout]
    tables = [pd.DataFrame(x.T, columns=ongoing.CHANNELS) for x in parts]
    if layout == "files":
        for k, table in enumerate(tables):
            (tmp_path / f"c{labels[k]}").mkdir(exist_ok=True)
            table.to_csv(tmp_path / f"c{labels[k]}" / f"{k}.csv", index=False)
    elif layout == "padded":
        X = [np.pad(x, ((0, 0), (0, 700 - x.shape[1])), constant_values=np.nan) for x in parts]
        np.savez(source, X=X, y=labels, sfreq=100)
    elif layout == "table":
        pd.concat(t.assign(trial=k, label=labels[k]) for k, t in enumerate(tables)).to_csv(
            source, index=False
        )
    else:
        cells = np.array([*parts, None], object)[:-1]
        fields = {"label": np.array(ongoing.CHANNELS, object), "fsample": 100.0, "trialinfo": np.c_[labels]}
        savemat(source, {"data": {"trial": cells, **fields}})
    trials = jeeg.load(source, sfreq=100, windows=(2, 1))
    assert np.bincount(trials.whole).tolist() == [1, 6, 2, 4]
    assert trials.y.tolist() == [0] * 7 + [1] * 6
    assert_allclose(trials.X[6], parts[1][:, 500:], rtol=1e-5)


@pytest.mark.parametrize("layout", ["edf", "late edf", "lines", "table"])
def test_a_hypnogram_beside_the_recording_gives_the_stages(tmp_path, layout):
    stages, x = ["W", "W", "2", "R"], ongoing.signals(120)
    psg = ongoing.save(tmp_path / "SC4012E0-PSG.edf", ongoing.raw(x))
    if layout.endswith("edf"):
        late = 30 if layout == "late edf" else 0
        start = edfio.read_edf(psg).starttime
        marks = [edfio.EdfAnnotation(30 * k - late, 30, stage) for k, stage in enumerate(stages)]
        edf = edfio.Edf([], annotations=marks, starttime=start.replace(second=late))
        edf.write(tmp_path / "SC4012EH-Hypnogram.edf")
    elif layout == "lines":
        (tmp_path / "SC4012E0_hypnogram.txt").write_text("\ufeffStage\r\n" + "\r\n".join(stages), "utf-8")
    else:
        rows = "".join(f"{30 * k},0;30;{stage}\n" for k, stage in enumerate(stages))
        (tmp_path / "SC4012E0_hypnogram.csv").write_text("Onset (s);Duration (s);Stage\n" + rows)
    trials = jeeg.load(tmp_path, windows=(30, 30))
    assert (trials.labels.tolist(), trials.subjects, trials.sessions) == (stages, ["SC401"], ["2"])
    assert_allclose(trials.X[2], x[:, 6000:9000], atol=0.01)


def test_a_hypnogram_of_another_length_is_refused(tmp_path):
    ongoing.save(tmp_path / "night_raw.fif", ongoing.raw(ongoing.signals(300)))
    (tmp_path / "night_hypno.txt").write_text("W\nW\n2\n")
    with pytest.raises(jeeg.JeegError, match="3 stages, but its recording has 10 epochs"):
        jeeg.load(tmp_path, windows=(30, 30))


@pytest.fixture(scope="module")
def people(tmp_path_factory):
    folder = tmp_path_factory.mktemp("people")
    for k in range(1, 12):
        ongoing.save(folder / f"sub-{k:02}" / "rest_raw.fif", ongoing.raw(ongoing.signals(8 + k, k)))
    rows = "".join(f"sub-{k:02}\t{'AD' if k % 2 else 'HC'}\t{50 + k}\n" for k in range(1, 11))
    (folder / "participants.tsv").write_text(f"participant_id\tGroup\tage\n{rows}sub-11\tn/a\tn/a\n")
    return folder


def test_participants_give_a_class_or_a_number(people):
    trials = jeeg.load(people, windows=(4, 1), label_from="group")
    assert dict(zip(trials.subject, trials.labels, strict=True)) == {
        str(k): "AD" if k % 2 else "HC" for k in range(1, 11)
    }
    assert any("no group for sub-11" in note for note in trials.notes)
    ages = jeeg.load(people, windows=(4, 1), target="age")
    assert_array_equal(ages.target, 50 + ages.subject.astype(int))


def test_a_table_labels_files_and_editing_it_invalidates_the_cache(people, tmp_path):
    for first in ("ill", "well"):
        text = f"File;Score, total;State\nsub-01\\rest_raw.fif;1,5;{first}\nsub-02/rest;2,5;well\n"
        (tmp_path / "t.csv").write_text(text, "utf-16")
        keys = {"windows": (8, 8), "table": tmp_path / "t.csv"}
        assert jeeg.load(people, label_from="state", **keys).labels.tolist() == [first, "well"]
    assert jeeg.load(people, target="Score, total", **keys).target.tolist() == [1.5, 2.5]
    (tmp_path / "t.csv").write_text('Participant ID,dose\nP01,"1,250"\nP02,80\n')
    with pytest.raises(jeeg.JeegError, match="thousands or decimals"):
        jeeg.load(people, target="dose", **keys)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({}, "data.label_from or data.target"),
        ({"windows": (0, 1)}, "both above 0"),
        ({"windows": (4, 0.001), "label_from": "group"}, "shorter than one sample"),
        ({"windows": (60, 1), "label_from": "group"}, "longest segment of .* lasts 9 s"),
        ({"label_from": "grup"}, "Did you mean 'group'"),
        ({"target": "group"}, "set data.label_from=group"),
        ({"target": "age", "table": "nowhere.csv"}, "no file nowhere.csv"),
        ({"target": "age", "label_from": "group"}, "the other to none"),
        ({"label_from": "group", "baseline": (0, 1)}, "sliding window does not have"),
        ({"window": (0, 2)}, "longer than data.window"),
    ],
)
def test_wrong_window_or_label_settings_raise(people, keys, message):
    with pytest.raises(jeeg.JeegError, match=message):
        jeeg.load(people, **{"windows": (4, 1)} | keys)


@pytest.mark.parametrize("protocol", ["pooled", "kfold", "cross_subject"])
def test_a_subject_with_one_label_is_never_split_between_training_and_test(people, protocol):
    trials = jeeg.load(people, windows=(4, 1), label_from="group")
    folds = make_folds(trials, SplitSettings(protocol), 0)
    for fold in [*folds, *inner_folds(trials, folds[0], 3)[0]]:
        parts = [set(trials.subject[part]) for part in (fold.train, fold.valid, fold.test)]
        assert sum(map(len, parts)) == len(set.union(*parts))
    assert protocol == "cross_subject" or set(trials.y[folds[0].test]) == {0, 1}
    assert audit(trials, folds, trial_hashes(trials)).empty


@given(st.integers(0, 99), st.sampled_from(["pooled", "per_subject", "kfold"]))
def test_the_windows_of_a_trial_are_never_split_between_training_and_test(seed, protocol):
    rng = np.random.default_rng(seed)
    long_trials = jeeg.Trials(
        rng.normal(0, 10, (60, 1, 80)), rng.permutation(60) % 2, 10, subject=np.arange(60) // 30
    )
    trials = jeeg.load(long_trials, windows=(1, 0.5))
    folds = make_folds(trials, SplitSettings(protocol), seed)
    for fold in [*folds, *inner_folds(trials, folds[0], 3)[0]]:
        parts = [set(trials.whole[part]) for part in (fold.train, fold.valid, fold.test)]
        assert sum(map(len, parts)) == len(set.union(*parts))
    assert "blocks" not in set(audit(trials, folds, trial_hashes(trials)).check)


def test_one_recording_for_each_class_is_split_in_time_with_a_warning(tmp_path):
    for run in (1, 2):
        ongoing.save(tmp_path / f"S001R0{run}_raw.fif", ongoing.raw(ongoing.signals(40, run)))
    trials = jeeg.load(tmp_path, windows=(2, 0.5), label_from="session", events="1=open,2=closed")
    (fold,) = make_folds(trials, SplitSettings(), 0)
    assert set(trials.labels[fold.test]) == {"open", "closed"}
    start = trials.onset + 1000 * trials.y
    assert abs(start[fold.test, None] - start[np.r_[fold.train, fold.valid]]).min() >= 2
    assert "piece of a recording" in describe(trials, SplitSettings())
    assert "blocks" in set(audit(trials, [fold], trial_hashes(trials)).check)


def test_windows_share_memory_and_can_be_used_like_an_array(tmp_path, monkeypatch):
    path = ongoing.states(tmp_path / "a_raw.fif")
    trials = jeeg.load(path, windows=(2, 0.2), reference="average")
    X, copy = trials.X, np.asarray(trials.X)
    assert X.held_bytes == 4 * 3 * 7200 < copy.nbytes / 6
    assert trials.take([5, 1]).X.signals is X.signals
    for key in (
        3,
        -1,
        np.s_[2:9:3],
        [4, 0],
        trials.y == 1,
        np.s_[[1, 2], 0],
        np.s_[..., :5],
        np.s_[:, [2, 0]],
    ):
        assert_array_equal(X[key], copy[key])
    assert_array_equal((2 * X).mean(1), (2 * copy).mean(1))
    assert_allclose(X.sum(1), 0, atol=1e-4)
    assert_array_equal(pickle.loads(pickle.dumps(trials)).X, copy)
    keys = {"windows": (2, 0.2), "whiten": "spectrum", "pool": 2, "cache": False}
    eager = jeeg.load(path, **keys)
    monkeypatch.setattr(windows, "MAX_COPY_BYTES", 0)
    deferred = jeeg.load(path, **keys)
    assert isinstance(eager.X, np.ndarray) and deferred.X.held_bytes == X.held_bytes
    assert_array_equal(deferred.X, eager.X)


@pytest.mark.parametrize("as_array", [False, True])
def test_the_trial_array_functions_treat_windows_and_arrays_alike(as_array):
    signal = ongoing.signals(1).astype(np.float32)
    X = windows.Windows([signal], np.array([[0, 0], [0, 10], [0, 20]]), 50)
    copy = np.asarray(X)
    if as_array:
        X = copy
    assert type(windows.select(X, np.array([2, 0]))) is type(X)
    assert_array_equal(windows.select(X, np.array([2, 0])), copy[[2, 0]])
    assert_array_equal(windows.map_channels(X, lambda x: x[:, :1] - x[:, 1:]), copy[:, :1] - copy[:, 1:])
    assert windows.held_bytes(X) == (copy.nbytes if as_array else signal.nbytes)


def test_every_rate_gives_the_same_windows(tmp_path):
    path = ongoing.states(tmp_path / "a_raw.fif", count=2)
    original = jeeg.load(path, windows=(1.27, 0.333))
    for rate in (37, 64, 250):
        other = jeeg.load(path, windows=(1.27, 0.333), resample=rate)
        assert_array_equal(other.onset, original.onset)
        assert np.asarray(other.X).shape == (len(original), 3, round(1.27 * rate))


def test_the_notebook_table_escapes_html():
    trials = jeeg.Trials(
        np.zeros((3, 1, 5)), ["<b>", "<b>", "x"], 10, ch_names=["<i>"], name="<script>", notes=["<u>"]
    )
    shown = trials._repr_html_()
    assert "&lt;b&gt; (2), x (1)" in shown
    assert not any(tag in shown for tag in ("<script>", "<i>", "<u>"))
    assert "target: " in ongoing.graded()._repr_html_()
