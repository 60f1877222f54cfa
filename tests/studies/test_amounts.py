"""Learning curves, calibration curves, and leave-one-dataset-out."""

import numpy as np
import ongoing
import pandas as pd
import pytest
import toy

import jeeg
from jeeg.main import main


@pytest.mark.parametrize(
    ("key", "values", "protocol", "file_name", "n_train"),
    [
        ("train_size", "0.25,1", "pooled", "learning_curve_of_data", [18, 60]),
        ("calibration", "0,10", "cross_subject", "calibration_curve", [80, 90]),
    ],
)
def test_a_study_plots_a_curve_and_tests_its_points(tmp_path, key, values, protocol, file_name, n_train):
    overrides = {
        "configs": "csp_lda",
        "data.source": toy.save(tmp_path / "toy.npz", toy.trials()),
        "seeds": 1,
        "split.protocol": protocol,
        f"grid.split.{key}": values,
    }
    flags = [f"--config.{name}={value}" for name, value in overrides.items()]
    out = tmp_path / "out"
    assert main(["study", f"--workdir={out}", *flags]) == 0
    assert pd.read_csv(out / "tables" / f"{file_name}.csv")["Training trials"].tolist() == n_train
    assert "<svg" in (out / "figures" / f"{file_name}.svg").read_text("utf-8")
    assert "overall" in set(pd.read_csv(out / "comparison.csv").unit)


def test_calibration_fine_tunes_a_network_for_a_subject_with_flipped_labels(tmp_path):
    trials = toy.trials()
    trials = trials.replace(y=np.where(trials.subject == "3", 1 - trials.y, trials.y))

    def run(n_calibration):
        config = toy.config(
            seeds=1,
            split__protocol="cross_subject",
            split__test_subjects="3",
            split__calibration=n_calibration,
            train__subject_epochs=30,
            train__subject_learning_rate=0.2,
        )
        return jeeg.run(config, tmp_path / str(n_calibration), trials=trials, report=False)

    assert run(0).accuracy.item() < 0.2
    calibrated = run(16)
    assert calibrated.accuracy.item() > 0.8
    assert calibrated.n_train.item() == 16
    assert calibrated.n_test.item() == 20


@pytest.mark.parametrize(
    ("task", "metric", "column"),
    [("classification", "accuracy", "p_True"), ("regression", "r2", "prediction")],
)
def test_calibration_adapts_a_pipeline_to_a_subject_with_a_reversed_target(tmp_path, task, metric, column):
    trials = ongoing.graded(180, subject=np.arange(180) // 60)
    target = np.where(trials.subject == "2", 100 - trials.target, trials.target)
    if task == "regression":
        trials = trials.replace(target=target)
    else:
        trials = trials.replace(y=target > 50, classes=None)

    def run(n_calibration):
        config = ongoing.config(
            "csp_lda",
            split__protocol="cross_subject",
            split__test_subjects="2",
            split__calibration=n_calibration,
        )
        return jeeg.run(config, tmp_path / str(n_calibration), trials=trials, report=False)

    assert run(0)[metric].item() < 0.2
    assert run(30)[metric].item() > 0.6
    stored = pd.read_csv(tmp_path / "30/probabilities.csv")
    reloaded = jeeg.load_model(tmp_path / "30").predict_table(trials.take(stored.trial))
    assert reloaded[column].tolist() == pytest.approx(stored[column].tolist())


def test_cross_dataset_uses_the_common_channels_and_the_lowest_sampling_rate(tmp_path):
    # name: sampling rate, channel names, index of C3
    datasets = {
        "a": (128, ["C3", "Cz", "C4"], 0),
        "b": (100, ["c4.", "c3."], 1),
        "c": (160, ["Pz", "C4", "C3"], 2),
    }
    rng = np.random.default_rng(0)
    y = np.arange(24) % 2
    subject = np.arange(24) // 12
    for name, (sfreq, ch_names, c3) in datasets.items():
        X = rng.normal(0, 10, (24, len(ch_names), sfreq))
        X[:, c3] *= 1 + 3 * y[:, None]
        np.savez(tmp_path / f"{name}.npz", X=X, y=y, sfreq=sfreq, ch_names=ch_names, subject=subject)
    source = ",".join(str(tmp_path / f"{name}.npz") for name in datasets)
    config = ongoing.config("tangent_lr", data__source=source, split__protocol="cross_dataset")

    jeeg.run(config, tmp_path / "run", report=False)
    results = jeeg.run(config, tmp_path / "run", report=False)  # the finished folder is accepted again
    assert results.fold.tolist() == list("aabbcc")
    assert (results.subject.str[0] == results.fold).all()
    assert (results.n_train == 48).all()
    assert results.accuracy.min() > 0.9
    model = jeeg.load_model(tmp_path / "run", fold="c")
    assert model.ch_names == ("C3", "C4")
    assert model.sfreq == 100
    assert not model.predict_table(tmp_path / "c.npz").in_training.any()
