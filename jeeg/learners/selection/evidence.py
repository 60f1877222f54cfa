"""How much out-of-fold predictions prove, where trials come in units that are not independent within.

`units` are (trial,) ids, such as each window's person. Many windows of one person are one observation.
"""

import numpy as np
from scipy import special

# The one-sided error rate of two standard errors, where the units are many.
_ERROR_RATE = 0.023


def standard_error(values: np.ndarray, units: np.ndarray) -> float:
    """Return the cluster-robust standard error of the mean of (trial,) values; infinite for one unit."""
    _, unit_index = np.unique(units, return_inverse=True)
    deviations = np.bincount(unit_index, values - values.mean())
    n_units = len(deviations)
    if n_units < 2:
        return np.inf
    return float(np.sqrt(deviations @ deviations * n_units / (n_units - 1)) / len(values))


def is_positive(values: np.ndarray, units: np.ndarray) -> bool:
    """Tell whether the mean of (trial,) values is above 0 by a t-test over the units."""
    n_units = len(np.unique(units))
    if n_units < 2:
        return False
    return bool(values.mean() > special.stdtrit(n_units - 1, 1 - _ERROR_RATE) * standard_error(values, units))


def reliability(scores: np.ndarray, units: np.ndarray) -> float:
    """Return the share, from 0 to 1, of the variance among some candidates' mean scores that is not chance.

    `scores` is (candidate, trial). Chance is taken as twice the squared standard error, because that error is
    itself uncertain, and because the best of many candidates tends to be a lucky one.
    """
    differences = scores - scores.mean(0)
    observed = np.mean(differences.mean(1) ** 2)
    chance = 2 * np.mean([standard_error(row, units) ** 2 for row in differences])
    return float(1 - chance / observed) if observed > chance else 0.0


def effective_size(scores: np.ndarray, units: np.ndarray) -> float:
    """Return how many independent trials would compare candidates as precisely as (candidate, trial) do."""
    n_trials, n_units = len(units), len(np.unique(units))
    differences = scores - scores.mean(0)
    squared_error = np.mean([standard_error(row, units) ** 2 for row in differences])
    if not squared_error:
        return n_trials
    return float(np.clip(differences.var(1).mean() / squared_error, n_units, n_trials))
