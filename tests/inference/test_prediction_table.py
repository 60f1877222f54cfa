"""The table of `jeeg predict`, for classes and for a number."""

import numpy as np
import pytest

from jeeg import JeegError, Trials
from jeeg.data.dataset import Shape
from jeeg.inference.prediction_table import Predictions, prediction_table

X = np.zeros((4, 1, 10))
WINDOWS = {"sfreq": 10, "onset": [0, 1, 2, 3], "whole": [0, 0, 1, 1]}
MEMBER_FOLDS = np.array(["1", "2"])
USED = np.array([[True, True, True, True], [False, False, True, True]])
IN_TRAINING = np.array([False, True, False, False])


def aggregated(trials, outputs):
    predictions = Predictions(trials, np.array(outputs), USED, IN_TRAINING)
    return prediction_table(predictions, Shape.of(trials), MEMBER_FOLDS, aggregate=True)


def test_aggregated_windows_get_their_mean_probability_and_their_common_label():
    trials = Trials(X, list("aaab"), **WINDOWS)
    table = aggregated(trials, [[0.9, 0.1], [0.3, 0.7], [0.2, 0.8], [0.4, 0.6]])
    assert table.p_a.tolist() == pytest.approx([0.6, 0.3])
    assert table.label.tolist() == ["a", "b"]
    assert table.true_label.tolist() == ["a", ""]
    assert table.fold.tolist() == ["1", "1+2"]
    assert table.in_training.tolist() == [True, False]
    assert table[["start", "end"]].to_numpy().tolist() == [[0, 2], [2, 4]]


def test_aggregated_windows_get_their_mean_prediction_and_their_mean_true_value():
    trials = Trials(X, None, target=[1, 2, 3, 5], **WINDOWS)
    table = aggregated(trials, [[0.0], [2.0], [4.0], [6.0]])
    assert table.prediction.tolist() == [1, 5]
    assert table.true_value.tolist() == [1.5, 4]


def test_trials_that_are_not_windows_cannot_be_aggregated():
    with pytest.raises(JeegError, match="no windows to aggregate"):
        aggregated(Trials(X, list("aaab"), sfreq=10), np.full((4, 2), 0.5))


def test_every_trial_has_its_recording_onset_and_event():
    trials = Trials(X, list("aaab"), 10, recording="r.edf", onset=[1, 3, 5, 7], event=["1", "1", "2", "3"])
    predictions = Predictions(trials, np.full((4, 2), 0.5), USED, IN_TRAINING)
    table = prediction_table(predictions, Shape.of(trials), MEMBER_FOLDS, aggregate=False)
    assert table.columns[-4:].tolist() == ["in_training", "recording", "onset", "event"]
    assert table.iloc[2, -3:].tolist() == ["r.edf", 5, "2"]

    table = aggregated(trials.replace(**WINDOWS), predictions.outputs)
    assert table.columns[-6:].tolist() == ["recording", "start", "end", "whole", "onset", "event"]
    assert table[["onset", "event"]].to_numpy().tolist() == [[0, "1"], [2, ""]]
