import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import rankdata

from jeeg import JeegError, ordinal_tokens, updown_tokens
from jeeg.ops.patterns import pattern_frequencies, window_variances


def windows(x, window, stride, delay):
    span = (window - 1) * delay + 1
    return [x[start : start + span : delay] for start in range(0, len(x) - span + 1, stride)]


def reference_tokens(x, window, stride=1, delay=1):
    """Look each window's ranks up in the list of all permutations."""
    table = list(itertools.permutations(range(1, window + 1)))
    return [table.index(tuple(rankdata(w, "ordinal"))) for w in windows(x, window, stride, delay)]


def test_tokens_of_known_examples():
    assert ordinal_tokens([[12, 8, 13], [12, 13, 8]], 3, 1).tolist() == [[2], [3]]
    assert updown_tokens([[12, 8, 13], [12, 13, 8], [1, 1, 1]], 3, 1).tolist() == [[1], [2], [0]]


@pytest.mark.parametrize("window", [2, 5, 9])
def test_ordinal_patterns_are_numbered_in_lexicographic_order(window):
    patterns = np.array(list(itertools.permutations(range(window))), np.float32)
    tokens = jax.jit(lambda x: ordinal_tokens(x, window, 1))(patterns)
    np.testing.assert_array_equal(tokens[:, 0], np.arange(len(patterns)))


def test_the_longest_windows_do_not_overflow():
    assert ordinal_tokens(-np.arange(12), 12, 1).tolist() == [479_001_599]
    assert updown_tokens(np.arange(32), 32, 1).tolist() == [2**31 - 1]


@pytest.mark.parametrize(("window", "stride", "delay"), [(3, 1, 1), (4, 3, 2), (5, 7, 3)])
@given(st.lists(st.integers(-2, 2), min_size=21, max_size=21))
def test_ties_strides_and_delays(window, stride, delay, values):
    x = np.array(values, np.float32)
    assert ordinal_tokens(x, window, stride, delay).tolist() == reference_tokens(x, window, stride, delay)
    bits = ["".join(str(int(step > 0)) for step in np.diff(w)) for w in windows(x, window, stride, delay)]
    assert updown_tokens(x, window, stride, delay).tolist() == [int(word, 2) for word in bits]


@pytest.mark.parametrize("encode", [ordinal_tokens, updown_tokens])
def test_tokens_are_invariant_to_increasing_maps_jit_and_vmap(encode):
    x = np.random.default_rng(0).integers(-20, 20, (2, 3, 50)) / 4
    expected = encode(x, 5, 2)
    assert (expected.shape, expected.dtype) == ((2, 3, 23), jnp.int32)
    # The last map leaves differences that float32 cannot hold.
    for changed in (np.exp(x), x**3, 1e-6 * x, x + 1e10):
        np.testing.assert_array_equal(encode(changed, 5, 2), expected)
    np.testing.assert_array_equal(jax.jit(jax.vmap(lambda trial: encode(trial, 5, 2)))(x), expected)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((1, 1), "from 2 to 12"),
        ((13, 1), "from 2 to 12"),
        ((3, 0), "stride"),
        ((3.0, 1), "whole number"),
        ((3, 1, -1), "delay"),
        ((3, 1, 10), "21 samples does not fit into 20"),
    ],
)
def test_invalid_windows_raise(arguments, message):
    with pytest.raises(JeegError, match=message):
        ordinal_tokens(np.zeros(20), *arguments)


@pytest.mark.parametrize(("order", "delays", "span"), [(3, (1, 4), 13), (4, (3,), 45), (2, (5, 2), 32)])
def test_frequencies_and_variances_count_the_windows_centred_in_each_segment(order, delays, span):
    x = np.random.default_rng(0).normal(size=(2, 97)).astype(np.float32)
    frequencies = np.asarray(jax.jit(lambda x: pattern_frequencies(x, order, delays, span))(x))[1]
    variances = np.asarray(jax.jit(lambda x: window_variances(x, order, delays, span))(x))[1]
    assert variances.shape == frequencies.shape[:2] == (97 // span, len(delays))
    for segment, delay_index in np.ndindex(variances.shape):
        tokens = np.array(reference_tokens(x[1], order, 1, delays[delay_index]))
        inside = (np.arange(len(tokens)) + (order - 1) * delays[delay_index] // 2) // span == segment
        counts = np.bincount(tokens[inside], minlength=frequencies.shape[2])
        np.testing.assert_allclose(frequencies[segment, delay_index], counts / inside.sum(), atol=1e-6)
        expected = np.var(windows(x[1], order, 1, delays[delay_index]), axis=1)[inside].mean()
        np.testing.assert_allclose(variances[segment, delay_index], expected, rtol=1e-4)
