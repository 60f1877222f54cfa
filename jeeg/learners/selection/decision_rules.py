"""For each value of `auto.metric`: how the classes count in the stack's loss, and how the stack decides.

A decoder predicts its most probable class, so a decision rule is a shift of the logits.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from sklearn.metrics import cohen_kappa_score, f1_score

# The powers of the class frequencies that are tried as a prior. Among equally good ones the first is taken.
_PRIOR_POWERS = (0.5, 0.25, 0.75, 0.0, 1.0)


class DecisionRule(NamedTuple):
    """How `auto` selects for a metric.

    Attributes:
        balances_classes: Whether every class has the same total weight in the loss.
        shift: Maps the stack's held-out (trial, class) logits, the (trial,) classes, and the (class,) log
            prior that balancing has taken out of the logits, to the (class,) values that are added to them.
    """

    balances_classes: bool
    shift: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


def _no_shift(logits: np.ndarray, y: np.ndarray, log_prior: np.ndarray) -> np.ndarray:
    return np.zeros_like(log_prior)


def _whole_prior(logits: np.ndarray, y: np.ndarray, log_prior: np.ndarray) -> np.ndarray:
    return log_prior


def _best_part_of_prior(
    metric: Callable[[np.ndarray, np.ndarray], float],
    logits: np.ndarray,
    y: np.ndarray,
    log_prior: np.ndarray,
) -> np.ndarray:
    """One number is chosen, and not a threshold for each class, which a rare class has too few trials for."""
    power = max(_PRIOR_POWERS, key=lambda power: metric(y, (logits + power * log_prior).argmax(1)))
    return power * log_prior


RULES = {
    "accuracy": DecisionRule(False, _no_shift),
    "balanced_accuracy": DecisionRule(True, _no_shift),
    "kappa": DecisionRule(True, partial(_best_part_of_prior, cohen_kappa_score)),
    "f1_macro": DecisionRule(True, partial(_best_part_of_prior, partial(f1_score, average="macro"))),
    "roc_auc": DecisionRule(True, _whole_prior),
}
