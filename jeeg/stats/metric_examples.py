"""Learn what a user's metric can score, and how it behaves, by calling it on made-up test sets."""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

_MIN_TRIALS = 121  # more than the classes, so that a wrong shape cannot broadcast
_TOLERANCE = 1e-6


class Example(NamedTuple):
    """A test set, with outputs as `Metric.score` takes them."""

    y: np.ndarray
    outputs: np.ndarray


@functools.cache
def examples(n_outputs: int) -> tuple[Example, ...]:
    """Return a few test sets with `n_outputs` classes, or with a number as the target if that is 1."""
    rng = np.random.default_rng(0)
    n = max(_MIN_TRIALS, 5 * n_outputs + 1)
    made = []
    for size in (1.0, 100.0, 0.1):
        if n_outputs == 1:
            true = size * rng.uniform(1, 2, n)
            prediction = true * rng.lognormal(0, 0.1, n)
            made.append(Example(true, np.column_stack([prediction, np.full(n, true.mean())])))
        else:
            y = np.arange(n) % (n_outputs + 1) % n_outputs  # the first class is twice as common
            logits = size**0.25 * (rng.normal(size=(n, n_outputs)) + np.eye(n_outputs)[y])
            made.append(Example(y, np.exp(logits) / np.exp(logits).sum(axis=1, keepdims=True)))
    return tuple(made)


class NotANumberError(TypeError):
    """A metric has returned something other than one real number."""


@dataclasses.dataclass(frozen=True)
class UserScore:
    """A user's function as a `Metric.score`, which gives NaN where the function fails.

    Attributes:
        function: `function(y, probabilities)`.
        columns: The index into the second axis of `outputs` that gives its second argument.
        errors: The text of each error that it has raised in `__call__`.
    """

    function: Callable[..., Any]
    columns: int | slice
    errors: dict[str, None] = dataclasses.field(default_factory=dict)

    def __call__(self, y: np.ndarray, outputs: np.ndarray) -> float:
        try:
            return self.call(y, outputs)
        except Exception as error:  # such as for a subject with one class, which must not end the job
            self.errors[describe_error(error)] = None
            return np.nan

    def call(self, y: np.ndarray, outputs: np.ndarray) -> float:
        """Return the score, and let errors through. The function gets copies, which it may change."""
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            returned = self.function(y.copy(), outputs[:, self.columns].copy())
            value = np.asarray(returned)
        if value.size != 1 or value.dtype.kind not in "biuf":
            what = f"an array of shape {value.shape}" if hasattr(returned, "shape") else repr(returned)
            raise NotANumberError(f"it returned {what[:60]}, and not one number")
        return float(value.item()) if np.isfinite(value).all() else np.nan


def describe_error(error: Exception) -> str:
    """Say in one line how a call failed."""
    text = " ".join(str(error).split())[:200].rstrip(".")
    return text if isinstance(error, NotANumberError) else f"it raised {type(error).__name__}: {text}"


def score_of_classes(function: Callable[..., Any], n_classes: int) -> UserScore:
    """Return the function as a score of `n_classes` classes, or raise the error that it gives for them."""
    score = UserScore(function, slice(None))
    score.call(*examples(n_classes)[0])
    return score


def score_of_numbers(function: Callable[..., Any]) -> UserScore:
    """Return the function as a score of numbers, or raise the error that it gives for them.

    It gets (trial,) predictions, unless it only works with (trial, 1).
    """
    flat, column = UserScore(function, 0), UserScore(function, slice(1))
    if not _depends_on_pairing(flat) and _depends_on_pairing(column):
        return column
    try:
        flat.call(*examples(1)[0])
    except Exception:
        if not depends_on_outputs(column, n_outputs=1):
            raise
        return column
    return flat


def _differ(first: float, second: float) -> bool:
    return not np.isclose(first, second, rtol=_TOLERANCE, atol=0, equal_nan=True)


def _depends_on_pairing(score: UserScore) -> bool:
    """Tell whether each prediction is compared with its own trial, and not broadcast against all trials."""
    return any(_differ(score(y, outputs), score(y, outputs[::-1])) for y, outputs in examples(1))


def depends_on_outputs(score: UserScore, n_outputs: int) -> bool:
    """Tell whether other outputs give another score."""
    return any(_differ(score(y, outputs), score(y, outputs[::-1] / 2)) for y, outputs in examples(n_outputs))


def needs_probabilities(score: UserScore, n_classes: int) -> bool:
    """Tell whether the score depends on more than the most probable class."""
    one_hot = np.eye(n_classes)
    return any(_differ(score(y, p), score(y, one_hot[p.argmax(axis=1)])) for y, p in examples(n_classes))


def is_mean_over_trials(score: UserScore, n_outputs: int) -> bool:
    """Tell whether a set's score is the weighted mean of those of its parts, even of single classes."""
    for y, outputs in examples(n_outputs):
        is_low = y <= np.quantile(y, 0.1)
        parts = [score(y[part], outputs[part]) * part.mean() for part in (is_low, ~is_low)]
        if np.isnan(sum(parts)) or _differ(sum(parts), score(y, outputs)):
            return False
    return True


def example_scores(score: UserScore, n_outputs: int) -> list[str]:
    """Return the scores of the examples, by which two versions of a function can be told apart."""
    return [f"{score(*example):.6g}" for example in examples(n_outputs)]
