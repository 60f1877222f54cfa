"""The overall test: is a better than b, given that seeds, test trials and subjects are all samples?

It is the Multi-Bootstrap (Sellam et al., 2022) in closed form, so nothing is drawn. d is the (seed, subject)
table of score differences a - b, and the estimate is its mean. Its variance is built from:

    V_seeds        var(the seeds' means of d) / number of seeds
    V_subjects     var(the subjects' means of d) / number of subjects
    V_interaction  the seed x subject mean square of d / number of cells, which both of those contain
    V_trials       the variance from sampling the test trials (`trial_variance.py`)
    V_specific     the part of V_trials that differs from seed to seed, which V_seeds contains too
    f              the inflation of V_trials where test trials are training trials of other runs

There are two estimates, and each counts shared noise once:

    over trials:    f V_trials + max(V_seeds - V_specific, 0)
    over subjects:  V_subjects + max(V_seeds - V_interaction, 0) + (f - 1) V_trials

The first needs the predictions or the number of test trials. The second needs `MIN_SUBJECTS` subjects, and
takes V_subjects for V_trials if that is unknown. Each gives a t-test with the degrees of freedom of
Satterthwaite (1946), and the wider interval and the larger p-value are reported.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from scipy import special

from jeeg.stats.paired_tests import MAX_UNITS, POWER, TOLERANCE, PairedTest, t_test_p_values
from jeeg.stats.summary import ALPHA, t_critical
from jeeg.stats.trial_variance import MIN_UNITS, TrialVariance, Variance

TOO_FEW_UNITS = "no test is possible: too few independent units"
MIN_SUBJECTS = 5  # for a verdict about other people


@dataclasses.dataclass(frozen=True)
class OverallTest(PairedTest):
    """A `PairedTest` whose `n` counts test trials, with the sources of its uncertainty.

    Attributes:
        standard_error: The square root of the larger estimate of the variance.
        share_seeds, share_trials, share_subjects: The fraction of that variance from each source, or NaN if
            the source could not be measured.
        seeds_needed, trials_needed, subjects_needed: The sample size at which the test would reach a verdict
            with 80% power if only that one were raised, or infinity if none would do.
    """

    standard_error: float = np.nan
    n_seeds: float = np.nan
    n_subjects: float = np.nan
    share_seeds: float = np.nan
    share_trials: float = np.nan
    share_subjects: float = np.nan
    seeds_needed: float = np.nan
    trials_needed: float = np.nan
    subjects_needed: float = np.nan


def overall_test(
    differences: np.ndarray,
    trial_variance: TrialVariance | None,
    inflation: float,
    margin: float,
    *,
    can_flip: bool = False,
) -> OverallTest:
    """Test the mean difference between two models over seeds, test trials and subjects together.

    Args:
        differences: (seed, subject) differences of scores, a - b, with NaN where there is none.
        trial_variance: The variance of their mean from sampling the test trials, if it is known.
        inflation: The factor on that variance, from `variance_inflation`.
        margin: The largest difference that does not matter, for the test of equivalence.
        can_flip: The score counts right and wrong units, so a few that agree do not show that all would.

    Returns:
        The test. If none is possible, the p-values are NaN and `note` gives the reason.
    """
    is_scored = np.isfinite(differences)
    differences = differences[is_scored.any(axis=1)][:, is_scored.any(axis=0)]
    if differences.size == 0:
        return OverallTest(0, note="no score to pair")
    n_seeds, n_subjects = differences.shape
    seed_means = np.nanmean(differences, axis=1)
    mean = float(seed_means.mean())
    n_trials = 0 if trial_variance is None else trial_variance.n_trials
    test = OverallTest(n_trials, mean, n_seeds=n_seeds, n_subjects=n_subjects)

    between_seeds = _variance_of_mean(seed_means)
    estimates = []
    if trial_variance is not None and trial_variance.has_enough_units:
        estimates.append(_variance_over_trials(trial_variance, inflation, between_seeds))
    # Subjects make up for too few units within each, but not for a class that too few subjects have.
    has_few_units = trial_variance is not None and trial_variance.unit_weight * MIN_UNITS > 1 + TOLERANCE
    if n_subjects >= MIN_SUBJECTS and not has_few_units:
        estimates.append(_variance_over_subjects(differences, mean, trial_variance, inflation, between_seeds))
    if not estimates and trial_variance is not None:
        return dataclasses.replace(test, note=TOO_FEW_UNITS)
    if not estimates:
        note = f"no test is possible: it takes the predictions, n_test, or {MIN_SUBJECTS} subjects"
        return dataclasses.replace(test, note=note)
    variance = max(estimate.value for estimate in estimates)
    if variance < TOLERANCE**2:
        return dataclasses.replace(test, note="no test is possible: every difference is the same")

    test = _with_t_tests(test, estimates, margin)
    if trial_variance is not None and can_flip:
        # If the models differed by the margin, at least that fraction of the units would have to differ.
        boundary = Variance(margin * trial_variance.unit_weight, trial_variance.total.df)
        p_boundary = _with_t_tests(test, [*estimates, boundary], margin)
        test = dataclasses.replace(
            test, p_non_inferior=p_boundary.p_non_inferior, p_equivalent=p_boundary.p_equivalent
        )
    test = dataclasses.replace(test, t=mean / variance**0.5, standard_error=variance**0.5)
    components = _variance_components(test, variance, between_seeds, trial_variance, inflation)
    return _with_power_analysis(test, components, margin, trials_known=trial_variance is not None)


def _variance_over_trials(
    trial_variance: TrialVariance, inflation: float, between_seeds: Variance
) -> Variance:
    inflated = Variance(inflation * trial_variance.total.value, trial_variance.total.df)
    return _add(inflated, _subtract(between_seeds, trial_variance.seed_specific))


def _variance_over_subjects(
    differences: np.ndarray,
    mean: float,
    trial_variance: TrialVariance | None,
    inflation: float,
    between_seeds: Variance,
) -> Variance:
    n_seeds, n_subjects = differences.shape
    subject_means = np.nanmean(differences, axis=0)
    between_subjects = _variance_of_mean(subject_means)

    # As in a two-way analysis of variance without replication.
    residuals = differences - np.nanmean(differences, axis=1, keepdims=True) - subject_means + mean
    interaction = float(np.nansum(residuals**2)) / max((n_seeds - 1) * (n_subjects - 1) * differences.size, 1)

    # The spread between subjects contains the trial variance once, but not what an overlap adds to it.
    uninflated = between_subjects if trial_variance is None else trial_variance.total
    from_overlap = Variance((inflation - 1) * uninflated.value, uninflated.df)
    return _add(between_subjects, _subtract(between_seeds, interaction), from_overlap)


def _variance_of_mean(values: np.ndarray) -> Variance:
    n = len(values)
    if n < 2:
        return Variance(0.0, 1)
    return Variance(float(values.var(ddof=1)) / n, n - 1)


def _subtract(variance: Variance, counted_elsewhere: float) -> Variance:
    """Return the remainder, at least 0, with Satterthwaite's df: df (remainder / variance)²."""
    remainder = max(variance.value - counted_elsewhere, 0)
    if remainder == 0:
        return Variance(remainder, 1.0)
    return Variance(remainder, variance.df * (remainder / variance.value) ** 2)


def _add(*parts: Variance) -> Variance:
    """Return the sum, with Satterthwaite's df: sum(V)² / sum(V² / df)."""
    total = sum(part.value for part in parts)
    denominator = sum(part.value**2 / part.df for part in parts)
    if denominator == 0:
        return Variance(total, 1.0)
    return Variance(total, max(total**2 / denominator, 1))


def _with_t_tests(test: OverallTest, estimates: list[Variance], margin: float) -> OverallTest:
    """Add the widest interval and the largest p-values that any estimate of the variance gives."""
    mean = test.mean_difference
    standard_errors = np.sqrt([max(estimate.value, TOLERANCE**2) for estimate in estimates])
    dfs = np.array([estimate.df for estimate in estimates])
    half_width = float((t_critical(dfs) * standard_errors).max())
    p_values = [
        t_test_p_values(mean, error, df, margin) for error, df in zip(standard_errors, dfs, strict=True)
    ]
    p, p_non_inferior, p_equivalent = np.max(p_values, axis=0).tolist()
    return dataclasses.replace(
        test,
        ci_low=mean - half_width,
        ci_high=mean + half_width,
        p=min(1.0, p),
        p_non_inferior=p_non_inferior,
        p_equivalent=min(1.0, 2 * p_equivalent),  # so that it takes the 95% interval, as a difference does
    )


class _Components(NamedTuple):
    """The variance of the mean difference, and the three parts that add up to it."""

    total: float
    seeds: float
    trials: float
    subjects: float


def _variance_components(
    test: OverallTest,
    total: float,
    between_seeds: Variance,
    trial_variance: TrialVariance | None,
    inflation: float,
) -> _Components:
    """Attribute the variance first to the seeds, then to the trials, and the rest to the subjects."""
    from_seeds = min(between_seeds.value, total)
    rest = total - from_seeds
    if test.n_subjects < MIN_SUBJECTS:
        return _Components(total, from_seeds, rest, 0.0)

    from_trials = 0.0
    if trial_variance is not None:
        counted_with_seeds = trial_variance.seed_specific if test.n_seeds > 1 else 0.0
        from_trials = min(max(inflation * trial_variance.total.value - counted_with_seeds, 0), rest)
    from_subjects = rest - from_trials
    return _Components(total, from_seeds, rest - from_subjects, from_subjects)


def _with_power_analysis(
    test: OverallTest, variance: _Components, margin: float, *, trials_known: bool
) -> OverallTest:
    """Add each measured source's share of the variance, and the sample size that would give a verdict."""
    target = _variance_for_verdict(test.mean_difference, margin)

    def needed(n: float, component: float) -> float:
        """Solve (total - component) + component * n / n_needed = target."""
        allowed = target - (variance.total - component)
        if not allowed > 0:
            return np.inf
        n_needed = max(np.ceil(n * component / allowed), n + 1)
        return float(n_needed) if n_needed <= MAX_UNITS * n else np.inf

    if test.n_seeds > 1:
        test = dataclasses.replace(
            test,
            share_seeds=variance.seeds / variance.total,
            seeds_needed=needed(test.n_seeds, variance.seeds),
        )
    if trials_known:
        test = dataclasses.replace(
            test, share_trials=variance.trials / variance.total, trials_needed=needed(test.n, variance.trials)
        )
    if test.n_subjects >= MIN_SUBJECTS:
        # More subjects bring more trials with them, so they reduce all but the variance from the seeds.
        test = dataclasses.replace(
            test,
            share_subjects=variance.subjects / variance.total,
            subjects_needed=needed(test.n_subjects, variance.total - variance.seeds),
        )
    return test


def _variance_for_verdict(mean: float, margin: float) -> float:
    """Return the variance at which a difference of this size, or equivalence, is shown with 80% power.

    In the normal approximation, the standard error must fall to the larger of:

        |mean| / (z(power) + z(1 - alpha / 2))               to show a difference
        (margin - |mean|) / (z(power) + z(1 - alpha / 2))    to show equivalence
    """
    z_power = special.ndtri(POWER)
    for_difference = abs(mean) / (z_power + special.ndtri(1 - ALPHA / 2))
    for_equivalence = (margin - abs(mean)) / (z_power + special.ndtri(1 - ALPHA / 2))
    return max(for_difference, for_equivalence) ** 2
