"""The limit on the trials that the SVM is fitted on."""

import numpy as np
from numpy.testing import assert_allclose

from jeeg.baselines import storage
from jeeg.learners import registry

RNG = np.random.default_rng(0)
Y = (np.arange(300) % 6 == 0).astype(int)
X = RNG.normal(size=(300, 4, 32))
X[Y == 1] += np.sin(np.arange(32) / 3)


def fit_svm_pipeline(max_trials, seed=0):
    return registry.build("xdawn_ts_svm", {"filters": 1, "max_trials": max_trials}, seed=seed).fit(X, Y)


def test_svm_is_fitted_on_a_stratified_sample_and_can_be_stored(tmp_path):
    model = fit_svm_pipeline(60)
    svm = model[-1].classifier_.classifier_
    assert svm.shape_fit_[0] == 60
    assert_allclose(svm.class_weight_, [0.6, 3])
    assert (model.predict(X) == Y).mean() > 0.9
    assert not np.allclose(fit_svm_pipeline(60, seed=1).predict_proba(X), model.predict_proba(X))
    storage.save(model, tmp_path / "model.skops")
    assert_allclose(storage.load(tmp_path / "model.skops").predict_proba(X), model.predict_proba(X))


def test_a_limit_above_the_number_of_trials_changes_nothing():
    assert_allclose(fit_svm_pipeline(1000).predict_proba(X), fit_svm_pipeline(None).predict_proba(X))
