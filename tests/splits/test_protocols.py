import numpy as np
import pandas as pd
import pytest
import toy
from hypothesis import given
from hypothesis import strategies as st
from sklearn.preprocessing import MinMaxScaler, RobustScaler, StandardScaler

import jeeg
from jeeg import JeegError, Trials
from jeeg.data.preprocessing.scaling import Scaler
from jeeg.errors import ConfigError
from jeeg.splits import SplitSettings, describe, get_protocol, make_folds
from jeeg.splits.protocols import PROTOCOLS, Partition, Protocol


def make_trials(subjects=3, sessions=2, per_session=20, classes=2, **metadata):
    """Return empty trials. Sessions are numbered from 9, so that their order as text would be wrong."""
    subject, session, position = np.indices((subjects, sessions, per_session)).reshape(3, -1)
    X = np.zeros((len(position), 1, 1))
    names = [f"S{number + 1:02}" for number in subject]
    return Trials(X, position % classes, 100, subject=names, session=session + 9, **metadata)


@given(
    st.sampled_from(["pooled", "per_subject", "cross_subject", "kfold"]),
    st.builds(make_trials, st.integers(2, 4), st.integers(1, 3), st.integers(10, 23), st.integers(2, 3)),
    st.integers(0, 99),
)
def test_train_valid_and_test_are_disjoint_and_no_trial_is_tested_twice(protocol, trials, seed):
    folds = make_folds(trials, SplitSettings(protocol), seed)
    trials_per_fold = len(trials) // len(folds) if protocol == "per_subject" else len(trials)
    for fold in folds:
        used = np.concatenate([fold.train, fold.valid, fold.test])
        assert len(set(used)) == len(used) == trials_per_fold
        assert len(fold.valid) > 0
        assert set(trials.y[fold.train]) == set(trials.y)
        if protocol == "cross_subject":
            assert set(trials.subject[fold.test]) == {fold.name}
            assert fold.name not in trials.subject[fold.train_and_valid]
    tested = np.concatenate([fold.test for fold in folds])
    assert len(set(tested)) == len(tested)
    if protocol in ("cross_subject", "kfold"):
        assert len(tested) == len(trials)
    else:
        assert len(tested) < len(trials)


@pytest.mark.parametrize(
    ("trials", "keys", "sessions", "message"),
    [
        (make_trials(sessions=3, test_sessions=["9"]), {}, {"9"}, "official"),
        (make_trials(sessions=3), {}, {"11"}, "last session"),
        (
            make_trials(sessions=3, test_sessions=["9"]),
            {"test_sessions": ("10", "11")},
            {"10", "11"},
            "10, 11",
        ),
        (make_trials(sessions=1), {}, {"9"}, "stratified 20%"),
    ],
)
def test_the_test_sessions_are_chosen_and_described(trials, keys, sessions, message):
    (fold,) = make_folds(trials, SplitSettings(**keys), 0)
    assert set(trials.session[fold.test]) == sessions
    assert message in describe(trials, SplitSettings(**keys))


def test_draws_are_stratified_differ_by_seed_and_agree_between_protocols():
    trials = make_trials(sessions=1, per_session=50)
    first, second = (make_folds(trials, SplitSettings(), seed)[0] for seed in (0, 1))
    assert np.bincount(trials.y[first.test]).tolist() == [15, 15]
    assert np.bincount(trials.y[first.valid]).tolist() == [12, 12]
    assert set(first.test) != set(second.test)
    per_subject = make_folds(trials, SplitSettings("per_subject"), 0)
    assert np.concatenate([fold.valid for fold in per_subject]).tolist() == first.valid.tolist()


def test_cross_subject_folds_hold_out_groups_of_subjects():
    trials = make_trials(subjects=5)
    groups = make_folds(trials, SplitSettings("cross_subject", folds=2), 0)
    assert [sorted(set(trials.subject[fold.test])) for fold in groups] == [
        ["S01", "S03", "S05"],
        ["S02", "S04"],
    ]


def test_train_subjects_and_test_subjects_restrict_a_fold():
    trials = make_trials(subjects=5)
    (fold,) = make_folds(trials, SplitSettings(train_subjects=("2",), test_subjects=("S01", "4")), 0)
    assert set(trials.subject[fold.train]) == {"S02"}
    assert set(trials.subject[fold.test]) == {"S01", "S04"}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"test_sessions": ("4",)}, "session '4', which the data lack.*9"),
        ({"test_sessions": ("9", "10")}, "0 training trials"),
        ({"protocol": "cross_subject", "folds": 4}, "at most the number of subjects, 3"),
        ({"folds": 3}, "no use for split.folds"),
    ],
)
def test_impossible_splits_are_refused(keys, message):
    with pytest.raises(JeegError, match=message):
        make_folds(make_trials(), SplitSettings(**keys), 0)


class CrossSession(Protocol):
    """Leave one session out."""

    is_cross_validation = True

    def partitions(self, trials, settings, seed):
        for session in trials.sessions:
            yield Partition(session, learn=trials.session != session, test=trials.session == session)

    def describe(self, trials, settings):
        return "leaving out each session in turn"


def test_a_new_protocol_is_one_class_and_one_table_line(monkeypatch, tmp_path):
    monkeypatch.setitem(PROTOCOLS, "cross_session", CrossSession())
    trials = toy.trials()
    config = toy.config(seeds=1, split__protocol="cross_session")
    jeeg.run(config, tmp_path, trials=trials)

    results = pd.read_csv(tmp_path / "results.csv")
    assert results.groupby("fold").n_test.sum().tolist() == [60, 60]
    assert results.accuracy.mean() > 0.8
    assert "leaving out each session in turn" in (tmp_path / "report.html").read_text(encoding="utf-8")
    folds = make_folds(trials, SplitSettings("cross_session"), 0)
    assert [set(trials.session[fold.test]) for fold in folds] == [{"1"}, {"2"}]


def test_an_unknown_protocol_raises_and_suggests_the_nearest(tmp_path):
    message = "split.protocol cannot be 'cross_subjects'.*cross_subject"
    with pytest.raises(ConfigError, match=message):
        get_protocol("cross_subjects")
    with pytest.raises(ConfigError, match=message):
        jeeg.run(toy.config(split__protocol="cross_subjects"), tmp_path, trials=toy.trials())


@pytest.mark.parametrize(
    ("method", "sklearn_scaler"),
    [("zscore", StandardScaler), ("robust", RobustScaler), ("minmax", MinMaxScaler)],
)
def test_scaling_matches_scikit_learn_on_the_training_trials_in_any_unit(method, sklearn_scaler):
    X = np.random.default_rng(0).normal([[0], [50], [-3]], [[1], [20], [0]], (30, 3, 40)).astype(np.float32)
    X[20:] *= 100  # not training trials, so they must have no effect
    columns = X.swapaxes(1, 2).reshape(-1, 3)
    expected = sklearn_scaler().fit(columns[:800]).transform(columns[:800]).reshape(20, 40, 3).swapaxes(1, 2)
    for unit in (1, 1e-6):
        scaled = Scaler(X * unit, method).fit(np.arange(20)).apply(X[:20] * unit)
        np.testing.assert_allclose(scaled, expected, atol=1e-4)
