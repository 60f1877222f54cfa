import numpy as np
import pytest
import toy
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import jeeg
from jeeg.splits import SplitSettings, make_folds

TRIALS = toy.trials(240)


def pool(fold):
    return np.union1d(fold.train, fold.valid)


@given(st.floats(0.01, 1), st.floats(0.01, 1), st.integers(0, 9), st.sampled_from(["pooled", "kfold"]))
def test_a_smaller_share_is_part_of_a_larger_on_the_same_test_trials(a, b, seed, protocol):
    shares = [*sorted((a, b)), 1]
    small, large, whole = (make_folds(TRIALS, SplitSettings(protocol, train_size=s), seed)[0] for s in shares)
    assert set(small.train) <= set(large.train) <= set(whole.train)
    assert_array_equal(small.test, whole.test)
    assert abs(len(large.train) - shares[1] * len(whole.train)) <= 6
    assert len(set(zip(TRIALS.subject[small.train], TRIALS.y[small.train], strict=True))) == 6


@pytest.mark.parametrize("count", [0, 5, 40])
def test_a_new_subject_gives_their_first_trials_and_is_tested_on_their_later_half(count):
    fold = make_folds(TRIALS, SplitSettings("cross_subject", calibration=count), 0)[1]
    assert_array_equal(fold.test, np.arange(120, 160))
    assert_array_equal(pool(fold), np.r_[: 80 + count, 160:240])
    assert set(range(80, 80 + count)) <= set(fold.train)


def test_first_means_first_in_time_and_a_subject_alone_has_nothing_else():
    backwards = TRIALS.replace(onset=-np.arange(240.0), session=np.where(TRIALS.session == "1", "10", "9"))
    fold = make_folds(backwards, SplitSettings("per_subject", calibration=6), 0)[0]
    assert_array_equal(pool(fold), np.arange(74, 80))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"train_size": 50}, "a share above 0"),
        ({"protocol": "kfold", "calibration": 0}, "no use for split.calibration"),
        ({"protocol": "cross_subject", "calibration": 41}, "subject 1 has 40 trials to give"),
        ({"protocol": "cross_dataset"}, "two datasets or more"),
        ({"protocol": "cross_dataset", "folds": 2}, "no use for split.folds"),
    ],
)
def test_mistakes_are_named(keys, message):
    with pytest.raises(jeeg.JeegError, match=message):
        make_folds(TRIALS, SplitSettings(**keys), 0)
