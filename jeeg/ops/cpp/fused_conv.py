"""The wrappers of convolution.cc and direct_convolution.cc.

The gradient for the input is itself a convolution, with the kernel reversed in time and transposed. Only the
gradient for the weights has C++ code of its own.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jeeg.ops.cost_model import LANES, plan_fft_conv
from jeeg.ops.cpp import call_kernel, pack_settings
from jeeg.ops.windows import pad_to_multiple, round_up


@functools.partial(jax.custom_vjp, nondiff_argnums=(2, 3))
def fused_conv(x: Array, kernel: Array, before: int, length: int) -> Array:
    """Compute `ops.conv1d`: by overlap-save for a dense kernel, and directly for a depthwise one.

    Args:
        x: (trial, time, input).
        kernel: (tap, input, output), or (tap, feature) for a depthwise convolution.
        before: The number of zeros before `x`. As many follow it as `length` needs.
        length: The number of output samples.

    Returns:
        (trial, length, output).
    """
    shape = (len(x), length, kernel.shape[-1])
    if _is_depthwise(kernel):
        (y,) = call_kernel("depthwise_conv", [shape], x, kernel, pack_settings(before))
        return y
    tables = _fft_tables(len(x), length, kernel.shape, before)
    padded = pad_to_multiple(kernel, LANES, axis=2)
    spectra = jnp.tensordot(tables.kernel_transform, padded, 1, precision=lax.Precision.HIGHEST)
    (y,) = call_kernel("dense_conv", [shape], x, spectra, tables.twiddles, tables.settings)
    return y


def _fused_forward(x: Array, kernel: Array, before: int, length: int) -> tuple[Array, tuple[Array, Array]]:
    return fused_conv(x, kernel, before, length), (x, kernel)


def _fused_backward(
    before: int, length: int, residuals: tuple[Array, Array], d_y: Array
) -> tuple[Array, Array]:
    x, kernel = residuals
    flipped = kernel[::-1] if _is_depthwise(kernel) else kernel[::-1].swapaxes(1, 2)
    d_x = fused_conv(d_y, flipped, len(kernel) - 1 - before, x.shape[1])
    if _is_depthwise(kernel):
        (d_kernel,) = call_kernel("depthwise_conv_gradient", [kernel.shape], x, d_y, pack_settings(before))
        return d_x, d_kernel

    _, inputs, outputs = kernel.shape
    tables = _fft_tables(len(x), length, kernel.shape, before)
    shape = (len(tables.kernel_transform), 2, inputs, round_up(outputs, LANES))
    (d_spectra,) = call_kernel("dense_conv_gradient", [shape], x, d_y, tables.twiddles, tables.settings)
    transposed = tables.kernel_transform.transpose(2, 0, 1)
    d_padded = jnp.tensordot(transposed, d_spectra, 2, precision=lax.Precision.HIGHEST)
    return d_x, d_padded[..., :outputs]


fused_conv.defvjp(_fused_forward, _fused_backward)


def _is_depthwise(kernel: Array) -> bool:
    return kernel.ndim == 2


class _FftTables(NamedTuple):
    """The constants of one overlap-save convolution.

    Attributes:
        kernel_transform: (bin, real or imaginary, tap): maps a kernel to its spectrum.
        twiddles: (node, real or imaginary): the twiddle factor of each node of the FFT's recursion tree.
        settings: The zeros before the input, and the output samples that each window gives.
    """

    kernel_transform: np.ndarray
    twiddles: np.ndarray
    settings: np.ndarray


def _fft_tables(trials: int, length: int, kernel_shape: tuple[int, ...], before: int) -> _FftTables:
    taps, inputs, outputs = kernel_shape
    size = plan_fft_conv(trials, length, taps, inputs, outputs).fft_size
    # Node k stands for the polynomial z^n - exp(i angles[k]), whose two factors are nodes 2k and 2k + 1.
    # The root is node 1, and the leaves are the bins.
    angles = np.full(size, np.pi / 2)
    for node in range(2, size):
        angles[node] = angles[node // 2] / 2 + np.pi * (node % 2)
    twiddles = np.column_stack([np.cos(angles / 2), np.sin(angles / 2)])
    phases = -np.outer(angles[size // 2 :], np.arange(taps))
    # The inverse FFT of convolution.cc is not normalised, so its factor is applied here.
    transform = np.stack([np.cos(phases), np.sin(phases)], axis=1) * (2 / size)
    hop = size - taps + 1
    return _FftTables(transform.astype(np.float32), twiddles.astype(np.float32), pack_settings(before, hop))


@functools.partial(jax.custom_vjp, nondiff_argnums=(2, 3, 4))
def direct_conv(x: Array, kernel: Array, before: int, length: int, dilation: int) -> Array:
    """Compute a dense `fused_conv`, with dilation, by one multiplication for each tap."""
    shape = (len(x), length, kernel.shape[2])
    padded = pad_to_multiple(kernel, LANES, axis=2)
    (y,) = call_kernel("direct_conv", [shape], x, padded, pack_settings(before, dilation))
    return y


def _direct_forward(
    x: Array, kernel: Array, before: int, length: int, dilation: int
) -> tuple[Array, tuple[Array, Array]]:
    return direct_conv(x, kernel, before, length, dilation), (x, kernel)


def _direct_backward(
    before: int, length: int, dilation: int, residuals: tuple[Array, Array], d_y: Array
) -> tuple[Array, Array]:
    x, kernel = residuals
    taps, inputs, outputs = kernel.shape
    flipped = kernel[::-1].swapaxes(1, 2)
    d_x = direct_conv(d_y, flipped, (taps - 1) * dilation - before, x.shape[1], dilation)
    shape = (taps, inputs, round_up(outputs, LANES))
    (d_padded,) = call_kernel("direct_conv_gradient", [shape], x, d_y, pack_settings(before, dilation))
    return d_x, d_padded[..., :outputs]


direct_conv.defvjp(_direct_forward, _direct_backward)
