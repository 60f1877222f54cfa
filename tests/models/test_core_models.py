"""The standard networks' parameter counts, and the stems and the batch norm against their definitions."""

import chex
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from gradients import assert_same_function, normal
from jax import lax

from jeeg import load_config
from jeeg.learners import registry
from jeeg.learners.factory import resolve
from jeeg.models.layers import BatchNorm
from jeeg.models.shapes import count_parameters
from jeeg.models.stems import FilterBank, SpatioTemporalConv

CORE = ("shallow", "collapsed_shallow", "conformer", "collapsed_conformer")


def random_variables(module, *arguments, **keywords):
    shapes = jax.eval_shape(lambda: module.init(jax.random.key(0), *arguments, **keywords))
    leaves, structure = jax.tree.flatten(shapes)
    return structure.unflatten([0.3 * normal(*leaf.shape, seed=i) + 0.1 for i, leaf in enumerate(leaves)])


@pytest.mark.parametrize(
    ("name", "count"),
    [("shallow", 46_084), ("conformer", 789_572), ("deep4", 282_879), ("eegnet", 3_444), ("atcnet", 113_732)],
)
def test_parameter_counts_match_braindecode(name, count):
    assert count_parameters(registry.build(name, n_classes=4), 22, 1000) == count


def test_parameter_counts_match_vinther():
    configs = [resolve(load_config(f"{name}:paper")) for name in CORE]
    counts = [count_parameters(registry.build(c.model, c.fields, n_classes=2), 22, 1001) for c in configs]
    assert counts[:2] == [41_242, 23_162]
    # The thesis's Conformers have one encoder layer and one layer norm more than its text describes.
    deeper = registry.build("conformer", configs[2].fields | {"layers": 7}, n_classes=2)
    extra = count_parameters(deeper, 22, 1001) - counts[2] + 2 * 40
    assert [count + extra for count in counts[2:]] == [317_786, 303_546]


@pytest.mark.parametrize("name", CORE)
def test_training_pass_is_traced_once_and_depends_on_the_dropout_key(name):
    module = registry.build(name, n_classes=3)
    x = normal(2, 3, 130)
    variables = random_variables(module, x, train=False)
    chex.clear_trace_counter()

    @jax.jit
    @chex.assert_max_traces(n=1)
    def logits(variables, x, key):
        return module.apply(variables, x, train=True, rngs={"dropout": key}, mutable="batch_stats")[0]

    first, again, other = (logits(variables, x, jax.random.key(seed)) for seed in (0, 0, 1))
    chex.assert_shape(first, (2, 3))
    chex.assert_type(first, jnp.float32)
    chex.assert_tree_all_finite(first)
    chex.assert_trees_all_equal(first, again)
    assert not np.allclose(first, other)


def temporal_filter(x, kernel, padding):
    """Map (trial, channel, sample) to (trial, channel, time, filter)."""
    return lax.conv_general_dilated(
        x[..., None],
        kernel[None, :, None],
        (1, 1),
        [(0, 0), padding],
        dimension_numbers=("NHWC", "HWIO", "NHWC"),
    )


def test_split_stem_equals_a_temporal_and_a_spatial_convolution():
    stem = SpatioTemporalConv(filters=5, taps=9, spatial_bias=True)
    x = normal(2, 4, 40)

    def reference(params):
        filtered = temporal_filter(x, params["temporal"], (0, 0)) + params["bias"]
        return jnp.einsum("bctf,fco->bto", filtered, params["spatial"]) + params["spatial_bias"]

    assert_same_function(
        lambda p: stem.apply({"params": p}, x), reference, random_variables(stem, x)["params"]
    )


@pytest.mark.parametrize("taps", [8, 34])
def test_filter_bank_equals_convolution_batch_norm_and_convolution(taps):
    bank = FilterBank(filters=3, taps=taps, features=6)
    x = normal(4, 5, 40) + 0.5
    variables = random_variables(bank, x, train=False)

    def reference(params):
        filtered = temporal_filter(x, params["temporal"], (taps // 2 - 1, taps // 2))
        norm = params["BatchNorm_0"]
        normed = jax.nn.standardize(filtered, (0, 1, 2), epsilon=1e-5) * norm["scale"] + norm["bias"]
        return jnp.einsum("bctf,cfd->btfd", normed, params["spatial"].reshape(5, 3, 2)).reshape(4, 40, 6)

    def fused(params):
        return bank.apply({**variables, "params": params}, x, train=True, mutable="batch_stats")[0]

    assert_same_function(fused, reference, variables["params"])


def test_batch_norm_matches_flax_but_has_an_unbiased_running_variance():
    x = 2 * normal(3, 4, 5) + 1
    variables = BatchNorm().init(jax.random.key(0), x, train=False)
    ours, stats = BatchNorm().apply(variables, x, train=True, mutable="batch_stats")
    expected, _ = nn.BatchNorm(use_running_average=False).apply(variables, x, mutable=True)
    np.testing.assert_allclose(ours, expected, atol=1e-5)
    np.testing.assert_allclose(stats["batch_stats"]["var"], 0.9 + 0.1 * x.var((0, 1), ddof=1), rtol=1e-5)
