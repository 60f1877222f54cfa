"""`train.class_weights` for the learners that are not networks.

A pipeline passes them to `baselines.class_weights`, and `ensemble` and searches to their members. Stacking
fits an offset to the class frequencies, which would undo the weights of its members. So `auto` and
calibration are fitted without weights, and their probabilities are reweighted.
"""

import dataclasses
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Literal, cast

import numpy as np

from jeeg.config import Config
from jeeg.data.dataset import Dataset, Shape
from jeeg.data.preprocessing.scaling import Scaling
from jeeg.learners.base import Context, Decoder, Fit, Learner
from jeeg.learners.ensemble_decoder import EnsembleDecoder
from jeeg.splits import Run
from jeeg.targets import Classification
from jeeg.training.target_handlers import ClassificationHandler
from jeeg.trials import Trials


def class_weights(config: Config, trials: Trials, train: np.ndarray) -> np.ndarray | None:
    """Return the (class,) weights for the trials in `train`, or None if there are none to apply."""
    if config.train.class_weights is None or not isinstance(trials.target_type, Classification):
        return None
    weights = ClassificationHandler().class_weights(trials.y[train], len(trials.classes), config.train)
    return weights.astype(float)


def reweight(probabilities: np.ndarray, factors: np.ndarray | None) -> np.ndarray:
    """Multiply (..., class) probabilities by (class,) factors, if there are any, and normalise them again."""
    if factors is None:
        return probabilities
    weighted = probabilities * factors
    return weighted / weighted.sum(axis=-1, keepdims=True)


def with_class_weights(config: Config, weights: Literal["balanced"] | tuple[float, ...] | None) -> Config:
    """Return a config with another value of `train.class_weights`."""
    return dataclasses.replace(config, train=dataclasses.replace(config.train, class_weights=weights))


def describe_class_weights(config: Config) -> str:
    """Return a sentence to append to a learner's description, or nothing."""
    weights = config.train.class_weights
    if weights is None or config.data.target:
        return ""
    if weights == "balanced":
        return " Classes are weighted by the inverse of their frequency in training."
    return f" Classes are weighted {' : '.join(f'{weight:g}' for weight in weights)}."


class ReweightedStackLearner(Learner):
    """Fits `learner`, which stacks by the rule "product", and adds the log weights to its offset."""

    def __init__(self, config: Config, learner: Learner) -> None:
        self.preparation = learner.preparation
        self.capabilities = learner.capabilities
        self._config = config
        self._learner = learner

    def fit(self, data: Dataset, runs: Sequence[Run], context: Context) -> Iterator[Fit]:
        # Computed first, so that a wrong number of weights is refused before any training.
        weights = {run: class_weights(self._config, data.trials, run.fold.train_and_valid) for run in runs}
        for fit in self._learner.fit(data, runs, context):
            yield _reweighted(fit, weights[fit.run])

    def load(self, folder: Path, shape: Shape, scaling: Scaling) -> Decoder:
        return self._learner.load(folder, shape, scaling)

    def estimate(self, data: Dataset, runs: Sequence[Run]) -> float:
        return self._learner.estimate(data, runs)

    def describe(self) -> str:
        return self._learner.describe() + describe_class_weights(self._config)


def _reweighted(fit: Fit, weights: np.ndarray | None) -> Fit:
    if fit.decoder is None or weights is None:
        return fit
    stack = cast(EnsembleDecoder, fit.decoder)
    selection = {key: value for key, value in stack.selection.items() if key != "never_predicted"}
    decoder = dataclasses.replace(
        stack, offset=(np.log(weights) + stack.offset).tolist(), selection=selection
    )
    outcome = dataclasses.replace(fit.outcome, probabilities=reweight(fit.outcome.probabilities, weights))
    held_out = fit.out_of_fold and fit.out_of_fold._replace(
        outputs=reweight(fit.out_of_fold.outputs, weights)
    )
    return dataclasses.replace(fit, outcome=outcome, decoder=decoder, out_of_fold=held_out)
