"""What training needs of a target type beyond `jeeg.targets`: class weights, scaling and validation scores.

The scores are computed on the host with NumPy. Look a handler up with `HANDLERS[type(target_type)]`.
"""

from typing import Any

import numpy as np
from scipy.special import log_softmax, softmax

from jeeg.config.settings import TrainSettings
from jeeg.errors import ConfigError
from jeeg.targets import Classification, Regression


class ClassificationHandler:
    """Classes have weights and an accuracy. `scaling` is always None."""

    has_accuracy = True

    def standardize(self, y: Any, scaling: Any) -> Any:
        """Return the (trial,) values that the network is trained on."""
        return y

    def class_weights(self, y: np.ndarray, n_outputs: int, settings: TrainSettings) -> np.ndarray:
        """Return the (output,) weights in the loss, from the (trial,) training labels."""
        if settings.class_weights == "balanced":
            counts = np.bincount(y, minlength=n_outputs)
            mean_count = len(y) / n_outputs
            return (mean_count / np.where(counts > 0, counts, mean_count)).astype(np.float32)
        weights = np.array(settings.class_weights or [1] * n_outputs, np.float32)
        if len(weights) != n_outputs:
            raise ConfigError(
                f"train.class_weights has {len(weights)} values, but there are {n_outputs} classes."
            )
        return weights

    def outputs(self, logits: np.ndarray, scaling: Any) -> np.ndarray:
        """Turn (trial, output) logits into probabilities."""
        return softmax(logits, axis=1)

    def validate(
        self, logits: np.ndarray, y: np.ndarray, class_weights: np.ndarray, scaling: Any
    ) -> tuple[float, float]:
        """Return the cross-entropy and the accuracy, both weighted by class."""
        losses = -log_softmax(logits.astype(float), axis=1)[np.arange(len(logits)), y]
        is_correct = logits.argmax(1) == y
        trial_weights = class_weights[y]
        return np.average(losses, weights=trial_weights), np.average(is_correct, weights=trial_weights)


class RegressionHandler:
    """A network predicts a standardised number. `scaling` is the target's (mean, standard deviation)."""

    has_accuracy = False

    def standardize(self, y: Any, scaling: Any) -> Any:
        """Return the (trial,) values that the network is trained on."""
        return (y - scaling[0]) / scaling[1]

    def class_weights(self, y: np.ndarray, n_outputs: int, settings: TrainSettings) -> np.ndarray:
        """Return a weight of 1 for the only output."""
        return np.ones(1, np.float32)

    def outputs(self, logits: np.ndarray, scaling: Any) -> np.ndarray:
        """Turn a network's (trial, 1) output into predictions in the target's unit."""
        mean, std = np.array(scaling)
        return mean + std * logits.astype(float)

    def validate(
        self, logits: np.ndarray, y: np.ndarray, class_weights: np.ndarray, scaling: Any
    ) -> tuple[float, float]:
        """Return the mean squared error divided by the target's variance, and NaN for the accuracy."""
        _, std = np.array(scaling)
        errors = (self.outputs(logits, scaling)[:, 0] - y) / std
        return float(np.mean(errors**2)), np.nan


HANDLERS: dict[type, ClassificationHandler | RegressionHandler] = {
    Classification: ClassificationHandler(),
    Regression: RegressionHandler(),
}
