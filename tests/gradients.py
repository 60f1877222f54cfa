"""Compare a fast form with its plain definition."""

import jax
import numpy as np


def normal(*shape, seed=0):
    return np.random.default_rng([seed, *shape]).standard_normal(shape).astype(np.float32)


def assert_same_function(fast, plain, *arguments, tolerance=2e-4):
    """Check the values, and the gradient of a random projection of them for every argument."""

    def with_gradients(function, *arguments):
        values, pull_back = jax.vjp(function, *arguments)
        return values, pull_back(jax.tree.map(lambda value: normal(*value.shape, seed=9), values))

    got, expected = jax.jit(lambda *a: (with_gradients(fast, *a), with_gradients(plain, *a)))(*arguments)
    floor = 1e-2 * max(abs(leaf).max() for leaf in map(np.asarray, jax.tree.leaves(expected)))
    for a, b in zip(jax.tree.leaves(got), jax.tree.leaves(expected), strict=True):
        assert a.shape == b.shape
        np.testing.assert_allclose(a, b, rtol=0, atol=tolerance * max(abs(np.asarray(b)).max(), floor))
