"""A study's training table, its stems side by side, and a paper's figures beside its own."""

from xml.etree import ElementTree

import pandas as pd
import pytest
import tiny

from jeeg import files
from jeeg.main import main
from jeeg.report.training_table import tested_epochs as epochs_tested
from jeeg.report.training_table import training_section
from jeeg.runs import timing
from jeeg.runs.store import Store
from jeeg.splits import Run
from jeeg.stats.model_scores import Entry


def test_a_study_of_stems_shows_their_gaps_their_times_and_their_signals(recording, study_file, tmp_path):
    shared = tiny.NETWORK | {"seeds": 1, "data.source": str(recording)}
    shared |= {"data": tiny.PREPARATION, "train": tiny.TRAINING}
    configs = {
        f"<{stem}>": {"config": "collapsed_shallow", "model.stem": stem} for stem in ("collapsed", "split")
    }
    paper = {"scores": {"<split>": 0.5}, "others": {"valid_accuracy": {"<split>": 0.321}}}
    out, path = tmp_path / "out", study_file(configs=configs, shared=shared, paper=paper)
    assert main(["study", f"--config={path}", f"--workdir={out}", "--config.metric=kappa"]) == 0

    (cell,) = out.glob("cells/split*")
    last, test = (
        files.read_csv(cell / "history.csv").iloc[-1],
        files.read_csv(cell / "results.csv").accuracy.mean(),
    )
    row = pd.read_csv(out / "tables/training.csv").set_index("Model").loc["<split>"]
    assert row["Training less test (points)"] == pytest.approx(100 * (last.train_accuracy - test), abs=0.051)
    assert row["CPU seconds a run"] == pytest.approx(
        files.read_csv(cell / "timing.csv").cpu_seconds[0], abs=0.0051
    )

    # The flag for another metric does not turn the published accuracy into a kappa.
    assert pd.read_csv(out / "tables/paper.csv").iloc[0, 1:].to_dict() == pytest.approx(
        {
            "Accuracy (%), measured here": 100 * test,
            "Accuracy (%), as published": 50,
            "Validation accuracy (%), measured here": 100 * last.valid_accuracy,
            "Validation accuracy (%), as published": 32.1,
        },
        abs=0.051,
    )
    picture = ElementTree.parse(out / "figures/stem_signals_1.svg")
    assert [text.text for text in picture.findall("{*}text")] == ["<split>", "<collapsed>"]
    assert [text.text for text in picture.findall(".//{*}text")].count("Power") == 2


@pytest.mark.parametrize(
    ("select", "monitor", "epoch"), [("last", "loss", 5), ("best", "loss", 2), ("best", "accuracy", 4)]
)
def test_the_training_table_reads_the_epoch_that_was_tested(select, monitor, epoch):
    scores = {"valid_loss": [0.9, 0.5, 0.8, 0.7, 0.5], "valid_accuracy": [0.5, 0.6, 0.7, 0.7, 0.6]}
    history = pd.DataFrame({"seed": 0, "fold": "all", "epoch": range(1, 6), **scores})
    results = pd.DataFrame({"seed": ["0"], "status": "ok"})
    about = {"config": {"train": {"select": select, "monitor": monitor}}}
    assert epochs_tested(Entry("a", results, about, {"history.csv": history})).epoch.tolist() == [epoch]


def test_the_timing_leaves_out_what_comes_before_the_first_progress(tmp_path, monkeypatch):
    now, seen = [0.0], []
    monkeypatch.setattr(timing, "_clocks", lambda: now[0] * pd.Series([2, 1]).to_numpy())
    runs = [Run(seed, 0, None) for seed in range(2)]
    with timing.timed(tmp_path, Store(tmp_path), runs, lambda done, _: seen.append(done)) as progress:
        for done, now[0] in ((0, 50.0), (0.25, 100.0), (0.5, 101.0), (1, 103.0)):
            progress(done, "")
    assert files.read_csv(tmp_path / "timing.csv").iloc[0].tolist() == [2, 4, 2]
    assert seen == [0, 0.25, 0.5, 1]


def test_a_predicted_number_has_a_time_and_no_accuracy():
    results = pd.DataFrame({"seed": ["0"], "status": "ok", "r2": 0.5})
    (section,) = training_section([Entry("a", results, {}, {"timing.csv": pd.DataFrame({"seconds": [1.5]})})])
    assert section.tables["training"].to_dict("records") == [{"Model": "a", "Seconds a run": "1.50"}]
