"""Tests on paired differences. Nothing here knows what the pairs are."""

import bisect
import dataclasses

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from jeeg.stats.summary import ALPHA

POWER = 0.8
MOST_UNITS = 10_000

# Scores are ratios of counts: 0.7 - 0.6 and 0.8 - 0.7 must tie.
_DECIMALS = 12
TOLERANCE = 1e-10
_EXACT_UP_TO = 32
_DRAWS = 19_999


@dataclasses.dataclass(frozen=True)
class PairedTest:
    """What `n` differences a - b show. A field is NaN where it is undefined, and `note` says why.

    Attributes:
        ci_low, ci_high: The 95% interval of the mean difference.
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


def paired_test(differences: ArrayLike, margin: float, overlap: float = 0.0) -> PairedTest:
    """Test whether the differences have a mean of zero, and whether it lies within `margin` of zero.

    Args:
        differences: One a - b for each unit.
        margin: The largest difference that does not matter.
        overlap: Test size over training size, where the units are resamplings of one dataset. The variance
            of the mean is then (1/n + overlap) s², the correction of Nadeau and Bengio (2003), and the tests
            that need independent units are left out.
    """
    d = np.asarray(differences, float)
    n = len(d)
    if n < 2:
        return PairedTest(n, float(d[0]) if n else np.nan, note="no test is possible: it takes two pairs")
    if np.ptp(d) < TOLERANCE:
        return _constant(d, margin, independent=not overlap)
    mean, spread = float(d.mean()), float(d.std(ddof=1))
    error = spread * (1 / n + overlap) ** 0.5
    half = float(special.stdtrit(n - 1, 1 - ALPHA / 2)) * error
    p_half, above, below = special.stdtr(n - 1, -np.array([abs(mean), margin + mean, margin - mean]) / error)
    test = PairedTest(
        n,
        mean,
        ci_low=mean - half,
        ci_high=mean + half,
        t=mean / error,
        p=float(2 * p_half),
        effect_size=mean / spread,
        p_non_inferior=float(above),
        p_equivalent=float(max(above, below)),
    )
    if overlap:
        return dataclasses.replace(test, note="corrected resampled t-test")
    return dataclasses.replace(_with_flips(test, d), n_needed=units_needed(test.effect_size))


def _constant(d: np.ndarray, margin: float, *, independent: bool) -> PairedTest:
    """With no spread the t-test would claim certainty from two pairs, so count signs instead."""
    n, mean = len(d), float(d.mean())
    if abs(mean) < TOLERANCE:
        test = PairedTest(n, 0.0, 0.0, 0.0, t=0.0, p=1.0, effect_size=0.0, note="the scores are identical")
    elif independent:
        note = "every difference is the same, so p is the sign-flip test's"
        test = PairedTest(n, mean, p=2 * 0.5**n, note=note)
    else:
        return PairedTest(n, mean, note="no test is possible: every difference is the same")
    if not independent:
        return test
    return dataclasses.replace(
        _with_flips(test, d),
        p_non_inferior=0.5**n if mean > TOLERANCE - margin else 1.0,
        p_equivalent=0.5**n if abs(mean) < margin - TOLERANCE else 1.0,
    )


def _with_flips(test: PairedTest, d: np.ndarray) -> PairedTest:
    greater, either = sign_flip(d)
    return dataclasses.replace(test, p_wilcoxon=wilcoxon(d), p_sign_flip=either, p_sign_flip_greater=greater)


def wilcoxon(differences: ArrayLike) -> float:
    """Return the two-sided p of Wilcoxon's signed-rank test, with zeros left out."""
    from scipy import stats

    d = np.round(np.asarray(differences, float), _DECIMALS)
    nonzero = d[d != 0]
    if len(d) <= 13 or not len(nonzero):
        # SciPy's answer, which it takes up to seconds to reach when there are ties.
        return sign_flip(np.sign(nonzero) * stats.rankdata(abs(nonzero)))[1]
    return float(stats.wilcoxon(d).pvalue)


def sign_flip(differences: ArrayLike) -> tuple[float, float]:
    """Return the one-sided (mean > 0) and two-sided p of the sum under random signs.

    Exact for up to 32 differences; beyond that, from a fixed random sample of sign patterns.
    """
    d = np.asarray(differences, float)
    if len(d) <= _EXACT_UP_TO:
        # Every pattern is one of the first half with one of the second: 2 x 2^(n/2) sums, not 2^n.
        first, second = _signed_sums(d[::2]), np.sort(_signed_sums(d[1::2]))
        tails = [
            np.mean(len(second) - np.searchsorted(second, total - TOLERANCE - first)) / len(second)
            for total in (d.sum(), -d.sum())
        ]
    else:
        sums = (2 * np.random.default_rng(0).integers(2, size=(_DRAWS, len(d)), dtype=np.int8) - 1) @ d
        tails = [(1 + np.sum(sums >= total - TOLERANCE)) / (1 + _DRAWS) for total in (d.sum(), -d.sum())]
    return float(tails[0]), float(min(1.0, 2 * min(tails)))


def _signed_sums(d: np.ndarray) -> np.ndarray:
    sums = np.zeros(1)
    for value in d:
        sums = np.concatenate([sums + value, sums - value])
    return sums


def units_needed(effect_size: float) -> float:
    """Return the fewest pairs that give the two-sided t-test 80% power, or infinity beyond `MOST_UNITS`."""

    def enough(n: int) -> bool:
        shift, critical = min(abs(effect_size) * n**0.5, 100.0), special.stdtrit(n - 1, 1 - ALPHA / 2)
        # Far out in a tail, SciPy gives NaN for what is zero.
        below_upper, below_lower = np.nan_to_num(special.nctdtr(n - 1, shift, [critical, -critical]))
        return bool(1 - below_upper + below_lower >= POWER)

    needed = bisect.bisect_left(range(MOST_UNITS + 1), True, lo=2, key=enough)
    return float(needed) if needed <= MOST_UNITS else np.inf


def holm(p_values: ArrayLike) -> np.ndarray:
    """Adjust a family of p-values by Holm's (1979) method. A NaN is no test, and stays NaN."""
    p = np.array(p_values, float)
    order = np.argsort(p)[: np.count_nonzero(~np.isnan(p))]
    p[order] = np.minimum(1.0, np.maximum.accumulate(p[order] * np.arange(len(order), 0, -1)))
    return p
