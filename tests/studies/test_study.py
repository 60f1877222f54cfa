"""`jeeg study` from end to end, on the one-channel model of conftest.py."""

import filelock
import numpy as np
import pandas as pd
import pytest
import tiny
from scipy import stats

import jeeg
from jeeg import files
from jeeg.config import flatten
from jeeg.main import main


@pytest.fixture
def run_study(learner, study_file, tmp_path):
    """Return a function that runs a study of models given as {name: channel}, and returns the exit status."""

    def run(channels, *flags, **keys):
        configs = {
            name: {"config": "learner.py", "model.channel": channel} for name, channel in channels.items()
        }
        path = study_file(configs=configs, **keys)
        return main(["study", f"--config={path}", f"--workdir={tmp_path / 'out'}", *flags])

    return run


def test_a_study_gives_a_verdict_and_can_be_extended_with_seeds_and_models(run_study, tmp_path, capsys):
    out = tmp_path / "out"
    calls = tmp_path / "calls.txt"
    models = {"signal": 1, "noise": 0}
    paper = {"source": "Someone (2020)", "scores": {"signal": 0.123}}
    assert run_study(models, paper=paper) == 0
    assert "trained and tested like these, signal is better" in capsys.readouterr().out
    results = files.read_csv(out / "results.csv")
    means = results.pivot_table("accuracy", "subject", "model")
    tests = files.read_csv(out / "comparison.csv").set_index("unit")
    assert tests.p["subject"] == pytest.approx(stats.ttest_rel(means.signal, means.noise).pvalue)
    page = (out / "report.html").read_text()
    assert "copied from Someone (2020)" in page
    assert ">12.3<" in page

    (out / "report.html").unlink()
    assert main(["report", str(out)]) == 0
    assert (out / "report.html").read_text() == page

    # A fourth seed trains only the two new runs, and the broken model fails at its first call.
    calls_before = calls.stat().st_size
    calls_per_run = calls_before / 6
    assert run_study({**models, "broken": 9}, "--config.seeds=4", "--config.configs=broken,signal,noise") == 1
    new_calls = calls.stat().st_size - calls_before
    assert 2 * calls_per_run < new_calls < 4 * calls_per_run
    extended = files.read_csv(out / "results.csv")
    assert extended.groupby("model").seed.nunique().to_dict() == {"noise": 4, "signal": 4}
    pd.testing.assert_frame_equal(extended[extended.seed < 3].reset_index(drop=True), results)
    assert "broken failed, and is left out" in (out / "report.html").read_text()

    assert run_study(models, "--config.data.trim=8") == 2
    assert "data.trim" in capsys.readouterr().err
    pd.testing.assert_frame_equal(files.read_csv(out / "results.csv"), extended)

    assert main(["compare", str(out)]) == 0
    assert "trained and tested like these, signal is better" in capsys.readouterr().out
    assert run_study({**models, "new": 2}, "--dry-run") == 0
    lines = capsys.readouterr().out.splitlines()
    assert ["finished" in line for line in lines[:3]] == [True, True, False]
    assert "3 seed(s), about" in lines[2]
    assert not (out / "cells" / "new").exists()


def test_only_cells_with_the_same_test_trials_are_compared(run_study, tmp_path):
    grid = {"way": {"all": {}, "one": {"split.train_subjects": "1"}, "early": {"split.test_sessions": "1"}}}
    assert run_study({"net": 1}, grid=grid) == 0
    tests = files.read_csv(tmp_path / "out" / "comparison.csv")
    assert set(zip(tests.a, tests.b, strict=True)) == {("net (way=all)", "net (way=one)")}
    assert "their test trials differ" in (tmp_path / "out" / "report.html").read_text()
    assert "net" in (tmp_path / "out" / "figures" / "sweep_1.svg").read_text()


def test_a_locked_folder_or_one_with_other_results_is_refused(run_study, tmp_path, capsys):
    (tmp_path / "out").mkdir()
    with filelock.FileLock(tmp_path / "out" / ".lock"):
        assert run_study({"net": 1}) == 2
    assert "running job" in capsys.readouterr().err
    (tmp_path / "out" / "results.csv").write_text("mine")
    assert run_study({"net": 1}) == 2
    assert (tmp_path / "out" / "results.csv").read_text() == "mine"


def test_pooled_and_per_subject_are_compared_on_their_common_test_trials(run_study, tmp_path):
    assert run_study({"net": 1}, grid={"split.protocol": ["pooled", "per_subject"]}) == 0
    in_study = files.read_csv(tmp_path / "out" / "comparison.csv").set_index("unit")
    standalone = jeeg.compare(*sorted((tmp_path / "out" / "cells").iterdir())).set_index("unit")
    assert in_study.n["overall"] == 80
    assert standalone.p["overall"] == pytest.approx(in_study.p["overall"])


def test_a_dataset_axis_gives_a_meta_analysis(run_study, tmp_path, capsys):
    data = dict(np.load(tmp_path / "data.npz"))
    rng = np.random.default_rng(1)
    sources = {
        name: {"data.source": str(tmp_path / f"{name}.npz")} for name in ("one", "two", "three", "four")
    }
    for keys in sources.values():
        np.savez(keys["data.source"], **data | {"X": data["X"] + rng.normal(0, 0.5, data["X"].shape)})
    assert run_study({"signal": 1, "noise": 0}, "--config.seeds=1", grid={"dataset": sources}) == 0
    summary = files.read_csv(tmp_path / "out" / "datasets.csv")
    effects = files.read_csv(tmp_path / "out" / "comparison.csv").query("unit == 'overall'").mean_difference
    assert list(summary.n) == [4]
    assert effects.min() < summary.mean_difference[0] < effects.max()
    assert "For other datasets like these, signal is better than noise" in capsys.readouterr().out
    assert {"forest.svg", "ranks.svg"} <= {path.name for path in (tmp_path / "out" / "figures").iterdir()}


def test_a_network_in_a_study_predicts_as_when_it_is_trained_alone(recording, pooled, study_file, tmp_path):
    network = flatten(tiny.config(recording))
    shared = {key: value for key, value in network.items() if key.startswith(("data.", "seeds"))}
    configs = {"csp": "csp_lda", "net": {"config": "collapsed_shallow", **network}}
    path = study_file(configs=configs, shared=shared)
    assert main(["study", f"--config={path}", f"--workdir={tmp_path / 'out'}"]) == 0
    in_study = files.read_csv(tmp_path / "out/cells/net/probabilities.csv")
    pd.testing.assert_frame_equal(in_study, files.read_csv(pooled / "probabilities.csv"))


def test_itr_without_a_selection_time_is_refused_before_training(run_study, tmp_path, capsys):
    assert run_study({"net": 1}, "--config.metric=itr") == 2
    assert "set score.selection_seconds" in capsys.readouterr().err
    assert not (tmp_path / "out" / "cells").exists()
