"""The `Learner` and `Decoder` protocols, and the values that go into a fit and come out of it."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np

from jeeg.data.dataset import Dataset, Preparation, Shape
from jeeg.data.preprocessing.scaling import Scaling
from jeeg.learners.capabilities import Capabilities
from jeeg.splits import Run
from jeeg.training.checkpoints import Snapshots
from jeeg.training.task import Outcome, Progress

# Keeps a step of the work from reporting that all of it is done.
_ALMOST_DONE = 0.999


class Decoder(Protocol):
    """A fitted learner, which maps trials to predictions."""

    @property
    def scaling(self) -> Scaling:
        """The offset and gain of each channel, as learnt from the training trials."""

    def predict(self, data: Dataset, index: np.ndarray) -> np.ndarray:
        """Return (trial, output) predictions of the trials in `index`: class probabilities, or one number."""

    def save(self, folder: Path) -> None:
        """Write what `Learner.load` needs apart from the scaling, or raise a `JeegError` if it cannot."""


class EmbeddingDecoder(Decoder, Protocol):
    """The decoder of a learner that declares `embedding`."""

    def embed(self, data: Dataset, index: np.ndarray) -> np.ndarray:
        """Return the (trial, feature) input of a network's last layer, for the trials in `index`."""


class WarmStart(NamedTuple):
    """A fitted decoder from which a run starts.

    Attributes:
        decoder: The decoder whose weights are fine-tuned.
        keep_scaling: Whether the run keeps the decoder's scaling, or learns its own.
        seen: The hashes of the trials that the decoder has learnt from, if they have been recorded.
        pretraining_loss: The (epoch,) losses of its self-supervised pre-training, if it has had any.
    """

    decoder: Decoder
    keep_scaling: bool
    seen: np.ndarray | None = None
    pretraining_loss: np.ndarray = np.zeros(0)


class OutOfFold(NamedTuple):
    """(trial, output) predictions of the trials in `trials`, each by a model that has not learnt from it."""

    trials: np.ndarray
    outputs: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class Fit:
    """The result of fitting one run.

    Attributes:
        run: The seed and the fold.
        outcome: The predictions of the test trials and the training history, or why the run failed.
        decoder: The fitted model, or None if the run failed.
        seen_in_pretraining: For a fine-tuned run, the `seen` of its `WarmStart`.
        out_of_fold: Predictions of its training trials, if the learner has cross-validated itself.
    """

    run: Run
    outcome: Outcome
    decoder: Decoder | None
    seen_in_pretraining: np.ndarray | None = None
    out_of_fold: OutOfFold | None = None


class PretrainingStore(Protocol):
    """Where pre-trained runs are kept until they have been fine-tuned: in memory, or in a work folder."""

    def fit(self, learner: "Learner", data: Dataset, runs: Sequence[Run], progress: Progress | None) -> None:
        """Fit the runs that the store lacks, and return once it has all of them."""

    def warm_start(self, learner: "Learner", shape: Shape, seed: int, number: int) -> WarmStart | str:
        """Return the pre-trained run of a seed and a fold number, or why it failed."""


@dataclasses.dataclass(frozen=True)
class Context:
    """The optional arguments of `Learner.fit`.

    Attributes:
        progress: Called with the fraction of the work that is done, and a short text.
        snapshots: Where unfinished runs are saved, so that they can be resumed.
        starts: The decoder that each run starts from, for a learner that declares `warm_start`.
        pretraining_store: Where pre-trained runs are kept; by default in memory.
    """

    progress: Progress | None = None
    snapshots: Snapshots | None = None
    starts: Mapping[Run, WarmStart] = dataclasses.field(default_factory=dict)
    pretraining_store: PretrainingStore | None = None


class Learner(Protocol):
    """A model that can be fitted, with its own preprocessing.

    Attributes:
        preparation: Its band, sampling rate, whitening and scaling.
        capabilities: What it can do.
    """

    preparation: Preparation
    capabilities: Capabilities

    def fit(self, data: Dataset, runs: Sequence[Run], context: Context) -> Iterator[Fit]:
        """Fit some runs, and predict their test trials. No test trial influences a fit.

        Args:
            data: The trials that the runs index.
            runs: The seeds and folds to fit, possibly none. They come together so that a network can train
                many at once.
            context: Progress, checkpoints and warm starts.

        Yields:
            A `Fit` for each run as it ends, in no fixed order.
        """

    def load(self, folder: Path, shape: Shape, scaling: Scaling) -> Decoder:
        """Read the decoder that `Decoder.save` wrote to `folder`, for trials of this `shape`."""

    def estimate(self, data: Dataset, runs: Sequence[Run]) -> float:
        """Time a small part of `fit`, and return the seconds that all of it would take."""

    def describe(self) -> str:
        """Describe how the tested model is chosen, for the report."""


def sub_progress(progress: Progress | None, start: float, stop: float, name: str = "") -> Progress | None:
    """Return the callback for a step that covers the fractions from `start` to `stop` of some work."""
    if progress is None:
        return None
    prefix = f"{name}: " if name else ""
    return lambda done, text: progress(start + _ALMOST_DONE * done * (stop - start), prefix + text)
