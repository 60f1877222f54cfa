"""The stacker, for classes and for a number."""

import numpy as np
from numpy.testing import assert_allclose
from scipy import optimize
from scipy.special import expit

from jeeg.learners import stacking
from jeeg.learners.ensemble_decoder import EnsembleDecoder
from jeeg.learners.selection.scorers import ClassificationScorer, RegressionScorer, min_probability


def combine(stack, rule, outputs):
    return EnsembleDecoder(
        None, (), stack.weights, rule, stack.offset, {}, min_probability(outputs.shape[2])
    ).combine(outputs)


def test_stacked_probabilities_combine_independent_members_and_are_calibrated():
    rng = np.random.default_rng(0)
    y = rng.integers(2, size=3000)
    a, b, noise = rng.normal(size=(3, 3000)) + np.outer([0.6, 0.6, 0], 2 * y - 1)
    # Overconfident, underconfident with a bias, and useless. The true log odds are 1.2 (a + b).
    log_odds = np.array([3 * a, 0.2 * b + 1, noise])
    probabilities = expit(np.stack([-log_odds, log_odds], -1))
    stack = ClassificationScorer(y, np.arange(3000)).stack(probabilities, np.ones(3))
    assert stack.shares[2] == 0
    assert abs(combine(stack, "product", probabilities)[:, 1] - expit(1.2 * (a + b))).mean() < 0.02


def test_stacked_numbers_add_independent_members_in_the_unit_of_the_target():
    a, b, noise = np.random.default_rng(0).normal(size=(3, 3000))
    target = 50 + 10 * (a + b)
    outputs = 50 + 10 * np.array([a, 2 * b, noise])[..., None]
    stack = RegressionScorer(target, np.arange(3000)).stack(outputs, np.ones(3))
    assert_allclose(stack.weights, [1, 0.5, 0], atol=0.01)
    assert abs(combine(stack, "sum", outputs)[:, 0] - target).mean() < 0.3


def test_squared_loss_without_an_offset_is_non_negative_ridge_regression():
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(4, 50))
    targets = np.array([1, 0.3, -1, 0]) @ inputs + rng.normal(size=50)
    prior = stacking.Prior(np.full(4, 0.25), weight_penalty=9.0, offset=np.zeros(1), offset_penalty=None)
    problem = stacking.StackingProblem(inputs[..., None], targets[:, None], stacking.squared_loss, prior)
    weights, offset = stacking.fit_weights(problem)
    expected, _ = optimize.nnls(np.vstack([inputs.T, 3 * np.eye(4)]), np.r_[targets, 3 * prior.weights])
    assert_allclose(weights, expected, atol=1e-12)
    assert weights[2] == 0
    assert offset == 0


def test_without_trials_the_result_is_the_prior():
    prior = stacking.Prior(np.array([1.0, 0.0]), 4.0, offset=np.zeros(3), offset_penalty=np.ones(3))
    problem = stacking.StackingProblem(np.zeros((2, 0, 3)), np.zeros((0, 3)), stacking.log_loss, prior)
    weights, offset = stacking.fit_weights(problem)
    assert_allclose(weights, prior.weights)
    assert_allclose(offset, prior.offset)
