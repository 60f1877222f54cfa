"""The wrappers of convolution.cc and direct_convolution.cc.

The gradient for the input is itself a convolution, with the kernel reversed in time and transposed. Only the
gradient for the weights has C++ code of its own.
"""

import abc
import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jeeg.ops.cost_model import LANES, plan_fft_conv
from jeeg.ops.cpp import call_kernel, check_shapes, pack_settings
from jeeg.ops.derivatives import bilinear
from jeeg.ops.windows import pad_to_multiple, round_up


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
    check_shapes("a convolution", x=(x, (*x.shape[:2], kernel.shape[1])))
    return _differentiable(
        _Depthwise(before) if kernel.ndim == 2 else _OverlapSave(before), x, kernel, length
    )


def direct_conv(x: Array, kernel: Array, before: int, length: int, dilation: int) -> Array:
    """Compute a dense `fused_conv`, with dilation, by one multiplication for each tap."""
    check_shapes("a convolution", x=(x, (*x.shape[:2], kernel.shape[1])))
    return _differentiable(_Direct(before, dilation), x, kernel, length)


@dataclasses.dataclass(frozen=True)
class _Method(abc.ABC):
    """A pair of C++ kernels, and the geometry that they are called with."""

    before: int
    dilation: int = 1

    @abc.abstractmethod
    def convolve(self, x: Array, kernel: Array, length: int) -> Array:
        """Return `length` samples of the convolution."""

    @abc.abstractmethod
    def kernel_gradient(self, x: Array, d_y: Array, taps: int) -> Array:
        """Return the gradient of the weights."""


class _Depthwise(_Method):
    def convolve(self, x: Array, kernel: Array, length: int) -> Array:
        shape = (len(x), length, kernel.shape[1])
        (y,) = call_kernel("depthwise_conv", [shape], x, kernel, pack_settings(self.before))
        return y

    def kernel_gradient(self, x: Array, d_y: Array, taps: int) -> Array:
        shape = (taps, x.shape[2])
        (d_kernel,) = call_kernel("depthwise_conv_gradient", [shape], x, d_y, pack_settings(self.before))
        return d_kernel


class _OverlapSave(_Method):
    def convolve(self, x: Array, kernel: Array, length: int) -> Array:
        tables = _fft_tables(len(x), length, kernel.shape, self.before)
        padded = pad_to_multiple(kernel, LANES, axis=2)
        spectra = jnp.tensordot(tables.kernel_transform, padded, 1, precision=lax.Precision.HIGHEST)
        shape = (len(x), length, kernel.shape[2])
        (y,) = call_kernel("dense_conv", [shape], x, spectra, tables.twiddles, tables.settings)
        return y

    def kernel_gradient(self, x: Array, d_y: Array, taps: int) -> Array:
        inputs = x.shape[2]
        trials, length, outputs = d_y.shape
        tables = _fft_tables(trials, length, (taps, inputs, outputs), self.before)
        shape = (len(tables.kernel_transform), 2, inputs, round_up(outputs, LANES))
        (d_spectra,) = call_kernel("dense_conv_gradient", [shape], x, d_y, tables.twiddles, tables.settings)
        transposed = tables.kernel_transform.transpose(2, 0, 1)
        return jnp.tensordot(transposed, d_spectra, 2, precision=lax.Precision.HIGHEST)[..., :outputs]


class _Direct(_Method):
    def convolve(self, x: Array, kernel: Array, length: int) -> Array:
        shape = (len(x), length, kernel.shape[2])
        padded = pad_to_multiple(kernel, LANES, axis=2)
        (y,) = call_kernel("direct_conv", [shape], x, padded, pack_settings(self.before, self.dilation))
        return y

    def kernel_gradient(self, x: Array, d_y: Array, taps: int) -> Array:
        outputs = d_y.shape[2]
        shape = (taps, x.shape[2], round_up(outputs, LANES))
        settings = pack_settings(self.before, self.dilation)
        (d_padded,) = call_kernel("direct_conv_gradient", [shape], x, d_y, settings)
        return d_padded[..., :outputs]


def _differentiable(method: _Method, x: Array, kernel: Array, length: int) -> Array:
    def backward(x: Array, kernel: Array, d_y: Array) -> tuple[Array, Array]:
        return _input_gradient(method, kernel, d_y, x.shape[1]), _kernel_gradient(method, x, d_y, len(kernel))

    return bilinear(lambda x, kernel: method.convolve(x, kernel, length), backward)(x, kernel)


def _input_gradient(method: _Method, kernel: Array, d_y: Array, samples: int) -> Array:
    flipped = kernel[::-1] if kernel.ndim == 2 else kernel[::-1].swapaxes(1, 2)
    before = (len(kernel) - 1) * method.dilation - method.before
    return _differentiable(dataclasses.replace(method, before=before), d_y, flipped, samples)


def _kernel_gradient(method: _Method, x: Array, d_y: Array, taps: int) -> Array:
    def backward(x: Array, d_y: Array, kernel: Array) -> tuple[Array, Array]:
        d_x = _input_gradient(method, kernel, d_y, x.shape[1])
        return d_x, _differentiable(method, x, kernel, d_y.shape[1])

    return bilinear(lambda x, d_y: method.kernel_gradient(x, d_y, taps), backward)(x, d_y)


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
