"""Rewritten functions against the same functions in plain JAX."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx
from gradients import assert_same_function, normal
from jax import lax
from jax.sharding import Mesh, PartitionSpec

from jeeg import ops
from jeeg.ops import backend
from jeeg.ops.random import make_key
from jeeg.ops.rewrite import calls_xla_conv, rewritten, slow_operations

SIGNALS = (2, 40, 5)
IMAGES = (2, 4, 40, 1)


def check(function, *arguments, calls=(), avoids=(), tolerance=5e-5):
    """Compare values and gradients. Check that the named kernels are called, or else that nothing is slow."""
    assert_same_function(rewritten(function), function, *arguments, tolerance=tolerance)
    program = str(jax.make_jaxpr(rewritten(function))(*arguments)) if calls or avoids else ""
    if not calls:
        assert not slow_operations(function, *arguments)
    for text in avoids:
        assert text not in program
    if backend.has_kernels():
        for kernel in calls:
            assert f"jeeg_{kernel}" in program


def as_function(layers, shape):
    """Return a function of (params, x) that applies Linen layers in training, and random arguments for it."""

    class Network(nn.Module):
        @nn.compact
        def __call__(self, x):
            return layers(x)

    key = make_key(np.uint32([1, 2]))
    x = normal(*shape)
    leaves, structure = jax.tree.flatten(jax.eval_shape(Network().init, key, x))
    variables = structure.unflatten([normal(*leaf.shape, seed=i) / 3 for i, leaf in enumerate(leaves)])

    def function(params, x):
        return Network().apply(
            variables | {"params": params}, x, rngs={"dropout": key}, mutable="batch_stats"
        )

    return function, variables.get("params", {}), x


def norm(x):
    return nn.BatchNorm(use_running_average=False, momentum=0.5)(x)


CONVOLUTIONS = {
    "long": (SIGNALS, {"features": 9, "kernel_size": 21}),
    "dilated and causal": (
        (2, 60, 8),
        {"features": 24, "kernel_size": 3, "kernel_dilation": 4, "padding": "CAUSAL"},
    ),
    "strided and circular": (
        (2, 40, 9),
        {"features": 7, "kernel_size": 5, "strides": 3, "padding": "CIRCULAR"},
    ),
    "long and strided": ((2, 90, 1), {"features": 2, "kernel_size": 41, "strides": 2}),
    "patches": (SIGNALS, {"features": 3, "kernel_size": 6, "strides": 6}),
    "cropped": (SIGNALS, {"features": 8, "kernel_size": 20, "padding": [(-2, 3)]}),
    "grouped": ((2, 40, 6), {"features": 4, "kernel_size": 3, "feature_group_count": 2}),
    "depthwise": ((2, 40, 9), {"features": 18, "kernel_size": 4, "feature_group_count": 9, "strides": 2}),
    "upsampling": (SIGNALS, {"features": 8, "kernel_size": 4, "input_dilation": 2, "padding": [(2, 1)]}),
    "channels and time": (IMAGES, {"features": 8, "kernel_size": (4, 12), "padding": "VALID"}),
    "time first": ((2, 40, 3, 1), {"features": 8, "kernel_size": (12, 1)}),
    "3 x 3": ((2, 5, 12, 2), {"features": 3, "kernel_size": (3, 3), "strides": (2, 1)}),
}


@pytest.mark.parametrize("name", CONVOLUTIONS)
def test_convolutions(name, each_backend):
    shape, fields = CONVOLUTIONS[name]
    check(*as_function(lambda x: nn.Conv(**fields)(x), shape))


@pytest.mark.parametrize("layouts", [("NCHW", "OIHW", "NCHW"), ("CWNH", "WIHO", "HCWN")])
def test_any_dimension_numbers(layouts, each_backend):
    sizes = {"N": 2, "C": 3, "H": 4, "W": 9}
    kernel_sizes = {"O": 5, "I": 3, "H": 2, "W": 3}

    def function(x, kernel):
        return jax.nn.elu(lax.conv_general_dilated(x, kernel, (1, 2), "SAME", dimension_numbers=layouts))

    check(function, normal(*map(sizes.get, layouts[0])), normal(*map(kernel_sizes.get, layouts[1])))


POOLINGS = {
    "blocks": lambda x: nn.avg_pool(nn.elu(x), (1, 6), (1, 3)),
    "channels, without the padding": lambda x: nn.avg_pool(
        x, (3, 2), (2, 2), "SAME", count_include_pad=False
    ),
    "overlapping maxima": lambda x: nn.max_pool(nn.relu(x), (1, 3), (1, 2), "SAME"),
    "maxima of squares": lambda x: nn.max_pool(x**2, (2, 3), (1, 2)),
    "minima": lambda x: nn.pooling.min_pool(x, (2, 2), (2, 2)),
}


@pytest.mark.parametrize("name", POOLINGS)
def test_pooling_with_ties(name, each_backend):
    features = 16 if "maxima" in name else 5
    x = np.round(normal(2, 4, 13, features))
    check(lambda x, scale: POOLINGS[name](x * scale), x, np.round(2 * normal(features)) + 0.5)


def test_temporal_and_spatial_filters_are_merged_across_a_batch_norm(each_backend):
    def layers(x):
        x = norm(nn.Conv(4, (1, 9))(x))
        x = norm(nn.Conv(8, (4, 1), padding="VALID", feature_group_count=4)(x))
        x = nn.avg_pool(x**2, (1, 4), (1, 4))
        return nn.Dropout(0.5, deterministic=False)(x)

    check(*as_function(layers, IMAGES), avoids=["f32[2,4,40,4]"], tolerance=1e-3)


def test_padded_spatial_filters_see_zeros_and_not_the_bias(with_kernels):
    check(*as_function(lambda x: nn.Conv(3, (4, 1), padding="SAME")(nn.Conv(4, (1, 9))(x)), IMAGES))


@pytest.mark.parametrize(
    "activation", [nn.relu, nn.elu, nn.silu, nn.gelu, lambda x: nn.gelu(x, approximate=False)]
)
def test_norms_and_activations(activation, with_kernels):
    def layers(x):
        y = activation(3 * nn.LayerNorm()(x))
        return y, nn.avg_pool(activation(norm(y[..., :5])), (2,), (2,))

    check(*as_function(layers, (3, 7, 16)), calls=["standardize", "activation", "sums"])


def test_norms_over_other_axes_are_not_taken_for_a_layer_norm(with_kernels):
    def layers(x):
        return nn.GroupNorm(2)(x), nn.LayerNorm(reduction_axes=1)(x), nn.InstanceNorm()(x)

    check(*as_function(layers, (8, 8, 8)), avoids=["jeeg_standardize"])


def test_small_inputs_and_large_means_keep_their_digits(with_kernels):
    x = normal(4, 50, 8)
    np.testing.assert_allclose(jax.jit(rewritten(nn.elu))(1e-6 * x), np.expm1(1e-6 * x), rtol=1e-5)
    variance = jax.jit(rewritten(lambda x: x.var((0, 1))))(x + 1000)
    np.testing.assert_allclose(variance, x.var((0, 1)), rtol=1e-3)


def hand_written_attention(x):
    query, key, value = (nn.Dense(5)(x) for _ in range(3))
    scores = jnp.where(np.tri(x.shape[1], k=-1, dtype=bool), query @ key.swapaxes(1, 2) / 2, -1e9)
    return nn.Dropout(0.3, deterministic=False)(nn.softmax(scores)) @ value


ATTENTIONS = {
    "dropout": lambda x: nn.MultiHeadAttention(2, dropout_rate=0.3, deterministic=False)(x),
    "cross, masked": lambda x: nn.MultiHeadAttention(2, qkv_features=40)(
        x, x[:, :9], mask=normal(3, 1, 50, 9) > 0
    ),
    "grouped queries": lambda x: jax.nn.dot_product_attention(
        x.reshape(3, 50, 4, 2), *[x[..., :4].reshape(3, 50, 2, 2)] * 2, is_causal=True
    ),
    "by hand, with a row that is all masked": hand_written_attention,
}


@pytest.mark.parametrize("name", ATTENTIONS)
def test_attention(name, with_kernels):
    check(*as_function(ATTENTIONS[name], (3, 50, 8)), calls=["masked_attention"])


def test_attention_with_a_learnt_bias_or_returned_weights_is_left_to_xla(with_kernels):
    def function(x, bias):
        weights = nn.softmax(x @ x.swapaxes(1, 2))
        return weights, weights @ x, nn.softmax(x @ x.swapaxes(1, 2) + bias) @ x

    check(function, normal(2, 6, 4), normal(6, 6), avoids=["jeeg_masked_attention"])


def test_a_dense_layer_of_many_rows(with_kernels):
    check(*as_function(lambda x: nn.DenseGeneral((2, 9))(x), (4, 130, 11)), calls=["indexed_dense_conv"])


RECURRENT_LAYERS = {
    "lstm": lambda x: nn.Bidirectional(nn.RNN(nn.OptimizedLSTMCell(16)), nn.RNN(nn.LSTMCell(3)))(x),
    "gru": lambda x: nn.RNN(nn.GRUCell(5), return_carry=True)(x),
    "rnn": lambda x: nn.RNN(nn.SimpleCell(5))(x),
}
OTHER_LOOPS = {
    "the cell state is read": lambda x: nn.RNN(nn.LSTMCell(3), return_carry=True)(x),
    "a state that is not zero": lambda x: nn.RNN(nn.GRUCell(5))(x, initial_carry=x[:, 0]),
    "another activation": lambda x: nn.RNN(nn.GRUCell(5, activation_fn=nn.relu))(x),
}


@pytest.mark.parametrize("name", RECURRENT_LAYERS)
def test_recurrent_layers(name, with_kernels):
    check(*as_function(RECURRENT_LAYERS[name], (3, 6, 5)), calls=["recurrence"])


@pytest.mark.parametrize("name", OTHER_LOOPS)
def test_loops_that_are_no_known_layer(name, with_kernels):
    check(*as_function(OTHER_LOOPS[name], (3, 6, 5)), avoids=["jeeg_recurrence"])


def test_nnx_layers(with_kernels):
    rngs = nnx.Rngs(make_key(np.uint32([1, 2])))

    def build():
        return nnx.Sequential(
            nnx.Conv(5, 8, 3, rngs=rngs.fork()),
            nnx.LayerNorm(8, rngs=rngs.fork()),
            nnx.MultiHeadAttention(2, 8, decode=False, rngs=rngs.fork()),
            nnx.RNN(nnx.GRUCell(8, 4, rngs=rngs.fork())),
            nnx.RNN(nnx.OptimizedLSTMCell(4, 4, rngs=rngs.fork())),
        )

    graph, params, rest = nnx.split(build(), nnx.Param, ...)

    def function(params, x):
        return nnx.merge(graph, params, rest, copy=True)(x)

    check(function, params, normal(2, 6, 5), calls=["standardize", "masked_attention"], avoids=["scan["])


def conv(x, kernel):
    return lax.conv_general_dilated(x, kernel, (1,), "SAME", dimension_numbers=("NWC", "WIO", "NWC"))


@jax.custom_vjp
def reversed_gradient(x, kernel):
    return conv(x, kernel)


reversed_gradient.defvjp(
    lambda x, kernel: (conv(x, kernel), (x, kernel)), lambda inputs, d_y: jax.vjp(conv, *inputs)[1](-d_y)
)


@jax.custom_jvp
def doubled_tangent(x, kernel):
    return conv(x, kernel)


doubled_tangent.defjvp(lambda inputs, tangents: jax.jvp(conv, inputs, tuple(2 * t for t in tangents)))


def inner_gradients(x, kernel):
    def loss(x, kernel):
        y = nn.avg_pool(jnp.tanh(conv(x, kernel)), (3,), (2,))
        return jnp.sin(nn.max_pool(y, (3,), (2,))).sum()

    return jax.grad(loss, (0, 1))(x, kernel)


WRAPPED = {
    "jit": jax.jit(conv),
    "remat": jax.checkpoint(conv),
    "scan": lambda x, kernel: lax.scan(lambda x, _: (conv(x, kernel), x.sum()), x, length=2),
    "cond": lambda x, kernel: lax.cond(x.sum() > 0, conv, lambda x, kernel: -conv(x, kernel), x, kernel),
    "custom_vjp": reversed_gradient,
    "custom_jvp": doubled_tangent,
    "inner gradients": inner_gradients,
    "jeeg's own operations": lambda x, kernel: ops.conv1d(ops.elu(conv(x, kernel)), kernel),
}


@pytest.mark.parametrize("name", WRAPPED)
def test_inner_jaxprs_are_rewritten_and_keep_their_derivatives(name, with_kernels):
    check(WRAPPED[name], normal(2, 16, 4), normal(3, 4, 4) / 3)


def test_a_while_loop_and_side_effects(with_kernels):
    steps = []

    def function(x, kernel):
        def step(state):
            jax.debug.callback(steps.append, state[0])
            return state[0] + 1, conv(state[1], kernel)

        return lax.while_loop(lambda state: state[0] < 2, step, (0, x))[1]

    x, kernel = normal(2, 16, 4), normal(3, 4, 4)
    np.testing.assert_allclose(
        jax.jit(rewritten(function))(x, kernel), conv(conv(x, kernel), kernel), atol=1e-4
    )
    jax.effects_barrier()
    assert steps == [0, 1]
    assert not calls_xla_conv(function, x, kernel)


def test_under_shard_map_vmap_and_a_loop_with_a_closure(with_kernels):
    mesh = Mesh(np.array(jax.devices()[:2]), ("run",))

    def transformed(wrap):
        def run(x, kernel):
            layer = wrap(lambda x: nn.max_pool(nn.elu(conv(x, kernel)), (2,), padding="SAME"))
            return lax.fori_loop(0, 2, lambda _, x: layer(x), x)

        spec = PartitionSpec("run")
        return jax.shard_map(jax.vmap(run), mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False)

    assert_same_function(
        transformed(rewritten), transformed(lambda f: f), normal(4, 2, 9, 4), normal(4, 3, 4, 4)
    )


def test_half_precision_keeps_its_type(each_backend):
    def function(x, kernel):
        return nn.max_pool(conv(x, kernel), (2,), (2,))

    arguments = [array.astype(jnp.bfloat16) for array in (normal(2, 16, 4), normal(3, 4, 4))]
    y = jax.jit(rewritten(function))(*arguments)
    assert y.dtype == jnp.bfloat16
    np.testing.assert_allclose(np.float32(y), np.float32(jax.jit(function)(*arguments)), rtol=0.01)
    assert not slow_operations(function, *arguments)


def test_what_is_left_slow_is_named():
    def function(x, kernel):
        return lax.conv_general_dilated(
            x, kernel, (1, 1, 1), "SAME", feature_group_count=2
        ), lax.reduce_window(x, 1.0, lax.mul, (1, 1, 1, 1, 2))

    arguments = [jax.ShapeDtypeStruct(shape, jnp.float32) for shape in ((2, 2, 5, 5, 9), (4, 1, 3, 3, 3))]
    with backend.without_kernels():
        assert slow_operations(function, *arguments) == [
            "a 3-D convolution with kernel (3, 3, 3)",
            "a pooling with a function of its own, with window (2,)",
        ]
        assert calls_xla_conv(function, *arguments)
    with backend.force_xla_ops():
        assert slow_operations(function, *arguments) == []


def test_accelerators_and_symbolic_shapes_get_the_function_as_it_is():
    x, kernel = normal(2, 16, 4), normal(3, 4, 4)
    with backend.force_xla_ops():
        assert calls_xla_conv(conv, x, kernel)
    symbolic = jax.ShapeDtypeStruct(jax.export.symbolic_shape("trials, 16, 4"), jnp.float32)
    assert calls_xla_conv(conv, symbolic, kernel)


def test_a_shard_map_that_checks_its_types_gets_the_function_as_it_is(with_kernels):
    mesh = Mesh(np.array(jax.devices()[:2]), ("run",))
    spec = PartitionSpec("run")
    sharded = jax.shard_map(rewritten(conv), mesh=mesh, in_specs=(spec, PartitionSpec()), out_specs=spec)
    assert_same_function(sharded, conv, normal(2, 16, 4), normal(3, 4, 4))


def reverse_by_vjp(strength):
    function = jax.custom_vjp(lambda x: x)
    function.defvjp(lambda x: (x, None), lambda _, d_y: (-strength * d_y,))
    return function


def reverse_by_jvp(strength):
    function = jax.custom_jvp(lambda x: x)
    function.defjvps(lambda tangent, y, x: -strength * tangent)
    return function


@pytest.mark.parametrize("reverse", [reverse_by_vjp, reverse_by_jvp])
def test_a_rule_that_closes_over_a_traced_value_runs_as_written_and_is_named(reverse):
    def function(x, kernel):
        return reverse(jnp.exp(-1.0))(conv(x, kernel))

    arguments = normal(2, 6, 2), normal(3, 2, 2)
    assert_same_function(rewritten(function), function, *arguments)
    assert "pass that value as an argument" in slow_operations(function, *arguments)[-1]
    assert calls_xla_conv(function, *arguments)
    assert not slow_operations(lambda x, kernel: reverse(0.5)(conv(x, kernel)), *arguments)


def test_a_forward_rule_gives_the_outputs_only_under_differentiation(with_kernels):
    function = jax.custom_vjp(conv)
    function.defvjp(lambda *inputs: (2 * function(*inputs), inputs), lambda x, d_y: jax.vjp(conv, *x)[1](d_y))
    arguments = normal(2, 6, 2), normal(3, 2, 2)
    check(function, *arguments)
    np.testing.assert_allclose(jax.jit(rewritten(function))(*arguments), conv(*arguments), atol=1e-5)


def test_a_relu_with_a_surrogate_gradient_keeps_it():
    straight_through = jax.custom_jvp(jax.nn.relu)
    straight_through.defjvps(lambda tangent, y, x: tangent)
    check(straight_through, normal(2, 3, 4))


def test_statistics_of_filters_that_remove_a_large_offset(each_backend):
    def mean_square(x, kernel):
        y = lax.conv_general_dilated(x, kernel, (1,), "VALID", dimension_numbers=("NWC", "WIO", "NWC"))
        return (y**2).mean((0, 1))

    # Of the two runs, only the second has an offset.
    x = normal(2, 2, 50, 1) + np.float32([0, 1e4])[:, None, None, None]
    kernel = np.float32([[1, 1], [-2, 0], [1, -1]])[:, None]
    fast, plain = (jax.vmap(function, (0, None)) for function in (rewritten(mean_square), mean_square))
    assert_same_function(lambda x: fast(x, kernel), lambda x: plain(x, kernel), x, tolerance=2e-3)


def test_min_max_scaling_keeps_its_exact_zeros(with_kernels):
    def scaled(x, bias):
        x = x + bias
        low, high = x.min((0, 1)), x.max((0, 1))
        return (x - low) / (high - low)

    y = jax.jit(rewritten(scaled))(normal(2, 12, 8), normal(8))
    np.testing.assert_array_equal(y.min((0, 1)), 0)


def test_a_scan_that_broadcasts_its_input_over_the_state(with_kernels):
    def function(x, projection, kernel):
        def step(hidden, x):
            return (jnp.tanh(x @ projection + hidden @ kernel),) * 2

        return lax.scan(step, jnp.zeros((3, 4)), x)[1]

    check(function, normal(5, 1, 2), normal(2, 4), normal(4, 4) / 3)


def test_a_softmax_over_the_queries_is_not_taken_for_one_over_the_keys(with_kernels):
    def function(query, key, value):
        weights = jax.nn.softmax(jnp.einsum("bqd,bkd->bqk", query, key), axis=1)
        return weights @ value

    check(function, *normal(3, 2, 50, 4))
