"""The stacker, for classes and for a number."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.special import expit, softmax
from sklearn import metrics

from jeeg.learners import stacking
from jeeg.learners.ensemble_decoder import EnsembleDecoder
from jeeg.learners.selection import evidence
from jeeg.learners.selection.scorers import ClassificationScorer, RegressionScorer


def combine(stack, rule, outputs):
    return EnsembleDecoder(None, (), stack.weights, rule, stack.offset, {}, 0.01 / outputs.shape[2]).combine(
        outputs
    )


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


def windows_of_people(rng, n_people, n_windows, skill):
    """Each person has one label, and each of six candidates errs in its own way on each person."""
    person = np.repeat(np.arange(n_people), n_windows)
    y = person % 2
    log_odds = rng.normal(size=(6, n_people))[:, person] + 0.3 * rng.normal(size=(6, len(y)))
    log_odds += np.outer(skill, 2 * y - 1)
    return y, person, expit(np.stack([-log_odds, log_odds], -1))


def test_eight_people_near_chance_give_about_the_default_weights_however_many_their_windows():
    defaults = np.array([1, 1, 1, 1, 2, 2]) / 8
    distances = {"people": [], "windows": []}
    for seed in range(20):
        y, person, probabilities = windows_of_people(np.random.default_rng(seed), 8, 100, np.full(6, 0.1))
        for name, units in (("people", person), ("windows", np.arange(len(y)))):
            shares = ClassificationScorer(y, units).stack(probabilities, defaults).shares
            distances[name].append(abs(shares - defaults).sum() / 2)
    assert np.median(distances["people"]) < 0.2
    assert np.median(distances["windows"]) > 0.4


def test_many_people_overrule_the_default_weights():
    y, person, probabilities = windows_of_people(np.random.default_rng(0), 200, 4, [1, 0, 0, 0, 0, 0])
    assert ClassificationScorer(y, person).stack(probabilities, np.ones(6)).shares[0] > 0.9


def test_the_standard_error_over_equal_units_is_that_of_their_means():
    values = np.random.default_rng(0).normal(size=(7, 30)) + np.arange(7)[:, None]
    units = np.repeat(np.arange(7), 30)
    assert_allclose(evidence.standard_error(values.ravel(), units), stats.sem(values.mean(1)))


def test_a_folds_class_frequencies_do_not_make_guessing_look_worse_than_chance():
    y = np.repeat([0, 1, 1, 1], 10)
    scorer = ClassificationScorer(y, np.arange(40))
    for held_out in (slice(0, 5), slice(10, 30)):
        training = np.delete(y, held_out)
        guess = np.bincount(training)[None] / len(training)
        assert_allclose(scorer.with_common_prior(guess, training), [[0.25, 0.75]], atol=1e-3)


@pytest.mark.parametrize("metric", ["accuracy", "balanced_accuracy", "kappa", "f1_macro"])
def test_the_stack_for_a_metric_is_the_best_in_that_metric_on_new_trials(metric):
    rng = np.random.default_rng(0)
    y = rng.choice(3, 20_000, p=[0.85, 0.1, 0.05])
    probabilities = softmax(rng.normal(size=(2, len(y), 3)) + 0.7 * np.eye(3)[y], 2)
    score = {
        "accuracy": metrics.accuracy_score,
        "balanced_accuracy": metrics.balanced_accuracy_score,
        "kappa": metrics.cohen_kappa_score,
        "f1_macro": lambda *labels: metrics.f1_score(*labels, average="macro"),
    }[metric]

    def score_when_selected_for(goal):
        stack = ClassificationScorer(y[:4000], np.arange(4000), goal).stack(
            probabilities[:, :4000], np.ones(2)
        )
        return score(y[4000:], combine(stack, "product", probabilities[:, 4000:]).argmax(1))

    others = [score_when_selected_for(goal) for goal in ("accuracy", "balanced_accuracy") if goal != metric]
    assert score_when_selected_for(metric) > max(others) + 0.02
