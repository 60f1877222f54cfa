import numpy as np
import pytest
from scipy import stats

from jeeg.stats.paired_tests import holm, paired_test, required_sample_size, sign_flip_test, wilcoxon_test


def draw_differences(n, seed=0):
    return np.random.default_rng(seed).normal(0.01, 0.03, n)


@pytest.mark.parametrize("n", [2, 5, 12, 30, 70])
def test_paired_tests_match_scipy(n):
    d = draw_differences(n)
    result, expected = paired_test(d, 0.02), stats.ttest_1samp(d, 0)
    assert (result.t, result.p) == pytest.approx((expected.statistic, expected.pvalue))
    assert (result.ci_low, result.ci_high) == pytest.approx(tuple(expected.confidence_interval()))
    assert result.effect_size == pytest.approx(expected.statistic / n**0.5)
    assert result.p_wilcoxon == pytest.approx(stats.wilcoxon(d).pvalue)
    above = stats.ttest_1samp(d, -0.02, alternative="greater").pvalue
    below = stats.ttest_1samp(d, 0.02, alternative="less").pvalue
    assert (result.p_non_inferior, result.p_equivalent) == pytest.approx((above, max(above, below)))


def test_wilcoxon_with_ties_and_zeros_matches_scipy():
    counts = np.array([1, 1, -1, 0, 2, 3, 2, 4])
    assert wilcoxon_test((70 + counts) / 100 - 0.7) == pytest.approx(stats.wilcoxon(counts).pvalue)


@pytest.mark.parametrize("n", [3, 8, 11])
def test_sign_flips_match_scipy_permutation_test(n):
    d = draw_differences(n, seed=n)
    expected = [
        stats.permutation_test((d,), np.mean, permutation_type="samples", alternative=side).pvalue
        for side in ("greater", "two-sided")
    ]
    assert sign_flip_test(d) == pytest.approx(expected)


def test_sampled_sign_flips_agree_with_the_binomial():
    d = np.array([1.0] * 25 + [-1.0] * 15)
    assert sign_flip_test(d)[0] == pytest.approx(stats.binom.sf(24, 40, 0.5), abs=0.01)


def test_nine_positive_differences_give_one_in_512():
    assert paired_test(np.linspace(0.01, 0.09, 9), 0.02).p_sign_flip_greater == 1 / 512


@pytest.mark.parametrize("n", [3, 10, 25])
def test_identical_scores_give_p_of_one(n):
    test = paired_test(np.zeros(n), 0.02)
    assert (test.p, test.p_wilcoxon, test.p_sign_flip) == (1, 1, 1)
    assert (test.t, test.effect_size, test.ci_low, test.ci_high) == (0, 0, 0, 0)


def test_a_constant_difference_gets_the_sign_test():
    scores = np.linspace(0.5, 0.8, 6)
    test = paired_test((scores + 0.1) - scores, 0.02)
    assert test.p == pytest.approx(stats.binomtest(6, 6).pvalue)
    assert "every difference is the same" in test.note


def test_a_single_pair_has_no_test():
    test = paired_test([0.1], 0.02)
    assert test.mean_difference == 0.1 and np.isnan(test.p) and "no test is possible" in test.note


def test_corrected_resampled_t_test_matches_its_formula():
    d = draw_differences(10)
    t = stats.ttest_1samp(d, 0).statistic / (1 + 10 / 9) ** 0.5
    test = paired_test(d, 0.02, test_train_ratio=1 / 9)
    assert (test.t, test.p) == pytest.approx((t, 2 * stats.t.sf(abs(t), 9)))


def test_holm_on_a_worked_example():
    adjusted = holm([0.04, np.nan, 0.01, 0.03, 0.9])
    np.testing.assert_allclose(adjusted, [0.09, np.nan, 0.04, 0.09, 0.9])


def test_required_sample_size_gives_80_percent_power():
    n = int(required_sample_size(0.5))
    samples = np.random.default_rng(0).normal(0.5, 1, (8000, n))
    assert n == 34
    assert np.mean(stats.ttest_1samp(samples, 0, axis=1).pvalue < 0.05) == pytest.approx(0.8, abs=0.025)
    assert (required_sample_size(-0.5), required_sample_size(1e-4), required_sample_size(1e6)) == (
        34,
        np.inf,
        2,
    )
