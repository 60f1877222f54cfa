"""`train.context`: the smoothing itself, what it may read, and its use in stored models and streams."""

import numpy as np
import pandas as pd
import pytest
import tiny
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import softmax

import jeeg
from jeeg.data.dataset import Dataset
from jeeg.learners.base import Context
from jeeg.learners.factory import make_learner, resolve
from jeeg.learners.selection import budget, candidates
from jeeg.learners.smoothing import Times, choose_smoothing, moving_average
from jeeg.splits import make_runs

HELD_OUT = {"seeds": 1, "split.protocol": "cross_subject", "split.test_subjects": "0"}


def states(effect=0.12, n_subjects=4, n_each=120, duration=15):
    """Consecutive seconds of noise at 64 Hz, whose amplitude follows a state that lasts `duration` trials."""
    subject, position = np.indices((n_subjects, n_each)).reshape(2, -1)
    y = (position // duration + subject) % 2
    X = np.random.default_rng(0).normal(0, 10, (len(y), 2, 64)) * (1 + effect * y[:, None, None])
    return jeeg.Trials(X, y, 64, subject=subject, onset=position, recording=subject)


def fit(trials, keys, model="tangent_lr"):
    config = resolve(jeeg.load_config(model, HELD_OUT | keys))
    runs = make_runs(trials, config.split, range(1))[:1]
    (result,) = make_learner(config).fit(Dataset(config.data, trials), runs, Context())
    return result


def accuracy(trials, result):
    return np.mean(result.outcome.probabilities[0].argmax(1) == trials.y[result.run.fold.test])


@pytest.mark.parametrize("two_sided", [False, True])
def test_the_moving_average_is_its_definition_for_any_order_and_spacing(two_sided):
    rng = np.random.default_rng(0)
    times = Times(rng.integers(3, size=60), rng.uniform(0, 100, 60))
    scores = rng.normal(size=(60, 4))
    lag = times.onset[:, None] - times.onset
    weights = np.exp(-abs(lag) / 7) * (times.recording[:, None] == times.recording) * (two_sided | (lag >= 0))
    average, total = moving_average(scores, times, seconds=7, two_sided=two_sided)
    assert_allclose(total, weights.sum(1))
    assert_allclose(average, weights @ scores / total[:, None])


def test_no_smoothing_is_chosen_for_labels_that_do_not_last():
    rng = np.random.default_rng(0)
    y = rng.integers(3, size=600)
    outputs = softmax(rng.normal(size=(600, 3)) + np.eye(3)[y], 1)
    times = Times(np.zeros(600, int), np.arange(600.0))
    assert_array_equal(choose_smoothing(outputs, y, times, two_sided=True).apply(outputs, times), outputs)


def test_a_rare_state_is_found_more_often_and_not_smoothed_away():
    rng = np.random.default_rng(0)
    y = (np.arange(3000) % 100 < 15).astype(int)
    log_odds = rng.normal(size=3000) + y - 0.5 + np.log(15 / 85)  # exact for a shift of 1
    outputs = softmax(np.outer(log_odds, [0, 1]), 1)
    times = Times(np.zeros(3000, int), np.arange(3000.0))
    smoothed = choose_smoothing(outputs, y, times, two_sided=True).apply(outputs, times)
    assert smoothed[y == 1].argmax(1).mean() > outputs[y == 1].argmax(1).mean() + 0.15
    assert smoothed[y == 0].argmax(1).mean() < 0.02


@pytest.mark.parametrize("model", ["tangent_lr", "auto"])
def test_context_helps_and_later_trials_help_more(model, monkeypatch):
    monkeypatch.setattr(
        candidates, "CANDIDATES", [r for r in candidates.CANDIDATES if r.name == "tangent_lr"]
    )
    trials = states()
    alone, past, both = (fit(trials, {"train.context": context}, model) for context in (None, "past", "both"))
    assert accuracy(trials, alone) + 0.03 < accuracy(trials, past) < accuracy(trials, both)


def test_auto_chooses_the_context_on_neighbours_even_if_it_races_on_a_part_of_the_trials(monkeypatch):
    monkeypatch.setattr(
        candidates, "CANDIDATES", [r for r in candidates.CANDIDATES if r.name == "tangent_lr"]
    )
    monkeypatch.setitem(budget.EFFORTS, "normal", budget.EFFORTS["normal"]._replace(max_trials=300))
    smoothing = fit(states(n_each=900), {"train.context": "both"}, "auto").decoder.smoothing
    assert smoothing.share > 0
    assert smoothing.seconds < 9  # which is the distance between the trials of a thinned sample


def test_a_slowly_changing_number_is_predicted_better():
    trials = states()
    target = np.sin(trials.onset / 10 + trials.subject.astype(int))
    X = np.random.default_rng(1).normal(0, 10, trials.X.shape) * np.exp(0.1 * target[:, None, None])
    trials = trials.replace(X=X, y=None, classes=None, target=target)
    alone, both = (fit(trials, {"train.context": context}) for context in (None, "both"))
    errors = [abs(each.outcome.probabilities[0, :, 0] - target[:120]).mean() for each in (alone, both)]
    assert errors[1] < 0.9 * errors[0]


def test_a_prediction_reads_no_test_label_no_later_trial_and_no_training_trial():
    trials = states().replace(subject="1", recording="a", onset=np.arange(480), session=np.arange(480) // 120)
    keys = {"train.context": "past", "split.protocol": "pooled", "split.test_subjects": None}
    before = fit(trials, keys)
    X, y = trials.X.copy(), trials.y.copy()
    X[420:] *= 3
    y[360:] = 1 - y[360:]
    after = fit(trials.replace(X=X, y=y), keys)
    assert_array_equal(before.outcome.probabilities[0, :60], after.outcome.probabilities[0, :60])
    assert before.decoder.smoothing.share > 0
    # The first test trial follows the last training trial at once, and is predicted as it is alone.
    alone = fit(trials, keys | {"train.context": None})
    assert_allclose(before.outcome.probabilities[0, 0], alone.outcome.probabilities[0, 0])


def test_a_stored_model_and_a_stream_give_the_tested_predictions(tmp_path):
    trials = states()
    config = jeeg.load_config("tangent_lr", HELD_OUT | {"train.context": "past"})
    jeeg.run(config, tmp_path, trials=trials, report=False)
    tested = tiny.probabilities(pd.read_csv(tmp_path / "probabilities.csv"))
    model = jeeg.load_model(tmp_path)
    night = trials.take(np.arange(120))
    assert_allclose(model.predict_proba(night), tested, atol=1e-5)

    stream = model.stream(stride=1)
    for _ in range(2):
        decisions = stream.push(np.concatenate(night.X[:30], axis=1))
        assert_allclose([each.probabilities for each in decisions], tested[:30], atol=1e-4)
        stream.reset()


def test_a_stream_refuses_a_model_that_needs_later_windows(tmp_path):
    config = jeeg.load_config("tangent_lr", HELD_OUT | {"train.context": "both"})
    jeeg.run(config, tmp_path, trials=states(), report=False)
    with pytest.raises(jeeg.JeegError, match="train with 'past'"):
        jeeg.load_model(tmp_path).stream()


@pytest.mark.parametrize(
    ("trials", "keys", "message"),
    [
        (states().replace(onset=np.nan), {}, "needs each trial's onset"),
        (states(duration=1), {}, "change from trial to trial"),
        (states(), {"split.protocol": "kfold", "split.test_subjects": None}, "are scattered"),
        (states(), {"train.threshold": "f1"}, "cannot be combined with train.threshold"),
        (states(), {"split.calibration": 8}, "cannot be combined with split.calibration"),
    ],
)
def test_what_would_mislead_is_refused(trials, keys, message):
    with pytest.raises(jeeg.JeegError, match=message):
        fit(trials, {"train.context": "both"} | keys)


def test_windows_of_trials_that_are_stored_class_by_class_are_refused():
    subject, y, _ = np.indices((4, 2, 10)).reshape(3, -1)
    X = np.random.default_rng(0).normal(0, 10, (80, 2, 256))
    windows = jeeg.load(jeeg.Trials(X, y, 64, subject=subject), windows=(1, 1))
    with pytest.raises(jeeg.JeegError, match="class by class"):
        fit(windows, {"train.context": "both"})
