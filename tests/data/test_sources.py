"""What `data.source` can name, how several sources are merged, and the cache of trials."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from data import made
from numpy.testing import assert_allclose

from jeeg import load
from jeeg.data import cache, loading
from jeeg.data.file_names import identify
from jeeg.errors import DataError


@pytest.mark.parametrize(
    ("name", "subject", "session"),
    [
        ("S001/S001R04.edf", "1", "4"),
        ("A07T.gdf", "7", "1"),
        ("B0104E.gdf", "1", "4"),
        ("sub-01_ses-02_task-p300_run-3_eeg.vhdr", "1", "2"),
        ("sub-ab3/eeg/sub-ab3_run-2_eeg.edf", "ab3", "2"),
        ("S1.mat", "1", None),
        ("s12-epo.fif", "12", None),
        ("subject_01_session_03.npz", "1", "3"),
        ("Subject 4/day2/oddball.csv", "4", "2"),
        ("p300_muse/run1.csv", None, "1"),
        ("trials2.npz", None, None),
    ],
)
def test_conventional_file_names_give_subject_and_session(name, subject, session):
    ids = identify(Path(name))
    assert ids.subject == subject
    assert ids.session == session


def test_each_unconventional_file_name_is_a_subject_unless_a_pattern_is_given(tmp_path):
    for name in ("ann_mon", "ann_tue", "bo_mon"):
        made.write_npz(tmp_path / f"{name}.npz")
    (tmp_path / "README.txt").write_text("Three recordings.")
    (tmp_path / "._ann_mon.npz").write_text("macOS")
    inferred = load(tmp_path)
    assert inferred.subjects == ["ann_mon", "ann_tue", "bo_mon"]
    assert made.has_note(inferred, "data.pattern")
    named = load(tmp_path, pattern="{subject}_{session}")
    assert named.subjects == ["ann", "bo"]
    assert named.sessions == ["mon", "tue"]
    assert load(tmp_path / "*_mon.npz", pattern="{subject}_*").subjects == ["ann", "bo"]
    with pytest.raises(DataError, match=r"bo_mon\.npz does not match data\.pattern"):
        load(tmp_path, pattern="ann_{session}")


@pytest.mark.parametrize(
    ("names", "subjects", "sessions", "test_sessions"),
    [
        ("ann_run1 ann_run2 bo_run1", ["ann", "bo"], ["1", "2"], ()),
        ("ann/day1 ann/day2 bo/day1", ["ann", "bo"], ["1", "2"], ()),
        ("oddball_run1 oddball_run2", ["1"], ["1", "2"], ()),
        ("train test", ["1"], ["test", "train"], ("test",)),
    ],
)
def test_subject_is_the_name_without_its_session(tmp_path, names, subjects, sessions, test_sessions):
    for name in names.split():
        made.write_npz(tmp_path / f"{name}.npz")
    trials = load(tmp_path)
    assert trials.subjects == subjects
    assert trials.sessions == sessions
    assert trials.test_sessions == test_sessions


def test_copy_in_another_format_is_skipped(tmp_path):
    for name in ("S1.edf", "S1.set"):
        made.save_raw(made.make_raw(), tmp_path / name)
    trials = load(tmp_path, window=(0, 1))
    assert len(trials) == 3
    assert made.has_note(trials, ".set", "were skipped")


def test_physionet_runs_of_different_tasks_give_a_warning(tmp_path):
    for run in ("04", "06", "08"):
        made.save_raw(made.make_raw(), tmp_path / f"S001R{run}.edf")
    assert made.has_note(load(tmp_path, window=(0, 1)), "T1 and T2 mean different things")
    assert not made.has_note(load(tmp_path, window=(0, 1), sessions="4,8"), "T1 and T2")


def test_files_of_unselected_subjects_are_not_read(tmp_path):
    made.save_raw(made.make_raw(), tmp_path / "S001R01.edf")
    (tmp_path / "S002R01.edf").write_text("damaged")
    assert load(tmp_path, subjects="S001", window=(0, 1)).subjects == ["1"]


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("simulatd", "Did you mean 'simulated'"),
        ("{}/b.npz", "no file or folder"),
        ("{}/*.edf", "No file matches"),
        ("{}/empty", "holds no recording"),
        ("{}/a.docx", "jeeg reads .edf"),
        ("{0}/a.npz,{0}/a.npz", "twice"),
        ("{0},{0}/a.npz", "twice"),
    ],
)
def test_wrong_source_raises_with_the_cause(tmp_path, source, message):
    made.write_npz(tmp_path / "a.npz")
    (tmp_path / "empty").mkdir()
    (tmp_path / "a.docx").write_text("cells")
    with pytest.raises(DataError, match=message):
        load(source.format(tmp_path))


def test_merged_sources_match_channels_by_name_and_keep_subjects_distinct(tmp_path):
    X = made.noise(8, 3, 50)
    a = made.write_npz(tmp_path / "a.npz", X=X, ch_names=["Fc5.", "T3", "Oz.."], subject=1)
    b = made.write_npz(tmp_path / "b.npz", X=X[:, ::-1], ch_names=["Pz", "t7", "EEG FC5-REF"], subject=1)
    trials = load(f"{a},{b}")
    assert trials.name == "a+b"
    assert trials.ch_names == ("FC5", "T3")
    assert trials.subjects == ["a-1", "b-1"]
    assert_allclose(trials.X, np.r_[X[:, :2], X[:, :2]], rtol=1e-6)
    assert made.has_note(trials, "Left out: Oz, Pz")
    assert len(load([a, b], subjects="b-1")) == 8


@pytest.mark.parametrize(
    ("parts", "subjects"),
    [
        ("a/S001/S001R04.npz a/S001/S001R08.npz a/S002/S002R04.npz", ["1", "2"]),
        ("a/*/*R04.npz a/*/*R08.npz", ["1", "2"]),
        ("a/S002 a/S001", ["1", "2"]),
        ("a/S001/S001R04.npz b/S001R04.npz a/S001/S001R08.npz", ["S001R04-1", "a-1"]),
    ],
)
def test_paths_into_one_study_share_their_subjects(tmp_path, parts, subjects):
    for name in ("a/S001/S001R04", "a/S001/S001R08", "a/S002/S002R04", "b/S001R04"):
        made.write_npz(tmp_path / f"{name}.npz")
    assert load(",".join(f"{tmp_path}/{part}" for part in parts.split())).subjects == subjects


def test_different_rates_need_data_resample(tmp_path):
    made.save_raw(made.make_raw(sfreq=160), tmp_path / "S001R04.edf")
    made.save_raw(made.make_raw(sfreq=128), tmp_path / "S088R04.edf")
    with pytest.raises(DataError, match=r"S088R04\.edf is sampled at 128 Hz.*data\.resample"):
        load(tmp_path, window=(0, 1))
    assert load(tmp_path, window=(0, 1), resample=128).X.shape == (6, 3, 128)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        ({"y": np.resize(["a", "c"], 8)}, "classes differ: a has a, b, and b has a, c"),
        ({"ch_names": ["O1", "Oz", "O2"]}, "No channel is in all"),
        ({"ch_names": None}, "no channel names"),
        ({"X": made.noise(8, 3, 40)}, "40 samples in b"),
    ],
)
def test_incompatible_sources_raise(tmp_path, other, message):
    with pytest.raises(DataError, match=message):
        load([made.write_npz(tmp_path / "a.npz"), made.write_npz(tmp_path / "b.npz", **other)])


def test_data_events_maps_different_labels_to_common_classes(tmp_path):
    sources = [
        made.write_npz(tmp_path / "a.npz"),
        made.write_npz(tmp_path / "b.npz", y=np.resize([2, 1, 3], 8)),
    ]
    assert "".join(load(sources, events="a,b,1=a,2=b").labels) == "abababab" + "bababa"


class TestCache:
    @pytest.fixture(autouse=True)
    def folder(self, tmp_path, monkeypatch):
        monkeypatch.setenv("JEEG_CACHE", str(tmp_path / "cache"))
        return tmp_path / "cache/trials"

    def test_hit_is_memory_mapped_keeps_the_notes_and_does_not_import_mne(self, tmp_path):
        path = made.save_raw(made.make_raw(), tmp_path / "a.edf")
        fresh = load(path, window=(0, 5), band=(4, 30), cache=False)
        load(path, window=(0, 5), band=(4, 30))
        code = (
            "import json, sys, jeeg; t = jeeg.load(sys.argv[1], window=(0, 5), band=(4, 30), scale='none');"
            "print(json.dumps([t.fingerprint(), t.notes, type(t.X).__name__, 'mne' in sys.modules]))"
        )
        output = subprocess.run([sys.executable, "-c", code, path], capture_output=True, check=True).stdout
        assert json.loads(output) == [fresh.fingerprint(), list(fresh.notes), "memmap", False]

    def test_changed_setting_or_sidecar_is_a_miss(self, tmp_path):
        path = made.save_raw(made.make_raw(), tmp_path / "a.vhdr")
        first = load(path, window=(0, 1))
        assert_allclose(load(path, window=(0, 1), trim=10).X, first.X[..., :10])
        data = path.with_suffix(".eeg")
        (-np.fromfile(data, "<f4")).tofile(data)
        assert_allclose(load(path, window=(0, 1)).X, -first.X)

    @pytest.mark.parametrize("suffix", ["npy", "json"])
    def test_damaged_entry_is_rebuilt(self, tmp_path, folder, suffix):
        path = made.write_npz(tmp_path / "a.npz")
        expected = load(path).fingerprint()
        entry = next(folder.glob(f"*.{suffix}"))
        entry.write_bytes(entry.read_bytes()[:200])
        assert load(path).fingerprint() == expected

    def test_changing_loaded_trials_does_not_change_the_entry(self, tmp_path, monkeypatch):
        path = made.write_npz(tmp_path / "a.npz")
        load(path).X[:] = 0
        monkeypatch.delattr(loading, "prepare")
        assert_allclose(load(path).X, made.noise(8, 3, 50), rtol=1e-6)

    def test_oldest_entries_are_evicted(self, tmp_path, folder, monkeypatch):
        monkeypatch.setattr(cache, "CAPACITY", 11_000)
        for seed in range(4):
            load(made.write_npz(tmp_path / "a.npz", seed=seed))
        assert len(list(folder.glob("*.npy"))) == len(list(folder.glob("*.json"))) == 2

    def test_unwritable_cache_only_warns(self, tmp_path, caplog):
        (tmp_path / "cache").write_text("a file where the folder should be")
        assert len(load(made.write_npz(tmp_path / "a.npz"))) == 8
        assert "not cached" in caplog.text
