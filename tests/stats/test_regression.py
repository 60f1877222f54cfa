import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from sklearn import metrics

from jeeg.stats.chance import chance_test
from jeeg.stats.metrics import ScoringContext, get_metric, metrics_for, score_test_set
from jeeg.stats.predictions import Predictions
from jeeg.targets import Regression

CONTEXT = ScoringContext(Regression(("age",)))


def draw_predictions(seed, count=60, skill=0.7):
    rng = np.random.default_rng(seed)
    y = rng.normal(40, 8, count)
    return y, np.c_[40 + skill * (y - 40) + rng.normal(0, 4, count), np.full(count, 41.0)]


@given(st.integers(0, 999))
def test_scores_match_scikit_learn_and_scipy(seed):
    y, outputs = draw_predictions(seed)
    predicted, baseline = outputs.T
    expected = {
        "r2": 1 - metrics.mean_squared_error(y, predicted) / metrics.mean_squared_error(y, baseline),
        "mae": metrics.mean_absolute_error(y, predicted),
        "pearson_r": stats.pearsonr(y, predicted).statistic,
        "mae_baseline": metrics.mean_absolute_error(y, baseline),
        "note": "",
    }
    assert score_test_set(CONTEXT, y, outputs) == pytest.approx(expected)


def test_the_training_mean_scores_zero_and_has_no_correlation():
    y, outputs = draw_predictions(0)
    found = score_test_set(CONTEXT, y, outputs[:, [1, 1]])
    assert found["r2"] == 0 and np.isnan(found["pearson_r"]) and "no Pearson's r" in found["note"]


@pytest.mark.parametrize("metric", metrics_for(Regression))
def test_influence_gives_the_jackknife_variance(metric):
    y, outputs = draw_predictions(1, 200)
    left_out = [
        score_test_set(CONTEXT, np.delete(y, i), np.delete(outputs, i, 0))[metric] for i in range(200)
    ]
    influence = get_metric(metric).influence(y, outputs, np.zeros(200, int)).values
    assert influence @ influence == pytest.approx(199 * np.var(left_out), rel=0.1)


@pytest.mark.parametrize(("skill", "min_rate", "max_rate"), [(0, 0, 0.03), (0.7, 0.9, 1)])
def test_only_informative_predictions_pass_the_chance_test(skill, min_rate, max_rate):
    zeros = np.zeros(60, int)
    passed = []
    for seed in range(100):
        y, outputs = draw_predictions(seed, 60, skill)
        predictions = Predictions(seed=zeros, subject=zeros, group=np.arange(60), y=y, outputs=outputs)
        passed.append(chance_test(predictions, get_metric("mae"), "none").passed)
    assert min_rate <= np.mean(passed) <= max_rate
