"""Work folders of release 72e4857 keep their test sets, and say so if their training has leaked."""

import runpy
import shutil
from pathlib import Path

import pandas as pd
import pytest

import jeeg
from jeeg.runs.leaks import leak_warning
from jeeg.runs.store import Store

FIXTURES = Path(__file__).parent / "fixtures"
run = runpy.run_path(str(FIXTURES / "make_release_72e4857_splits.py"))["run"]

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")


@pytest.fixture(autouse=True)
def in_copy_of_released_files(tmp_path, monkeypatch):
    shutil.unpack_archive(FIXTURES / "release_72e4857_splits.tar.xz", tmp_path, filter="data")
    monkeypatch.chdir(tmp_path)


def stored_test_set(folder, seed):
    return Store(Path(folder, "checkpoints")).load(seed, 0).test.tolist()


def test_another_seed_gets_the_test_trials_that_the_release_gave_it():
    run("people_pooled", "people_pooled")  # rewrites config.json
    run("people_pooled", "people_pooled", seeds=2)
    assert stored_test_set("people_pooled", 1) == stored_test_set("people_pooled_two_seeds", 1)
    run("people_pooled", "new", seeds=2)
    assert stored_test_set("new", 1) != stored_test_set("people_pooled", 1)


def test_groups_of_subjects_stay_as_they_were():
    run("people_folds", "people_folds", seeds=2)
    run("people_folds", "new")
    assert (
        stored_test_set("people_folds", 0) == stored_test_set("people_folds", 1) != stored_test_set("new", 0)
    )
    assert not leak_warning(Path("people_folds"))


@pytest.mark.parametrize(("folder", "words"), [("pretraining", "own test trials"), ("search", "split.group")])
def test_a_folder_whose_training_leaked_opens_and_says_so(folder, words, caplog):
    jeeg.load_model(folder)
    assert words in caplog.text
    run(folder, folder)
    audit = pd.read_csv(f"{folder}/audit.csv").set_index("check")
    assert audit.severity["leak"] == "warning"
    assert words in audit.message["leak"]


def test_a_new_folder_has_no_such_warning():
    run("search", "new")
    assert not leak_warning(Path("new"))
