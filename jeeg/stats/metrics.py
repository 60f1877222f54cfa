"""The table of metrics.

To add a metric, define its score and add a line to `METRICS`. It then has a column in results.csv, a mean
with a confidence interval, a chance level, and tests and verdicts in `jeeg compare`:

    def brier(y, probabilities):
        return float(((probabilities - np.eye(probabilities.shape[1])[y]) ** 2).sum(axis=1).mean())

    Metric("brier", "Brier score", Classification, brier, bounds=(0, 2), greater_is_better=False),

A metric that needs only the confusion matrix is much faster to test if it is built by `confusion_metric`.
`jeeg.register_metric`, in custom_metrics.py, adds a user's metric to the same table.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jeeg.errors import ConfigError, suggest
from jeeg.stats import classification, clinical, regression
from jeeg.stats.influence import Influence, InfluenceFunction, ScoreFunction, jackknife_influence
from jeeg.stats.target_scoring import get_scoring
from jeeg.targets import Classification, Regression, Target

PERCENT = 100.0
# The F1 of the class "left" is the metric "f1_class_left". With more classes than this there are none.
CLASS_F1_PREFIX = "f1_class_"
_MAX_CLASSES_WITH_F1 = 30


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
        suits_any_subset: It means the same on trials of a single class or value, as a mean over trials does.
            Other metrics are computed over all subjects together where a subject's labels do not vary enough.
        weights_classes_equally: A rare class counts as much as a common one, so that its few trials limit
            what is known of the score.
        for_context: For a metric that depends on the `score.*` keys, returns it as they set it up, or None
            if they do not ask for it.
        needs_probabilities: It cannot be computed from the predicted classes alone.
        suits_both_targets: It scores the other target type too, once `for_context` has set it up for that.
        score_range: For a score in an unknown unit, a function like `score` that gives the size of its range.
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
    suits_any_subset: bool = False
    weights_classes_equally: bool = False
    for_context: "Callable[[ScoringContext], Metric | None] | None" = None
    needs_probabilities: bool = False
    suits_both_targets: bool = False
    score_range: ScoreFunction | None = None

    @property
    def is_fraction(self) -> bool:
        """Whether scores and margins are fractions, and not in a unit of their own."""
        return self.display_scale == PERCENT

    @property
    def sign(self) -> int:
        """1 if greater is better and -1 if not, so that `sign * score` is always to be maximised."""
        return 1 if self.greater_is_better else -1

    @property
    def counts_units(self) -> bool:
        """Whether the score may count right and wrong units, so that a few can agree by luck."""
        return self.target_type is Classification and (self.is_fraction or self.score_range is not None)

    def scale(self, y: np.ndarray, outputs: np.ndarray) -> float:
        """Return about how far the score can move: 1 for a fraction, and the chance level for an error."""
        if self.is_fraction:
            return 1.0
        return (self.score_range or self.chance_level)(y, outputs)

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


@dataclasses.dataclass(frozen=True)
class ScoringContext:
    """What the metrics need to know beside labels and outputs: the target, and the `score.*` keys."""

    target: Target
    positive_class: str | None = None
    selection_seconds: float | None = None

    @property
    def positive(self) -> int | None:
        """The index of the positive class, or None if metrics are averaged over three classes or more."""
        if not isinstance(self.target, Classification):
            return None
        if self.positive_class is None and len(self.target.names) != 2:
            return None
        return self.target.positive_index(self.positive_class)

    @functools.cached_property
    def metrics(self) -> dict[str, Metric]:
        """Every metric that is scored, by name, ready to be called."""
        metrics = {}
        for name, metric in metrics_for(self.target).items():
            set_up = metric.for_context(self) if metric.for_context else metric
            if set_up is not None:
                metrics[name] = set_up
        if isinstance(self.target, Classification) and len(self.target.names) <= _MAX_CLASSES_WITH_F1:
            for index, class_name in enumerate(self.target.names):
                metrics[CLASS_F1_PREFIX + class_name] = _class_f1(class_name, index)
        return metrics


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
    derived["weights_classes_equally"] = averages_classes
    return Metric(name, label, Classification, **(derived | fields))


def _influence_metric(
    name: str, label: str, target_type: type[Target], influence: InfluenceFunction, **fields: Any
) -> Metric:
    """Build a metric from an influence function, which gives the score too."""

    def score(y: np.ndarray, outputs: np.ndarray) -> float:
        return float(influence(y, outputs, np.zeros(len(y), int)).scores[0])

    return Metric(name, label, target_type, score, influence_function=influence, **fields)


def _about_positive_class(build: Callable[[int | None], Metric]) -> Metric:
    """Return the table's entry for a metric that `build` makes from the index of the positive class."""
    return dataclasses.replace(build(None), for_context=lambda context: build(context.positive))


def _sensitivity(positive: int | None) -> Metric:
    formula = functools.partial(clinical.sensitivity_formula, positive=positive)
    chance = functools.partial(clinical.prevalence, positive=positive)
    return confusion_metric("sensitivity", "sensitivity", formula, averages_classes=True, chance=chance)


def _specificity(positive: int | None) -> Metric:
    def chance(y: np.ndarray, probabilities: np.ndarray) -> float:
        return 1 - clinical.prevalence(y, probabilities, positive)

    formula = functools.partial(clinical.specificity_formula, positive=positive)
    return confusion_metric("specificity", "specificity", formula, averages_classes=True, chance=chance)


def _average_precision(positive: int | None) -> Metric:
    return _influence_metric(
        "average_precision",
        "average precision",
        Classification,
        functools.partial(clinical.average_precision_influence, positive=positive),
        chance=functools.partial(clinical.prevalence, positive=positive),
        weights_classes_equally=True,
        needs_probabilities=True,
    )


def _class_f1(class_name: str, index: int | None) -> Metric:
    return confusion_metric(
        CLASS_F1_PREFIX + class_name,
        f"F1 of {class_name}",
        functools.partial(clinical.f1_formula, positive=index),
        chance=functools.partial(clinical.prevalence, positive=index),
        weights_classes_equally=True,
    )


def _itr(seconds: float) -> Metric:
    return _influence_metric(
        "itr",
        "ITR (bits/min)",
        Classification,
        functools.partial(clinical.itr_influence, seconds=seconds),
        bounds=(0.0, np.inf),
        display_scale=1.0,
        chance=0.0,
        suits_any_subset=True,
    )


def _itr_if_timed(context: ScoringContext) -> Metric | None:
    return _itr(context.selection_seconds) if context.selection_seconds else None


# In the order of the columns of results.csv.
METRICS: dict[str, Metric] = {
    metric.name: metric
    for metric in (
        confusion_metric(
            "accuracy",
            "accuracy",
            classification.accuracy_formula,
            score=classification.accuracy,
            suits_any_subset=True,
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
            weights_classes_equally=True,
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
            weights_classes_equally=True,
            binomial_factor=2,  # an upper bound for two classes of n / 2 trials each
            undefined_when="the test trials are all of one class",
            needs_probabilities=True,
        ),
        confusion_metric(
            "f1_macro",
            "macro F1",
            clinical.f1_formula,
            chance=clinical.prevalence,
            weights_classes_equally=True,
        ),
        _about_positive_class(_sensitivity),
        _about_positive_class(_specificity),
        _about_positive_class(_average_precision),
        _influence_metric(
            "log_loss",
            "log loss",
            Classification,
            clinical.log_loss_influence,
            bounds=(0.0, np.inf),
            display_scale=1.0,
            greater_is_better=False,
            suits_any_subset=True,
            needs_probabilities=True,
        ),
        dataclasses.replace(_itr(1.0), for_context=_itr_if_timed),
        _influence_metric("r2", "R²", Regression, regression.r2_influence, bounds=(-np.inf, 1.0), chance=0.0),
        _influence_metric(
            "mae",
            "mean absolute error",
            Regression,
            regression.mae_influence,
            bounds=(0.0, np.inf),
            display_scale=1.0,
            greater_is_better=False,
            chance=regression.baseline_mae,
            suits_any_subset=True,
        ),
        _influence_metric(
            "pearson_r",
            "Pearson's r",
            Regression,
            regression.pearson_r_influence,
            bounds=(-1.0, 1.0),
            chance=0.0,
            undefined_when="the targets or the predictions are all the same",
        ),
    )
}


def get_metric(name: str) -> Metric:
    """Return the metric of this name, for its label and its scale. To score, use `ScoringContext.metrics`.

    Raises:
        ConfigError: If there is none. The message suggests the closest name.
    """
    if name.startswith(CLASS_F1_PREFIX):
        return _class_f1(name.removeprefix(CLASS_F1_PREFIX), index=None)
    if name not in METRICS:
        raise ConfigError(f"Unknown metric '{name}'. {suggest(name, METRICS)}")
    return METRICS[name]


def metrics_for(target_type: Target | type[Target]) -> dict[str, Metric]:
    """Return the metrics of `Classification` or of `Regression`, by name."""
    wanted = get_scoring(target_type).target_type
    return {
        name: metric
        for name, metric in METRICS.items()
        if metric.target_type is wanted or metric.suits_both_targets
    }


def score_test_set(context: ScoringContext, y: ArrayLike, outputs: ArrayLike) -> dict[str, Any]:
    """Score one test set with every metric of its target type.

    Args:
        context: The target and the `score.*` keys.
        y: (trial,) class indices or true values.
        outputs: (trial, output), as `Metric.score` takes them.

    Returns:
        The score columns of results.csv, with NaN for an undefined score, and `note`, which gives the reason
        for that or is empty.
    """
    y, outputs = np.asarray(y), np.asarray(outputs)
    scoring = get_scoring(context.target)
    metrics = context.metrics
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
