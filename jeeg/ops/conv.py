"""One-dimensional convolution, as matrix products on a CPU."""

from typing import Literal

import chex
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import fft

from jeeg.ops import backend, cpp
from jeeg.ops.cpp.fused_conv import dense_cost, direct_conv, fused_conv, suits_direct
from jeeg.ops.cpp.fused_pool import Rows
from jeeg.ops.cpu.tiled_conv import by_bands, by_spectra, by_transform
from jeeg.ops.cpu.tiles import Tiles
from jeeg.ops.windows import count_windows, pad_axis

Padding = Literal["valid", "same", "causal"] | tuple[int, int]


def resolve_padding(padding: Padding, span: int) -> tuple[int, int]:
    """Return the zeros (before, after) for a kernel that covers `span` samples."""
    if not isinstance(padding, str):
        return padding
    return {"valid": (0, 0), "same": ((span - 1) // 2, span // 2), "causal": (span - 1, 0)}[padding]


def conv1d(
    x: Array,
    kernel: Array,
    *,
    stride: int = 1,
    dilation: int = 1,
    groups: int = 1,
    padding: Padding = "valid",
) -> Array:
    """Cross-correlate along time: y[b, t, o] = sum over k, i of x[b, t stride + k dilation, i] w[k, i, o].

    Args:
        x: (trial, time, input).
        kernel: (tap, input / groups, output).

    >>> conv1d(jnp.arange(4.0).reshape(1, 4, 1), jnp.ones((2, 1, 1))).ravel().tolist()
    [1.0, 3.0, 5.0]
    """
    if stride == dilation == 1:
        return tiled_conv1d(x, kernel, groups=groups, padding=padding).plain()
    return _untiled(x, kernel, stride, dilation, groups, padding)


def fixed_filters(x: Array, filters: np.ndarray) -> Array:
    """Convolve (trial, channel, sample) signals with centred (filter, tap) filters that are not learnt.

    The result is (trial, filter, channel, sample). Such filters are long, so this goes through the FFT.

    >>> impulse = jnp.array([[[0.0, 1.0, 0.0]]])
    >>> fixed_filters(impulse, np.array([[1.0, 2.0, 3.0]])).round().ravel().tolist()
    [1.0, 2.0, 3.0]
    """
    samples, middle = x.shape[2], filters.shape[1] // 2
    size = fft.next_fast_len(samples + filters.shape[1], real=True)
    responses = fft.rfft(filters, size).astype(np.complex64)[:, None]
    return jnp.fft.irfft(jnp.fft.rfft(x, size)[:, None] * responses, size)[..., middle : middle + samples]


def tiled_conv1d(
    x: Array,
    kernel: Array,
    *,
    groups: int = 1,
    padding: Padding = "valid",
    block: int = 1,
    mixing: Array | None = None,
) -> Tiles:
    """Return `conv1d(x @ mixing, kernel)` as `Tiles`, for a pooling whose size and stride `block` divides."""
    taps, inputs, outputs = kernel.shape
    chex.assert_axis_dimension(x if mixing is None else mixing[None], 2, inputs * groups)
    zeros = resolve_padding(padding, taps)
    length = count_windows(x.shape[1] + sum(zeros), taps)
    if not backend.is_native():
        x, kernel = backend.factors(x, kernel)
    if cpp.can_take(x, kernel) and (y := _fused(x, kernel, groups, mixing, zeros[0], length)) is not None:
        return Rows(y, length, block=block)
    if backend.is_native() or taps <= 4:
        return as_tiles(_untiled(x if mixing is None else x @ mixing, kernel, 1, 1, groups, padding), block)
    if mixing is not None and groups == outputs and inputs == 1 and taps >= 32 and max(zeros) < taps:
        return by_transform(x, mixing, kernel[:, 0], zeros[0], length, block)
    x = pad_axis(x, *zeros)
    if groups == 1 and mixing is None and inputs * outputs >= 256 and inputs * taps > 128:
        return by_spectra(x, kernel, length, block)
    return by_bands(x, kernel.reshape(taps, inputs, groups, -1), length, block, mixing)


def as_tiles(x: Array, block: int = 1) -> Tiles:
    """Make any (trial, time, feature) array ready for a norm, an activation and a pooling."""
    return Rows(x, x.shape[1], block=block) if cpp.can_take(x) else Tiles(x, x.shape[1])


def _fused(
    x: Array, kernel: Array, groups: int, mixing: Array | None, before: int, length: int
) -> Array | None:
    """Use the C++ kernel that needs the fewest operations, or none if a product for each tap needs fewer."""
    taps, inputs, outputs = kernel.shape
    spectral = dense_cost(len(x), length, taps, x.shape[2], outputs)[0]
    direct = length * taps * inputs * outputs / 8
    # Mixing first costs two more products, and a gradient for the mixture.
    mixed_first = 2.5 * direct + length * x.shape[2] * outputs / 4
    if groups == outputs and inputs == 1 and (mixing is None or mixed_first < spectral):
        return fused_conv(x if mixing is None else x @ mixing, kernel[:, 0], before, length)
    if taps <= 4 and 1.3 * direct < spectral:
        return None
    if groups > 1:
        linked = np.arange(groups * inputs)[:, None] // inputs == np.arange(outputs) // (outputs // groups)
        kernel = jnp.tile(kernel, (1, groups, 1)) * linked
    return fused_conv(x, kernel if mixing is None else mixing @ kernel, before, length)


def _untiled(x: Array, kernel: Array, stride: int, dilation: int, groups: int, padding: Padding) -> Array:
    chex.assert_rank([x, kernel], 3)
    taps, inputs, _ = kernel.shape
    chex.assert_axis_dimension(x, 2, inputs * groups)
    span = (taps - 1) * dilation + 1
    zeros = resolve_padding(padding, span)
    length = count_windows(x.shape[1] + sum(zeros), span, stride)
    if stride == groups == 1 and cpp.can_take(x, kernel) and suits_direct(kernel):
        x, kernel = backend.factors(x, kernel)
        return direct_conv(x, kernel, zeros[0], length, dilation)
    x = pad_axis(x, *zeros)
    if backend.is_native():
        layout = ("NWC", "WIO", "NWC")
        low = backend.factors(x, kernel)
        y = lax.conv_general_dilated(low[0], low[1], (stride,), "VALID", None, (dilation,), layout, groups)
        return y.astype(x.dtype)
    x, kernel = backend.factors(x, kernel)
    return _by_taps(x, kernel.reshape(taps, inputs, groups, -1), stride, dilation, length)


def _by_taps(x: Array, kernel: Array, stride: int, dilation: int, length: int) -> Array:
    """Lay the shifted inputs side by side and multiply once. Best for few taps."""
    taps, inputs, groups, _ = kernel.shape
    reach = (length - 1) * stride + 1
    x = x.reshape(*x.shape[:2], groups, inputs)
    shifted = [lax.slice_in_dim(x, k * dilation, k * dilation + reach, stride, axis=1) for k in range(taps)]
    y = jnp.einsum("btgi,igo->btgo", jnp.concatenate(shifted, -1), kernel.reshape(taps * inputs, groups, -1))
    return y.reshape(*y.shape[:2], -1)
