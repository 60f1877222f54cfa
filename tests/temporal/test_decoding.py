"""Most tests share one shape of data, and so one compilation."""

import mne
import numpy as np
import pandas as pd
import pytest
from mne.decoding import GeneralizingEstimator, LinearModel, SlidingEstimator, get_coef
from scipy import stats
from sklearn.linear_model import Ridge, RidgeClassifier
from sklearn.metrics import roc_auc_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import jeeg
from jeeg.main import main
from jeeg.splits.leakage import LeakError
from jeeg.temporal import analyses, clusters, ridge, scoring

N_TRIALS, N_CHANNELS, N_TIMES = 60, 4, 6
IMBALANCED = (np.random.default_rng(0).permutation(N_TRIALS) < 15).astype(int)
THREE_CLASSES = np.random.default_rng(1).permutation(N_TRIALS) % 3
NUMBER = np.random.default_rng(2).normal(50, 10, N_TRIALS)


def planted(values, size=2.0, seed=0):
    """Return noise in which channel 1 follows `values` at the times 2 and 3."""
    X = np.random.default_rng(seed).normal(size=(len(values), N_CHANNELS, N_TIMES))
    X[:, 1, 2:4] += size * stats.zscore(values)[:, None]
    return X


def group(n_subjects):
    y = np.tile(IMBALANCED, n_subjects)
    return jeeg.Trials(planted(y), y, 10, subject=np.arange(len(y)) // N_TRIALS)


def one_against_rest_auc(model, X, y):
    outputs = model.decision_function(X)
    return np.mean([roc_auc_score(y == k, outputs[:, k]) for k in range(3)])


def correlation(model, X, y):
    return np.corrcoef(model.predict(X), y)[0, 1]


@pytest.mark.parametrize(
    ("y", "model", "score"),
    [
        (IMBALANCED, RidgeClassifier, "roc_auc"),
        (THREE_CLASSES, RidgeClassifier, one_against_rest_auc),
        (NUMBER, Ridge, correlation),
    ],
    ids=["two classes", "three classes", "number"],
)
def test_scores_and_patterns_match_mne(y, model, score):
    X = planted(y, size=0.7) * np.array([1, 5, 20, 0.1])[:, None]
    trials = jeeg.Trials(X, None, 10, target=y) if model is Ridge else jeeg.Trials(X, y, 10)
    X = trials.X.astype(float)
    result = jeeg.decode_over_time(trials, n_permutations=0, folds=2)

    courses, matrices = [], []
    for fold in analyses.plan_analyses(trials, {"folds": 2}, seed=0)[0][0].folds:
        pipeline = make_pipeline(StandardScaler(), model(alpha=0.1 * len(fold.train)))
        for estimator, scores in ((SlidingEstimator, courses), (GeneralizingEstimator, matrices)):
            fitted = estimator(pipeline, scoring=score, verbose="error").fit(X[fold.train], y[fold.train])
            scores.append(fitted.score(X[fold.test], y[fold.test]))
    np.testing.assert_allclose(result.scores.score, np.mean(courses, axis=0), atol=1e-5)
    np.testing.assert_allclose(result.generalization, np.mean(matrices, axis=0), atol=1e-5)

    pipeline = make_pipeline(StandardScaler(), LinearModel(model(alpha=0.1 * N_TRIALS)))
    fitted = SlidingEstimator(pipeline, verbose="error").fit(X, stats.zscore(y) if model is Ridge else y)
    expected = get_coef(fitted, "patterns_", verbose="error")
    if expected.ndim == 3:  # MNE has (channel, class, time)
        expected = expected.swapaxes(0, 1)
    np.testing.assert_allclose(result.patterns / X.std(axis=0), expected, atol=1e-5)


def test_roc_auc_with_ties_matches_scikit_learn():
    outputs = np.random.default_rng(0).normal(size=(4, N_TRIALS))
    outputs[1], outputs[2], outputs[3] = outputs[1].round(), 0, 1 + 1e-7 * outputs[3]
    expected = [roc_auc_score(IMBALANCED, row) for row in outputs]
    np.testing.assert_allclose(scoring.roc_auc(outputs, 2 * IMBALANCED - 1), expected)


def test_float32_copes_with_offsets_and_with_flat_and_duplicate_channels():
    X = planted(NUMBER)
    X[:, 0], X[:, 2] = 0.3, X[:, 1]
    trials = jeeg.Trials(1e-6 * (X + 1e4), None, 10, target=NUMBER)
    result = jeeg.decode_over_time(trials, n_permutations=0, folds=2, regularization=0.001)

    X, scores = trials.X.astype(float)[:, 1:], []
    for fold in analyses.plan_analyses(trials, {"folds": 2}, seed=0)[0][0].folds:
        pipeline = make_pipeline(StandardScaler(), Ridge(alpha=0.001 * len(fold.train)))
        fitted = SlidingEstimator(pipeline, scoring=correlation, verbose="error")
        scores.append(fitted.fit(X[fold.train], NUMBER[fold.train]).score(X[fold.test], NUMBER[fold.test]))
    np.testing.assert_allclose(result.scores.score, np.mean(scores, axis=0), atol=1e-4)


def test_small_blocks_give_the_same_result(monkeypatch):
    trials = group(1)
    whole = jeeg.decode_over_time(trials, n_permutations=99)
    for name, limit in {"_MAX_VALUES": 500, "_MAX_FITS": 4, "_MAX_OUTPUTS": 1, "_MAX_TARGETS": 40}.items():
        monkeypatch.setattr(ridge, name, limit)
    in_blocks = jeeg.decode_over_time(trials, n_permutations=99)
    pd.testing.assert_frame_equal(in_blocks.scores, whole.scores)
    np.testing.assert_allclose(in_blocks.generalization, whole.generalization)


@pytest.mark.parametrize(("n_subjects", "test"), [(1, "labels"), (2, "within"), (8, "signs")])
def test_a_planted_channel_and_time_are_found(n_subjects, test):
    result = jeeg.decode_over_time(group(n_subjects).replace(tmin=-0.1), n_permutations=99)
    assert list(result.scores) == ["time", "score", "ci_low", "ci_high", "p_cluster"]
    assert test in result.method
    assert result.clusters.to_numpy().tolist() == [[0.1, 0.2, pytest.approx(0.015, abs=0.006)]]
    assert (result.scores.ci_low[2:4] > 0.5).all()
    assert np.unravel_index(result.patterns.argmax(), result.patterns.shape) in [(1, 2), (1, 3)]


def test_the_label_permutation_test_rejects_one_in_twenty_exchangeable_time_courses():
    courses = np.random.default_rng(0).normal(size=(40, 30)).cumsum(axis=1)
    rejected = [clusters.label_permutation_test(np.roll(courses, k, axis=0)).min() <= 0.05 for k in range(40)]
    assert sum(rejected) == 2


def test_the_sign_flip_test_is_mnes():
    gains = np.random.default_rng(0).normal(0.5, size=(8, 20))  # the 5% threshold of t(7) is 1.8946
    _, found, p_values, _ = mne.stats.permutation_cluster_1samp_test(
        gains, tail=1, stat_fun=lambda x: mne.stats.ttest_1samp_no_p(x), threshold=1.8946, verbose="error"
    )
    p_cluster = clusters.sign_flip_test(gains, 1000, seed=0)
    assert len(found) > 1
    assert [p_cluster[cluster][0] for cluster in found] == list(p_values)


def test_people_stay_together_when_the_label_is_theirs():
    subject = np.arange(N_TRIALS) // 3
    X = planted(subject, size=0) + 10 * np.random.default_rng(0).normal(size=(20, N_CHANNELS, 1))[subject]
    trials = jeeg.Trials(X, subject % 2, 10, subject=subject)
    (analysis,), notes = analyses.plan_analyses(trials, {}, seed=0)
    assert not notes
    assert not any(set(subject[fold.train]) & set(subject[fold.test]) for fold in analysis.folds)
    assert jeeg.decode_over_time(trials, n_permutations=99).clusters.empty


def test_each_of_a_few_people_is_tested():
    subject = np.arange(N_TRIALS) // 10
    trials = jeeg.Trials(planted(subject), subject % 2, 10, subject=subject)
    (analysis,), _ = analyses.plan_analyses(trials, {}, seed=0)
    assert sum(len(fold.test) for fold in analysis.folds) == N_TRIALS


def test_one_person_for_each_class_is_warned_of():
    trials = group(1).replace(subject=IMBALANCED)
    assert "who the subject is" in jeeg.decode_over_time(trials, n_permutations=0).notes[0]


def test_sessions_of_one_class_stay_together():
    session = np.arange(N_TRIALS) // 6
    trials = jeeg.Trials(planted(session), session % 2, 10, session=session)
    (analysis,), _ = analyses.plan_analyses(trials, {}, seed=0)
    assert not any(set(session[fold.train]) & set(session[fold.test]) for fold in analysis.folds)


def test_a_subject_without_a_class_is_left_out_and_named():
    trials = group(3)
    trials = trials.replace(y=np.where(trials.subject == "2", 0, trials.y))
    result = jeeg.decode_over_time(trials, n_permutations=0, generalize=False)
    assert set(result.subject_scores.subject) == {"0", "1"}
    assert "subject 2" in result.notes[0]


def test_eye_channels_are_named():
    trials = group(1).replace(ch_names=["C3", "Cz", "C4", "VEOG"])
    assert "VEOG" in jeeg.decode_over_time(trials, n_permutations=0).notes[0]


def test_a_leaking_fold_is_not_fitted(monkeypatch):
    everything = np.arange(N_TRIALS)
    leaking = analyses.Fold("1", everything, everything[:0], everything[:20])
    monkeypatch.setattr(analyses, "make_folds", lambda *_: [leaking])
    with pytest.raises(LeakError):
        jeeg.decode_over_time(group(1))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"fold": 3}, "Did you mean 'folds'"),
        ({"regularization": 0}, "regularization must be"),
        ({"n_permutations": -1}, "n_permutations must be"),
        ({"test": "subjects"}, "two or more"),
        ({"folds": N_TRIALS}, "No fold has two classes"),
    ],
)
def test_mistakes_are_named(keys, message):
    with pytest.raises(jeeg.JeegError, match=message):
        jeeg.decode_over_time(group(1), **keys)


def test_the_command_writes_tables_and_a_page(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("JEEG_CACHE", str(tmp_path / "cache"))
    trials = group(1)
    np.savez(tmp_path / "a.npz", X=trials.X, y=np.where(trials.y, "<b>odd", "standard"), sfreq=10)
    command = ["decode", f"--config.data.source={tmp_path / 'a.npz'}", f"--out={tmp_path / 'out'}"]
    assert main([*command, "--permutations=99"]) == 0
    assert "0.200 to 0.300 s" in capsys.readouterr().out

    scores, matrix, patterns = (
        pd.read_csv(tmp_path / f"out/{name}.csv") for name in ("scores", "generalization", "patterns")
    )
    np.testing.assert_allclose(matrix.query("train_time == test_time").score, scores.score)
    assert patterns.loc[patterns.pattern.idxmax(), ["output", "channel"]].tolist() == ["<b>odd", "ch2"]
    page = (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert page.count("<figure") == 3
    assert "<b>odd" not in page


@pytest.mark.parametrize(
    "key",
    ["data.eog_regression", "data.interpolate_bads", "data.unlabelled", "split.train_size", "train.epochs"],
)
def test_the_command_refuses_keys_of_training(key, capsys):
    assert main(["decode", "--config.data.source=simulated", f"--config.{key}=1"]) == 2
    assert f"no use for {key}" in capsys.readouterr().err
