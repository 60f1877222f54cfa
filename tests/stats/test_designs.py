"""Scores and verdicts for dependent trials, one label a person and missing classes, through `jeeg.run`."""

import json

import numpy as np
import pandas as pd
import pytest
from sklearn import metrics as sklearn_metrics
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import jeeg
from jeeg.learners import registry
from jeeg.runs.results import read_workdir
from jeeg.splits import SplitSettings
from jeeg.splits.design import make_design
from jeeg.splits.permutations import permute_labels
from jeeg.stats.intervals import score_interval

BY_SUBJECT = {"split.protocol": "cross_subject", "split.folds": 4}


def log_power(X):
    return np.log(X.var(axis=2))


@pytest.fixture(autouse=True)
def simple_learners(monkeypatch):
    monkeypatch.setattr(registry, "_ENTRIES", dict(registry._ENTRIES))
    last_steps = {
        "majority": DummyClassifier(),
        "logistic": LogisticRegression(),
        "weighted": LogisticRegression(class_weight="balanced"),
        "mean": DummyRegressor(),
        "ridge": Ridge(1e-3),
    }
    for name, last_step in last_steps.items():
        jeeg.register(name, make_pipeline(FunctionTransformer(log_power), last_step))


@pytest.fixture
def train(tmp_path):
    def train(model, trials, keys):
        config = jeeg.config.override(jeeg.default_config(model), {"seeds": 1, **keys})
        jeeg.run(config, tmp_path / model, trials=trials, report=False)
        return tmp_path / model

    return train


def noise(n_trials, seed=0):
    return np.random.default_rng(seed).normal(0, 10, (n_trials, 6, 128))


def drifting_noise(n_trials, seed=0):
    steps = np.random.default_rng([seed, 1]).normal(0, 0.03, (n_trials, 6, 1))
    return noise(n_trials, seed) * np.exp(steps.cumsum(axis=0))


def people(n_patients, n_controls, effect, windows=4):
    """Windows of people with gains of their own. A patient's first channel is larger by exp(`effect`)."""
    is_patient = np.arange(n_patients + n_controls) < n_patients
    gains = np.random.default_rng(1).normal(0, 0.2, (len(is_patient), 6))
    gains[:, 0] += effect * is_patient
    subject = np.arange(len(is_patient)).repeat(windows)
    X = noise(len(subject)) * np.exp(gains)[subject, :, None]
    labels = np.where(is_patient, "patient", "control")[subject]
    return jeeg.Trials(X, labels, 128, subject=subject, whole=subject)


def by_person(folder):
    table = pd.read_csv(folder / "probabilities.csv")
    means = table.groupby(["subject", "label"]).p_patient.mean().reset_index()
    return means.label == "patient", means.p_patient


def overall(*sources, **options):
    return next(jeeg.compare(*sources, **options).query("unit == 'overall'").itertuples())


class TestOneLabelAPerson:
    def test_always_saying_control_scores_the_chance_level(self, train):
        folder = train("majority", people(12, 60, 0.3), BY_SUBJECT)
        assert pd.read_csv(folder / "results.csv").balanced_accuracy.mean() == pytest.approx(0.5)
        model = read_workdir(folder)
        assert model.chance("balanced_accuracy") == 0.5
        assert model.chance("accuracy") == pytest.approx(60 / 72)

    def test_every_metric_is_scikit_learns_over_people(self, train):
        folder = train("weighted", people(12, 60, 0.3), BY_SUBJECT)
        y, p = by_person(folder)
        expected = {
            "accuracy": sklearn_metrics.accuracy_score(y, p > 0.5),
            "balanced_accuracy": sklearn_metrics.balanced_accuracy_score(y, p > 0.5),
            "kappa": sklearn_metrics.cohen_kappa_score(y, p > 0.5),
            "f1_macro": sklearn_metrics.f1_score(y, p > 0.5, average="macro"),
            "f1_class_patient": sklearn_metrics.f1_score(y, p > 0.5),
            "sensitivity": sklearn_metrics.recall_score(y, p > 0.5),
            "specificity": sklearn_metrics.recall_score(~y, p <= 0.5),
            "roc_auc": sklearn_metrics.roc_auc_score(y, p),
            "average_precision": sklearn_metrics.average_precision_score(y, p),
            "log_loss": sklearn_metrics.log_loss(y, p),
        }
        assert dict(pd.read_csv(folder / "results.csv")[list(expected)].mean()) == pytest.approx(expected)
        model = read_workdir(folder)
        for metric, score in expected.items():
            interval = score_interval(model, metric)
            assert interval.low < score < interval.high, metric

    @pytest.mark.parametrize("file", ["", "whole_results.csv"])
    def test_the_verdict_is_paired_over_people(self, train, file):
        trials = people(12, 60, 0.3)
        folders = [train(model, trials, BY_SUBJECT) for model in ("logistic", "weighted")]
        scorers = {
            "balanced_accuracy": lambda y, p: sklearn_metrics.balanced_accuracy_score(y, p > 0.5),
            "roc_auc": sklearn_metrics.roc_auc_score,
        }
        for metric, score in scorers.items():
            row = overall(*(folder / file for folder in folders), metric=metric)
            a, b = (score(*by_person(folder)) for folder in folders)
            assert row.mean_difference == pytest.approx(a - b)
            assert (row.n_units, row.question) == (72, "for other people")
            assert row.ci_low < a - b < row.ci_high

    def test_eight_people_who_are_all_right_show_no_equivalence(self, train):
        trials = people(4, 4, 3.0)
        folders = [train(model, trials, BY_SUBJECT) for model in ("logistic", "weighted")]
        assert pd.read_csv(folders[0] / "results.csv").accuracy.mean() == 1
        assert set(jeeg.compare(*folders).verdict) == {"not enough evidence"}

    def test_a_badly_predicted_age_has_its_correlation_over_people(self, train):
        age = np.random.default_rng(0).uniform(20, 80, 20).repeat(4)
        trials = people(10, 10, 0).replace(target=age)
        folders = [train(model, trials, BY_SUBJECT) for model in ("ridge", "mean")]
        means = (
            pd.read_csv(folders[0] / "probabilities.csv").groupby("subject")[["target", "prediction"]].mean()
        )
        r = pd.read_csv(folders[0] / "results.csv").pearson_r.mean()
        assert r == pytest.approx(means.corr().iloc[0, 1])
        assert overall(*folders, metric="pearson_r").verdict == "not enough evidence"

    def test_a_folder_of_an_earlier_release_is_scored_over_people(self, train):
        folder = train("majority", people(12, 60, 0.3), BY_SUBJECT)
        results = pd.read_csv(folder / "results.csv").loc[:, :"split_fingerprint"]
        results.assign(balanced_accuracy=results.accuracy).to_csv(folder / "results.csv", index=False)
        manifest = json.loads((folder / "config.json").read_text())
        del manifest["method"]["design"], manifest["config"]["score"]
        (folder / "config.json").write_text(json.dumps(manifest))
        scores = read_workdir(folder).results
        assert (scores.balanced_accuracy.mean(), scores.specificity.mean()) == (0.5, 1)

    def test_another_positive_class_scores_a_finished_folder_again(self, train):
        trials = people(12, 60, 0.3)
        before = pd.read_csv(train("weighted", trials, BY_SUBJECT) / "results.csv")
        folder = train("weighted", trials, BY_SUBJECT | {"score.positive_class": "control"})
        after = pd.read_csv(folder / "results.csv")
        assert before.sensitivity.mean() != before.specificity.mean()
        assert after.sensitivity.mean() == pytest.approx(before.specificity.mean())
        with pytest.raises(jeeg.JeegError, match="patient"):
            train("logistic", trials, BY_SUBJECT | {"score.positive_class": "patiant"})


def test_where_subjects_lack_classes_a_constant_answer_scores_the_chance_level(train):
    stages = np.array([[0, 0, 1, 2 + k % 3] for k in range(8)]).repeat(5)
    trials = jeeg.Trials(noise(160), stages, 128, subject=np.arange(8).repeat(20))
    model = read_workdir(train("majority", trials, BY_SUBJECT))
    assert model.results.balanced_accuracy.mean() == pytest.approx(0.2)
    assert model.chance("balanced_accuracy") == pytest.approx(0.2)


class TestDependentTrials:
    def test_two_blocks_are_two_observations(self, train):
        X = drifting_noise(200)
        trials = jeeg.Trials(X, np.tile(np.repeat(["A", "B"], 50), 2), 128, session=np.repeat([1, 2], 100))
        folders = [train(model, trials, {}) for model in ("logistic", "majority")]
        assert "too few independent units (2)" in (folders[0] / "audit.csv").read_text()
        comparison = jeeg.compare(*folders)
        assert set(comparison.verdict) == {"not enough evidence"}
        assert "too few independent units" in comparison.sentence[0]

    def test_a_file_that_is_merely_sorted_keeps_its_trials_and_the_key_overrides_both(self):
        y = np.repeat(["A", "B"], 50)
        merely_sorted, drifting = (jeeg.Trials(X, y, 128) for X in (noise(100), drifting_noise(100)))
        assert make_design(merely_sorted, SplitSettings()).n_units == 100
        assert make_design(drifting, SplitSettings()).n_units == 2
        assert make_design(merely_sorted, SplitSettings(unit="block")).n_units == 2
        assert make_design(drifting, SplitSettings(unit="trial")).n_units == 100

    def test_the_groups_of_the_split_are_the_units(self, train):
        recording = np.arange(20).repeat(10)
        trials = jeeg.Trials(noise(200), np.arange(200) % 2, 128, recording=recording)
        folder = train("logistic", trials, {"split.protocol": "kfold", "split.group": "recording"})
        table = pd.read_csv(folder / "probabilities.csv")
        assert table.group.nunique() == 20
        assert table.groupby("recording").group.nunique().max() == 1

    @pytest.mark.parametrize("keys", [{}, {"split.protocol": "kfold", "split.group": "block"}])
    def test_a_random_walk_is_not_predicted_from_another(self, tmp_path, keys):
        config = jeeg.config.override(jeeg.default_config("ridge"), {"seeds": 1, **keys})
        n_warned = 0
        for seed in range(8):
            target = np.random.default_rng([seed, 2]).normal(size=200).cumsum()
            session = np.ones(200) if keys else np.repeat([1, 2], 100)
            trials = jeeg.Trials(drifting_noise(200, seed), None, 128, target=target, session=session)
            jeeg.run(config, tmp_path / str(seed), trials=trials, report=False)
            n_warned += "chance" in set(pd.read_csv(tmp_path / str(seed) / "audit.csv").check)
        assert n_warned >= 7

    def test_permutations_keep_a_targets_autocorrelation(self):
        target = np.random.default_rng(0).normal(size=200).cumsum()
        trials = jeeg.Trials(noise(200), None, 128, target=target)
        permuted = permute_labels(trials, make_design(trials, SplitSettings()), 0)
        assert sorted(permuted) == sorted(target)
        assert (permuted != target).all()
        assert pd.Series(permuted).autocorr() > 0.9
