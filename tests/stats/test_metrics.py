import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from sklearn import metrics

from jeeg.errors import ConfigError
from jeeg.stats.influence import jackknife_influence
from jeeg.stats.intervals import ensemble_scores
from jeeg.stats.metrics import METRICS, ScoringContext, get_metric, score_test_set
from jeeg.stats.model_scores import ModelScores
from jeeg.stats.summary import failed_seeds, summarise
from jeeg.targets import Classification

USUAL_METRICS = ("accuracy", "balanced_accuracy", "kappa", "f1_weighted", "roc_auc")


def score(y, probabilities):
    classes = tuple("abcde"[: np.shape(probabilities)[1]])
    return score_test_set(ScoringContext(Classification(classes)), y, probabilities)


def ensemble_of(predictions):
    results = pd.DataFrame({"seed": list("0123"), "status": "ok", "level": "subject", "accuracy": 0.5})
    manifest = {"config": {}, "data": {"classes": ["z", "a", "10"]}}
    return ensemble_scores(ModelScores("model", results, manifest, {"probabilities.csv": predictions}))


def test_an_unknown_metric_raises_with_a_suggestion():
    with pytest.raises(ConfigError, match="Did you mean 'roc_auc'"):
        get_metric("rocauc")


@pytest.mark.parametrize("name", METRICS)
def test_the_default_jackknife_agrees_with_each_closed_form_influence(name):
    metric = get_metric(name)
    rng = np.random.default_rng(0)
    if metric.target_type is Classification:
        y = rng.integers(3, size=400)
        outputs = rng.random((400, 3)) + 0.3 * np.eye(3)[y]
    else:
        y = rng.normal(size=400)
        outputs = np.column_stack([y + rng.normal(size=400), np.zeros(400)])
    test_set = np.arange(400) % 2
    exact = metric.influence(y, outputs, test_set)
    jackknife = jackknife_influence(metric.score, y, outputs, test_set)
    assert jackknife.scores == pytest.approx(exact.scores)
    assert np.linalg.norm(jackknife.values - exact.values) < 0.05 * np.linalg.norm(exact.values)


@given(seed=st.integers(0, 1000), classes=st.integers(2, 5), count=st.integers(0, 40))
def test_scores_match_scikit_learn_with_ties(seed, classes, count):
    rng = np.random.default_rng(seed)
    y = np.r_[np.arange(classes), rng.integers(classes, size=count)]
    votes = rng.integers(1, 4, (len(y), classes))
    p = votes / votes.sum(axis=1, keepdims=True)
    predicted = p.argmax(axis=1)
    expected = [
        metrics.accuracy_score(y, predicted),
        metrics.balanced_accuracy_score(y, predicted),
        metrics.cohen_kappa_score(y, predicted),
        metrics.f1_score(y, predicted, average="weighted"),
        metrics.roc_auc_score(y, p[:, 1] if classes == 2 else p, multi_class="ovr"),
    ]
    assert [score(y, p)[name] for name in USUAL_METRICS] == pytest.approx(expected, abs=1e-12)


def test_one_class_has_no_roc_auc_and_gets_a_note():
    scores = score([1, 1, 1], [[0.2, 0.8], [0.6, 0.4], [0.1, 0.9]])
    assert np.isnan(scores["roc_auc"])
    assert "one class" in scores["note"]
    assert scores["accuracy"] == pytest.approx(2 / 3)


def test_an_absent_class_is_left_out_of_the_averages():
    scores = score([0, 2], [[0.8, 0.1, 0.1], [0.1, 0.5, 0.4]])
    assert (scores["balanced_accuracy"], scores["roc_auc"]) == (0.5, 1.0)


def test_nan_probabilities_get_no_score():
    assert np.isnan(score([0, 1], [[np.nan, np.nan], [0.0, 1.0]])["accuracy"])


def test_the_summary_is_over_seeds_and_leaves_out_a_seed_that_failed_anywhere():
    values = np.random.default_rng(0).uniform(size=(5, 3))
    rows = [(seed, str(s), str(s), values[seed, s], "ok") for seed in range(5) for s in range(3)]
    rows[-1] = (4, "2", "2", np.nan, "failed")
    results = pd.DataFrame(rows, columns=["seed", "fold", "subject", "accuracy", "status"])
    means = values[:4].mean(axis=1)
    expected = [means.mean(), *stats.ttest_1samp(means, 0).confidence_interval(), 4, 1]
    assert list(summarise(results).loc["accuracy"]) == pytest.approx(expected)
    assert failed_seeds(results) == ["4"]


def test_chance_levels_are_the_scores_of_predicting_the_majority_class():
    y = np.array([0] * 7 + [1])
    outputs = np.tile([1.0, 0.0], (8, 1))
    for name in USUAL_METRICS:
        assert get_metric(name).chance_level(y, outputs) == pytest.approx(score(y, outputs)[name])


def test_the_ensemble_scores_the_mean_probabilities_of_seeds_that_share_their_test_trials():
    rng = np.random.default_rng(0)
    y = rng.integers(3, size=90)
    p = rng.dirichlet(np.ones(3), (4, 90))
    subject = np.repeat(["1", "2"], [30, 60])
    names = np.array(["z", "a", "10"])
    columns = {"fold": "all", "trial": np.arange(90), "subject": subject, "label": names[y]}
    seeds = [
        pd.DataFrame(seed_p, columns="p_" + names).assign(seed=k, **columns) for k, seed_p in enumerate(p)
    ]
    predictions = pd.concat(seeds).sample(frac=1, random_state=0)
    result = ensemble_of(predictions)
    mean = p.mean(axis=0)
    masks = [subject == "1", subject == "2"]
    assert result["accuracy"] == pytest.approx(np.mean([np.mean(mean[m].argmax(1) == y[m]) for m in masks]))
    aucs = [metrics.roc_auc_score(y[m], mean[m], multi_class="ovr") for m in masks]
    assert result["roc_auc"] == pytest.approx(np.mean(aucs))
    assert ensemble_of(seeds[0]) == {}  # a single seed
    assert ensemble_of(predictions[1:]) == {}  # one seed lacks a trial
    assert ensemble_of(predictions[:0]) == {}
