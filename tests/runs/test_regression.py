"""Regression, from the trials to the verdict."""

import jax
import numpy as np
import ongoing
import pandas as pd
import pytest
import toy
from numpy.testing import assert_allclose
from sklearn.base import is_regressor
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils.estimator_checks import check_estimator

import jeeg
from jeeg.learners.fitted_run import trial_hashes
from jeeg.main import main
from jeeg.splits import SplitSettings, make_folds
from jeeg.stats.audit import audit

TRIALS = ongoing.graded(session=1 + np.arange(90) // 60)
TRAIN, TEST = TRIALS.take(np.arange(60)), TRIALS.take(np.arange(60, 90))
NETWORK = {"seeds": 1, "model__dropout": 0.0, "train__epochs": 15, "train__learning_rate": 0.05}


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    path = tmp_path_factory.mktemp("numbers") / "graded.npz"
    np.savez(path, X=TRIALS.X, load=TRIALS.target, sfreq=64, session=TRIALS.session)
    return path


@pytest.fixture(scope="module")
def folders(source):
    """Train four models. The target is in band power, which the `uninformed` one cannot see."""
    keys = {"data__source": str(source), "data__target": "load"}
    configs = {
        "network": toy.config(**NETWORK, **keys),
        "pipeline": ongoing.config("tangent_lr", **keys),
        "auto": ongoing.config("auto", auto__effort="quick", **keys),
        "uninformed": ongoing.config("waveform_lda", split__permutations=2, **keys),
    }
    for name, config in configs.items():
        jeeg.run(config, source.parent / name, report=name == "auto")
    return {name: source.parent / name for name in configs}


@pytest.mark.parametrize("learner", ["network", "pipeline", "auto"])
def test_networks_pipelines_and_auto_are_scored_saved_and_reloaded(folders, source, learner):
    (row,) = pd.read_csv(folders[learner] / "results.csv").itertuples()
    predicted = jeeg.load_model(folders[learner]).predict(source)[60:]
    errors = predicted - TEST.target
    baseline_errors = TRAIN.target.mean() - TEST.target
    assert row.r2 > 0.8 and not hasattr(row, "accuracy")
    expected = (
        1 - errors @ errors / (baseline_errors @ baseline_errors),
        abs(errors).mean(),
        abs(baseline_errors).mean(),
    )
    assert_allclose((row.r2, row.mae, row.mae_baseline), expected, rtol=1e-4)
    assert pd.read_csv(folders[learner] / "audit.csv").empty


@pytest.mark.parametrize("metric", ["r2", "mae", "pearson_r"])
def test_the_verdict_respects_the_direction_of_the_metric(folders, metric):
    table = jeeg.compare(folders["pipeline"], folders["uninformed"], metric=metric)
    (overall,) = table[table.unit == "overall"].itertuples()
    assert overall.verdict == "better" and (overall.mean_difference < 0) == (metric == "mae")
    assert ("points" in overall.sentence) == (metric != "mae")
    assert pd.read_csv(folders["uninformed"] / "audit.csv").check.tolist() == ["chance"]


def test_the_command_line_compares_predicts_and_reports(folders, source, tmp_path, capsys):
    pair = [str(folders["auto"]), str(folders["uninformed"])]
    assert main(["compare", *pair, f"--out={tmp_path}"]) == 0
    assert "In R² for new trials of this subject, auto is better" in capsys.readouterr().out
    assert main(["compare", *pair, "--metric=accuracy"]) == 2
    assert "Choose a metric from: r2, mae, pearson_r" in capsys.readouterr().err
    assert main(["predict", pair[0], str(source), f"--out={tmp_path / 'p.csv'}"]) == 0
    assert "Mean absolute error on the 30 labelled trials" in capsys.readouterr().err
    assert_allclose(pd.read_csv(tmp_path / "p.csv").true_value, TRIALS.target)
    assert "Validation R²" in (folders["auto"] / "report.html").read_text("utf-8")


def test_an_exported_network_predicts_in_the_unit_of_the_target(folders, tmp_path):
    model = jeeg.load_model(folders["network"])
    function = jax.export.deserialize(bytearray(model.export(tmp_path / "m").read_bytes()))
    assert_allclose(function.call(TEST.X)[:, 0], model.predict(TEST), rtol=1e-4)


def test_the_export_command_promises_a_regressor_no_probabilities(folders, tmp_path, capsys):
    assert main(["export", str(folders["network"]), f"--out={tmp_path / 'm'}"]) == 0
    printed = capsys.readouterr().out
    assert "channels, target and" in printed
    assert "signals to (trial, 1) predicted numbers" in printed


def test_test_targets_do_not_affect_training(folders, tmp_path):
    other = TRIALS.replace(target=np.r_[TRAIN.target, 1e4 - TEST.target])
    jeeg.run(toy.config(**NETWORK), tmp_path, trials=other, report=False)
    assert_allclose(
        jeeg.load_model(tmp_path).predict(TEST), jeeg.load_model(folders["network"]).predict(TEST)
    )


def test_a_subject_level_target_is_scored_across_subjects_and_audited_as_a_confound(tmp_path):
    subject = np.arange(80) // 10
    X = np.random.default_rng(0).normal(0, 10, (80, 3, 64)) * np.exp(subject / 4)[:, None, None]
    trials = jeeg.Trials(X, None, 64, target=20 + 5.0 * subject, subject=subject)
    config = ongoing.config("tangent_lr", split__protocol="cross_subject")
    results = jeeg.run(config, tmp_path, trials=trials, report=False)
    rows = pd.read_csv(tmp_path / "probabilities.csv").groupby("subject").mean(numeric_only=True)
    residual = ((rows.target - rows.prediction) ** 2).sum()
    total = ((rows.target - rows.baseline) ** 2).sum()
    assert results.r2.mean() == pytest.approx(1 - residual / total)
    assert results.pearson_r.mean() == pytest.approx(rows.target.corr(rows.prediction))
    pooled_folds = make_folds(trials, SplitSettings(unit="trial"), 0)
    assert audit(trials, pooled_folds, trial_hashes(trials)).check.tolist() == ["confound"]


def test_a_slow_target_is_flagged_unless_the_split_is_by_block():
    trials = ongoing.graded(200).replace(target=np.sin(np.arange(200) / 15))
    for group, checks in (("trial", ["blocks"]), ("block", [])):
        folds = make_folds(trials, SplitSettings("kfold", group=group), 0)
        assert audit(trials, folds, trial_hashes(trials)).check.tolist() == checks


@pytest.mark.parametrize("name", ["csp_lda", "erpcov_mdm", "fbcsp", "xdawn_tangent", "spectra_forest"])
def test_pipelines_with_class_based_steps_support_regression(name):
    small = {"model.trees": 20} if name == "spectra_forest" else None
    assert jeeg.EEGRegressor(name, config=small).fit(TRAIN).score(TEST, TEST.target) > 0.6


def test_the_regressor_passes_scikit_learn_checks():
    regressor = jeeg.EEGRegressor("tangent_lr", sfreq=64)
    with pytest.warns(match="Can't test estimator"):  # most checks need two axes
        results = check_estimator(regressor, on_fail=None)
    assert is_regressor(regressor) and {result["status"] for result in results} == {"passed"}
    scores = cross_val_score(regressor, TRIALS.X * 1e-6, TRIALS.target, cv=2, error_score="raise")
    assert scores.min() > 0.8


def test_a_registered_regressor_is_used_unchanged_and_misuse_raises_clear_errors(folders, tmp_path):
    power = FunctionTransformer(lambda X: np.log(X.var(2)))
    jeeg.register("custom_ridge", make_pipeline(power, Ridge()))
    jeeg.register("custom_logistic", make_pipeline(power, LogisticRegression()))
    wrapped = jeeg.EEGRegressor("custom_ridge", config={"data.scale": "none"}).fit(TRAIN)
    assert_allclose(
        wrapped.predict(TEST), make_pipeline(power, Ridge()).fit(TRAIN.X, TRAIN.target).predict(TEST.X)
    )
    for call, message in [
        (lambda: jeeg.EEGRegressor("custom_logistic").fit(TRAIN), "Register a regressor"),
        (lambda: jeeg.EEGRegressor("trca").fit(TRAIN), "cannot predict a number"),
        (lambda: jeeg.EEGRegressor().fit(TRAIN.X, ["a"] * 60), "use EEGClassifier"),
        (lambda: jeeg.EEGRegressor().fit(TRAIN.X, np.r_[np.nan, np.ones(59)]), "59 finite values"),
        (lambda: jeeg.EEGRegressor().fit(TRAIN.X, np.ones(60)), "nothing to learn"),
        (lambda: jeeg.load_model(folders["pipeline"]).predict_proba(TEST), "Use predict"),
        (
            lambda: jeeg.run("csp_lda", tmp_path, trials=jeeg.Trials(TRAIN.X, TRAIN.target, 64)),
            "data.target=y",
        ),
    ]:
        with pytest.raises(jeeg.JeegError, match=message):
            call()
