"""A study's training table, its figure of both stems, and its table of published scores."""

from xml.etree import ElementTree

import pandas as pd
import pytest
import tiny

from jeeg import files
from jeeg.main import main
from jeeg.report.training_table import selected_epochs, training_section
from jeeg.runs import timing
from jeeg.runs.store import Store
from jeeg.splits import Run
from jeeg.stats.model_scores import ModelScores


def test_a_study_reports_train_test_gaps_times_published_scores_and_stem_outputs(
    recording, study_file, tmp_path
):
    shared = tiny.NETWORK | {"seeds": 1, "data.source": str(recording)}
    shared |= {"data": tiny.PREPARATION, "train": tiny.TRAINING}
    configs = {
        f"<{stem}>": {"config": "collapsed_shallow", "model.stem": stem} for stem in ("collapsed", "split")
    }
    paper = {"scores": {"<split>": 0.5}, "others": {"valid_accuracy": {"<split>": 0.321}}}
    out = tmp_path / "out"
    path = study_file(configs=configs, shared=shared, paper=paper)
    assert main(["study", f"--config={path}", f"--workdir={out}", "--config.metric=kappa"]) == 0

    (cell,) = out.glob("cells/split*")
    last_epoch = files.read_csv(cell / "history.csv").iloc[-1]
    test_accuracy = files.read_csv(cell / "results.csv").accuracy.mean()
    cpu_seconds = files.read_csv(cell / "timing.csv").cpu_seconds[0]
    row = pd.read_csv(out / "tables/training.csv").set_index("Model").loc["<split>"]
    gap = 100 * (last_epoch.train_accuracy - test_accuracy)
    assert row["Train - test gap (points)"] == pytest.approx(gap, abs=0.051)
    assert row["CPU seconds per run"] == pytest.approx(cpu_seconds, abs=0.0051)

    # The flag for another metric does not turn the published accuracy into a kappa.
    cells = pd.read_csv(out / "tables/paper.csv", dtype=str).iloc[0, 1:]
    assert {heading: float(cell.split()[0]) for heading, cell in cells.items()} == pytest.approx(
        {
            "Accuracy (%), measured here": 100 * test_accuracy,
            "Accuracy (%), as published": 50,
            "Validation accuracy (%), measured here": 100 * last_epoch.valid_accuracy,
            "Validation accuracy (%), as published": 32.1,
        },
        abs=0.051,
    )
    svg = ElementTree.parse(out / "figures/stem_signals_1.svg")
    assert [text.text for text in svg.findall("{*}text")] == ["<split>", "<collapsed>"]
    assert [text.text for text in svg.findall(".//{*}text")].count("Power") == 2


@pytest.mark.parametrize(
    ("select", "monitor", "epoch"), [("last", "loss", 5), ("best", "loss", 2), ("best", "accuracy", 4)]
)
def test_the_training_table_reads_the_epoch_that_was_tested(select, monitor, epoch):
    scores = {"valid_loss": [0.9, 0.5, 0.8, 0.7, 0.5], "valid_accuracy": [0.5, 0.6, 0.7, 0.7, 0.6]}
    history = pd.DataFrame({"seed": 0, "fold": "all", "epoch": range(1, 6), **scores})
    results = pd.DataFrame({"seed": ["0"], "status": "ok"})
    manifest = {"config": {"train": {"select": select, "monitor": monitor}}}
    assert selected_epochs(ModelScores("a", results, manifest, {"history.csv": history})).epoch.tolist() == [
        epoch
    ]


def test_timing_excludes_the_time_before_progress_first_advances(tmp_path, monkeypatch):
    now = [0.0]
    reported = []
    monkeypatch.setattr(timing, "_clocks", lambda: now[0] * pd.Series([2, 1]).to_numpy())
    runs = [Run(seed, 0, None) for seed in range(2)]
    with timing.timed(tmp_path, Store(tmp_path), runs, lambda done, _: reported.append(done)) as progress:
        for done, seconds in ((0, 50.0), (0.25, 100.0), (0.5, 101.0), (1, 103.0)):
            now[0] = seconds
            progress(done, "")
    assert files.read_csv(tmp_path / "timing.csv").iloc[0].tolist() == [2, 4, 2]
    assert reported == [0, 0.25, 0.5, 1]


def test_a_regression_model_has_a_time_but_no_accuracy_in_the_training_table():
    results = pd.DataFrame({"seed": ["0"], "status": "ok", "r2": 0.5})
    (section,) = training_section(
        [ModelScores("a", results, {}, {"timing.csv": pd.DataFrame({"seconds": [1.5]})})]
    )
    assert section.tables["training"].to_dict("records") == [{"Model": "a", "Seconds per run": "1.50"}]
