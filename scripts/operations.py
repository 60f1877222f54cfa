"""Count the arithmetic of a training step, and measure the most that the processor can do."""

import math
import timeit

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxprs_in_params
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jeeg import ops
from jeeg.training.flat_network import Weights


def in_a_step(network, batch):
    """Count the multiplications and additions in the products and convolutions, forward and backward.

    They are counted in the accelerator's form, where each convolution is direct. So a rewrite for CPUs is
    given no credit for multiplying zeros, and a fast one is not marked down for what it saves.
    """

    def loss(params, stats, x):
        return network.training_logits(Weights(params, stats), x, jax.random.key(0))[0].sum()

    shapes = [*((size,) for size in network.sizes), (batch, network.channels, network.samples)]
    with ops.native_forms():
        return count(
            jax.value_and_grad(loss), *(jax.ShapeDtypeStruct(shape, jnp.float32) for shape in shapes)
        )


def count(function, *arguments):
    """XLA's cost analysis counts the body of a loop once, so this walks the jaxpr."""
    return _walk(jax.make_jaxpr(function)(*arguments).jaxpr)


def _walk(jaxpr):
    return sum(map(_cost, jaxpr.eqns))


def _cost(step):
    name, params = step.primitive.name, step.params
    if name == "dot_general":
        summed = [step.invars[0].aval.shape[axis] for axis in params["dimension_numbers"][0][0]]
        return 2 * step.outvars[0].aval.size * math.prod(summed)
    if name == "conv_general_dilated":
        kernel = step.invars[1].aval
        summed = kernel.size // kernel.shape[params["dimension_numbers"].rhs_spec[0]]
        return 2 * step.outvars[0].aval.size * summed // math.prod(params["lhs_dilation"])
    inside = sum(map(_walk, jaxprs_in_params(params)))
    if inside and name in ("while", "cond"):
        raise ValueError(f"How often the products in a {name} run is not known.")
    return inside * params["length"] if name == "scan" else inside


def peak(size=1024):
    """Return the operations a second of all cores in large products, in XLA or NumPy, whichever is more."""
    x = np.random.default_rng(0).standard_normal((jax.device_count(), size, size), np.float32)
    mesh, each = Mesh(np.array(jax.devices()), ("core",)), PartitionSpec("core")
    square = jax.jit(jax.shard_map(lambda a: (a[0] @ a[0])[None], mesh=mesh, in_specs=each, out_specs=each))
    spread = jax.device_put(x, NamedSharding(mesh, each))
    calls = (lambda: square(spread).block_until_ready(), lambda: x @ x)
    return 2 * len(x) * size**3 / min(min(timeit.repeat(call, number=1, repeat=15)) for call in calls)
