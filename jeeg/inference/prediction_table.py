"""The table that `jeeg predict` writes."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jeeg.data.dataset import Shape
from jeeg.errors import ConfigError
from jeeg.inference.target_formats import common_label, target_format
from jeeg.targets import Target
from jeeg.trials import Trials


class Predictions(NamedTuple):
    """What a `TrainedModel` has predicted for some trials.

    Attributes:
        trials: The preprocessed trials or windows.
        outputs: (trial, output): the probability of each class, or the one predicted number.
        used: (member, trial) mask of the members whose outputs were averaged for each trial.
        in_training: (trial,) mask of the trials that one of those members was trained on.
    """

    trials: Trials
    outputs: np.ndarray
    used: np.ndarray
    in_training: np.ndarray


def prediction_table(
    predictions: Predictions, shape: Shape, member_folds: np.ndarray, *, aggregate: bool
) -> pd.DataFrame:
    """Return a row for each trial or window: its prediction, its true value, and where it comes from.

    Args:
        predictions: What the model has predicted.
        shape: The model's classes and input size.
        member_folds: (member,) name of each member's fold.
        aggregate: Give one row for all the windows of a trial or recording, with their mean output.
    """
    trials = predictions.trials
    target = shape.target_type
    outputs = predictions.outputs
    metadata = pd.DataFrame(
        {
            target.truth_column: target_format(target).true_values(trials),
            "subject": trials.subject,
            "session": trials.session,
            "fold": _fold_column(member_folds, predictions.used),
            "in_training": predictions.in_training,
            "recording": trials.recording,
        }
    )
    if trials.are_windows:
        end = trials.onset + shape.n_samples / shape.sfreq
        metadata = metadata.assign(start=trials.onset, end=end, whole=trials.whole)
    metadata = metadata.assign(onset=trials.onset, event=trials.event)
    if aggregate:
        if not trials.are_windows:
            raise ConfigError("There are no windows to aggregate. Give a stride, or leave out --whole.")
        outputs = pd.DataFrame(outputs).groupby(trials.whole).mean().to_numpy()
        metadata = _aggregate_metadata(metadata, trials.whole, target)
    predicted = pd.DataFrame({"trial": np.arange(len(outputs)), **target.prediction_columns(outputs)})
    return pd.concat([predicted, metadata], axis=1)


def _fold_column(member_folds: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Name the folds that predicted each trial, as in "1+2"."""
    # Many trials share a few sets of members, so each set is named once.
    member_sets, set_of_trial = np.unique(used.T, axis=0, return_inverse=True)
    names = ["+".join(dict.fromkeys(member_folds[mask])) for mask in member_sets]
    return np.array(names, str)[set_of_trial.ravel()]


def _aggregate_metadata(metadata: pd.DataFrame, groups: np.ndarray, target: Target) -> pd.DataFrame:
    reducers: dict[str, Any] = dict.fromkeys(metadata.columns, "first")
    reducers.update(in_training="any", start="min", end="max", onset="min", event=common_label)
    reducers[target.truth_column] = target_format(target).aggregate_truth
    return metadata.groupby(groups).agg(reducers).reset_index(drop=True)
