"""The C++ kernels against plain definitions, and against the forms that run without them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from gradients import assert_same_function, normal
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax

from jeeg import ops
from jeeg.ops import backend
from jeeg.ops.cpp.fused_conv import fused_conv
from jeeg.ops.cpp.fused_pool import Rows
from jeeg.ops.random import make_key
from jeeg.ops.recurrence import GATES, layer
from jeeg.training.kernel_build import load_kernels


@pytest.fixture(autouse=True, scope="module")
def kernels():
    if why := load_kernels():
        assert "failed" not in why or "need AVX2" in why
        pytest.skip(why)


@settings(max_examples=20)
@given(
    *(st.integers(1, most) for most in (14, 150, 70, 19, 19)),
    st.floats(0, 1),
    st.integers(0, 80),
    st.booleans(),
)
def test_convolutions_of_any_shape(trials, samples, taps, inputs, outputs, early, after, depthwise):
    before = int(early * (taps + 2))
    after = max(after, taps - samples - before)

    def plain(x, kernel):
        layout, groups = ("NWC", "WIO", "NWC"), inputs if depthwise else 1
        kernel = kernel[:, None] if depthwise else kernel
        return lax.conv_general_dilated(x, kernel, (1,), [(before, after)], None, None, layout, groups)

    assert_same_function(
        lambda x, kernel: fused_conv(x, kernel, before, samples + before + after - taps + 1),
        plain,
        normal(trials, samples, inputs),
        normal(taps, inputs) if depthwise else normal(taps, inputs, outputs),
        tolerance=2e-5,
    )


@settings(max_examples=12)
@given(st.integers(1, 40), st.integers(1, 4), st.integers(4, 20), st.integers(4, 60), st.integers(1, 5))
def test_direct_convolutions_of_any_shape(samples, taps, inputs, outputs, dilation):
    def conv(x, kernel):
        return ops.conv1d(x, kernel, dilation=dilation + 1, padding="causal" if dilation % 2 else "same")

    arrays = normal(5, samples, inputs), normal(taps, inputs, outputs)
    assert "jeeg_direct_conv" in str(jax.make_jaxpr(conv)(*arrays))
    assert_same_function(conv, ops.native_forms()(conv), *arrays, tolerance=2e-5)


@pytest.mark.parametrize(("taps", "channels", "groups"), [(8, 5, 6), (64, 3, 6), (9, 5, 2)])
def test_groups_after_a_mixing(taps, channels, groups):
    def fast(x, mixing, kernel):
        y = ops.tiled_conv1d(x, kernel, groups=groups, padding="same", mixing=mixing)
        assert isinstance(y, Rows)
        return y.plain()

    def plain(x, mixing, kernel):
        with ops.native_forms():
            return ops.conv1d(x @ mixing, kernel, groups=groups, padding="same")

    assert_same_function(
        fast, plain, normal(3, 200, channels), normal(channels, 6), normal(taps, 6 // groups, 6)
    )


@pytest.mark.parametrize("features", [1, 21])
@pytest.mark.parametrize("activation", ["elu", "relu", "swish", "tanh"])
def test_norms_activations_and_poolings(features, activation):
    def through(wrap):
        def function(x, scale, shift):
            y = wrap(x) * scale + shift
            active, summed = y.map(ops.ACTIVATIONS[activation]) * shift + scale, wrap(x).summed() * scale
            first = *y.moments(), y.max_pool(3), active.mean_pool(9, 3), active.plain(), active.max_pool(2)
            first += y.window_moments(ops.ACTIVATIONS[activation], 7)
            return *first, *active.moments(), active.mean_pool(6), *summed.moments(), summed.mean_square(6, 3)

        return function

    x = np.round(3 * normal(3, 50, features)) / 2 + 0.01  # rounded, for ties
    fast, plain = through(lambda x: Rows(x, 50, block=3)), through(lambda x: ops.Tiles(x, 50))
    assert_same_function(fast, plain, x, normal(features), normal(features, seed=1), tolerance=2e-5)


@pytest.mark.parametrize("rate", [0.0, 0.4])
@pytest.mark.parametrize(
    ("tokens", "features", "at_once"), [(7, 3, 2**22), (45, 8, 2**22), (33, 11, 1), (5, 16, 2**22)]
)
def test_attention_drops_the_weights_that_the_other_forms_drop(tokens, features, at_once, rate, monkeypatch):
    monkeypatch.setitem(ops.attention.__globals__, "_WEIGHTS_AT_ONCE", at_once)
    query, key, value = (normal(3, tokens, 2, features, seed=seed) for seed in range(3))
    query[0] *= 20

    def fast(*arrays):
        return ops.attention(*arrays, scale=0.7, rate=rate, rng=make_key(np.uint32([5, 6])))

    assert "jeeg_attention" in str(jax.make_jaxpr(fast)(query, key, value))
    assert_same_function(fast, backend.without_kernels()(fast), query, key, value)


@pytest.mark.parametrize("cell", GATES)
@pytest.mark.parametrize(("trials", "width"), [(1, 5), (13, 24), (11, 16)])
def test_recurrent_layers(cell, trials, width):
    def fast(*arrays):
        return layer(cell, *arrays)

    wide = GATES[cell] * width
    arrays = normal(9, trials, trials + 5), normal(trials + 5, wide), normal(wide), normal(width, wide) / 4
    assert "jeeg_recurrence" in str(jax.make_jaxpr(fast)(*arrays))
    assert_same_function(fast, backend.without_kernels()(fast), *arrays, tolerance=2e-5)


def test_runs_in_a_group_each_get_their_own_result():
    def block(x, kernel):
        y = ops.tiled_conv1d(x, kernel, block=2).map(ops.elu).mean_pool(2).reshape(2, -1, 2, 4)
        return ops.attention(y, y, y, scale=0.1)

    plain = jax.vmap(ops.native_forms()(block))
    assert_same_function(jax.vmap(block), plain, normal(3, 2, 40, 5), normal(3, 9, 5, 8) / 5)


def test_a_diverged_value_stays_visible():
    x = normal(1, 12, 8)
    x[0, 4] = np.nan
    rows = Rows(jnp.asarray(x), 12)
    found = rows.max_pool(3), rows.map(ops.elu).plain(), rows.map(jax.nn.relu).mean_pool(3)
    heads = x.reshape(1, 12, 2, 4)
    assert all(np.isnan(each).any() for each in (*found, ops.attention(heads, heads, heads, scale=1)))
