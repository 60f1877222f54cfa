"""The `checkpoints` folder of a work folder. A run is named by its seed and its fold's number.

s0-f0/epoch-12/     the two latest snapshots of an unfinished run
s0-f0/pretraining/  the same for its self-supervised pre-training
s0-f0/...           its decoder: model/ for a network, model.skops for a pipeline, or members.json
s0-f0/outcome.npz   its predictions and history. It is written last, and marks the run as finished.
pooled/s0-f0/       a pre-trained run from which others are fine-tuned, in the same format
"""

import dataclasses
import logging
import zipfile
import zlib
from pathlib import Path

import numpy as np

from jeeg import files
from jeeg.data.dataset import Shape
from jeeg.data.preprocessing.scaling import Scaling
from jeeg.errors import JeegError
from jeeg.learners.base import Decoder, Fit, Learner
from jeeg.splits import Run
from jeeg.training.checkpoints import Snapshots, damaged_file_error
from jeeg.training.task import Outcome

log = logging.getLogger("jeeg")

_OUTCOME_FILE = "outcome.npz"


@dataclasses.dataclass(frozen=True, eq=False)
class StoredRun:
    """A finished run, without its decoder.

    Attributes:
        fold: The name of its fold.
        test: The indices of its test trials.
        scaling: The scaling of its decoder.
        seen: A hash of each trial that it has learnt from.
        outcome: Its predictions and history, or why it failed.
    """

    fold: str
    test: np.ndarray
    scaling: Scaling
    seen: np.ndarray
    outcome: Outcome


class Store:
    """Saves and loads the finished runs in `folder`. Unfinished runs go through `snapshots`."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder.absolute()
        self.snapshots = Snapshots(lambda run: self.folder(run.seed, run.number))

    def pretraining(self) -> "Store":
        """Return the store of the pre-trained runs."""
        return Store(self._folder / "pooled")

    def folder(self, seed: int, number: int) -> Path:
        """Return the folder of the run with this seed and fold number."""
        return self._folder / f"s{seed}-f{number}"

    def is_finished(self, seed: int, number: int) -> bool:
        """Tell whether a run has ended, with success or not."""
        return (self.folder(seed, number) / _OUTCOME_FILE).exists()

    def save(self, fit: Fit, seen: np.ndarray) -> None:
        """Save a finished run with the hashes of its training trials, and delete its snapshots."""
        run, outcome = fit.run, fit.outcome
        folder = self.folder(run.seed, run.number)
        if fit.decoder:
            _save_decoder(fit.decoder, folder, run)
            offset, gain = fit.decoder.scaling
        else:
            offset = gain = np.zeros((0, 1), np.float32)
        with files.atomic_write(folder / _OUTCOME_FILE) as temporary:
            np.savez_compressed(
                temporary,
                fold=run.fold.name,
                test=run.fold.test,
                offset=offset,
                gain=gain,
                seen=seen,
                probabilities=outcome.probabilities,
                history=outcome.history,
                n_train=outcome.n_train,
                failure=outcome.failure,
                baseline=outcome.baseline,
                term_names=np.array(list(outcome.terms), str),
                terms=np.array(list(outcome.terms.values()), float),
                pretraining_loss=outcome.pretraining_loss,
                caveat=outcome.caveat,
            )
        self.snapshots.drop(run)

    def load(self, seed: int, number: int) -> StoredRun:
        """Read a finished run, without its decoder."""
        path = self.folder(seed, number) / _OUTCOME_FILE
        try:
            with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
                outcome = Outcome(
                    probabilities=arrays["probabilities"],
                    history=arrays["history"],
                    n_train=int(arrays["n_train"]),
                    failure=str(arrays["failure"]),
                    # The releases stored only some of the rest.
                    baseline=float(arrays.get("baseline", np.nan)),
                    terms=dict(
                        zip(map(str, arrays.get("term_names", ())), arrays.get("terms", ()), strict=True)
                    ),
                    pretraining_loss=arrays.get("pretraining_loss", np.zeros(0)),
                    caveat=str(arrays.get("caveat", "")),
                )
                scaling = Scaling(arrays["offset"], arrays["gain"])
                return StoredRun(str(arrays["fold"]), arrays["test"], scaling, arrays["seen"], outcome)
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error) as error:
            raise damaged_file_error(path, error) from error

    def load_decoder(self, learner: Learner, shape: Shape, seed: int, number: int) -> Decoder:
        """Read the decoder of a run that has finished and has not failed."""
        return learner.load(self.folder(seed, number), shape, self.load(seed, number).scaling)


def _save_decoder(decoder: Decoder, folder: Path, run: Run) -> None:
    """Save a decoder if that is possible. A registered pipeline may hold objects that cannot be stored."""
    try:
        decoder.save(folder)
    except JeegError as error:
        if run.seed == 0 and run.number == 0:  # once, since the other runs have the same problem
            log.warning(f"The scores are kept, but not the model. {error}")
