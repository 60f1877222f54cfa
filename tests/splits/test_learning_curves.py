import numpy as np
import pytest
import toy
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import jeeg
from jeeg.splits import SplitSettings, make_folds

TRIALS = toy.trials(240)


@given(st.floats(0.01, 1), st.floats(0.01, 1), st.integers(0, 9), st.sampled_from(["pooled", "kfold"]))
def test_a_smaller_train_size_gives_a_subset_and_keeps_the_test_trials(size_a, size_b, seed, protocol):
    def first_fold(train_size):
        return make_folds(TRIALS, SplitSettings(protocol, train_size=train_size), seed)[0]

    small_size, large_size = sorted((size_a, size_b))
    small, large, full = first_fold(small_size), first_fold(large_size), first_fold(1)
    assert set(small.train) <= set(large.train) <= set(full.train)
    assert_array_equal(small.test, full.test)
    n_strata = 6  # three subjects of two classes; each is rounded on its own, and keeps a trial
    assert abs(len(large.train) - large_size * len(full.train)) <= n_strata
    assert len(set(zip(TRIALS.subject[small.train], TRIALS.y[small.train], strict=True))) == n_strata


@pytest.mark.parametrize("count", [0, 5, 40])
def test_calibration_trains_on_a_held_out_subjects_first_trials_and_tests_their_later_half(count):
    fold = make_folds(TRIALS, SplitSettings("cross_subject", calibration=count), 0)[1]
    # This fold holds out trials 80 to 159.
    assert_array_equal(fold.test, np.arange(120, 160))
    assert_array_equal(fold.train_and_valid, np.r_[: 80 + count, 160:240])
    assert set(range(80, 80 + count)) <= set(fold.train)


def test_per_subject_calibration_uses_only_the_earliest_trials_by_onset():
    backwards = TRIALS.replace(onset=-np.arange(240.0), session=np.where(TRIALS.session == "1", "10", "9"))
    fold = make_folds(backwards, SplitSettings("per_subject", calibration=6), 0)[0]
    assert_array_equal(fold.train_and_valid, np.arange(74, 80))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"train_size": 50}, "a fraction above 0"),
        ({"protocol": "kfold", "calibration": 0}, "no use for split.calibration"),
        ({"protocol": "cross_subject", "calibration": 41}, "subject 1 has only 40 trials available"),
        ({"protocol": "cross_dataset"}, "two datasets or more"),
        ({"protocol": "cross_dataset", "folds": 2}, "no use for split.folds"),
    ],
)
def test_invalid_settings_raise_with_the_cause(keys, message):
    with pytest.raises(jeeg.JeegError, match=message):
        make_folds(TRIALS, SplitSettings(**keys), 0)
