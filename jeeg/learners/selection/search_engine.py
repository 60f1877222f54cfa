"""The hyperparameter search behind both `search.candidates` and `jeeg tune`: propose, evaluate, record.

                 sampler          evaluation
search.*         HaltonSampler    the inner folds of each run (`search.SearchLearner`)
jeeg tune        TPESampler       the validation trials of all runs (`jeeg.studies.tuning`)
"""

from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypedDict

# A point of the search space: a value for each searched config key.
Values = dict[str, Any]


class Evaluation(TypedDict):
    """A point that has been tried, as tuning.json stores it.

    It has a `score`, of which higher is better, or else None and an `error` that says why.
    """

    values: Values
    score: float | None
    error: str


class Sampler(Protocol):
    """Chooses the points to try."""

    def propose(self, history: Sequence[Evaluation]) -> Values | None:
        """Return a point that `history` lacks, or None if there is none left.

        The result depends on the history alone, so a resumed search equals an uninterrupted one.
        """


def run_search(
    sampler: Sampler,
    evaluate: Callable[[Values], Evaluation],
    n_candidates: int,
    history: Sequence[Evaluation] = (),
    record: Callable[[Sequence[Evaluation]], None] | None = None,
) -> list[Evaluation]:
    """Try points until `n_candidates` have been evaluated, or the sampler has no more.

    Args:
        sampler: Proposes each point.
        evaluate: Scores a point.
        n_candidates: How many evaluations are wanted in all.
        history: The evaluations of an earlier search, to go on from.
        record: Called with all evaluations so far after each new one.

    Returns:
        All evaluations, in the order in which they were made.
    """
    evaluations = list(history)
    while len(evaluations) < n_candidates:
        values = sampler.propose(evaluations)
        if values is None:
            break
        evaluations.append(evaluate(values))
        if record:
            record(evaluations)
    return evaluations


def best_evaluation(evaluations: Sequence[Evaluation]) -> Evaluation | None:
    """Return the first evaluation with the highest score, or None if all have failed."""
    scores = {k: each["score"] for k, each in enumerate(evaluations) if each["score"] is not None}
    return evaluations[max(scores, key=lambda k: scores[k])] if scores else None
