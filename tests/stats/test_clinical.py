"""The clinical metrics against scikit-learn, and their variances against a bootstrap."""

import numpy as np
import pytest
from scipy.special import softmax
from sklearn import metrics as sklearn_metrics

from jeeg.stats.metrics import ScoringContext, score_test_set
from jeeg.targets import Classification


def predictions(n_classes, seed, n_trials=300):
    rng = np.random.default_rng(seed)
    y = rng.choice(n_classes, n_trials, p=softmax(-0.5 * np.arange(n_classes)))
    logits = (rng.normal(size=(n_trials, n_classes)) + np.eye(n_classes)[y]).round(1)  # rounded, for ties
    return y, softmax(logits, axis=1)


def context(n_classes, **keys):
    return ScoringContext(Classification(tuple("abcd"[:n_classes])), selection_seconds=3, **keys)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("n_classes", "positive_class", "classes"), [(2, None, [1]), (4, "c", [2]), (4, None, range(4))]
)
def test_scores_equal_scikit_learns(n_classes, positive_class, classes, seed):
    y, p = predictions(n_classes, seed)
    predicted = p.argmax(axis=1)
    expected = {
        "sensitivity": np.mean([sklearn_metrics.recall_score(y == k, predicted == k) for k in classes]),
        "specificity": np.mean([sklearn_metrics.recall_score(y != k, predicted != k) for k in classes]),
        "average_precision": np.mean(
            [sklearn_metrics.average_precision_score(y == k, p[:, k]) for k in classes]
        ),
        "f1_macro": sklearn_metrics.f1_score(y, predicted, average="macro"),
        "f1_class_b": sklearn_metrics.f1_score(y == 1, predicted == 1),
        "log_loss": sklearn_metrics.log_loss(y, p),
    }
    scores = score_test_set(context(n_classes, positive_class=positive_class), y, p)
    assert {name: scores[name] for name in expected} == pytest.approx(expected)


@pytest.mark.parametrize(
    "name", ["sensitivity", "specificity", "average_precision", "f1_macro", "f1_class_a", "log_loss", "itr"]
)
def test_the_influences_give_the_variance_of_a_bootstrap(name):
    y, p = predictions(2, seed=0)
    metric = context(2).metrics[name]
    draws = np.random.default_rng(1).integers(len(y), size=(600, len(y)))
    bootstrap = np.std([metric.score(y[index], p[index]) for index in draws])
    influence = metric.influence(y, p, np.zeros(len(y), int))
    assert np.linalg.norm(influence.values) == pytest.approx(bootstrap, rel=0.12)


@pytest.mark.parametrize(("n_right", "bits"), [(8, 2.0), (4, 0.20752), (2, 0.0), (0, 0.0)])
def test_the_information_transfer_rate_has_its_known_values(n_right, bits):
    y = np.arange(8) % 4
    predicted = np.where(np.arange(8) < n_right, y, (y + 1) % 4)
    assert score_test_set(context(4), y, np.eye(4)[predicted])["itr"] == pytest.approx(20 * bits, abs=1e-3)


@pytest.mark.parametrize(
    ("names", "positive"),
    [(("adhd", "control"), 0), (("NonTarget", "Target"), 1), (("0", "1"), 1), (("MDD", "healthy"), 0)],
)
def test_the_positive_class_is_guessed_from_the_names(names, positive):
    assert Classification(names).positive_index() == positive
