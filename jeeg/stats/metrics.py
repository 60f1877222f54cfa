"""The table of metrics.

To add a metric, define its score and add a line to `METRICS`. It then has a column in results.csv, a mean
with a confidence interval, a chance level, and tests and verdicts in `jeeg compare`:

    def brier(y, probabilities):
        return float(((probabilities - np.eye(probabilities.shape[1])[y]) ** 2).sum(axis=1).mean())

    Metric("brier", "Brier score", Classification, brier, bounds=(0, 2), greater_is_better=False),

A metric that needs only the confusion matrix is much faster to test if it is built by `confusion_metric`.
"""

import dataclasses
import functools
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jeeg.errors import ConfigError, suggest
from jeeg.stats import classification, regression
from jeeg.stats.influence import Influence, InfluenceFunction, ScoreFunction, jackknife_influence
from jeeg.stats.target_scoring import get_scoring
from jeeg.targets import Classification, Regression, Target

PERCENT = 100.0


@dataclasses.dataclass(frozen=True)
class Metric:
    """A way to score a test set. Only the first four fields are needed.

    Attributes:
        name: Its column in results.csv, and the value of `--metric`.
        label: Its name in a sentence.
        target_type: The class `Classification` or `Regression`.
        score: `score(y, outputs)` returns the score of one test set, or NaN if that is undefined. For
            classes, `y` is (trial,) class indices and `outputs` is (trial, class) probabilities. For a
            number, `y` is (trial,) true values and `outputs` is (trial, 2): the prediction, and the mean
            target of the training trials.
        bounds: The lowest and the highest possible score.
        display_scale: 100 for a fraction, which is shown in percent or points. 1 for a score that is shown
            as it is, such as an error in the unit of the target.
        greater_is_better: False for an error or a loss.
        chance: The score of a model that ignores the EEG, as a constant or as a function like `score`. By
            default it is the score of predicting the class frequencies, or the training mean.
        influence_function: Each trial's influence on the score, for the overall test; see `influence.py`.
            The default is the jackknife, which calls `score` once for every test trial.
        binomial_factor: The variance of the score over n trials is taken as `binomial_factor` p (1 - p) / n,
            where p is the score mapped from `bounds` to (0, 1). It serves tables that come without their
            predictions. With None, those can be tested over subjects and seeds only.
        undefined_when: Why the score can be NaN, for the `note` column of results.csv.
    """

    name: str
    label: str
    target_type: type[Target]
    score: ScoreFunction
    bounds: tuple[float, float] = (0.0, 1.0)
    display_scale: float = PERCENT
    greater_is_better: bool = True
    chance: float | ScoreFunction | None = None
    influence_function: InfluenceFunction | None = None
    binomial_factor: float | None = None
    undefined_when: str = ""

    @property
    def is_fraction(self) -> bool:
        """Whether scores and margins are fractions, and not in a unit of their own."""
        return self.display_scale == PERCENT

    @property
    def sign(self) -> int:
        """1 if greater is better and -1 if not, so that `sign * score` is always to be maximised."""
        return 1 if self.greater_is_better else -1

    def chance_level(self, y: np.ndarray, outputs: np.ndarray) -> float:
        """Return the score that a model which ignores the EEG would get on these trials."""
        if self.chance is None:
            return self.score(y, get_scoring(self.target_type).baseline_outputs(y, outputs))
        return self.chance(y, outputs) if callable(self.chance) else self.chance

    def influence(self, y: np.ndarray, outputs: np.ndarray, test_set: np.ndarray) -> Influence:
        """Return the score of each test set and each trial's influence on it. `test_set` is (trial,) ids."""
        if self.influence_function is None:
            return jackknife_influence(self.score, y, outputs, test_set)
        return self.influence_function(y, outputs, test_set)


def confusion_metric(
    name: str,
    label: str,
    formula: classification.ConfusionFormula,
    *,
    averages_classes: bool = False,
    **fields: Any,
) -> Metric:
    """Build a classification metric from a formula of the confusion matrix.

    Args:
        name, label: As in `Metric`.
        formula: `formula(correct, true, predicted)` takes the diagonal, the row sums and the column sums of
            the confusion matrix as (..., class) fractions of all trials, and returns (...) scores.
        averages_classes: The score is a mean of scores within classes, as balanced accuracy is.
        **fields: Other fields of `Metric`.

    Returns:
        A metric whose score and influence function both follow from the formula.
    """
    derived: dict[str, Any] = {
        "score": functools.partial(classification.confusion_score, formula),
        "influence_function": functools.partial(
            classification.confusion_influence, formula, averages_classes=averages_classes
        ),
    }
    return Metric(name, label, Classification, **(derived | fields))


def _regression_metric(name: str, label: str, influence: InfluenceFunction, **fields: Any) -> Metric:
    """Build a regression metric from an influence function, which gives the score too."""

    def score(y: np.ndarray, outputs: np.ndarray) -> float:
        return float(influence(y, outputs, np.zeros(len(y), int)).scores[0])

    return Metric(name, label, Regression, score, influence_function=influence, **fields)


# In the order of the columns of results.csv.
METRICS: dict[str, Metric] = {
    metric.name: metric
    for metric in (
        confusion_metric(
            "accuracy",
            "accuracy",
            classification.accuracy_formula,
            score=classification.accuracy,
            binomial_factor=1,
        ),
        confusion_metric(
            "balanced_accuracy",
            "balanced accuracy",
            classification.balanced_accuracy_formula,
            averages_classes=True,
            binomial_factor=1,
        ),
        confusion_metric(
            "kappa",
            "Cohen's kappa",
            classification.kappa_formula,
            bounds=(-1.0, 1.0),
            chance=0.0,
            binomial_factor=4,  # the square of the width of its bounds
        ),
        confusion_metric(
            "f1_weighted",
            "weighted F1",
            classification.weighted_f1_formula,
            chance=classification.weighted_f1_chance,
            binomial_factor=1,
        ),
        Metric(
            "roc_auc",
            "ROC AUC",
            Classification,
            classification.roc_auc,
            chance=0.5,
            influence_function=classification.roc_auc_influence,
            binomial_factor=2,  # an upper bound for two classes of n / 2 trials each
            undefined_when="the test trials are all of one class",
        ),
        _regression_metric("r2", "R²", regression.r2_influence, bounds=(-np.inf, 1.0), chance=0.0),
        _regression_metric(
            "mae",
            "mean absolute error",
            regression.mae_influence,
            bounds=(0.0, np.inf),
            display_scale=1.0,
            greater_is_better=False,
            chance=regression.baseline_mae,
        ),
        _regression_metric(
            "pearson_r",
            "Pearson's r",
            regression.pearson_r_influence,
            bounds=(-1.0, 1.0),
            chance=0.0,
            undefined_when="the targets or the predictions are all the same",
        ),
    )
}


def get_metric(name: str) -> Metric:
    """Return the metric of this name.

    Raises:
        ConfigError: If there is none. The message suggests the closest name.
    """
    if name not in METRICS:
        raise ConfigError(f"Unknown metric '{name}'. {suggest(name, METRICS)}")
    return METRICS[name]


def metrics_for(target_type: Target | type[Target]) -> dict[str, Metric]:
    """Return the metrics of `Classification` or of `Regression`, by name."""
    wanted = get_scoring(target_type).target_type
    return {name: metric for name, metric in METRICS.items() if metric.target_type is wanted}


def score_test_set(target_type: Target | type[Target], y: ArrayLike, outputs: ArrayLike) -> dict[str, Any]:
    """Score one test set with every metric of its target type.

    Args:
        target_type: `Classification` or `Regression`.
        y: (trial,) class indices or true values.
        outputs: (trial, output), as `Metric.score` takes them.

    Returns:
        The score columns of results.csv, with NaN for an undefined score, and `note`, which gives the reason
        for that or is empty.
    """
    y, outputs = np.asarray(y), np.asarray(outputs)
    scoring = get_scoring(target_type)
    metrics = metrics_for(target_type)
    if len(y) == 0 or not np.isfinite(outputs).all():
        note = f"the {scoring.outputs_noun} are not finite" if len(y) else "no test trials"
        return {**dict.fromkeys([*metrics, *scoring.baseline_columns], np.nan), "note": note}

    scores = {name: float(metric.score(y, outputs)) for name, metric in metrics.items()}
    for column, name in scoring.baseline_columns.items():
        scores[column] = metrics[name].chance_level(y, outputs)
    notes = [
        f"no {metric.label}: {metric.undefined_when}"
        for name, metric in metrics.items()
        if metric.undefined_when and np.isnan(scores[name])
    ]
    return {**scores, "note": "; ".join(notes)}
