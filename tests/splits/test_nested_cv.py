import numpy as np
from hypothesis import given
from hypothesis import strategies as st

import jeeg
from jeeg.splits import SplitSettings, make_folds
from jeeg.splits.nested_cv import inner_folds


@given(
    st.integers(1, 5),
    st.integers(1, 4),
    st.integers(4, 9),
    st.sampled_from(["pooled", "cross_subject", "kfold"]),
)
def test_inner_folds_hold_out_the_same_unit_as_the_outer_split(n_subjects, n_sessions, per_class, protocol):
    if protocol == "cross_subject":
        n_subjects = max(n_subjects, 3)
    subject, session, _, y = np.indices((n_subjects, n_sessions, per_class, 2)).reshape(4, -1)
    trials = jeeg.Trials(np.zeros((len(y), 1, 1)), y, 1, subject=subject, session=session)
    outer = make_folds(trials, SplitSettings(protocol), 0)[0]
    folds, held_out_unit = inner_folds(trials, outer, 5)
    pool = outer.train_and_valid
    assert sorted(np.concatenate([fold.test for fold in folds])) == list(pool)

    if protocol == "cross_subject":
        assert held_out_unit == "subjects"
        group = subject
    elif protocol == "pooled" and n_sessions > 2:
        assert held_out_unit == "sessions"
        group = 10 * subject + session
    else:
        assert held_out_unit == "blocks of trials"
        group = np.arange(len(y))
    for fold in folds:
        assert sorted([*fold.train, *fold.test]) == list(pool)
        assert set(y[fold.train]) == {0, 1}
        assert not set(group[fold.train]) & set(group[fold.test])
