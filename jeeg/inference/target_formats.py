"""What differs between classification and regression in inference, besides the methods in jeeg/targets.py."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jeeg.targets import Classification, Regression, Target
from jeeg.trials import Trials


class TargetFormat(NamedTuple):
    """How the outputs and the true values of one target type are presented.

    Attributes:
        has_probabilities: Whether the outputs are class probabilities.
        true_values: Returns each trial's true label or number, (trial,).
        aggregate_truth: How pandas reduces the true values of several windows to one.
        describe_output: Returns the `output` part of an export's JSON file, given the target's names.
    """

    has_probabilities: bool
    true_values: Callable[[Trials], np.ndarray]
    aggregate_truth: str | Callable[[pd.Series], Any]
    describe_output: Callable[[tuple[str, ...]], dict[str, Any]]


def common_label(labels: pd.Series) -> str:
    """Return the label that all windows have, or '' if they differ."""
    return labels.iloc[0] if labels.nunique() == 1 else ""


_FORMATS = {
    Classification: TargetFormat(
        has_probabilities=True,
        true_values=lambda trials: trials.labels,
        aggregate_truth=common_label,
        describe_output=lambda names: {"axes": ["trial", "class"], "classes": list(names)},
    ),
    Regression: TargetFormat(
        has_probabilities=False,
        true_values=lambda trials: trials.target,
        aggregate_truth="mean",
        describe_output=lambda names: {"axes": ["trial", "target"], "target": names[0]},
    ),
}


def target_format(target: Target) -> TargetFormat:
    """Return the format of a target's type."""
    return _FORMATS[type(target)]
