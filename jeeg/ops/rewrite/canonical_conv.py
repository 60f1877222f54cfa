"""XLA's own convolution, called only in the one layout that it runs fast on a CPU.

The gradients that JAX derives are convolutions in other layouts. XLA converts them outside a loop, but inside
one it falls back to scalar code. Here they are transposed by hand, so they are as fast in a loop as outside.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from jeeg.ops.backend import materialize
from jeeg.ops.derivatives import bilinear
from jeeg.ops.rewrite.geometry import Axis

SCOPE = "jeeg_canonical_conv"  # the name that tells these convolutions from slow ones in a jaxpr
MAX_AXES = 3


def canonical_conv(x: Array, kernel: Array, axes: Sequence[Axis]) -> Array:
    """Convolve (trial, *position, input) signals with a (*tap, input, output) kernel."""
    positions = tuple(range(1, x.ndim - 1))
    layout = (0, x.ndim - 1, *positions)
    numbers = lax.ConvDimensionNumbers(layout, (x.ndim - 1, x.ndim - 2, *range(len(axes))), layout)

    @jax.custom_batching.sequential_vmap  # a vmapped convolution has groups, and another layout
    def convolve(x: Array, kernel: Array) -> Array:
        with jax.named_scope(SCOPE):
            y = lax.conv_general_dilated(
                materialize(x),  # or XLA folds a transpose into the layout
                materialize(kernel),
                window_strides=[axis.stride for axis in axes],
                padding=[axis.padding for axis in axes],
                lhs_dilation=[axis.input_dilation for axis in axes],
                rhs_dilation=[axis.dilation for axis in axes],
                dimension_numbers=numbers,
            )
        return materialize(y)

    def backward(x: Array, kernel: Array, d_y: Array) -> tuple[Array, Array]:
        flipped = jnp.flip(kernel, tuple(range(len(axes)))).swapaxes(-1, -2)
        d_x = canonical_conv(d_y, flipped, [_input_gradient_axis(axis) for axis in axes])
        # For the kernel's gradient, the trials are summed over and the inputs are kept apart.
        kernel_axes = [_kernel_gradient_axis(axis) for axis in axes]
        d_kernel = canonical_conv(x.swapaxes(0, -1), jnp.moveaxis(d_y, 0, -2), kernel_axes)
        return d_x, jnp.moveaxis(d_kernel, 0, -2)

    return bilinear(convolve, backward)(x, kernel)


def _extent(count: int, spacing: int) -> int:
    return (count - 1) * spacing + 1


def _input_gradient_axis(axis: Axis) -> Axis:
    before = _extent(axis.taps, axis.dilation) - 1 - axis.padding[0]
    after = _extent(axis.size, axis.input_dilation) - _extent(axis.length, axis.stride) + axis.padding[0]
    return Axis(axis.length, axis.taps, axis.input_dilation, (before, after), axis.dilation, axis.stride)


def _kernel_gradient_axis(axis: Axis) -> Axis:
    needed = _extent(axis.length, axis.stride) + _extent(axis.taps, axis.dilation) - 1
    padding = (axis.padding[0], needed - _extent(axis.size, axis.input_dilation) - axis.padding[0])
    return Axis(axis.size, axis.length, axis.dilation, padding, axis.stride, axis.input_dilation)
