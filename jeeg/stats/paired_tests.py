"""Tests on paired differences a - b, whatever the unit of the pairs is: seeds, subjects or folds."""

import bisect
import dataclasses

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from jeeg.stats.summary import t_critical

POWER = 0.8
MAX_UNITS = 10_000  # a required sample size above this is reported as infinite

# Scores are ratios of counts, so 0.7 - 0.6 and 0.8 - 0.7 must tie in spite of rounding.
TOLERANCE = 1e-10
_DECIMALS = 12

_MAX_N_EXACT_SIGN_FLIP = 32
_N_RANDOM_SIGN_FLIPS = 19_999
_MAX_N_PERMUTED_WILCOXON = 13  # up to here SciPy, too, enumerates the signs if there are ties
_MAX_NONCENTRALITY = 100.0  # the power is 1 long before this


@dataclasses.dataclass(frozen=True)
class PairedTest:
    """The tests of `n` differences a - b. A field is NaN where it is undefined, and `note` says why.

    Attributes:
        ci_low, ci_high: The 95% confidence interval of the mean difference.
        t, p: The two-sided paired t-test.
        effect_size: Cohen's d_z, the mean of the differences over their standard deviation.
        p_wilcoxon, p_sign_flip: Two-sided tests that assume symmetry, and not normality.
        p_sign_flip_greater: The one-sided sign-flip test of a > b.
        p_non_inferior: The one-sided test that a is less than the margin below b.
        p_equivalent: Two one-sided tests that a is within the margin of b (Schuirmann, 1987).
        n_needed: How many pairs would give the t-test 80% power at this effect size.
    """

    n: int
    mean_difference: float = np.nan
    ci_low: float = np.nan
    ci_high: float = np.nan
    t: float = np.nan
    p: float = np.nan
    effect_size: float = np.nan
    p_wilcoxon: float = np.nan
    p_sign_flip: float = np.nan
    p_sign_flip_greater: float = np.nan
    p_non_inferior: float = np.nan
    p_equivalent: float = np.nan
    n_needed: float = np.nan
    note: str = ""


def paired_test(differences: ArrayLike, margin: float, test_train_ratio: float = 0.0) -> PairedTest:
    """Test whether the mean difference is zero, and whether it lies within `margin` of zero.

    With s the standard deviation of the n differences, and n - 1 degrees of freedom:

        t = mean / (s sqrt(1 / n + test_train_ratio))

    Args:
        differences: (unit,) one a - b for each unit.
        margin: The largest difference that does not matter.
        test_train_ratio: 0 for independent units. Where they are resamplings of one dataset, the size of a
            test set over that of a training set. That gives the corrected resampled t-test of Nadeau and
            Bengio (2003), and the tests that need independent units are left out.

    Returns:
        The tests. If none is possible, the p-values are NaN and `note` gives the reason.
    """
    d = np.asarray(differences, float)
    n = len(d)
    are_independent = not test_train_ratio
    if n < 2:
        return PairedTest(n, float(d[0]) if n else np.nan, note="no test is possible: it takes two pairs")
    if np.ptp(d) < TOLERANCE:
        return _test_equal_differences(d, margin, are_independent=are_independent)

    mean = float(d.mean())
    standard_deviation = float(d.std(ddof=1))
    standard_error = standard_deviation * (1 / n + test_train_ratio) ** 0.5
    half_width = float(t_critical(n - 1)) * standard_error
    p, p_non_inferior, p_equivalent = t_test_p_values(mean, standard_error, n - 1, margin)
    test = PairedTest(
        n,
        mean,
        ci_low=mean - half_width,
        ci_high=mean + half_width,
        t=mean / standard_error,
        p=p,
        effect_size=mean / standard_deviation,
        p_non_inferior=p_non_inferior,
        p_equivalent=p_equivalent,
    )
    if not are_independent:
        return dataclasses.replace(test, note="corrected resampled t-test")
    return dataclasses.replace(
        _with_nonparametric_tests(test, d), n_needed=required_sample_size(test.effect_size)
    )


def t_test_p_values(
    mean: float, standard_error: float, df: float, margin: float
) -> tuple[float, float, float]:
    """Return the p-values of three t-tests on a mean difference.

    Returns:
        Those for a difference (null hypothesis: the true mean is 0), for non-inferiority (it is at most
        -margin) and for equivalence (it is at most -margin, or at least margin).
    """

    def upper_tail(distance: float) -> float:
        return float(special.stdtr(df, -distance / standard_error))

    p_above_lower_margin = upper_tail(margin + mean)
    p_below_upper_margin = upper_tail(margin - mean)
    return 2 * upper_tail(abs(mean)), p_above_lower_margin, max(p_above_lower_margin, p_below_upper_margin)


def _test_equal_differences(d: np.ndarray, margin: float, *, are_independent: bool) -> PairedTest:
    """Use sign tests where all differences are equal, since a t-test would be certain after two pairs."""
    n = len(d)
    mean = float(d.mean())
    p_all_on_one_side = 0.5**n
    if abs(mean) < TOLERANCE:
        test = PairedTest(
            n, 0.0, ci_low=0.0, ci_high=0.0, t=0.0, p=1.0, effect_size=0.0, note="the scores are identical"
        )
    elif are_independent:
        note = "every difference is the same, so p is the sign-flip test's"
        test = PairedTest(n, mean, p=2 * p_all_on_one_side, note=note)
    else:
        test = PairedTest(n, mean, note="no test is possible: every difference is the same")
    if not are_independent:
        return test
    return dataclasses.replace(
        _with_nonparametric_tests(test, d),
        p_non_inferior=p_all_on_one_side if mean > TOLERANCE - margin else 1.0,
        p_equivalent=p_all_on_one_side if abs(mean) < margin - TOLERANCE else 1.0,
    )


def _with_nonparametric_tests(test: PairedTest, d: np.ndarray) -> PairedTest:
    p_greater, p_two_sided = sign_flip_test(d)
    return dataclasses.replace(
        test, p_wilcoxon=wilcoxon_test(d), p_sign_flip=p_two_sided, p_sign_flip_greater=p_greater
    )


def wilcoxon_test(differences: ArrayLike) -> float:
    """Return the two-sided p-value of Wilcoxon's signed-rank test, with zero differences left out."""
    from scipy import stats

    d = np.round(np.asarray(differences, float), _DECIMALS)
    nonzero = d[d != 0]
    if len(d) <= _MAX_N_PERMUTED_WILCOXON or len(nonzero) == 0:
        # This equals SciPy's result, which takes up to seconds when there are ties.
        signed_ranks = np.sign(nonzero) * stats.rankdata(abs(nonzero))
        _, p_two_sided = sign_flip_test(signed_ranks)
        return p_two_sided
    return float(stats.wilcoxon(d).pvalue)


def sign_flip_test(differences: ArrayLike) -> tuple[float, float]:
    """Run the paired permutation test, which compares the sum with the sums under random signs.

    It is exact for up to 32 differences. Beyond that it uses a fixed random sample of sign patterns.

    Returns:
        The one-sided p-value for a mean above zero, and the two-sided p-value.
    """
    d = np.asarray(differences, float)
    tail_probabilities = _exact_tails if len(d) <= _MAX_N_EXACT_SIGN_FLIP else _sampled_tails
    # The null distribution is symmetric, so the lower tail at the sum is the upper tail at its negative.
    p_greater, p_less = tail_probabilities(d, [d.sum() - TOLERANCE, -d.sum() - TOLERANCE])
    return float(p_greater), float(min(1.0, 2 * min(p_greater, p_less)))


def _exact_tails(d: np.ndarray, thresholds: list[float]) -> list[float]:
    """Return the fraction of all sign patterns whose sum reaches each threshold."""
    # Each pattern joins one for half of the differences with one for the rest: 2 x 2^(n/2) sums, not 2^n.
    first_half = _all_signed_sums(d[::2])
    second_half = np.sort(_all_signed_sums(d[1::2]))
    tails = []
    for threshold in thresholds:
        n_reaching = len(second_half) - np.searchsorted(second_half, threshold - first_half)
        tails.append(float(np.mean(n_reaching)) / len(second_half))
    return tails


def _sampled_tails(d: np.ndarray, thresholds: list[float]) -> list[float]:
    """Estimate `_exact_tails` from random sign patterns, among which the observed one is counted."""
    signs = 2 * np.random.default_rng(0).integers(2, size=(_N_RANDOM_SIGN_FLIPS, len(d)), dtype=np.int8) - 1
    sums = signs @ d
    return [
        (1 + np.count_nonzero(sums >= threshold)) / (1 + _N_RANDOM_SIGN_FLIPS) for threshold in thresholds
    ]


def _all_signed_sums(d: np.ndarray) -> np.ndarray:
    sums = np.zeros(1)
    for value in d:
        sums = np.concatenate([sums + value, sums - value])
    return sums


def required_sample_size(effect_size: float) -> float:
    """Return the fewest pairs that give the two-sided t-test 80% power, or infinity beyond `MAX_UNITS`.

    The power is P(|T| > critical t), where T is noncentral t with noncentrality |effect_size| sqrt(n).
    """

    def has_power(n: int) -> bool:
        noncentrality = min(abs(effect_size) * n**0.5, _MAX_NONCENTRALITY)
        critical = t_critical(n - 1)
        # Far out in a tail, SciPy gives NaN for what is zero.
        below_upper, below_lower = np.nan_to_num(special.nctdtr(n - 1, noncentrality, [critical, -critical]))
        return bool(1 - below_upper + below_lower >= POWER)

    n_needed = bisect.bisect_left(range(MAX_UNITS + 1), True, lo=2, key=has_power)
    return float(n_needed) if n_needed <= MAX_UNITS else np.inf


def holm(p_values: ArrayLike) -> np.ndarray:
    """Adjust a family of p-values by Holm's (1979) method. A NaN counts as no test, and stays NaN.

    Of m p-values in rising order, the i-th is multiplied by m - i + 1, and raised to the one before it.
    """
    p = np.array(p_values, float)
    n_tests = np.count_nonzero(~np.isnan(p))
    order = np.argsort(p)[:n_tests]  # NaN sorts last
    p[order] = np.minimum(1.0, np.maximum.accumulate(p[order] * np.arange(n_tests, 0, -1)))
    return p
