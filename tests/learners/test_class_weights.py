"""`train.class_weights` for pipelines, ensembles, searches and stacks."""

import pickle

import imbalanced
import numpy as np
import pytest
from imbalanced import FOLD, INDEX, SFREQ, TRIALS, Y
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.ensemble import VotingClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import balanced_accuracy_score
from sklearn.naive_bayes import GaussianNB
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import jeeg
from jeeg.data.dataset import Shape
from jeeg.errors import ConfigError
from jeeg.learners.selection import candidates

BALANCED = {"train.class_weights": "balanced"}


def log_power(X):
    return np.log(X.astype(float).var(axis=2))


def balanced_accuracy(probabilities):
    return balanced_accuracy_score(Y[FOLD.test], probabilities.argmax(1))


@pytest.mark.parametrize(
    ("classifier", "weights", "reference"),
    [
        (LogisticRegression(), "balanced", LogisticRegression(class_weight="balanced")),
        (LogisticRegression(class_weight="balanced"), (1, 3), LogisticRegression(class_weight={0: 1, 1: 3})),
        (GaussianNB(), "balanced", GaussianNB(priors=[0.5, 0.5])),
        (LinearDiscriminantAnalysis(), "balanced", LinearDiscriminantAnalysis(priors=[0.5, 0.5])),
        (
            LinearDiscriminantAnalysis(priors=[0.5, 0.5]),
            (1, 8),
            LinearDiscriminantAnalysis(priors=[1 / 3, 2 / 3]),
        ),
        (
            VotingClassifier([("lda", LinearDiscriminantAnalysis())], voting="soft"),
            "balanced",
            LinearDiscriminantAnalysis(priors=[0.5, 0.5]),
        ),
    ],
)
def test_a_users_pipeline_is_weighted_as_by_scikit_learn(classifier, weights, reference):
    jeeg.register("weighted", make_pipeline(FunctionTransformer(log_power), classifier))
    actual = imbalanced.probabilities("weighted", {"train.class_weights": weights, "data.scale": "none"})
    features, train = log_power(TRIALS.X), FOLD.train_and_valid
    expected = clone(reference).fit(features[train], Y[train]).predict_proba(features[FOLD.test])
    assert_allclose(actual, expected, atol=1e-4)


@pytest.mark.parametrize(
    ("model", "keys"),
    [
        ("tangent_lr", {}),
        ("csp_lda", {}),
        ("filter_bank_tangent", {}),
        ("trca", {}),
        ("fbcca", {"model.frequencies": (10,)}),
        ("spectra_forest", {"model.trees": 30}),
        ("ensemble", {"model.members": ("tangent_lr", "spectra_linear")}),
        ("tangent_lr", {"search.candidates": 2, "search.folds": 2}),
    ],
)
def test_balanced_weights_raise_the_balanced_accuracy(model, keys):
    plain = balanced_accuracy(imbalanced.probabilities(model, keys))
    assert balanced_accuracy(imbalanced.probabilities(model, keys | BALANCED)) > plain + 0.03


@pytest.mark.parametrize("model", ["erpcov_mdm", "xdawn_ts_svm"])
def test_a_classifier_that_balances_the_classes_is_not_weighted_twice(model):
    assert_allclose(imbalanced.probabilities(model, BALANCED), imbalanced.probabilities(model, {}), atol=1e-5)


@pytest.mark.parametrize(
    ("model", "keys"),
    [
        ("csp_lda", {}),
        ("auto", {"auto.effort": "quick"}),
        ("tangent_lr", {"split.protocol": "cross_subject", "split.calibration": 40}),
    ],
)
def test_reweighted_probabilities_follow_bayes_rule_and_are_stored(model, keys, tmp_path, monkeypatch):
    two_recipes = [each for each in candidates.CANDIDATES if each.name in ("tangent_lr", "waveform_lda")]
    monkeypatch.setattr(candidates, "CANDIDATES", two_recipes)
    trials = jeeg.Trials(TRIALS.X, Y, SFREQ, subject=INDEX >= 100) if "split.protocol" in keys else TRIALS
    plain = imbalanced.probabilities(model, keys, trials)
    learner, data, fit = imbalanced.fit(model, keys | BALANCED, trials)
    weighted = fit.outcome.probabilities[-1]
    assert_allclose(weighted[:, 1] / weighted[:, 0], 4 * plain[:, 1] / plain[:, 0], rtol=1e-4)

    fit.decoder.save(tmp_path)
    loaded = learner.load(tmp_path, Shape.of(trials), fit.decoder.scaling)
    for decoder in (loaded, pickle.loads(pickle.dumps(fit.decoder))):
        assert_allclose(decoder.predict(data, FOLD.test), weighted, atol=1e-4)


@pytest.mark.parametrize("model", ["csp_lda", "auto"])
def test_a_wrong_number_of_weights_is_refused(model):
    with pytest.raises(ConfigError, match="3 values, but there are 2 classes"):
        imbalanced.fit(model, {"train.class_weights": (1, 2, 3)})
