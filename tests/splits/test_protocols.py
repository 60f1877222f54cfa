import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.preprocessing import MinMaxScaler, RobustScaler, StandardScaler

from jeeg import JeegError, Trials
from jeeg.data.preprocessing.scaling import Scaler
from jeeg.splits import SplitSettings, describe, make_folds


def made(subjects=3, sessions=2, each=20, classes=2, **about):
    subject, session, at = np.indices((subjects, sessions, each)).reshape(3, -1)
    names = {"subject": [f"S{s + 1:02}" for s in subject], "session": session + 9}
    return Trials(np.zeros((len(at), 1, 1)), at % classes, 100, **names, **about)


@given(
    st.sampled_from(["pooled", "per_subject", "cross_subject", "kfold"]),
    st.builds(made, st.integers(2, 4), st.integers(1, 3), st.integers(10, 23), st.integers(2, 3)),
    st.integers(0, 99),
)
def test_parts_are_disjoint_and_no_trial_is_tested_twice(protocol, trials, seed):
    folds = make_folds(trials, SplitSettings(protocol), seed)
    for fold in folds:
        used = np.concatenate([fold.train, fold.valid, fold.test])
        assert len(set(used)) == len(used) == len(trials) // (len(folds) if protocol == "per_subject" else 1)
        assert len(fold.valid) and set(trials.y[fold.train]) == set(trials.y)
        if protocol == "cross_subject":
            assert set(trials.subject[fold.test]) == {fold.name}
            assert fold.name not in trials.subject[np.append(fold.train, fold.valid)]
    tested = np.concatenate([fold.test for fold in folds])
    assert len(set(tested)) == len(tested)
    assert (len(tested) == len(trials)) == (protocol in ("cross_subject", "kfold"))


@pytest.mark.parametrize(
    ("trials", "keys", "sessions", "words"),
    [
        (made(sessions=3, test_sessions=["9"]), {}, {"9"}, "official"),
        (made(sessions=3), {}, {"11"}, "last session"),
        (made(sessions=3, test_sessions=["9"]), {"test_sessions": ("10", "11")}, {"10", "11"}, "10, 11"),
        (made(sessions=1), {}, {"9"}, "stratified 20%"),
    ],
)
def test_what_is_tested_by_default_is_said(trials, keys, sessions, words):
    (fold,) = make_folds(trials, SplitSettings(**keys), 0)
    assert set(trials.session[fold.test]) == sessions
    assert words in describe(trials, SplitSettings(**keys))


def test_draws_are_stratified_differ_by_seed_and_agree_between_protocols():
    trials = made(sessions=1, each=50)
    first, second = (make_folds(trials, SplitSettings(), seed)[0] for seed in (0, 1))
    assert np.bincount(trials.y[first.test]).tolist() == [15, 15]
    assert np.bincount(trials.y[first.valid]).tolist() == [12, 12]
    assert set(first.test) != set(second.test)
    apart = make_folds(trials, SplitSettings("per_subject"), 0)
    assert np.concatenate([fold.valid for fold in apart]).tolist() == first.valid.tolist()


def test_groups_of_subjects_and_chosen_subjects():
    trials = made(subjects=5)
    groups = make_folds(trials, SplitSettings("cross_subject", folds=2), 0)
    assert [sorted(set(trials.subject[fold.test])) for fold in groups] == [
        ["S01", "S03", "S05"],
        ["S02", "S04"],
    ]
    (fold,) = make_folds(trials, SplitSettings(train_subjects=("2",), test_subjects=("S01", "4")), 0)
    assert (set(trials.subject[fold.train]), set(trials.subject[fold.test])) == ({"S02"}, {"S01", "S04"})


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"test_sessions": ("4",)}, "session '4', which the data lack.*9"),
        ({"test_sessions": ("9", "10")}, "0 training trials"),
        ({"protocol": "cross_subject", "folds": 4}, "at most the number of subjects, 3"),
        ({"folds": 3}, "no use for split.folds"),
    ],
)
def test_impossible_splits_are_refused(keys, words):
    with pytest.raises(JeegError, match=words):
        make_folds(made(), SplitSettings(**keys), 0)


@pytest.mark.parametrize(
    ("method", "peer"), [("zscore", StandardScaler), ("robust", RobustScaler), ("minmax", MinMaxScaler)]
)
def test_scaling_is_scikit_learns_on_the_training_trials_in_any_unit(method, peer):
    X = np.random.default_rng(0).normal([[0], [50], [-3]], [[1], [20], [0]], (30, 3, 40)).astype(np.float32)
    X[20:] *= 100
    columns = X.swapaxes(1, 2).reshape(-1, 3)
    expected = peer().fit(columns[:800]).transform(columns[:800]).reshape(20, 40, 3).swapaxes(1, 2)
    for unit in (1, 1e-6):
        scaled = Scaler(X * unit, method).fit(np.arange(20)).apply(X[:20] * unit)
        np.testing.assert_allclose(scaled, expected, atol=1e-4)
