"""Run the examples of a researcher's own method, on a few simulated trials."""

import pandas as pd
import pytest

from jeeg.main import main

SMALL = ["seeds=2", "train.epochs=2", "data.size=3,2,12", "data.channels=C3,Cz,C4", "data.window=0,1"]


@pytest.mark.parametrize(
    ("name", "keys", "written"),
    [
        ("domain_adversarial", [], ("adversarial/history.csv", "subject_accuracy")),
        ("subject_embedding", [], ("embedding/history.csv", "valid_loss")),
        (
            "few_labels",
            ["split.train_size=0.5", "train.pretrain_epochs=2", "data.unlabelled=simulated"],
            ("contrastive/pretraining.csv", "loss"),
        ),
    ],
)
@pytest.mark.slow
def test_an_example_ends_in_a_verdict_against_its_plain_counterpart(name, keys, written, tmp_path):
    flags = [f"--config.{key}" for key in SMALL + keys]
    assert main(["study", f"--config={name}", f"--workdir={tmp_path}", *flags]) == 0
    overall = pd.read_csv(tmp_path / "comparison.csv").query("unit == 'overall'")
    assert set(overall.b) == {"plain"}
    assert overall.mean_difference.notna().all()
    assert set(pd.read_csv(tmp_path / "results.csv").status) == {"ok"}
    file, column = written
    assert pd.read_csv(tmp_path / "cells" / file)[column].notna().all()
