"""What a decoder predicts: a class (`Classification`) or a number (`Regression`).

Whatever differs between the two is a method here, so that other code need not ask which it has. Code that
this module cannot import, such as a figure, looks its variant up in a table keyed by `type(target)`.

`outputs` are always (trial, output): the probability of each class, or the one predicted number.
"""

import dataclasses
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar, TypeAlias

import numpy as np

from jeeg.errors import ConfigError, suggest

if TYPE_CHECKING:
    from jax import Array

_NEGATIVE_NAME = re.compile(
    r"(controls?|ctl|ctrl|hc|td|healthy|norm|normal|negative|no|none|false|other|rest|standard|background|"
    r"baseline|interictal)([ _-].*)?|non.*",
    re.IGNORECASE,
)


@dataclasses.dataclass(frozen=True)
class Classification:
    """Predict which of some classes a trial belongs to.

    Attributes:
        names: The class names, in the order of the outputs.
        noun: What is predicted, for messages.
        default_metric: The metric of a verdict, unless the user names another.
        truth_column: The column of a prediction table that holds the right answer.
    """

    names: tuple[str, ...]

    noun: ClassVar[str] = "classes"
    default_metric: ClassVar[str] = "accuracy"
    truth_column: ClassVar[str] = "true_label"

    def describe(self) -> str:
        """Name what is predicted, as in "classes left, right"."""
        return f"classes {', '.join(self.names)}"

    def positive_index(self, name: str | None = None) -> int:
        """Return the index of the class that is to be detected: the one named, or else a guess.

        The guess is the last class whose name does not mean "absent", as "control" and "NonTarget" do.
        """
        if name is not None:
            if name not in self.names:
                raise ConfigError(f"score.positive_class cannot be '{name}'. {suggest(name, self.names)}")
            return self.names.index(name)
        candidates = [
            k for k, class_name in enumerate(self.names) if not _NEGATIVE_NAME.fullmatch(class_name)
        ]
        return candidates[-1] if candidates else len(self.names) - 1

    def decide(self, outputs: np.ndarray) -> np.ndarray:
        """Return the name of each trial's most probable class."""
        return np.array(self.names)[outputs.argmax(axis=1)]

    def output_columns(self, outputs: np.ndarray) -> dict[str, np.ndarray]:
        """Return a `p_CLASS` column for each class."""
        return {f"p_{name}": outputs[:, k] for k, name in enumerate(self.names)}

    def prediction_columns(self, outputs: np.ndarray) -> dict[str, np.ndarray]:
        """Return the columns that `jeeg predict` writes: `label`, and then the probabilities."""
        return {"label": self.decide(outputs), **self.output_columns(outputs)}

    def average(self, summed_outputs: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """Turn summed probabilities into their mean. Dividing by the row sums makes `counts` needless."""
        return summed_outputs / summed_outputs.sum(axis=1, keepdims=True)

    def baseline(self, training_values: np.ndarray) -> float:
        """Return NaN: the chance level of classes is worked out from the test labels."""
        return np.nan

    def encode(self, y: "Array", dtype: Any) -> "Array":
        """Turn (trial,) class indices into the (trial, class) one-hot targets of `loss`."""
        import jax

        return jax.nn.one_hot(y, len(self.names), dtype=dtype)

    def smooth(self, targets: "Array", label_smoothing: Any) -> "Array":
        """Move a share of each trial's (trial, class) targets to the uniform distribution."""
        import optax

        return optax.smooth_labels(targets, label_smoothing)

    def loss(self, logits: "Array", targets: "Array", weights: "Array") -> "Array":
        """Return the mean cross-entropy of (trial, class) logits, with (trial,) weights."""
        import optax

        losses = optax.softmax_cross_entropy(logits, targets)
        return losses @ weights / weights.sum()

    def activation(self, logits: "Array") -> "Array":
        """Turn a network's (trial, class) logits into probabilities."""
        import jax

        return jax.nn.softmax(logits)


@dataclasses.dataclass(frozen=True)
class Regression:
    """Predict a number for each trial. It has the attributes and methods of `Classification`.

    Attributes:
        names: One name, that of the number.
    """

    names: tuple[str, ...]

    noun: ClassVar[str] = "a number"
    default_metric: ClassVar[str] = "r2"
    truth_column: ClassVar[str] = "true_value"

    def describe(self) -> str:
        """Name what is predicted, as in "target age"."""
        return f"target {self.names[0]}"

    def decide(self, outputs: np.ndarray) -> np.ndarray:
        """Return each trial's predicted number."""
        return outputs[:, 0]

    def output_columns(self, outputs: np.ndarray) -> dict[str, np.ndarray]:
        """Return the `prediction` column."""
        return {"prediction": outputs[:, 0]}

    def prediction_columns(self, outputs: np.ndarray) -> dict[str, np.ndarray]:
        """Return the column that `jeeg predict` writes."""
        return self.output_columns(outputs)

    def average(self, summed_outputs: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """Turn summed outputs into their mean. `counts` (trial,) is the number of decoders in each sum."""
        return summed_outputs / counts[:, None]

    def baseline(self, training_values: np.ndarray) -> float:
        """Return the best prediction that uses no EEG: the mean over the training trials."""
        return float(training_values.mean())

    def encode(self, y: "Array", dtype: Any) -> "Array":
        """Turn (trial,) standardised numbers into the (trial, 1) targets of `loss`."""
        return y[:, None].astype(dtype)

    def smooth(self, targets: "Array", label_smoothing: Any) -> "Array":
        """Return the targets as they are: label smoothing does not apply to a number."""
        return targets

    def loss(self, logits: "Array", targets: "Array", weights: "Array") -> "Array":
        """Return the mean squared error. Class weights do not apply to a number."""
        import optax

        return optax.squared_error(logits, targets).mean()

    def activation(self, logits: "Array") -> "Array":
        """Return a network's (trial, 1) output as it is."""
        return logits


Target: TypeAlias = Classification | Regression


def from_output_names(names: Sequence[str]) -> Target:
    """Return the target of a fitted model from the `classes` that are stored with it.

    A classifier has two classes or more, so the stored formats hold a number's name as a list of one.
    """
    return Regression(tuple(names)) if len(names) == 1 else Classification(tuple(names))


def from_output_count(n_outputs: int) -> Target:
    """Return the target of a network with this many outputs, whose names are their numbers."""
    return from_output_names([str(output) for output in range(n_outputs)])
