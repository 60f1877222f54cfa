import jax
import jax.numpy as jnp
import numpy as np
import pytest
from gradients import assert_same_function, normal
from scipy import stats

from jeeg import ops
from jeeg.ops import backend
from jeeg.ops.dropout import keep_mask
from jeeg.ops.random import make_key

WORDS = np.array([5, 6], np.uint32)


def test_random_numbers_are_uniform_and_uncorrelated_between_keys():
    @jax.jit
    def draws(words):
        key = make_key(words)
        keys = [key, *jax.random.split(key, 3), *(jax.random.fold_in(key, i) for i in range(4))]
        return jnp.stack([jax.random.uniform(key, (20_000,)) for key in keys])

    values = np.asarray(draws(WORDS))
    assert min(stats.kstest(row, "uniform").pvalue for row in values) > 1e-3
    lagged = np.concatenate([np.roll(values, lag, axis=1) for lag in (0, 1, 2, 64)])
    assert abs(np.corrcoef(lagged) - np.eye(32)).max() < 4.5 / np.sqrt(20_000)


@pytest.mark.parametrize("rate", [0.01, 0.5, 0.7])
def test_dropout_masks_are_independent_and_have_the_given_rate(rate):
    masks = np.asarray(jax.vmap(lambda k: keep_mask(k, rate, (200, 200)))(jax.random.split(make_key(WORDS))))
    assert stats.binomtest(int((~masks).sum()), masks.size, rate).pvalue > 1e-3
    for other in (masks[1], np.roll(masks[0], 1, 0), np.roll(masks[0], 1, 1)):
        assert abs(np.corrcoef(masks[0].ravel(), other.ravel())[0, 1]) < 0.02


def test_dropout_values_and_gradients():
    key = make_key(WORDS)
    mask = np.asarray(keep_mask(key, 0.3, (4, 1, 5)))
    assert_same_function(lambda x: ops.dropout(key, x, 0.3, (1,)), lambda x: x * mask / 0.7, normal(4, 6, 5))


def reference_attention(query, key, value, mask=1.0):
    weights = jax.nn.softmax(0.7 * jnp.einsum("bqhd,bkhd->bhqk", query, key))
    return jnp.einsum("bhqk,bkhd->bqhd", weights * mask, value)


@pytest.mark.parametrize(("features", "max_weights"), [(4, 2**22), (6, 2**22), (6, 1)])
def test_attention_values_and_gradients(features, max_weights, monkeypatch):
    monkeypatch.setattr(backend, "MAX_BATCHED_ATTENTION_WEIGHTS", max_weights)
    query, key, value = (normal(2, 7, 3, features, seed=seed) for seed in range(3))
    query[0] *= 40  # exp of these overflows unless the largest score is subtracted first
    assert_same_function(lambda *a: ops.attention(*a, scale=0.7), reference_attention, query, key, value)


def test_narrow_attention_uses_the_mask_of_dropout():
    rng = make_key(WORDS)
    # Its weights are laid out as (key, query, trial, head).
    mask = np.asarray(keep_mask(rng, 0.4, (7, 7, 2, 3))).transpose(2, 3, 1, 0) / 0.6
    assert_same_function(
        lambda *a: ops.attention(*a, scale=0.7, rate=0.4, rng=rng),
        lambda *a: reference_attention(*a, mask),
        *(normal(2, 7, 3, 4, seed=seed) for seed in range(3)),
    )
