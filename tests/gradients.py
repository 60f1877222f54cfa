"""Compare a fast implementation with its reference, in values and gradients."""

import jax
import numpy as np


def normal(*shape, seed=0):
    """Return standard normal float32 values that depend only on the shape and the seed."""
    return np.random.default_rng([seed, *shape]).standard_normal(shape).astype(np.float32)


def assert_same_function(fast, reference, *arguments, tolerance=2e-4):
    """Check the values, and the gradient of a random projection of them for every argument.

    The tolerance is relative to each array's largest value, or to 1% of the largest in any array.
    """

    def values_and_gradients(function, inputs):
        values, vjp = jax.vjp(function, *inputs)
        return values, vjp(jax.tree.map(lambda value: normal(*value.shape, seed=9), values))

    @jax.jit
    def run_both(*inputs):
        return values_and_gradients(fast, inputs), values_and_gradients(reference, inputs)

    actual, expected = (jax.tree.leaves(tree) for tree in jax.device_get(run_both(*arguments)))
    min_scale = 1e-2 * max(abs(array).max() for array in expected)
    for a, b in zip(actual, expected, strict=True):
        assert a.shape == b.shape
        np.testing.assert_allclose(a, b, rtol=0, atol=tolerance * max(abs(b).max(), min_scale))
