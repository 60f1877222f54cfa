"""What goes into the training of a run, and what comes out."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from jeeg.data.preprocessing.scaling import Scaling
from jeeg.splits import Fold, Run

# Called with the share of the work that is done, and a few words on it.
Progress = Callable[[float, str], None]

HISTORY = ("train_loss", "train_accuracy", "valid_loss", "valid_accuracy", "learning_rate")
NO_HISTORY = np.zeros((0, len(HISTORY)))


@dataclasses.dataclass(frozen=True, eq=False)
class Task(Run):
    """A run as a network trains on it.

    Attributes:
        fold: Without the training trials that were rejected.
        initial: Given fresh variables, returns those to start from.
        unit: The mean and the deviation of a target, by which the network's one output is standardised.
    """

    scaling: Scaling
    initial: Callable[[Any], Any] | None = None
    unit: tuple[float, float] | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class Outcome:
    """What a finished run has measured.

    Attributes:
        probabilities: (epoch, test trial, class), for each epoch that is scored; nearly always one.
            A predicted number stands in the place of the one class.
        history: (epoch, column of `HISTORY`).
        n_train: How many trials were fitted.
        failure: Why the run failed, or empty.
        baseline: The mean target of the training and validation trials.
    """

    probabilities: np.ndarray
    history: np.ndarray
    n_train: int
    failure: str = ""
    baseline: float = np.nan


def failed(fold: Fold, n_classes: int, why: str, history: np.ndarray = NO_HISTORY) -> Outcome:
    """Return the outcome of a run that gave no model."""
    return Outcome(np.full((1, len(fold.test), n_classes), np.nan), history, len(fold.train), why)
