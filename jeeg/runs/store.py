"""The `checkpoints` folder of a work folder. A run is named by its seed and its fold's number.

s0-f0/epoch-12/     the newest two snapshots of an unfinished run
s0-f0/...           what its decoder saves: model/ for a network, model.skops for a pipeline
s0-f0/outcome.npz   written last: a run is finished once this exists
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
from jeeg.training.checkpoints import Snapshots, damaged
from jeeg.training.task import Outcome

log = logging.getLogger("jeeg")


@dataclasses.dataclass(frozen=True, eq=False)
class Record:
    """A stored run, without its decoder. `seen` has a hash of each trial that it has learnt from."""

    fold: str
    test: np.ndarray
    scaling: Scaling
    seen: np.ndarray
    outcome: Outcome


class Store:
    """Keeps finished runs, and through `snapshots` unfinished ones."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder.absolute()
        self.snapshots = Snapshots(lambda run: self.folder(run.seed, run.number))

    def nested(self, name: str) -> "Store":
        """Return the store of an earlier stage's runs."""
        return Store(self._folder / name)

    def folder(self, seed: int, number: int) -> Path:
        """Return where a run is kept."""
        return self._folder / f"s{seed}-f{number}"

    def is_finished(self, seed: int, number: int) -> bool:
        """Whether a run has its outcome."""
        return (self.folder(seed, number) / "outcome.npz").exists()

    def save(self, fit: Fit, seen: np.ndarray) -> None:
        """Keep a finished run, and drop its snapshots."""
        run, outcome, decoder = fit
        folder = self.folder(run.seed, run.number)
        try:
            if decoder:
                decoder.save(folder)
        except JeegError as error:
            if run.seed == run.number == 0:
                log.warning(f"The scores are kept, but not the model. {error}")
        offset, gain = decoder.scaling if decoder else np.zeros((2, 0, 1), np.float32)
        with files.replacing(folder / "outcome.npz") as temporary:
            np.savez_compressed(
                temporary,
                fold=run.fold.name,
                test=run.fold.test,
                offset=offset,
                gain=gain,
                seen=seen,
                **vars(outcome),
            )
        self.snapshots.drop(run)

    def load(self, seed: int, number: int) -> Record:
        """Read a finished run's outcome."""
        path = self.folder(seed, number) / "outcome.npz"
        try:
            with path.open("rb") as file, np.load(file, allow_pickle=False) as a:
                outcome = Outcome(a["probabilities"], a["history"], int(a["n_train"]), str(a["failure"]))
                outcome = dataclasses.replace(outcome, baseline=float(a.get("baseline", np.nan)))
                return Record(str(a["fold"]), a["test"], Scaling(a["offset"], a["gain"]), a["seen"], outcome)
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error) as error:
            raise damaged(path, error) from error

    def load_decoder(self, learner: Learner, shape: Shape, seed: int, number: int) -> Decoder:
        """Read the decoder of a run that finished and did not fail."""
        return learner.load(self.folder(seed, number), shape, self.load(seed, number).scaling)
