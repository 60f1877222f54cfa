"""`jeeg.register_metric`: turn a user's function into a line of `METRICS`."""

import dataclasses
import functools
import inspect
import logging
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from jeeg.errors import ConfigError
from jeeg.stats import metric_examples
from jeeg.stats.jackknife import clustered_jackknife, influence_by_set
from jeeg.stats.metric_examples import UserScore, describe_error
from jeeg.stats.metrics import CLASS_F1_PREFIX, METRICS, Metric, ScoringContext, metrics_for
from jeeg.stats.target_scoring import get_scoring
from jeeg.targets import Classification, Regression, Target

log = logging.getLogger("jeeg")

_EXPECTED_FORM = (
    "Write it as 'def {name}(y, probabilities): return a_number'. y is (trial,) class indices and "
    "probabilities is (trial, class); for regression they are the (trial,) true and predicted numbers."
)
# A function may need a certain number of classes, as one with a matrix of costs does.
_FEW_CLASSES = 10
_MAX_CLASSES_TRIED = 100
_BUILT_IN = frozenset(METRICS)
# The other columns of the tables that hold scores.
_RESERVED = frozenset(
    {
        *("model", "pipeline", "dataset", "seed", "fold", "subject", "participant", "session", "trial"),
        *("n_test", "n_train", "status", "note", "level", "protocol", "simulated", "aligned", "redrawn"),
        *("data_fingerprint", "split_fingerprint", "mae_baseline", "permutation", "prediction", "a", "b"),
        *("trial_accuracy", "train_accuracy", "valid_accuracy", "label", "part", "target", "baseline"),
        *("group", "whole", "recording", "onset", "event"),
    }
)
# Features for the jackknife's clusters. Classes lie so far apart that they are separated first, and a loss
# grows without bound where the true class's probability nears 0.
_CLASS_DISTANCE = 1e3
_LOG_PROBABILITY_WEIGHT = 0.2


@dataclasses.dataclass(frozen=True, kw_only=True)
class RegisteredMetric(Metric):
    """A user's metric. Its code may change at any time, so its stored scores are never relied on.

    Attributes:
        user_score: `score`, with the user's function and the errors that it has raised.
        example_scores: Its scores on made-up test sets, which tell versions of the function apart.
    """

    user_score: UserScore
    example_scores: list[str]


def register_metric(name: str, fn: Callable[..., Any], greater_is_better: bool = True) -> None:
    """Add your own metric. It gets a column in results.csv, intervals and verdicts, like a built-in one.

    The function is tried on made-up test sets, and then scores every run whose kind of target it can handle.
    Where it raises an error or returns NaN for real trials, that score is left empty. Registering a name
    again replaces its function.

    Args:
        name: Letters, digits and underscores: the column, and the value of `--metric`.
        fn: `fn(y, probabilities)` returns one number for a test set, in whatever order its trials are. For
            classes, `y` is (trial,) indices into `Trials.classes` and `probabilities` is (trial, class). For
            regression, they are the (trial,) true and predicted numbers. All are NumPy arrays.
        greater_is_better: False for an error or a loss.

    Raises:
        ConfigError: If the name is taken, or the function does not have this form.

    Example:
        jeeg.register_metric("mcc", lambda y, p: sklearn.metrics.matthews_corrcoef(y, p.argmax(axis=1)))
    """
    _check_arguments(name, fn, greater_is_better)
    METRICS[name] = _Registration(name, fn, bool(greater_is_better)).entry


def registered_metrics(context: ScoringContext) -> dict[str, RegisteredMetric]:
    """Return the users' metrics among those that are scored in a context."""
    return {name: metric for name, metric in context.metrics.items() if isinstance(metric, RegisteredMetric)}


def check_can_score(name: str, target: Target) -> None:
    """Raise a `ConfigError` if `name` is a user's metric that fails for this target."""
    entry = METRICS.get(name)
    if not isinstance(entry, RegisteredMetric):
        return
    try:
        _user_score(entry.user_score.function, len(target.names))
    except Exception as error:
        raise ConfigError(
            f"The metric {name} cannot score the {target.describe()}: {describe_error(error)}. "
            f"{_EXPECTED_FORM.format(name=name)}"
        ) from error


def warn_of_unsuited_metrics(target: Target) -> None:
    """Say why a user's metric gets no column, if it works only for the other type of target."""
    for name in sorted(METRICS.keys() - metrics_for(target).keys()):
        try:
            check_can_score(name, target)
        except ConfigError as error:
            log.warning(str(error))


def is_valid_name(name: object) -> bool:
    """Tell whether a user's metric may have this name."""
    if not isinstance(name, str) or not re.fullmatch(r"[^\W\d_]\w*", name):
        return False
    plain = re.sub(r"_+", "_", name.lower()).strip("_")  # as the headings of a table are read
    return plain not in _BUILT_IN | _RESERVED and not plain.startswith(CLASS_F1_PREFIX)


def _check_arguments(name: str, fn: Callable[..., Any], greater_is_better: object) -> None:
    if not isinstance(name, str):
        raise ConfigError("The name comes first: jeeg.register_metric(name, fn, greater_is_better=True).")
    if not is_valid_name(name):
        raise ConfigError(
            f"'{name}' cannot name a metric. Use a letter and then letters, digits and _, and no name of a "
            "built-in metric or of another column of jeeg's tables, as in 'my_score'."
        )
    if not isinstance(greater_is_better, bool | np.bool_):
        raise ConfigError(f"greater_is_better must be True or False, not {greater_is_better!r}.")
    form = _EXPECTED_FORM.format(name=name)
    if not callable(fn):
        raise ConfigError(f"The metric {name} must be a function, not {type(fn).__name__}. {form}")
    try:
        inspect.signature(fn).bind("y", "probabilities")
    except TypeError as error:
        raise ConfigError(f"The metric {name} cannot take two arguments ({error}). {form}") from None
    except ValueError:  # a compiled function may have no signature
        pass


def _user_score(function: Callable[..., Any], n_outputs: int) -> UserScore:
    if n_outputs == 1:
        return metric_examples.score_of_numbers(function)
    return metric_examples.score_of_classes(function, n_outputs)


class _Registration:
    """One call of `register_metric`: its `entry` for the table, and its metric for each number of outputs."""

    def __init__(self, name: str, function: Callable[..., Any], greater_is_better: bool) -> None:
        self._name = name
        self._function = function
        self._greater_is_better = greater_is_better
        self._metrics: dict[int, RegisteredMetric | None] = {}

        scores = self._working_scores()
        self._is_mean = all(metric_examples.is_mean_over_trials(score, n) for n, score in scores.items())
        n_outputs = max(scores)
        self.entry = dataclasses.replace(
            self._build(scores[n_outputs], n_outputs),
            suits_both_targets=len(scores) > 1,
            for_context=lambda context: self._metric_for(len(context.target.names)),
        )

    def _working_scores(self) -> dict[int, UserScore]:
        """Return the function as a score of the fewest classes that it takes, and of a number (1 output)."""
        scores, errors = {}, {}
        for n_outputs in range(1, _MAX_CLASSES_TRIED + 1):
            try:
                scores[n_outputs] = _user_score(self._function, n_outputs)
            except Exception as error:
                errors[n_outputs] = describe_error(error)
            if n_outputs > 1 and n_outputs in scores:
                break
            if 1 in scores and n_outputs == _FEW_CLASSES:  # it is for regression
                break
        if not scores:
            causes = errors[2] if errors[1] == errors[2] else f"{errors[2]}; for regression, {errors[1]}"
            raise ConfigError(
                f"The metric {self._name} failed on a made-up test set: {causes}. "
                f"{_EXPECTED_FORM.format(name=self._name)}"
            )
        # A function of the most probable class may accept numbers too, and then ignores them.
        responsive = {n: score for n, score in scores.items() if metric_examples.depends_on_outputs(score, n)}
        if responsive and 1 not in responsive:
            return responsive
        return scores

    def _metric_for(self, n_outputs: int) -> RegisteredMetric | None:
        if not n_outputs:  # a table of scores, which has no predictions to score
            return None
        if n_outputs not in self._metrics:
            try:
                self._metrics[n_outputs] = self._build(_user_score(self._function, n_outputs), n_outputs)
            except Exception as error:
                self._metrics[n_outputs] = None
                log.warning(f"There is no {self._name} for {n_outputs} classes: {describe_error(error)}.")
        return self._metrics[n_outputs]

    def _build(self, score: UserScore, n_outputs: int) -> RegisteredMetric:
        target_type = Regression if n_outputs == 1 else Classification
        needs_probabilities = n_outputs > 1 and metric_examples.needs_probabilities(score, n_outputs)
        features = _FEATURES[target_type]
        cache: dict[str, tuple[float, np.ndarray]] = {}  # a report asks for the same test sets many times

        def influence_on_set(key: str, y: np.ndarray, outputs: np.ndarray) -> tuple[float, np.ndarray]:
            if key not in cache:
                relevant = outputs if needs_probabilities or n_outputs == 1 else _decisions(score, y, outputs)
                cache[key] = clustered_jackknife(score, y, outputs, features(y, relevant))
            return cache[key]

        example_scores = metric_examples.example_scores(score, n_outputs)
        score.errors.clear()  # those of the examples
        return RegisteredMetric(
            self._name,
            self._name,
            target_type,
            score,
            bounds=(-np.inf, np.inf),
            display_scale=1.0,
            greater_is_better=self._greater_is_better,
            influence_function=functools.partial(influence_by_set, influence_on_set),
            undefined_when="its function failed or gave NaN for these trials",
            suits_any_subset=self._is_mean,
            weights_classes_equally=not self._is_mean,  # the cautious assumption
            needs_probabilities=needs_probabilities,
            score_range=functools.partial(_score_range, score, target_type),
            user_score=score,
            example_scores=example_scores,
        )


def _decisions(score: UserScore, y: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """Return the predicted classes as 0 and 1, unless that changes this test set's score after all."""
    one_hot = np.eye(probabilities.shape[1])[probabilities.argmax(axis=1)]
    return one_hot if score(y, one_hot) == score(y, probabilities) else probabilities


def _class_features(y: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    of_true_class = np.maximum(probabilities[np.arange(len(y)), y], np.finfo(float).eps)
    decision = probabilities.argmax(axis=1)
    log_probability = _LOG_PROBABILITY_WEIGHT * np.log(of_true_class)
    return np.column_stack([_CLASS_DISTANCE * y, _CLASS_DISTANCE * decision, probabilities, log_probability])


def _number_features(y: np.ndarray, outputs: np.ndarray) -> np.ndarray:
    features = np.column_stack([y, outputs[:, 0] - y])
    deviations = features.std(axis=0)
    return features / np.where(deviations > 0, deviations, 1)


_FEATURES = {Classification: _class_features, Regression: _number_features}


def _score_range(score: UserScore, target_type: type[Target], y: np.ndarray, outputs: np.ndarray) -> float:
    """Return the width of the range that holds 0 and the scores of chance, of these outputs and of `y`."""
    scoring = get_scoring(target_type)
    candidates = (scoring.baseline_outputs(y, outputs), outputs, scoring.perfect_outputs(y, outputs))
    scores = np.nan_to_num([0.0, *(score(y, candidate) for candidate in candidates)])
    return float(np.ptp(scores))
