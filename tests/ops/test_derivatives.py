"""Forward mode and second derivatives of the fast operations, against XLA's own."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from gradients import assert_same_function, normal

from jeeg import ops
from jeeg.errors import ConfigError
from jeeg.ops import backend, recurrence
from jeeg.ops.random import make_key
from jeeg.ops.rewrite import rewritten


def assert_same_derivatives(fast, reference, *arguments):
    """Check `jax.jvp`, forward over reverse, and reverse over reverse as in a gradient penalty."""
    direction = tuple(normal(*array.shape, seed=7) for array in arguments)

    def derivatives(function):
        def run(inputs):
            gradient = jax.grad(lambda inputs: jnp.sin(function(*inputs)).sum())
            (product,) = jax.vjp(gradient, inputs)[1](direction)
            return (
                jax.jvp(function, inputs, direction)[1],
                jax.jvp(gradient, (inputs,), (direction,))[1],
                product,
            )

        return jax.tree.leaves(jax.jit(run)(arguments))

    for actual, expected in zip(derivatives(fast), derivatives(reference), strict=True):
        assert abs(expected).max() > 0
        np.testing.assert_allclose(actual, expected, rtol=0, atol=2e-4 * abs(expected).max())


def pooled(x, scale):
    tiles = ops.as_tiles(x, block=2) * scale
    _, variance = tiles.moments()
    return tiles.map(ops.elu).mean_pool(2) * variance + tiles.max_pool(2)


OPERATIONS = {
    "fft": (lambda x, kernel: ops.conv1d(x, kernel, padding="same"), (2, 20, 3), (9, 3, 4)),
    "depthwise": (lambda x, kernel: ops.conv1d(x, kernel, groups=3, padding=(7, 0)), (2, 20, 3), (5, 1, 3)),
    "direct": (lambda x, kernel: ops.conv1d(x, kernel, dilation=2), (2, 9, 4), (2, 4, 5)),
    "pooling": (pooled, (2, 9, 3), (3,)),
    "attention": (lambda x, y: ops.attention(x, y, 2 * y, scale=0.5), (2, 5, 2, 3), (2, 4, 2, 3)),
    "lstm": (lambda *arrays: recurrence.layer("lstm", *arrays), (3, 2, 4), (4, 8), (8,), (2, 8)),
}


@pytest.mark.parametrize("name", OPERATIONS)
def test_operations_with_the_kernels(name, with_kernels):
    function, *shapes = OPERATIONS[name]
    arguments = [normal(*shape) / 2 for shape in shapes]
    assert "ffi_call" in str(jax.make_jaxpr(function)(*arguments))
    assert_same_derivatives(function, backend.force_xla_ops()(function), *arguments)


def test_attention_with_dropout_has_the_same_second_derivative_with_and_without_the_kernels(with_kernels):
    def function(x):
        return ops.attention(x, x, x, scale=0.5, rate=0.3, rng=make_key(np.uint32([5, 6])))

    def gradient(function):
        return jax.grad(lambda x: jnp.sin(function(x)).sum())

    x = normal(2, 5, 2, 3)
    assert_same_function(gradient(function), gradient(backend.without_kernels()(function)), x)


def test_rewritten_layers(with_kernels):
    def function(x, kernel):
        x = jax.lax.conv_general_dilated(x, kernel, (2,), "SAME", dimension_numbers=("NWC", "WIO", "NWC"))
        x = nn.BatchNorm(use_running_average=False).init_with_output(make_key(np.uint32([5, 6])), x)[0]
        x = nn.LayerNorm(use_bias=False, use_scale=False).apply({}, nn.max_pool(nn.elu(x), (3,), (2,)))
        return nn.softmax(x @ x.swapaxes(1, 2) / 8) @ x

    assert_same_derivatives(rewritten(function), function, normal(2, 20, 3), normal(3, 3, 8))


def test_a_gradient_of_a_gradient_inside_a_loop(with_kernels):
    def penalty(x, kernel):
        def network(x):
            return jax.lax.map(
                lambda x: ops.as_tiles(ops.conv1d(x, kernel)).map(ops.elu).mean_pool(2), x
            ).sum()

        return jax.grad(network)(x)

    assert_same_function(penalty, backend.force_xla_ops()(penalty), normal(2, 2, 12, 3), normal(5, 3, 4))


def test_attention_with_fewer_key_heads(each_backend):
    arrays = normal(2, 5, 4, 3), normal(2, 6, 1, 3), normal(2, 6, 1, 3, seed=1)
    reference = jax.nn.dot_product_attention
    assert_same_function(
        lambda *x: ops.attention(*x, scale=0.5), lambda *x: reference(*x, scale=0.5), *arrays
    )


@pytest.mark.parametrize(
    ("function", "shapes"),
    [
        (lambda *x: ops.attention(*x, scale=1), [(2, 5, 4, 3), (2, 5, 3, 3), (2, 5, 3, 3)]),
        (lambda *x: ops.attention(*x, scale=1), [(2, 5, 4, 3), (1, 5, 4, 3), (1, 5, 4, 3)]),
        (lambda *x: ops.attention(*x, scale=1), [(2, 5, 4, 3), (2, 5, 4, 3), (2, 4, 4, 3)]),
        (lambda *x: ops.attention(*x, scale=1), [(5, 4, 3)] * 3),
        (ops.conv1d, [(2, 20, 3), (9, 4, 4)]),
        (ops.conv1d, [(2, 20, 3, 2), (9, 3, 4)]),
        (lambda x, kernel: ops.conv1d(x, kernel, groups=2), [(2, 20, 4), (9, 2, 3)]),
        (
            lambda x, kernel, mixing: ops.tiled_conv1d(x, kernel, mixing=mixing),
            [(2, 20, 3), (9, 4, 4), (5, 4)],
        ),
        (lambda *x: recurrence.layer("gru", *x), [(3, 2, 4), (20, 6), (6,), (2, 6)]),
        (lambda *x: recurrence.layer("gru", *x), [(3, 2, 4), (4, 8), (8,), (2, 8)]),
    ],
)
def test_shapes_that_do_not_fit_never_reach_a_kernel(function, shapes, with_kernels):
    with pytest.raises(ConfigError, match=r"\(\d+, \d+"):
        jax.eval_shape(function, *(normal(*shape) for shape in shapes))
