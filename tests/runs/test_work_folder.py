"""Writing, resuming, extending and protecting a work folder."""

import json
import shutil
import sys

import pandas as pd
import pytest
import toy

import jeeg
from jeeg.data.dataset import Dataset
from jeeg.errors import WorkdirError
from jeeg.learners.factory import resolve
from jeeg.runs import layout, workdir
from jeeg.runs.validation import validation_score
from jeeg.training.loop import NetworkFit

DATA = toy.trials()
TABLES = ("results.csv", "history.csv", "probabilities.csv")


def run(folder, data=DATA, progress=None, **keys):
    return jeeg.run(toy.config(**keys), folder, trials=data, progress=progress, report=False)


def tables(folder):
    return [(folder / name).read_text() for name in TABLES]


def assert_tables_close(folder, other_folder, name):
    pd.testing.assert_frame_equal(pd.read_csv(folder / name), pd.read_csv(other_folder / name), atol=1e-5)


def modification_times(folder):
    return {path: path.stat().st_mtime_ns for path in [folder, *folder.rglob("*")]}


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    run(folder)
    return folder


def interrupt_at(share):
    def progress(done, _):
        if done >= share:
            raise KeyboardInterrupt

    return progress


def test_the_tables_have_the_documented_columns_and_agree(finished):
    results, history, probabilities = (pd.read_csv(finished / name) for name in TABLES)
    assert ",".join(results.columns).startswith(
        "model,dataset,seed,fold,subject,n_test,accuracy,balanced_accuracy,kappa,f1_weighted,roc_auc"
    )
    predicted = (probabilities.p_1 > probabilities.p_0).astype(int)
    hits = predicted == probabilities.label
    by_row = hits.groupby([probabilities.seed, probabilities.subject]).mean()
    assert results.accuracy.tolist() == pytest.approx(by_row.tolist())
    assert history.groupby("seed").epoch.apply(list).tolist() == [[1, 2, 3, 4, 5]] * 2
    manifest = json.loads((finished / "config.json").read_text())
    assert manifest["format_version"] == 1
    assert manifest["data"]["fingerprint"] == DATA.fingerprint()


def test_the_layout_module_names_every_file_that_is_written(finished):
    named = {value for name, value in vars(layout).items() if name.isupper()}
    assert {path.name for path in finished.iterdir()} <= named


def test_a_finished_folder_is_only_read(finished):
    before = modification_times(finished)
    assert len(run(finished, compute__devices=1)) == 6
    assert len(run(finished, seeds=1)) == 3
    assert modification_times(finished) == before


def test_another_config_or_other_data_is_refused_with_the_difference(finished):
    before = modification_times(finished)
    with pytest.raises(WorkdirError, match=r"train\.epochs is 5 there and 6 here"):
        run(finished, train__epochs=6)
    with pytest.raises(WorkdirError, match="n_trials is 120 there and 60 here"):
        run(finished, toy.trials(60))
    with pytest.raises(WorkdirError, match="signals or their labels differ"):
        run(finished, toy.trials(seed=1))
    assert modification_times(finished) == before


@pytest.mark.parametrize("name", ["results.csv", "config.json"])
def test_files_of_another_program_are_not_overwritten(name, tmp_path):
    (tmp_path / name).write_text("{}")
    with pytest.raises(WorkdirError, match=name):
        run(tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["{}"]


def test_a_locked_folder_is_refused(tmp_path):
    with workdir.lock(tmp_path), pytest.raises(WorkdirError, match="A running job holds"):
        run(tmp_path)


def test_more_seeds_extend_a_folder(finished, tmp_path):
    run(tmp_path, seeds=1)
    first = modification_times(tmp_path / "checkpoints/s0-f0")
    run(tmp_path)
    assert modification_times(tmp_path / "checkpoints/s0-f0") == first
    assert_tables_close(tmp_path, finished, "probabilities.csv")


def test_rewriting_the_tables_for_fewer_seeds_keeps_the_other_seeds(finished, tmp_path):
    folder = shutil.copytree(finished, tmp_path / "copy")
    (folder / "history.csv").unlink()
    assert set(run(folder, seeds=1).seed) == {0}
    assert tables(folder) == tables(finished)
    assert workdir.read_manifest(folder)["config"]["seeds"] == 2


@pytest.mark.parametrize("damaged", [False, True])
def test_an_interrupted_job_resumes_from_its_last_intact_checkpoint(damaged, finished, tmp_path, monkeypatch):
    with pytest.raises(KeyboardInterrupt):
        run(tmp_path, progress=interrupt_at(0.55), compute__checkpoint_seconds=0)
    assert sorted(path.name for path in tmp_path.glob("checkpoints/s1-f0/*")) == ["epoch-2", "epoch-3"]
    if damaged:
        for folder in tmp_path.glob("checkpoints/*/epoch-3"):
            saved_files = [path for path in folder.rglob("*") if path.is_file()]
            largest = max(saved_files, key=lambda path: path.stat().st_size)
            largest.write_text("")
    epochs = []
    train_epoch = NetworkFit.train_epoch
    monkeypatch.setattr(NetworkFit, "train_epoch", lambda self: epochs.append(train_epoch(self)))
    run(tmp_path)
    assert len(epochs) == (3 if damaged else 2)
    assert tables(tmp_path) == tables(finished)
    assert not list(tmp_path.rglob("epoch-*"))


def test_a_run_begun_on_two_devices_resumes_on_one(finished, tmp_path):
    with pytest.raises(KeyboardInterrupt):
        run(tmp_path, progress=interrupt_at(0.3), compute__checkpoint_seconds=0, compute__devices=2)
    run(tmp_path, compute__devices=1)
    assert_tables_close(tmp_path, finished, "history.csv")


def test_names_that_look_like_formulas_or_numbers_stay_text(tmp_path):
    names = {"1": "=1+1", "2": "NA", "3": "007"}
    results = run(tmp_path, DATA.replace(subject=[names[s] for s in DATA.subject]))
    assert set(results.subject) == set(names.values())
    assert ",'=1+1," in (tmp_path / "results.csv").read_text()


FINE_TUNED = {
    "split__protocol": "per_subject",
    "train__subject_epochs": 2,
    "train__subject_learning_rate": 0.01,
}


def test_subject_epochs_equals_pooled_training_followed_by_init_from(finished, tmp_path):
    run(tmp_path / "staged", **FINE_TUNED)
    keys = {"train__epochs": 2, "train__learning_rate": 0.01, "train__init_from": finished}
    run(tmp_path / "by hand", split__protocol="per_subject", **keys)
    assert tables(tmp_path / "staged") == tables(tmp_path / "by hand")
    best = (
        pd.read_csv(tmp_path / "staged/history.csv")
        .sort_values("valid_loss")
        .groupby(["seed", "fold"])
        .first()
    )
    config = resolve(toy.config(**FINE_TUNED))
    assert validation_score(config, Dataset(config.data, DATA)) == pytest.approx(best.valid_accuracy.mean())


def test_a_pooled_model_that_diverges_fails_its_subjects(tmp_path):
    results = run(tmp_path, train__learning_rate=1e30, **FINE_TUNED)
    assert results.note.str.startswith("the pre-trained model diverged").tolist() == [True] * 6


@pytest.mark.parametrize("name", TABLES)
@pytest.mark.parametrize("remaining", ["nothing", "whole lines", "all but the end of a line"])
def test_a_truncated_table_is_rebuilt_from_the_stored_runs(name, remaining, finished, tmp_path, monkeypatch):
    folder = shutil.copytree(finished, tmp_path / "copy")
    text = (folder / name).read_text()
    truncated = {
        "nothing": "",
        "whole lines": "".join(text.splitlines(keepends=True)[:4]),
        "all but the end of a line": text[:-3],
    }[remaining]
    monkeypatch.setattr(NetworkFit, "train_epoch", None)  # nothing may be trained
    (folder / name).write_text(truncated)
    assert len(run(folder)) == 6
    assert tables(folder) == tables(finished)

    (folder / name).write_text(truncated)
    if name == "probabilities.csv":
        with pytest.raises(WorkdirError, match=r"probabilities\.csv is missing or cut off"):
            jeeg.compare(folder, finished)
    else:
        assert (jeeg.compare(folder, finished).mean_difference == 0).all()
        assert tables(folder) == tables(finished)


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
@pytest.mark.parametrize("name", ["config.json", "probabilities.csv"])
def test_a_failed_write_names_its_file_and_can_be_resumed(name, finished, tmp_path):
    import resource

    max_bytes = (finished / name).stat().st_size - 50
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (max_bytes, limits[1]))
    try:
        with pytest.raises(
            OSError, match=rf"{name} could not be written \(File too large.*same command resumes"
        ):
            run(tmp_path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    run(tmp_path)
    assert tables(tmp_path) == tables(finished)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"seeds": 100_000}, "at most 10,000"),
        ({"split__protocol": "kfold", "split__folds": 10**9}, "at most 10,000"),
        ({"split__protocol": "kfold", "split__folds": 100, "seeds": 5000}, "100,000 runs"),
    ],
)
def test_more_runs_than_the_limit_are_refused(keys, message, tmp_path):
    with pytest.raises(jeeg.JeegError, match=message):
        run(tmp_path, **keys)
