import numpy as np
from numpy.testing import assert_allclose

from jeeg.baselines import storage
from jeeg.learners import registry

RNG = np.random.default_rng(0)
Y = (np.arange(300) % 6 == 0).astype(int)
X = RNG.normal(size=(300, 4, 32)) + Y[:, None, None] * np.sin(np.arange(32) / 3)


def fitted(most, seed=0):
    return registry.build("xdawn_ts_svm", {"filters": 1, "max_trials": most}, seed=seed).fit(X, Y)


def test_the_machine_sees_a_sample_with_the_classes_shares_and_is_stored(tmp_path):
    model = fitted(60)
    machine = model[-1].classifier_.classifier_
    assert machine.shape_fit_[0] == 60
    assert_allclose(machine.class_weight_, [0.6, 3])
    assert (model.predict(X) == Y).mean() > 0.9
    assert not np.allclose(fitted(60, seed=1).predict_proba(X), model.predict_proba(X))
    storage.save(model, tmp_path / "model.skops")
    assert_allclose(storage.load(tmp_path / "model.skops").predict_proba(X), model.predict_proba(X))


def test_a_bound_above_the_trials_changes_nothing():
    assert_allclose(fitted(1000).predict_proba(X), fitted(None).predict_proba(X))
