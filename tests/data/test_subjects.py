"""Who is the subject: names of archives, MNE objects, given subjects, the audit, and files to leave alone."""

import pickle

import mne
import numpy as np
import pytest
from data import made

from jeeg import Trials, load
from jeeg.data import loading
from jeeg.data.file_names import identify_together
from jeeg.data.settings import DataSettings
from jeeg.errors import ConfigError, DataError
from jeeg.learners.fitted_run import trial_hashes
from jeeg.splits import SplitSettings, make_folds
from jeeg.stats.audit import audit

WINDOW = {"window": (0, 1)}


def subject_warnings(trials, protocol="cross_subject", **keys):
    folds = make_folds(trials, SplitSettings(protocol=protocol, validation=0, **keys), 0)
    found = audit(trials, folds, trial_hashes(trials))
    return found[(found.check == "subject") & (found.severity == "warning")].message.tolist()


def new_raw(seed):
    return made.make_raw(made.noise(3, 1200, seed=seed))


def saved_raws(folder, names):
    paths = [made.save_raw(new_raw(seed), folder / name) for seed, name in enumerate(names)]
    return [mne.io.read_raw(path, verbose="error") for path in paths]


@pytest.mark.parametrize(
    ("names", "expected"),  # each expected item is SUBJECT.SESSION
    [
        ("aaaaaaac_s001_t000 aaaaaaac_s001_t001 aaaaaaag_s002_t000", "aaaaaaac.1 aaaaaaac.1 aaaaaaag.2"),
        ("002/00000258/s002_2003_07_21/00000258_s002_t000 train/00000302_s001_t000", "258.2 302.1"),
        (
            "chb01/chb01_03 chb02/chb02_16+ chb17/chb17a_03 chb17/chb17b_57",
            "chb01.3 chb02.16 chb17.3 chb17.57",
        ),
        ("PN00-1 PN00-2 PN10-4.5.6", "PN00.1 PN00.2 PN10.4"),
        ("SC4001E0-PSG SC4002E0 ST7011J0-PSG SC4261F0", "SC400.1 SC400.2 ST701.1 SC426.1"),
        ("shhs1/shhs1-200001 shhs1/shhs1-200002 shhs2/shhs2-200001", "200001.1 200002.1 200001.2"),
        ("mros-visit1-aa0001 mros-visit2-aa0001 wsc-visit1-10119-nsrr", "aa0001.1 aa0001.2 10119.1"),
        ("chat-baseline-300001 chat-followup-300001", "300001.baseline 300001.followup"),
        ("sub01_02 S03/rec01_02 S04_run1", "1.None 3.None 4.1"),
    ],
)
def test_archive_names_give_the_person_and_the_session(names, expected):
    ids = identify_together("data", [f"{name}.edf" for name in names.split()]).values()
    assert [f"{each.subject}.{each.session}" for each in ids] == expected.split()
    assert not any(each.subject_is_guess for each in ids)


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        ("S01/run1-240109 S01/run2-240110 S02/run1-240109", "1 1 2"),
        ("eeg_s001_t001 eeg_s001_t002 eeg_s002_t001", "1 1 2"),
        ("ann_s001_t001 ann_s002_t001 bo_s001_t001", "ann ann bo"),
        ("ann/rec01_1 ann/rec02_1 bo/rec01_1", "ann ann bo"),
        ("pat01_1 pat01_2 pat02_1", "pat01 pat01 pat02"),
    ],
)
def test_names_that_only_resemble_those_of_an_archive(names, expected):
    ids = identify_together("data", [f"{name}.edf" for name in names.split()]).values()
    assert [each.subject for each in ids] == expected.split()


def test_two_codes_of_one_person_are_said_and_audited(tmp_path):
    for seed, name in enumerate(["chb01/chb01_03", "chb02/chb02_01", "chb21/chb21_01"]):
        made.write_npz(tmp_path / f"{name}.npz", seed=seed)
    trials = load(tmp_path)
    assert made.has_note(trials, "chb01 and chb21 are the same person")
    assert "chb01, chb21" in subject_warnings(trials)[0]
    assert not subject_warnings(load(tmp_path, subjects="chb01,chb02"))


@pytest.mark.parametrize(
    "names",
    [
        "ann_a ann_b bo_a",
        "1 2 3",
        "ann_s1 ann_s2 bo_s1",
        "exp1_01 exp1_02",
        "task01_01 task02_01",
        "ann1-240109 bob1-240110",
    ],
)
def test_names_that_could_be_read_otherwise_are_guesses(names):
    ids = identify_together("data", [f"{name}.edf" for name in names.split()]).values()
    assert all(each.subject_is_guess for each in ids)


def test_archive_files_from_different_folders_are_one_person(tmp_path):
    names = ["s001_2002/le/aaaaaaac_s001_t000", "s002_2003/ar/aaaaaaac_s002_t000", "aaaaaaag_s001_t000"]
    paths = [made.write_npz(tmp_path / f"{name}.npz") for name in names]
    assert load(paths).subjects == ["aaaaaaac", "aaaaaaag"]


def test_mne_objects_are_identified_by_the_names_of_their_files(tmp_path):
    names = [f"S00{person}/S00{person}R{run:02}_raw.fif" for person in (1, 2) for run in (4, 8, 12)]
    raws = saved_raws(tmp_path, names)
    raws[0].info["subject_info"] = {"his_id": "someone"}
    trials = load(raws, **WINDOW)
    assert trials.fingerprint() == load(tmp_path, **WINDOW).fingerprint()
    assert trials.subjects == ["1", "2"]
    assert trials.recording[::3].tolist() == names
    assert not subject_warnings(trials)
    assert load(raws[3], **WINDOW).subjects == ["2"]
    epochs = [mne.Epochs(raw, tmin=0, baseline=None, verbose="error") for raw in raws]
    assert load(epochs).subjects == ["1", "2"]
    assert made.has_note(load(mne.concatenate_raws(raws[2:4]), **WINDOW), "may be of several people")


def test_subject_info_counts_for_more_than_a_guess_from_the_name(tmp_path):
    raws = saved_raws(tmp_path, ["a_raw.fif", "b_raw.fif", "c_raw.fif"])
    assert subject_warnings(load(raws, **WINDOW))
    for raw, person in zip(raws, ["ann", "ann", "bo"], strict=True):
        raw.info["subject_info"] = {"his_id": person}
    trials = load(raws, **WINDOW)
    assert trials.subject[::3].tolist() == ["ann", "ann", "bo"]
    assert not subject_warnings(trials)
    assert load(raws, subject=[7, 8, 8], **WINDOW).subjects == ["7", "8"]


def test_objects_without_any_evidence_are_subjects_with_a_warning():
    raws = [new_raw(seed) for seed in range(3)]
    trials = load(raws, **WINDOW)
    assert len(trials.subjects) == 3
    assert made.has_note(trials, "subject=")
    assert subject_warnings(trials)
    named = load(raws, subject=["ann", "ann", "bo"], session=[1, 2, 1], **WINDOW)
    assert named.subject[::3].tolist() == ["ann", "ann", "bo"]
    assert named.session[::3].tolist() == ["1", "2", "1"]
    assert len(set(named.recording)) == 3
    assert not subject_warnings(named)


def test_given_subjects_replace_those_of_files_and_are_in_the_cache_key(tmp_path):
    paths = [made.write_npz(tmp_path / name, subject=5) for name in ("x/S1.npz", "y/S1.npz", "z/S2.npz")]
    for names in (["ann", "bo", "ann"], ["bo", "bo", "cy"]):
        assert load(paths, subject=names).subject[::8].tolist() == names
    assert load(paths, subject=["ann", "bo", "ann"], subjects="bo").recording[0] == "y/S1.npz"
    in_memory = Trials(made.noise(8, 3, 50), ["a", "b"] * 4, 50, ch_names=made.CH_NAMES)
    mixed = load([paths[0], in_memory, in_memory], subject=["ann", "ann", "bo"], session="a")
    assert mixed.subject[::8].tolist() == ["ann", "ann", "bo"]
    assert mixed.sessions == ["a"]


def test_wrong_use_of_subject_raises_or_warns(tmp_path):
    path = made.write_npz(tmp_path / "a.npz", subject=[1, 2] * 4)
    with pytest.raises(ConfigError, match="2 values, but the source has 1"):
        load([path], subject=[1, 2])
    with pytest.raises(ConfigError, match="empty value"):
        load([path], session=[None])
    with pytest.raises(ConfigError, match="use subjects"):
        load("simulated", subject=1)
    assert made.has_note(load(path, subject=1), "holds the subjects 1, 2")


def test_audit_warns_of_guessed_subjects_from_the_cache_too(tmp_path, monkeypatch):
    for seed, name in enumerate(["ann_mon", "ann_tue", "bo_mon"]):
        made.write_npz(tmp_path / f"{name}.npz", seed=seed)
    assert not subject_warnings(load(tmp_path, pattern="{subject}_{session}"))
    assert subject_warnings(load(sorted(tmp_path.glob("*.npz"))))
    load(tmp_path)
    with monkeypatch.context() as patch:
        patch.delattr(loading, "prepare")
        cached = load(tmp_path)
    [message] = subject_warnings(cached)
    assert "ann_mon, ann_tue, bo_mon" in message
    assert subject_warnings(load(cached.take(np.arange(16))))
    assert subject_warnings(cached, calibration=2)
    for protocol in ("pooled", "per_subject", "kfold"):
        assert not subject_warnings(cached, protocol)
    assert not subject_warnings(cached.replace(subject=np.repeat(["ann", "ann", "bo"], 8)))


def test_trials_pickled_without_guessed_subjects_still_work():
    trials = Trials(made.noise(2, 3, 50), ["a", "b"], 50)
    del vars(trials)["guessed_subjects"]
    assert pickle.loads(pickle.dumps(trials)).take([0]).guessed_subjects == ()


@pytest.mark.parametrize("name", ["LICENSE_CC0.txt", "data license.txt", "ODC-By.txt", "about.txt"])
def test_licence_or_description_is_no_recording(tmp_path, name):
    for seed, trial in enumerate(["left/1", "left/2", "right/1", "right/2"]):
        made.write_csv(tmp_path / f"{trial}.txt", {"C3": made.noise(50, seed=seed), "C4": made.noise(50)})
    (tmp_path / name).write_text("Terms of use, version 1.0\n\n1. You may copy these recordings.\n" * 9)
    assert load(tmp_path, sfreq=100).labels.tolist() == ["left", "left", "right", "right"]


class TestPartialClone:
    @pytest.fixture
    def clone(self, tmp_path):
        """Subject 1 is there, 2 lacks its recording, and 3 only the samples that its header names."""
        for person in (1, 2, 3):
            made.save_raw(new_raw(person), tmp_path / f"sub-0{person}/sub-0{person}_task-a.vhdr")
        for name in ("sub-02/sub-02_task-a.vhdr", "sub-03/sub-03_task-a.eeg"):
            (tmp_path / name).unlink()
            (tmp_path / name).symlink_to(f"../.git/annex/objects/{name}")
        return tmp_path

    @pytest.mark.parametrize("cache", [True, False])
    def test_only_the_chosen_subjects_are_needed(self, clone, cache):
        assert load(clone, subjects=1, cache=cache, **WINDOW).subjects == ["1"]
        assert loading.source_digest(DataSettings(source=str(clone), subjects=("1",)))
        for person, suffix in ((2, "vhdr"), (3, "eeg")):
            with pytest.raises(DataError, match=rf"datalad get .*sub-0{person}_task-a\.{suffix}"):
                load(clone, subjects=person, cache=cache, **WINDOW)
        with pytest.raises(DataError, match="datalad get"):
            load(clone / "sub-02/sub-02_task-a.vhdr", cache=cache, **WINDOW)

    def test_pointer_file_is_not_called_damaged(self, tmp_path):
        made.write_npz(tmp_path / "S1.npz")
        (tmp_path / "S2.npz").write_text("/annex/objects/MD5E-s9--0a.npz\n")
        assert load(tmp_path, subjects=1).subjects == ["1"]
        with pytest.raises(DataError, match="datalad get"):
            load(tmp_path)

    def test_digest_of_a_complete_source_covers_the_other_subjects_as_before(self, tmp_path):
        for person in (1, 2):
            made.write_npz(tmp_path / f"S{person}.npz")
        digests = {
            loading.source_digest(DataSettings(str(tmp_path), subjects=each)) for each in (None, ("1",))
        }
        assert len(digests) == 1


@pytest.mark.parametrize(("people", "n_warnings"), [(("ann", "ann", "bo"), 1), (("ann", "bo", "cy"), 0)])
def test_the_audit_warns_if_the_files_of_two_subjects_name_one_person(tmp_path, people, n_warnings):
    for number, person in enumerate(people, 1):
        raw = new_raw(number)
        raw.info["subject_info"] = {"his_id": person}
        made.save_raw(raw, tmp_path / f"S{number}_raw.fif")
    assert len(subject_warnings(load(tmp_path, **WINDOW))) == n_warnings
