"""`train.threshold`: a decision threshold that is chosen without the test trials."""

import pickle

import imbalanced
import numpy as np
import pandas as pd
import pytest
import tiny
import toy
from imbalanced import FOLD, INDEX, SFREQ, TRIALS, Y
from numpy.testing import assert_allclose
from scipy.special import expit, logit
from sklearn.metrics import balanced_accuracy_score, f1_score, recall_score, roc_curve

import jeeg
from jeeg.config.settings import ThresholdGoal
from jeeg.errors import ConfigError, DataError, WorkdirError
from jeeg.learners.threshold import ThresholdDecoder, choose_threshold
from jeeg.splits import Fold

KEY = "train.threshold"


def decisions(text, positive=1):
    """Return labels, scores with ties and certain predictions, and the classes at the chosen threshold."""
    rng = np.random.default_rng(1)
    y = (rng.random(80) < 0.25).astype(int)
    p = expit(2 * rng.standard_normal(80) + 2.5 * y - 2).round(1)
    probabilities = np.column_stack([1 - p, p])
    threshold = choose_threshold(probabilities, y, ThresholdGoal.parse(text), positive)
    return y, p, ThresholdDecoder(None, threshold).shift(probabilities).argmax(1)


@pytest.mark.parametrize(
    ("text", "score"),
    [("balanced_accuracy", balanced_accuracy_score), ("f1", lambda *pair: f1_score(*pair, average="macro"))],
)
def test_the_threshold_is_the_best_of_all(text, score):
    y, p, predicted = decisions(text)
    assert score(y, predicted) == pytest.approx(max(score(y, (p >= cut).astype(int)) for cut in set(p)))


@pytest.mark.parametrize("minimum", [0.6, 0.9, 1])
@pytest.mark.parametrize(
    ("metric", "positive", "required"),
    [("sensitivity", 1, 1), ("sensitivity", 0, 0), ("specificity", 1, 0), ("specificity", 0, 1)],
)
def test_a_minimum_is_met_at_the_least_cost_to_the_other_class(metric, positive, required, minimum):
    y, p, predicted = decisions(f"{metric}:{minimum}", positive)
    false_rate, true_rate, _ = roc_curve(y == required, p if required else -p, drop_intermediate=False)
    recalls = recall_score(y, predicted, average=None)
    assert recalls[required] >= minimum
    assert recalls[1 - required] == pytest.approx(1 - false_rate[true_rate >= minimum].min())


def test_a_pipeline_has_its_log_odds_shifted_whatever_the_test_trials_are():
    plain = imbalanced.probabilities("tangent_lr", {})
    learner, _, fit = imbalanced.fit("tangent_lr", {KEY: "sensitivity:0.9"})
    shifted = fit.outcome.probabilities[-1]
    assert_allclose(logit(plain[:, 1]) - logit(shifted[:, 1]), fit.decoder.threshold, atol=1e-4)
    assert recall_score(Y[FOLD.test], plain.argmax(1)) < 0.5
    assert recall_score(Y[FOLD.test], shifted.argmax(1)) > 0.8
    assert "sensitivity of at least 0.9" in learner.describe()

    X, y = np.array(TRIALS.X), Y.copy()
    X[FOLD.test], y[FOLD.test] = 3 * X[FOLD.test, ::-1], 1 - y[FOLD.test]
    _, _, other = imbalanced.fit("tangent_lr", {KEY: "sensitivity:0.9"}, jeeg.Trials(X, y, SFREQ))
    assert other.decoder.threshold == fit.decoder.threshold


def test_a_network_chooses_on_its_validation_trials():
    _, data, fit = imbalanced.fit(toy.config(), {KEY: "sensitivity:1"})
    probabilities = fit.decoder.predict(data, FOLD.valid)[:, 1]
    lowest_positive = probabilities[Y[FOLD.valid] == 1].min()
    assert lowest_positive == probabilities[probabilities > 0.5].min()
    copy = pickle.loads(pickle.dumps(fit.decoder))
    assert_allclose(copy.predict(data, FOLD.test), fit.outcome.probabilities[-1], atol=1e-4)


def test_a_work_folder_predicts_with_its_threshold(tmp_path):
    source = tiny.save(tmp_path / "trials.npz", TRIALS, session=1 + (INDEX >= 200))
    keys = {"seeds": 1, "data.source": str(source), KEY: "f1", "train.class_weights": (1, 2)}
    folder = tmp_path / "run"
    jeeg.run(jeeg.load_config("csp_lda", keys), folder, report=False)
    scored = tiny.probabilities(pd.read_csv(folder / "probabilities.csv"))
    assert_allclose(jeeg.load_model(folder).predict_proba(source, sessions="2"), scored, atol=1e-4)

    (folder / "checkpoints/s0-f0/threshold.json").unlink()
    with pytest.raises(WorkdirError, match=r"threshold\.json"):
        jeeg.load_model(folder)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({KEY: "sensitivity"}, "sensitivity:MIN"),
        ({KEY: "specificity:90"}, "up to 1"),
        ({KEY: "f1", "split.validation": 0}, "split.validation above 0"),
        ({KEY: "f1", "train.select": "last", "train.score_last_epochs": 2}, "score_last_epochs=1"),
        ({KEY: "f1", "split.protocol": "cross_subject", "split.calibration": 8}, "split.calibration"),
    ],
)
def test_bad_values_and_combinations_are_refused(keys, message):
    with pytest.raises(ConfigError, match=message):
        imbalanced.fit(toy.config(), keys)


def test_unsuitable_trials_are_refused():
    three_classes = jeeg.Trials(TRIALS.X, INDEX % 3, SFREQ)
    numbers = jeeg.Trials(TRIALS.X, None, SFREQ, target=INDEX / 7)
    for trials in (three_classes, numbers):
        with pytest.raises(ConfigError, match="needs two classes"):
            imbalanced.fit("tangent_lr", {KEY: "f1"}, trials)
    one_class = Fold("all", FOLD.train, FOLD.valid[Y[FOLD.valid] == 0], FOLD.test)
    with pytest.raises(DataError, match="both classes among the validation trials"):
        imbalanced.fit(toy.config(), {KEY: "f1"}, fold=one_class)
