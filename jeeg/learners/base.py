"""The two protocols that everything after the split is written against."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np

from jeeg.data.dataset import Dataset, Preparation, Shape
from jeeg.data.preprocessing.scaling import Scaling
from jeeg.splits import Run
from jeeg.training.checkpoints import Snapshots
from jeeg.training.task import Outcome, Progress


class Decoder(Protocol):
    """A fitted learner: it maps trials to probabilities."""

    @property
    def scaling(self) -> Scaling:
        """What it has learnt of the size of each channel."""

    def predict(self, data: Dataset, index: np.ndarray) -> np.ndarray:
        """Return the (trial, class) probabilities of the trials in `index`."""

    def save(self, folder: Path) -> None:
        """Write what `Learner.load` needs beside the scaling. A `JeegError` says why that cannot be done."""


class Fit(NamedTuple):
    """A run that has ended. It has no decoder if it failed."""

    run: Run
    outcome: Outcome
    decoder: Decoder | None


class Start(NamedTuple):
    """A decoder to fine-tune, and whether its scaling stays."""

    decoder: Decoder
    keeps_scaling: bool


@dataclasses.dataclass(frozen=True)
class Context:
    """What a caller may add to a fit: a listener, a place for unfinished runs, and decoders to start from."""

    progress: Progress | None = None
    snapshots: Snapshots | None = None
    starts: Mapping[Run, Start] = dataclasses.field(default_factory=dict)


class Learner(Protocol):
    """A model with its own preparation of the signals."""

    @property
    def preparation(self) -> Preparation:
        """Its band, rate, whitening and scaling."""

    @property
    def has_epochs(self) -> bool:
        """Whether it keeps the validation trials apart, to choose an epoch. Others are fitted on them too."""

    def fit(self, data: Dataset, runs: Sequence[Run], context: Context) -> Iterator[Fit]:
        """Fit the runs, and yield each as it ends, in no fixed order. No test trial steers anything."""

    def load(self, folder: Path, shape: Shape, scaling: Scaling) -> Decoder:
        """Read back what a decoder of this learner has saved."""

    def estimate(self, data: Dataset, runs: Sequence[Run]) -> float:
        """Time a small part of `fit`, and return the seconds that all of it would take."""

    def describe(self) -> str:
        """Say what chose the model that is tested."""
