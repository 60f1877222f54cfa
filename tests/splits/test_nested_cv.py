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
def test_inner_folds_divide_the_training_trials_as_the_outer_split_does(subjects, sessions, each, protocol):
    subjects = max(subjects, 3) if protocol == "cross_subject" else subjects
    subject, session, _, y = np.indices((subjects, sessions, each, 2)).reshape(4, -1)
    trials = jeeg.Trials(np.zeros((len(y), 1, 1)), y, 1, subject=subject, session=session)
    outer = make_folds(trials, SplitSettings(protocol), 0)[0]
    folds, held = inner_folds(trials, outer, 5)
    pool = np.union1d(outer.train, outer.valid)
    assert sorted(np.concatenate([fold.test for fold in folds])) == list(pool)
    by_session = protocol == "pooled" and sessions > 2
    assert held == (
        "subjects" if protocol == "cross_subject" else "sessions" if by_session else "blocks of trials"
    )
    group = {"subjects": subject, "sessions": 10 * subject + session}.get(held, np.arange(len(y)))
    for fold in folds:
        assert sorted([*fold.train, *fold.test]) == list(pool)
        assert set(y[fold.train]) == {0, 1}
        assert not set(group[fold.train]) & set(group[fold.test])
