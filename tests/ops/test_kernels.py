"""The C++ kernels against reference implementations, and against the other backends."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from gradients import assert_same_function, normal
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax
from jax.sharding import Mesh, PartitionSpec

from jeeg import ops
from jeeg.errors import ConfigError
from jeeg.ops import backend
from jeeg.ops.cpp.fused_conv import fused_conv
from jeeg.ops.cpp.fused_pool import FusedTiles
from jeeg.ops.cpp.indexed_conv import indexed_conv
from jeeg.ops.cpp.masked_attention import masked_attention
from jeeg.ops.random import make_key
from jeeg.ops.recurrence import GATES, layer
from jeeg.training.kernel_build import load_kernels


@pytest.fixture(autouse=True, scope="module")
def kernels():
    reason = load_kernels()
    if reason:
        # A compiler error is a failure, unless the processor is not supported.
        assert "failed" not in reason or "need AVX2" in reason
        pytest.skip(reason)


@settings(max_examples=20)
@given(
    trials=st.integers(1, 14),
    samples=st.integers(1, 150),
    taps=st.integers(1, 70),
    inputs=st.integers(1, 19),
    outputs=st.integers(1, 19),
    relative_padding=st.floats(0, 1),
    after=st.integers(0, 80),
    depthwise=st.booleans(),
)
def test_convolutions_of_any_shape(
    trials, samples, taps, inputs, outputs, relative_padding, after, depthwise
):
    before = int(relative_padding * (taps + 2))
    after = max(after, taps - samples - before)

    def reference(x, kernel):
        layout = ("NWC", "WIO", "NWC")
        groups = inputs if depthwise else 1
        kernel = kernel[:, None] if depthwise else kernel
        return lax.conv_general_dilated(x, kernel, (1,), [(before, after)], None, None, layout, groups)

    assert_same_function(
        lambda x, kernel: fused_conv(x, kernel, before, samples + before + after - taps + 1),
        reference,
        normal(trials, samples, inputs),
        normal(taps, inputs) if depthwise else normal(taps, inputs, outputs),
        tolerance=2e-5,
    )


@settings(max_examples=12)
@given(
    samples=st.integers(1, 40),
    taps=st.integers(1, 4),
    inputs=st.integers(4, 20),
    outputs=st.integers(4, 60),
    dilation=st.integers(2, 6),
)
def test_direct_convolutions_of_any_shape(samples, taps, inputs, outputs, dilation):
    def conv(x, kernel):
        return ops.conv1d(x, kernel, dilation=dilation, padding="same" if dilation % 2 else "causal")

    arrays = normal(5, samples, inputs), normal(taps, inputs, outputs)
    assert "jeeg_direct_conv" in str(jax.make_jaxpr(conv)(*arrays))
    assert_same_function(conv, ops.force_xla_ops()(conv), *arrays, tolerance=2e-5)


@pytest.mark.parametrize(("taps", "channels", "groups"), [(8, 5, 6), (64, 3, 6), (9, 5, 2)])
def test_grouped_convolution_with_mixing(taps, channels, groups):
    def fast(x, mixing, kernel):
        y = ops.tiled_conv1d(x, kernel, groups=groups, padding="same", mixing=mixing)
        assert isinstance(y, FusedTiles)
        return y.to_array()

    def reference(x, mixing, kernel):
        with ops.force_xla_ops():
            return ops.conv1d(x @ mixing, kernel, groups=groups, padding="same")

    assert_same_function(
        fast, reference, normal(3, 200, channels), normal(channels, 6), normal(taps, 6 // groups, 6)
    )


@pytest.mark.parametrize("features", [1, 21])
@pytest.mark.parametrize("activation", ["elu", "relu", "swish", "tanh"])
def test_fused_tiles_match_tiles(features, activation):
    def all_methods(wrap):
        def function(x, scale, shift):
            y = wrap(x) * scale + shift
            activated = y.map(ops.ACTIVATIONS[activation]) * shift + scale
            cached = wrap(x).cache_block_sums() * scale
            return (
                y.moments(),
                y.max_pool(3),
                activated.mean_pool(9, 3),
                activated.to_array(),
                activated.max_pool(2),
                y.window_moments(ops.ACTIVATIONS[activation], 7),
                activated.moments(),
                activated.mean_pool(6),  # reuses the sums of the moments
                cached.moments(),
                cached.mean_square(6, 3),
            )

        return function

    x = np.round(3 * normal(3, 50, features)) / 2 + 0.01  # rounded, so that maxima have ties
    fast = all_methods(lambda x: FusedTiles(x, 50, block=3))
    reference = all_methods(lambda x: ops.Tiles(x, 50))
    assert_same_function(fast, reference, x, normal(features), normal(features, seed=1), tolerance=2e-5)


@pytest.mark.parametrize("rate", [0.0, 0.4])
@pytest.mark.parametrize(
    ("tokens", "features", "max_weights"), [(7, 3, 2**22), (45, 8, 2**22), (33, 11, 1), (5, 16, 2**22)]
)
def test_attention_drops_the_same_weights_with_and_without_kernels(
    tokens, features, max_weights, rate, monkeypatch
):
    monkeypatch.setattr(backend, "MAX_BATCHED_ATTENTION_WEIGHTS", max_weights)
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

    gate_features = GATES[cell] * width
    arrays = (
        normal(9, trials, trials + 5),
        normal(trials + 5, gate_features),
        normal(gate_features),
        normal(width, gate_features) / 4,
    )
    assert "jeeg_recurrence" in str(jax.make_jaxpr(fast)(*arrays))
    assert_same_function(fast, backend.without_kernels()(fast), *arrays, tolerance=2e-5)


def test_kernels_work_under_vmap():
    def block(x, kernel):
        y = ops.tiled_conv1d(x, kernel, block=2).map(ops.elu).mean_pool(2).reshape(2, -1, 2, 4)
        return ops.attention(y, y, y, scale=0.1)

    reference = jax.vmap(ops.force_xla_ops()(block))
    assert_same_function(jax.vmap(block), reference, normal(3, 2, 40, 5), normal(3, 9, 5, 8) / 5)


def test_kernels_propagate_nan():
    x = normal(1, 12, 8)
    x[0, 4] = np.nan
    tiles = FusedTiles(jnp.asarray(x), 12)
    pooled = tiles.max_pool(3), tiles.map(ops.elu).to_array(), tiles.map(jax.nn.relu).mean_pool(3)
    heads = x.reshape(1, 12, 2, 4)
    assert all(np.isnan(result).any() for result in (*pooled, ops.attention(heads, heads, heads, scale=1)))


def test_gradients_are_summed_over_a_shard_map_that_checks_its_types():
    mesh = Mesh(np.array(jax.devices()[:2]), ("run",))
    spec = PartitionSpec("run")
    sharded = jax.shard_map(ops.conv1d, mesh=mesh, in_specs=(spec, PartitionSpec()), out_specs=spec)
    assert_same_function(sharded, backend.force_xla_ops()(ops.conv1d), normal(2, 12, 3), normal(5, 3, 4))


def test_a_weight_gradient_over_a_million_rows_keeps_its_digits():
    x = np.ones((1000, 1000, 1), np.float32)
    table = np.arange(1000)[:, None]
    gradient = jax.jit(jax.grad(lambda kernel, x: 0.1 * indexed_conv(x, kernel, table, 1).sum()))
    np.testing.assert_allclose(gradient(normal(1, 1, 3), x), 1e5, rtol=1e-4)


def test_a_hidden_bias_is_cast_and_its_shape_is_checked():
    arguments = normal(3, 2, 5), normal(5, 6), normal(6), normal(2, 6)
    gru = jax.jit(lambda hidden_bias: layer("gru", *arguments, hidden_bias))
    np.testing.assert_array_equal(gru(np.ones(6, np.int32)), gru(np.ones(6, np.float32)))
    with pytest.raises(ConfigError, match="hidden_bias"):
        gru(normal(2, 6))


@pytest.mark.parametrize("mask", [np.ones((5, 5), bool), np.ones((3, 1, 5, 5), bool), normal(2, 2, 5, 5)])
def test_attention_refuses_a_mask_that_its_kernel_would_misread(mask):
    x = normal(2, 5, 2, 8)
    with pytest.raises(ConfigError, match="mask must be boolean"):
        masked_attention(x, x, x, mask, -1e9, None)


def test_pooling_refuses_an_activation_that_it_is_not_compiled_for():
    with pytest.raises(ConfigError, match="not compiled"):
        FusedTiles(normal(2, 8, 8), 8, block=2, activation=jax.nn.elu).moments()
