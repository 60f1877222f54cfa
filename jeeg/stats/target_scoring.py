"""All that differs between scoring classes and scoring numbers, in one class for each target type.

Throughout `stats`, `y` is (trial,) class indices or true values, and `outputs` is (trial, output): the
probability of each class, or the two columns `prediction` and `baseline` (the mean training target).
"""

import abc
from collections.abc import Mapping, Sequence
from typing import ClassVar

import numpy as np
import pandas as pd

from jeeg.stats import regression
from jeeg.targets import Classification, Regression, Target


class TargetScoring(abc.ABC):
    """How the predictions for one target type are stored, scored and compared with chance.

    Attributes:
        target_type: `Classification` or `Regression`.
        y_name: The attribute of `Trials` that holds `y`, and its column in a table of ground truth.
        truth_column: The column of probabilities.csv that holds the right answer.
        outputs_noun: What messages call the outputs.
        baseline_columns: Columns of results.csv that hold a chance level, and the metric of each.
        may_be_percent: Another tool's scores above 1 are read as percent.
        chance_metrics: The metrics by which a model can be tested against chance, the default first. No
            imbalance of the classes can raise them, and greater is better in each.
        above_chance, beats_chance: The two ways in which a sentence says that a model passes that test.
        chance_evidence: The template for the scores that follow `above_chance`.
    """

    target_type: ClassVar[type[Target]]
    y_name: ClassVar[str]
    truth_column: ClassVar[str]
    outputs_noun: ClassVar[str]
    baseline_columns: ClassVar[Mapping[str, str]]
    may_be_percent: ClassVar[bool]
    chance_metrics: ClassVar[tuple[str, ...]]
    above_chance: ClassVar[str]
    beats_chance: ClassVar[str]
    chance_evidence: ClassVar[str]

    @abc.abstractmethod
    def outputs(self, decoder_outputs: np.ndarray, baseline: float) -> np.ndarray:
        """Return the `outputs` that metrics take, from a decoder's (trial, output) and its run's baseline."""

    @abc.abstractmethod
    def baseline_outputs(self, y: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        """Return what `outputs` would be for a model that ignores the EEG."""

    @abc.abstractmethod
    def perfect_outputs(self, y: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        """Return what `outputs` would be for a model that is always right."""

    @abc.abstractmethod
    def to_columns(self, y: np.ndarray, outputs: np.ndarray, names: Sequence[str]) -> dict[str, np.ndarray]:
        """Return the columns of probabilities.csv that follow `label`. `names` are the stored classes."""

    @abc.abstractmethod
    def output_columns(self, table: pd.DataFrame) -> list[str]:
        """List the columns of probabilities.csv that hold `outputs`."""

    @abc.abstractmethod
    def from_table(self, table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """Return `y` and `outputs` from rows of probabilities.csv."""

    @abc.abstractmethod
    def is_subject_level(self, subject: np.ndarray, y: np.ndarray) -> bool:
        """Tell whether the target is a property of the subject, such as a diagnosis or an age."""

    @abc.abstractmethod
    def can_score_within(self, parts: np.ndarray, y: np.ndarray) -> bool:
        """Tell whether the labels vary enough within each part, such as a subject, for every metric."""

    @abc.abstractmethod
    def classes(self, y: np.ndarray) -> np.ndarray:
        """Return each trial's class index, or 0 where there are no classes."""

    def trial_scores(self, y: np.ndarray, outputs: np.ndarray) -> dict[str, float]:
        """Return the columns that show how a person's single trials did, where people are scored."""
        return {}


class ClassificationScoring(TargetScoring):
    """Classes. Chance is predicting the class frequencies of the test trials."""

    target_type = Classification
    y_name = "y"
    truth_column = "label"
    outputs_noun = "probabilities"
    baseline_columns: ClassVar[Mapping[str, str]] = {}
    may_be_percent = True
    chance_metrics = ("balanced_accuracy", "roc_auc")
    above_chance = "above chance"
    beats_chance = "is above chance"
    chance_evidence = " on its pooled test trials: {label} {score_percent}% against {level_percent}%"

    def outputs(self, decoder_outputs: np.ndarray, baseline: float) -> np.ndarray:
        return decoder_outputs

    def baseline_outputs(self, y: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        frequencies = np.bincount(y, minlength=outputs.shape[1]) / len(y)
        return np.broadcast_to(frequencies, outputs.shape)

    def perfect_outputs(self, y: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        return np.eye(outputs.shape[1])[y]

    def to_columns(self, y: np.ndarray, outputs: np.ndarray, names: Sequence[str]) -> dict[str, np.ndarray]:
        return Classification(tuple(names)).output_columns(outputs)

    def output_columns(self, table: pd.DataFrame) -> list[str]:
        return [column for column in table if column.startswith("p_")]

    def from_table(self, table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        columns = self.output_columns(table)
        return pd.Index(columns).get_indexer("p_" + table.label), table[columns].to_numpy(float)

    def is_subject_level(self, subject: np.ndarray, y: np.ndarray) -> bool:
        n_classes = pd.Series(y).groupby(subject).nunique()
        return bool(len(n_classes) > 1 and n_classes.max() == 1)

    def can_score_within(self, parts: np.ndarray, y: np.ndarray) -> bool:
        return bool(pd.Series(y).groupby(parts).nunique().min() == len(np.unique(y)))

    def classes(self, y: np.ndarray) -> np.ndarray:
        return y

    def trial_scores(self, y: np.ndarray, outputs: np.ndarray) -> dict[str, float]:
        is_finite = np.isfinite(outputs).all()
        return {"trial_accuracy": float(np.mean(y == outputs.argmax(axis=1))) if is_finite else np.nan}


class RegressionScoring(TargetScoring):
    """A number. Chance is predicting the mean of the training trials."""

    target_type = Regression
    y_name = "target"
    truth_column = "target"
    outputs_noun = "predictions"
    baseline_columns: ClassVar[Mapping[str, str]] = {"mae_baseline": "mae"}
    may_be_percent = False  # an R² can truly be far below -1
    chance_metrics = ("r2",)
    above_chance = "better than predicting the training mean"
    beats_chance = "beats the training mean"
    chance_evidence = ": {label} over all its test trials is {score:.3f}"

    def outputs(self, decoder_outputs: np.ndarray, baseline: float) -> np.ndarray:
        return np.column_stack([decoder_outputs[:, 0], np.full(len(decoder_outputs), baseline)])

    def baseline_outputs(self, y: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        return outputs[:, [1, 1]]

    def perfect_outputs(self, y: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        return np.column_stack([y, outputs[:, 1]])

    def to_columns(self, y: np.ndarray, outputs: np.ndarray, names: Sequence[str]) -> dict[str, np.ndarray]:
        return {"target": y, "prediction": outputs[:, 0], "baseline": outputs[:, 1]}

    def output_columns(self, table: pd.DataFrame) -> list[str]:
        return ["prediction", "baseline"]

    def from_table(self, table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        return table.target.to_numpy(float), table[self.output_columns(table)].to_numpy(float)

    def is_subject_level(self, subject: np.ndarray, y: np.ndarray) -> bool:
        return regression.is_subject_level(subject, y)

    def can_score_within(self, parts: np.ndarray, y: np.ndarray) -> bool:
        return not self.is_subject_level(parts, y)

    def classes(self, y: np.ndarray) -> np.ndarray:
        return np.zeros(len(y), int)


_SCORING: dict[type[Target], TargetScoring] = {
    Classification: ClassificationScoring(),
    Regression: RegressionScoring(),
}


def get_scoring(target_type: Target | type[Target]) -> TargetScoring:
    """Return the scoring for `Classification` or `Regression`, given as the class or as an instance."""
    return _SCORING[target_type if isinstance(target_type, type) else type(target_type)]


def scoring_of_table(table: pd.DataFrame) -> TargetScoring:
    """Return the scoring for a table with a row for each trial, such as probabilities.csv."""
    return get_scoring(Regression if RegressionScoring.truth_column in table else Classification)
