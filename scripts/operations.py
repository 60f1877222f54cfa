"""Count the floating-point operations of a training step, and measure the processor's peak rate."""

import math
import timeit

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxprs_in_params
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jeeg import ops
from jeeg.training.flat_network import Weights

REPEATS = 15


def flops_per_step(network, batch_size):
    """Count the multiplications and additions in the matrix products and convolutions, forward and backward.

    They are counted on the "xla" backend, where each convolution is direct. So a CPU implementation gets no
    credit for multiplying zeros, and no penalty for the operations that it saves.
    """

    def loss(params, stats, x):
        logits, _ = network.training_logits(Weights(params, stats), x, jax.random.key(0))
        return logits.sum()

    shapes = [
        (network.sizes.params,),
        (network.sizes.stats,),
        (batch_size, network.channels, network.samples),
    ]
    arguments = [jax.ShapeDtypeStruct(shape, jnp.float32) for shape in shapes]
    with ops.force_xla_ops():
        return count_flops(jax.value_and_grad(loss), *arguments)


def count_flops(function, *arguments):
    """Count a function's operations from its jaxpr. XLA's cost analysis would count a loop's body once."""
    return _jaxpr_flops(jax.make_jaxpr(function)(*arguments).jaxpr)


def _jaxpr_flops(jaxpr):
    return sum(_equation_flops(equation) for equation in jaxpr.eqns)


def _equation_flops(equation):
    primitive = equation.primitive.name
    params = equation.params
    if primitive == "dot_general":
        (contracted_axes, _), _ = params["dimension_numbers"]
        terms_per_output = math.prod(equation.invars[0].aval.shape[axis] for axis in contracted_axes)
        return 2 * equation.outvars[0].aval.size * terms_per_output
    if primitive == "conv_general_dilated":
        kernel = equation.invars[1].aval
        output_axis = params["dimension_numbers"].rhs_spec[0]
        terms_per_output = kernel.size // kernel.shape[output_axis]
        # The zeros that a dilation of the input inserts are not counted.
        return 2 * equation.outvars[0].aval.size * terms_per_output // math.prod(params["lhs_dilation"])
    nested = sum(_jaxpr_flops(jaxpr) for jaxpr in jaxprs_in_params(params))
    if nested and primitive in ("while", "cond"):
        raise ValueError(f"Cannot count the products inside `{primitive}`: how often they run is not known.")
    return nested * params["length"] if primitive == "scan" else nested


def peak_flops(size=1024):
    """Return the operations per second of all cores in large products, in the faster of XLA and NumPy."""
    x = np.random.default_rng(0).standard_normal((jax.device_count(), size, size), np.float32)
    mesh = Mesh(np.array(jax.devices()), ("core",))
    by_core = PartitionSpec("core")
    square = jax.jit(
        jax.shard_map(lambda a: (a[0] @ a[0])[None], mesh=mesh, in_specs=by_core, out_specs=by_core)
    )
    sharded = jax.device_put(x, NamedSharding(mesh, by_core))
    xla_seconds = timeit.repeat(lambda: square(sharded).block_until_ready(), number=1, repeat=REPEATS)
    numpy_seconds = timeit.repeat(lambda: x @ x, number=1, repeat=REPEATS)
    return 2 * len(x) * size**3 / min(xla_seconds + numpy_seconds)
