"""One definition and one line in `METRICS` give a metric its column, chance level, interval and verdict."""

import numpy as np
import ongoing
import pandas as pd
import pytest
from sklearn import metrics as sklearn_metrics

import jeeg
from jeeg.runs.results import read_workdir
from jeeg.stats.metrics import METRICS, Metric, confusion_metric
from jeeg.stats.summary import summarise
from jeeg.targets import Classification, Regression

NUMBERS = ongoing.graded(120, session=np.arange(120) // 60)
CLASSES = jeeg.Trials(NUMBERS.X, (NUMBERS.target > 50).astype(int), 64, session=NUMBERS.session)


def macro_f1(correct, true, predicted):
    return (2 * correct / (true + predicted)).mean(axis=-1)


def brier(y, probabilities):
    return float(((probabilities - np.eye(probabilities.shape[1])[y]) ** 2).sum(axis=1).mean())


def rmse(y, outputs):
    return float(np.sqrt(np.mean((y - outputs[:, 0]) ** 2)))


MACRO_F1 = confusion_metric("f1_macro", "macro F1", macro_f1)
BRIER = Metric("brier", "Brier score", Classification, brier, bounds=(0, 2), greater_is_better=False)
RMSE = Metric("rmse", "RMSE", Regression, rmse, bounds=(0, np.inf), display_scale=1, greater_is_better=False)


def expected_macro_f1(rows):
    majority = np.full(len(rows), rows.label.mode()[0])
    predicted = (rows.p_1 > rows.p_0).astype(int)
    return [sklearn_metrics.f1_score(rows.label, guess, average="macro") for guess in (predicted, majority)]


def expected_brier(rows):
    frequency = np.full(len(rows), rows.label.mean())
    return [2 * sklearn_metrics.brier_score_loss(rows.label, p) for p in (rows.p_1, frequency)]


def expected_rmse(rows):
    return [sklearn_metrics.root_mean_squared_error(rows.target, x) for x in (rows.prediction, rows.baseline)]


def train(model, trials, folder):
    jeeg.run(ongoing.config(model, seeds=2), folder, trials=trials, report=False)
    return folder


@pytest.mark.parametrize(
    ("metric", "trials", "expected"),
    [
        (MACRO_F1, CLASSES, expected_macro_f1),
        (BRIER, CLASSES, expected_brier),
        (RMSE, NUMBERS, expected_rmse),
    ],
)
def test_a_new_metric_is_scored_summarised_and_compared(metric, trials, expected, monkeypatch, tmp_path):
    monkeypatch.setitem(METRICS, metric.name, metric)
    # The target is in band power, which only the first model sees.
    good, bad = (train(model, trials, tmp_path / model) for model in ("tangent_lr", "waveform_lda"))

    score, chance = expected(pd.read_csv(good / "probabilities.csv").query("seed == 0"))
    model = read_workdir(good)
    assert pd.read_csv(good / "results.csv")[metric.name][0] == pytest.approx(score, rel=1e-4)
    assert summarise(model.results).loc[metric.name].notna().all()
    assert model.chance(metric.name) == pytest.approx(chance)

    overall = jeeg.compare(good, bad, metric=metric.name).set_index("unit").loc["overall"]
    assert overall.verdict == "better"
    assert overall.ci_low < overall.mean_difference < overall.ci_high
    assert overall.sentence.startswith(f"In {metric.label} for new trials")


def test_a_folder_without_the_new_column_is_scored_from_its_predictions(monkeypatch, tmp_path):
    old = train("tangent_lr", CLASSES, tmp_path / "old")
    monkeypatch.setitem(METRICS, BRIER.name, BRIER)
    new = train("waveform_lda", CLASSES, tmp_path / "new")

    assert "brier" not in pd.read_csv(old / "results.csv")
    assert jeeg.compare(old, new, out=tmp_path / "comparison").verdict.iloc[-1] == "better"
    assert jeeg.compare(old, new, metric="brier", out=tmp_path / "brier").verdict.iloc[-1] == "better"
