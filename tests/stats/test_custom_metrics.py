"""`jeeg.register_metric`: a user's function is scored and tested as the built-in metric that it copies."""

import shutil
from pathlib import Path

import numpy as np
import ongoing
import pandas as pd
import pytest
import tiny
from numpy.testing import assert_allclose
from sklearn import metrics as sklearn_metrics

import jeeg
from jeeg.main import main
from jeeg.stats import jackknife
from jeeg.stats.influence import jackknife_influence
from jeeg.stats.metrics import METRICS, ScoringContext
from jeeg.targets import Classification, Regression

NUMBERS = ongoing.graded(120, session=np.arange(120) // 60, subject=np.arange(120) % 2)
CLASSES = NUMBERS.replace(y=(NUMBERS.target > 50).astype(int), classes=None)
BUILT_IN = dict(METRICS)
TESTS = ["mean_difference", "ci_low", "ci_high", "p", "p_equivalent", "verdict"]


def forget_registered_metrics():
    METRICS.clear()
    METRICS.update(BUILT_IN)


@pytest.fixture(autouse=True)
def clean_table():
    yield
    forget_registered_metrics()


def hits(y, probabilities):
    return np.mean(y == probabilities.argmax(axis=-1))


def brier(y, probabilities):
    return ((probabilities - np.eye(probabilities.shape[1])[y]) ** 2).sum(axis=1).mean()


def error(y, predicted):
    return abs(y - predicted).mean()


def train(folder, trials=CLASSES):
    for model in ("tangent_lr", "waveform_lda"):
        jeeg.run(ongoing.config(model, seeds=2), folder / model, trials=trials, report=False)
    return folder / "tangent_lr", folder / "waveform_lda"


@pytest.mark.parametrize(
    ("function", "built_in", "trials"), [(hits, "accuracy", CLASSES), (error, "mae", NUMBERS)]
)
def test_a_copy_of_a_built_in_metric_gets_its_verdict(function, built_in, trials, tmp_path):
    good, bad = train(tmp_path, trials)  # before the metric exists
    jeeg.register_metric("Mine", function, greater_is_better=built_in == "accuracy")
    expected = jeeg.compare(good, bad, metric=built_in)[TESTS]
    assert expected.verdict.iloc[-1] == "better"
    for other in (bad, bad / "probabilities.csv"):
        pd.testing.assert_frame_equal(jeeg.compare(good, other, metric="Mine")[TESTS], expected, rtol=1e-4)

    train(tmp_path, trials)
    results = pd.read_csv(good / "results.csv")
    assert_allclose(results.Mine, results[built_in])


@pytest.mark.parametrize(
    ("function", "target_types"),
    [
        (hits, [Classification]),
        (brier, [Classification]),
        (error, [Regression]),
        (sklearn_metrics.mean_absolute_error, [Regression]),
        (lambda y, p: abs(y[:, None] - p).mean(), [Classification, Regression]),
        (lambda y, p: abs(y - p[:, 0]).mean(), [Classification, Regression]),
    ],
)
def test_a_metric_scores_the_targets_that_it_can(function, target_types):
    jeeg.register_metric("mine", function)
    targets = Classification(("a", "b", "c")), Regression(("age",))
    assert [type(target) for target in targets if "mine" in ScoringContext(target).metrics] == target_types
    if Regression in target_types:
        outputs = np.array([[2.0, 0], [5, 0]])
        assert ScoringContext(targets[1]).metrics["mine"].score(np.array([1.0, 7]), outputs) == 1.5


def test_a_metric_of_numbers_gets_a_warning_in_place_of_a_column_for_classes(tmp_path, caplog):
    jeeg.register_metric("brier", sklearn_metrics.mean_squared_error, greater_is_better=False)
    results = jeeg.run(ongoing.config("waveform_lda", seeds=1), tmp_path, trials=CLASSES, report=False)
    assert "brier" not in results
    assert "brier cannot score the classes 0, 1" in caplog.text


def test_changed_code_replaces_the_stored_scores(tmp_path):
    settings = {"factor": 1}
    jeeg.register_metric("mine", lambda y, p: settings["factor"] * hits(y, p))
    good, bad = train(tmp_path)
    before = jeeg.compare(good, bad, metric="mine").mean_difference
    settings["factor"] = 3
    jeeg.register_metric("mine", lambda y, p: settings["factor"] * hits(y, p))
    assert_allclose(jeeg.compare(good, bad, metric="mine").mean_difference, 3 * before)

    results = jeeg.run(ongoing.config("tangent_lr", seeds=2), good, trials=CLASSES, report=False)
    assert_allclose(results.mine, 3 * results.accuracy)
    forget_registered_metrics()
    with pytest.raises(jeeg.JeegError, match="different versions of mine"):
        jeeg.compare(good, bad, metric="mine")


def test_a_metric_that_fails_for_one_subject_leaves_that_score_empty(tmp_path, caplog):
    def picky(y, probabilities):
        if len(y) == 29:
            raise ZeroDivisionError("not this subject")
        return brier(y, probabilities)

    jeeg.register_metric("picky", picky, greater_is_better=False)
    good, bad = train(tmp_path, CLASSES.take(np.arange(119)))
    assert pd.read_csv(good / "results.csv").picky.isna().tolist() == [False, True] * 2
    assert "ZeroDivisionError: not this subject" in caplog.text
    assert jeeg.compare(good, bad, metric="picky").verdict.iloc[-1] == "better"


def test_predicted_classes_are_scored_only_by_metrics_of_classes(tmp_path):
    good, bad = train(tmp_path)
    jeeg.register_metric("hits", hits)
    jeeg.register_metric("brier", brier)
    table = pd.read_csv(bad / "probabilities.csv").eval("prediction = 1 * (p_1 > p_0)")
    table = table[["seed", "fold", "trial", "prediction"]]
    expected = jeeg.compare(good, bad).mean_difference
    assert_allclose(jeeg.compare(good, table, metric="hits").mean_difference, expected)
    with pytest.raises(jeeg.JeegError, match="brier needs probabilities"):
        jeeg.compare(good, table, metric="brier")


CONFIG = """
import jeeg
jeeg.register_metric("miss", lambda y, p: 1 - p[range(len(y)), y].mean(), greater_is_better=False)
jeeg.register_metric("third", lambda y, p: p[:, 2].mean())
def get_config():
    return jeeg.load_config("csp_lda", {"model.components": 2})
"""


def test_the_commands_with_and_without_the_config_file(tmp_path, monkeypatch, capsys):
    def command(line):
        forget_registered_metrics()  # as in a new process
        return main(line.split()), "".join(capsys.readouterr())

    monkeypatch.chdir(tmp_path)
    Path("mine.py").write_text(CONFIG)
    tiny.save("data.npz", CLASSES)
    data = "--config.data.source=data.npz --config.seeds=1"
    study = f"study --config.configs=mine.py,waveform_lda {data}"
    status, output = command(f"{study} --config.metric=third --workdir=never")
    assert status == 2 and "third cannot score the classes 0, 1" in output
    assert not Path("never/cells").exists()

    monkeypatch.setattr("jeeg.runs.runner._write_report", lambda job: None)  # slow, and not what is tested
    assert command(f"{study} --config.metric=miss --workdir=study")[0] == 0
    expected = pd.read_csv("study/comparison.csv")
    assert expected.verdict.iloc[-1] == "better"
    assert command("report study")[0] == 0
    pd.testing.assert_frame_equal(pd.read_csv("study/comparison.csv"), expected)
    status, output = command("compare study --metric=miss")
    assert expected.sentence[0] in output and "stored scores are used" in output
    assert METRICS == BUILT_IN

    shutil.copy("study/cells/waveform_lda/probabilities.csv", "theirs.csv")
    status, output = command("compare study/cells/mine theirs.csv --metric=miss")
    assert status == 2 and "--config" in output
    assert "is better" in command("compare study/cells/mine theirs.csv --metric=miss --config=mine.py")[1]

    tune = f"tune --config=mine.py {data} --metric=miss --search=model.components=1,2,3 --candidates=3"
    status, output = command(tune)
    scores = pd.read_csv("runs/mine_tuning/candidates.csv").validation_miss
    assert 0 < scores.min() < scores.max() and f"with validation miss {scores.min():.3f}" in output
    Path("mine.py").write_text(CONFIG.replace("1 - p", "2 - p"))
    assert "the code of miss" in command(tune)[1]


@pytest.mark.parametrize(
    ("name", "function", "message"),
    [
        ("accuracy", hits, "cannot name a metric"),
        ("Seed", hits, "cannot name a metric"),
        ("f1_class_x", hits, "cannot name a metric"),
        ("=1+1", hits, "cannot name a metric"),
        ("mine", "hits", r"must be a function.*def mine\(y, probabilities\)"),
        ("mine", lambda y: 0, "cannot take two arguments"),
        ("mine", lambda y, p: p, r"returned an array of shape \(121, 2\)"),
        ("mine", lambda y, p: None, "returned None"),
        ("mine", sklearn_metrics.accuracy_score, r"raised ValueError.*probabilities is \(trial, class\)"),
    ],
)
def test_a_wrong_metric_is_refused_when_it_is_registered(name, function, message):
    with pytest.raises(jeeg.JeegError, match=message):
        jeeg.register_metric(name, function)
    assert METRICS == BUILT_IN


@pytest.mark.parametrize("n_classes", [2, 4])
def test_a_large_test_set_gets_the_jackknifes_variance_from_few_calls(n_classes):
    calls = []

    def log_loss(y, p):
        calls.append(len(y))
        return -np.log(p[np.arange(len(y)), y]).mean()

    jeeg.register_metric("mine", log_loss)
    rng = np.random.default_rng(0)
    y, one_set = rng.integers(n_classes, size=2000), np.zeros(2000, int)
    a = rng.dirichlet(np.ones(n_classes), len(y))
    b = 0.8 * a + 0.2 * rng.dirichlet(np.ones(n_classes), len(y))
    metric = ScoringContext(Classification(tuple("abcd"[:n_classes]))).metrics["mine"]
    calls.clear()
    ours = metric.influence(y, a, one_set).values - metric.influence(y, b, one_set).values
    assert len(calls) <= 2 * (jackknife.MAX_CLUSTERS + 1)
    exact_a, exact_b = (jackknife_influence(log_loss, y, p, one_set).values for p in (a, b))
    assert np.linalg.norm(ours) == pytest.approx(np.linalg.norm(exact_a - exact_b), rel=0.1)
