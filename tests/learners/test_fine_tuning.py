"""`FineTuningLearner`, as the factory builds it. tests/runs covers its use with work folders."""

import numpy as np
import pytest
import toy
from numpy.testing import assert_allclose, assert_array_equal

import jeeg
from jeeg.data.dataset import Dataset
from jeeg.learners.base import Context
from jeeg.learners.factory import make_learner, resolve
from jeeg.learners.fitted_run import seen_hashes, trial_hashes
from jeeg.splits import make_runs

TRIALS = toy.trials()
NO_LEARNING = 1e-9  # a learning rate that leaves the weights where they start


def fit(**keys):
    config = resolve(toy.config(seeds=1, **keys))
    runs = make_runs(TRIALS, config.split, range(1))
    return list(make_learner(config).fit(Dataset(config.data, TRIALS), runs, Context()))


def kernel(result):
    return result.decoder.variables["params"]["Dense_0"]["kernel"]


def test_each_subject_starts_from_the_pooled_network_and_has_seen_its_trials():
    (pooled,) = fit()
    tuned = fit(
        split__protocol="per_subject", train__subject_epochs=1, train__subject_learning_rate=NO_LEARNING
    )
    assert len(tuned) == 3
    hashes = trial_hashes(TRIALS)
    for result in tuned:
        assert_allclose(kernel(result), kernel(pooled), atol=1e-6)
        assert_array_equal(seen_hashes(result, hashes), np.sort(hashes[pooled.run.fold.train_and_valid]))


def test_calibration_fine_tunes_on_the_test_subject_and_never_sees_a_test_trial():
    hashes = trial_hashes(TRIALS)
    for result in fit(split__protocol="cross_subject", split__calibration=6):
        fold = result.run.fold
        assert set(TRIALS.subject[fold.train]) == set(TRIALS.subject[fold.test])
        assert (len(fold.train), len(fold.valid)) == (6, 0)
        seen = seen_hashes(result, hashes)
        assert len(seen) == 80 + 6
        assert not np.isin(hashes[fold.test], seen).any()


@pytest.mark.parametrize("name", ["collapsed_shallow", "csp_lda", "ensemble", "auto"])
def test_a_learner_accepts_an_empty_list_of_runs(name):
    """A process that has no run of its own still calls `fit`, to take part in pre-training."""
    config = resolve(jeeg.load_config(name))
    assert list(make_learner(config).fit(Dataset(config.data, TRIALS), [], Context())) == []
