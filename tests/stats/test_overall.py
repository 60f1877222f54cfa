import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn import metrics as sk

from jeeg.stats.meta_analysis import random_effects, ranking
from jeeg.stats.metrics import CLASS_METRICS, calibration, influence, score
from jeeg.stats.overall import Predictions, chance_test, overall_test, paired_noise

SIMULATION = runpy.run_path(str(Path(__file__).parents[2] / "scripts" / "calibration.py"))


def guesses(y, strength, rng, classes=3):
    logits = strength * np.eye(classes)[y] + rng.normal(size=(len(y), classes))
    return np.exp(logits) / np.exp(logits).sum(1, keepdims=True)


def rows(y, probabilities, group=None):
    zeros = np.zeros(len(y), int)
    return Predictions(zeros, zeros, np.arange(len(y)) if group is None else group, y, probabilities)


@pytest.mark.parametrize("metric", CLASS_METRICS)
def test_the_closed_form_equals_a_bootstrap(metric):
    rng = np.random.default_rng(0)
    y = rng.choice(3, 300, p=[0.2, 0.3, 0.5])
    a, b = guesses(y, 1.2, rng), guesses(y, 1.0, rng)
    draws = rng.integers(300, size=(800, 300))
    drawn = [score(y[i], a[i])[metric] - score(y[i], b[i])[metric] for i in draws]
    assert influence(metric, y, a, np.zeros(300, int))[0][0] == pytest.approx(score(y, a)[metric])
    assert paired_noise(rows(y, a), rows(y, b), metric).total.value ** 0.5 == pytest.approx(
        np.std(drawn), 0.08
    )


def test_copies_of_a_trial_in_one_group_add_no_certainty():
    rng = np.random.default_rng(0)
    y = np.arange(120) % 3
    a, b, again = guesses(y, 1, rng), guesses(y, 1, rng), np.arange(120).repeat(5)
    once = paired_noise(rows(y, a), rows(y, b), "accuracy")
    five = paired_noise(rows(y[again], a[again], again), rows(y[again], b[again], again), "accuracy")
    assert five.total.value == pytest.approx(once.total.value, 0.03)


def test_subjects_alone_give_the_t_test():
    differences = np.random.default_rng(0).normal(0.02, 0.03, 9)
    found, expected = overall_test(differences[None], None, 1.0, 0.02), stats.ttest_1samp(differences, 0)
    assert (found.p, found.ci_low, found.ci_high) == pytest.approx(
        (expected.pvalue, *expected.confidence_interval())
    )


def test_the_advice_names_enough_trials_to_decide():
    rng = np.random.default_rng(1)
    y = np.arange(150) % 3
    a, b = guesses(y, 1.2, rng), guesses(y, 1.0, rng)
    gap = score(y, a)["accuracy"] - score(y, b)["accuracy"]

    def tested(copies):
        index = np.tile(np.arange(150), copies)
        noise = paired_noise(rows(y[index], a[index]), rows(y[index], b[index]), "accuracy")
        return overall_test(np.array([[gap]]), noise, 1.0, 0.02)

    first = tested(1)
    assert first.p > 0.05 and first.share_trials == 1
    assert 0.001 < tested(round(first.trials_needed / 150)).p < 0.02  # 80% power is a p of 0.005


@pytest.mark.parametrize(
    "design", ["1 subject, 20 seeds", "5 subjects, 4 seeds", "`kfold`, 1 subject, noise labels"]
)
def test_equal_models_seldom_get_a_winner_and_a_gain_often_does(design):
    design = SIMULATION["DESIGNS"][design]
    equal = list(SIMULATION["simulate"](design, 0, 150, 0))
    assert np.mean([said in ("better", "worse") for said, _, _ in equal]) < 0.09
    assert np.mean([test.ci_low <= 0 <= test.ci_high for _, test, _ in equal]) > 0.9
    assert np.mean([said == "better" for said, _, _ in SIMULATION["simulate"](design, 0.22, 20, 1)]) > 0.7


def test_naming_the_common_class_is_not_above_chance():
    y, rng = (np.arange(400) % 10 == 0).astype(int), np.random.default_rng(0)
    assert not chance_test(rows(y, np.tile([0.9, 0.1], (400, 1))), "accuracy", "none").passed
    for metric in ("accuracy", "roc_auc"):
        assert chance_test(rows(y, guesses(y, 1.5, rng, 2)), metric, "none").passed
        by_luck = [chance_test(rows(y, guesses(y, 0, rng, 2)), metric, "none").passed for _ in range(300)]
        assert np.mean(by_luck) < 0.06


def test_random_effects_of_equally_precise_datasets_are_a_t_test():
    means = np.array([0.08, 0.01, 0.05, -0.02, 0.04])
    found = random_effects(means, np.full(5, 0.01))
    assert found["p"] == pytest.approx(stats.ttest_1samp(means, 0).pvalue)
    assert found["tau"] ** 2 == pytest.approx(means.var(ddof=1) - 0.01**2)
    assert random_effects(np.array([0.03, 0.031]), np.full(2, 0.05))["p"] > 0.5


def test_the_critical_difference_is_that_of_demsar():
    found = ranking(pd.DataFrame(np.arange(4) + np.zeros((14, 1)), columns=list("abcd")))
    assert found.critical == pytest.approx(1.25, abs=0.005)
    assert found.ranks.to_dict() == {"d": 1, "c": 2, "b": 3, "a": 4}


def test_calibration_tells_honest_probabilities_from_bold_ones():
    rng = np.random.default_rng(0)
    p = rng.dirichlet([1, 1, 1], 6000)
    y, bold = (rng.random((6000, 1)) > p.cumsum(1)).sum(1), p**4 / (p**4).sum(1, keepdims=True)
    assert calibration(y, p)[0] == pytest.approx(sk.log_loss(y, p))
    assert calibration(y, p)[1] < 0.03 < 0.15 < calibration(y, bold)[1]


def test_two_unequal_seeds_that_have_both_learnt_are_above_chance():
    rng, y = np.random.default_rng(0), np.arange(2000) % 2
    p = np.r_[guesses(y, 0.4, rng, 2), guesses(y, 1.0, rng, 2)]
    both = Predictions(np.arange(4000) // 2000, np.zeros(4000, int), np.arange(4000) % 2000, np.r_[y, y], p)
    assert chance_test(both, "accuracy", "none").passed
