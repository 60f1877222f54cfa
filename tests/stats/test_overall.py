import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.metrics import log_loss

from jeeg.stats.chance import chance_test
from jeeg.stats.classification import reliability
from jeeg.stats.mean_influence import mean_influence
from jeeg.stats.meta_analysis import random_effects, rank_models
from jeeg.stats.metrics import ScoringContext, get_metric, metrics_for
from jeeg.stats.overall import overall_test
from jeeg.stats.predictions import Predictions
from jeeg.stats.trial_variance import cluster_variance
from jeeg.targets import Classification

SCRIPTS = Path(__file__).parents[2] / "scripts"
ACCURACY = get_metric("accuracy")


@pytest.fixture
def simulation(monkeypatch):
    monkeypatch.syspath_prepend(SCRIPTS)
    return runpy.run_path(str(SCRIPTS / "calibration.py"))


def draw_probabilities(y, strength, rng, n_classes=3):
    logits = strength * np.eye(n_classes)[y] + rng.normal(size=(len(y), n_classes))
    return np.exp(logits) / np.exp(logits).sum(axis=1, keepdims=True)


def predictions(y, probabilities, group=None):
    """Return the predictions of one seed and one subject."""
    zeros = np.zeros(len(y), int)
    return Predictions(zeros, zeros, np.arange(len(y)) if group is None else group, y, probabilities)


def trial_variance(y, a, b, metric=ACCURACY, group=None):
    first, second = predictions(y, a, group), predictions(y, b, group)
    return cluster_variance(first, mean_influence(first, second, metric, pooled=False), metric)


def is_above_chance(y, probabilities, metric):
    return chance_test(predictions(y, probabilities), get_metric(metric), "none").passed


@pytest.mark.parametrize("name", metrics_for(Classification))
def test_the_trial_variance_matches_a_bootstrap(name):
    metric = ScoringContext(Classification(("a", "b", "c")), selection_seconds=4).metrics[name]
    rng = np.random.default_rng(0)
    y = rng.choice(3, 300, p=[0.2, 0.3, 0.5])
    a, b = draw_probabilities(y, 1.2, rng), draw_probabilities(y, 1.0, rng)
    resamples = rng.integers(300, size=(800, 300))
    differences = [metric.score(y[i], a[i]) - metric.score(y[i], b[i]) for i in resamples]
    assert metric.influence(y, a, np.zeros(300, int)).scores[0] == pytest.approx(metric.score(y, a))
    standard_error = trial_variance(y, a, b, metric).total.value ** 0.5
    assert standard_error == pytest.approx(np.std(differences), rel=0.08)


def test_copies_of_a_trial_in_one_group_do_not_lower_the_variance():
    rng = np.random.default_rng(0)
    y = np.arange(120) % 3
    a, b = draw_probabilities(y, 1, rng), draw_probabilities(y, 1, rng)
    repeated = np.arange(120).repeat(5)
    with_copies = trial_variance(y[repeated], a[repeated], b[repeated], group=repeated)
    assert with_copies.total.value == pytest.approx(trial_variance(y, a, b).total.value, rel=0.03)


def test_with_subjects_alone_the_overall_test_is_a_t_test():
    differences = np.random.default_rng(0).normal(0.02, 0.03, 9)
    result = overall_test(differences[None], trial_variance=None, inflation=1.0, margin=0.02)
    expected = stats.ttest_1samp(differences, 0)
    assert result.p == pytest.approx(expected.pvalue)
    assert (result.ci_low, result.ci_high) == pytest.approx(tuple(expected.confidence_interval()))


def test_trials_needed_is_enough_to_reach_significance():
    rng = np.random.default_rng(1)
    y = np.arange(150) % 3
    a, b = draw_probabilities(y, 1.2, rng), draw_probabilities(y, 1.0, rng)
    difference = ACCURACY.score(y, a) - ACCURACY.score(y, b)

    def run_test(n_copies):
        index = np.tile(np.arange(150), n_copies)
        trials = trial_variance(y[index], a[index], b[index])
        return overall_test(np.array([[difference]]), trials, inflation=1.0, margin=0.02)

    first = run_test(1)
    assert first.p > 0.05 and first.share_trials == 1
    assert 0.001 < run_test(round(first.trials_needed / 150)).p < 0.02  # 80% power is a p of 0.005


@pytest.mark.parametrize(
    "name", ["1 subject, 20 seeds", "5 subjects, 4 seeds", "`kfold`, 1 subject, noise labels"]
)
def test_false_positive_rate_coverage_and_power_in_simulations(name, simulation):
    design = simulation["DESIGNS"][name]
    equal = simulation["simulate"](design, gain=0, repeats=150, seed=0)
    unequal = simulation["simulate"](design, gain=0.22, repeats=20, seed=1)
    assert np.mean([result.verdict in ("better", "worse") for result in equal]) < 0.09
    assert simulation["coverage"](equal, 0) > 0.9
    assert np.mean([result.verdict == "better" for result in unequal]) > 0.7


@pytest.mark.parametrize("word", ["blocks", "target", "recording", "8 people"])
def test_dependent_trials_without_a_signal_are_seldom_above_chance(word, simulation):
    design = next(design for name, design in simulation["DEPENDENT_DESIGNS"].items() if word in name)
    results = simulation["simulate"](design, gain=0, repeats=40, seed=0, has_signal=False)
    assert np.mean([result.is_above_chance for result in results]) <= 0.1
    assert np.mean([result.verdict in ("better", "worse") for result in results]) <= 0.1


def test_predicting_the_majority_class_is_not_above_chance():
    rng = np.random.default_rng(0)
    y = (np.arange(400) % 10 == 0).astype(int)
    assert not is_above_chance(y, np.tile([0.9, 0.1], (400, 1)), "accuracy")
    for metric in ("accuracy", "roc_auc"):
        assert is_above_chance(y, draw_probabilities(y, 1.5, rng, n_classes=2), metric)
        by_luck = [is_above_chance(y, draw_probabilities(y, 0, rng, n_classes=2), metric) for _ in range(300)]
        assert np.mean(by_luck) < 0.06


def test_two_unequal_seeds_that_have_both_learnt_are_above_chance():
    rng = np.random.default_rng(0)
    y = np.arange(2000) % 2
    both_seeds = Predictions(
        seed=np.arange(4000) // 2000,
        subject=np.zeros(4000, int),
        group=np.arange(4000) % 2000,
        y=np.tile(y, 2),
        outputs=np.concatenate(
            [draw_probabilities(y, strength, rng, n_classes=2) for strength in (0.4, 1.0)]
        ),
    )
    assert chance_test(both_seeds, ACCURACY, "none").passed


def test_random_effects_of_equally_precise_datasets_are_a_t_test():
    effects = np.array([0.08, 0.01, 0.05, -0.02, 0.04])
    result = random_effects(effects, np.full(5, 0.01))
    assert result["p"] == pytest.approx(stats.ttest_1samp(effects, 0).pvalue)
    assert result["tau"] ** 2 == pytest.approx(effects.var(ddof=1) - 0.01**2)
    assert random_effects(np.array([0.03, 0.031]), np.full(2, 0.05))["p"] > 0.5


def test_the_critical_difference_matches_demsar():
    ranking = rank_models(pd.DataFrame(np.arange(4) + np.zeros((14, 1)), columns=list("abcd")))
    assert ranking.critical_difference == pytest.approx(1.25, abs=0.005)
    assert ranking.ranks.to_dict() == {"d": 1, "c": 2, "b": 3, "a": 4}


def test_calibration_error_is_high_only_for_overconfident_probabilities():
    rng = np.random.default_rng(0)
    p = rng.dirichlet([1, 1, 1], 6000)
    y = (rng.random((6000, 1)) > p.cumsum(axis=1)).sum(axis=1)
    overconfident = p**4 / (p**4).sum(axis=1, keepdims=True)
    assert reliability(y, p).log_loss == pytest.approx(log_loss(y, p))
    assert reliability(y, p).calibration_error < 0.03
    assert reliability(y, overconfident).calibration_error > 0.15
