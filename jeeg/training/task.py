"""What goes into the training of a run (`Task`), and what comes out (`Outcome`)."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jeeg.data.preprocessing.scaling import Scaling
from jeeg.splits import Fold, Run

# Called with the fraction of the work that is done, and a short status text.
Progress = Callable[[float, str], None]

HISTORY_COLUMNS = ("train_loss", "train_accuracy", "valid_loss", "valid_accuracy", "learning_rate")
NO_HISTORY = np.zeros((0, len(HISTORY_COLUMNS)))
TEST_SIGNALS_CAVEAT = "pre-trained on the test signals, without their labels"


@dataclasses.dataclass(frozen=True, eq=False)
class Task(Run):
    """A run, with what was learnt from its training trials before a network is trained.

    Attributes:
        fold: The run's fold, without the training trials that were rejected.
        scaling: The scaling of the signals.
        initial: For fine-tuning: maps randomly initialised Flax variables to those to start from.
        target_scaling: For regression: the mean and the standard deviation that standardise the target.
        subjects: The names that a `subject` index refers to.
        sessions: The same for a `session` index.
    """

    scaling: Scaling
    initial: Callable[[Any], Any] | None = None
    target_scaling: tuple[float, float] | None = None
    subjects: tuple[str, ...] = ()
    sessions: tuple[str, ...] = ()


@dataclasses.dataclass(frozen=True, eq=False)
class Outcome:
    """The results of a finished run.

    Attributes:
        probabilities: (epoch, test trial, output) for each epoch that was tested, which is nearly always one.
            For regression the only output is the predicted number.
        history: (epoch, column of `HISTORY_COLUMNS`).
        n_train: The number of training trials.
        failure: Why the run failed, or an empty string.
        baseline: For regression: the mean target of the training and validation trials.
        terms: More columns of the history, by name: the (epoch,) means of what the loss has logged.
        pretraining_loss: (epoch,), with `train.pretrain`.
        caveat: What a reader of the run's scores must know, or an empty string.
    """

    probabilities: np.ndarray
    history: np.ndarray
    n_train: int
    failure: str = ""
    baseline: float = np.nan
    terms: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)
    pretraining_loss: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0))
    caveat: str = ""


def failed_outcome(fold: Fold, n_outputs: int, reason: str, history: np.ndarray = NO_HISTORY) -> Outcome:
    """Return the outcome of a run that gave no model. Its probabilities are NaN."""
    return Outcome(np.full((1, len(fold.test), n_outputs), np.nan), history, len(fold.train), reason)
