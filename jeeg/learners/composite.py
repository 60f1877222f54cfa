"""The base class of the learners that are made of other learners."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jeeg.config import Config
from jeeg.data.dataset import Preparation, Shape
from jeeg.data.preprocessing.scaling import Scaling
from jeeg.learners.base import Fit, Learner
from jeeg.learners.ensemble_decoder import EnsembleDecoder
from jeeg.learners.members import MakeLearner
from jeeg.splits import Run
from jeeg.training.task import NO_HISTORY, Outcome


class CompositeLearner(Learner):
    """A learner whose decoder is an `EnsembleDecoder`.

    It is given `make_learner` for its members, because the factory that makes it cannot be imported here.
    """

    def __init__(self, config: Config, make_learner: MakeLearner) -> None:
        self.config = config
        self.preparation = Preparation.of(config.data)
        self._make_learner = make_learner

    def load(self, folder: Path, shape: Shape, scaling: Scaling) -> EnsembleDecoder:
        return EnsembleDecoder.load(folder, scaling, self._make_learner)


def combined_fit(run: Run, decoder: EnsembleDecoder, test_outputs: Sequence[np.ndarray]) -> Fit:
    """Return the result of a run from its members' (test trial, output) predictions."""
    n_train = len(run.fold.train_and_valid)
    return Fit(run, Outcome(decoder.combine(test_outputs)[None], NO_HISTORY, n_train), decoder)
