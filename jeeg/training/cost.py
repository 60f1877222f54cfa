"""Count the work of a network, from its traced program. Nothing is compiled or timed."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import jaxprs_in_params

from jeeg.ops import backend
from jeeg.training.flat_network import Network

_BYTES_PER_VALUE = 4
_N_TRIALS = 32  # work on the weights alone is shared among a batch


def count_work(network: Network) -> float:
    """Return the multiplications plus the bytes written, in the forward pass of one trial.

    It counts the CPU implementations in JAX, whatever this machine would use, so all machines agree.
    """
    params, stats = network.abstract_weights
    x = jax.ShapeDtypeStruct(
        (_N_TRIALS, network.channels, network.samples // network.downsample), jnp.float32
    )

    def forward(variables: Any, x: jax.Array) -> Any:
        return network.apply_as_written(variables, x, None, None).outputs

    with backend.force_xla_ops(enabled=False), backend.without_kernels():
        traced = jax.make_jaxpr(forward)({"params": params, **stats}, x)
    return _count(traced.jaxpr) / _N_TRIALS


def _count(jaxpr: Any) -> float:
    total = 0.0
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        if inner := list(jaxprs_in_params(equation.params)):
            repeats = equation.params["length"] if name == "scan" else 1
            total += repeats * sum(map(_count, inner))
            continue
        n_outputs = sum(math.prod(variable.aval.shape) for variable in equation.outvars)
        total += n_outputs * _BYTES_PER_VALUE
        if name in _MULTIPLICATIONS_PER_OUTPUT:
            total += n_outputs * _MULTIPLICATIONS_PER_OUTPUT[name](equation)
    return total


def _contracted_size(equation: Any) -> float:
    (contracted_axes, _), _ = equation.params["dimension_numbers"]
    return float(math.prod(equation.invars[0].aval.shape[axis] for axis in contracted_axes))


def _kernel_size(equation: Any) -> float:
    kernel = equation.invars[1].aval
    output_axis = equation.params["dimension_numbers"].rhs_spec[0]
    return float(kernel.size / kernel.shape[output_axis])


_MULTIPLICATIONS_PER_OUTPUT: dict[str, Callable[[Any], float]] = {
    "dot_general": _contracted_size,
    "conv_general_dilated": _kernel_size,
    "fft": lambda equation: 2 * math.log2(math.prod(equation.params["fft_lengths"])),
}
