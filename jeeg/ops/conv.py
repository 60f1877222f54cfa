"""One-dimensional convolution along time."""

from typing import Literal

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import fft

from jeeg.errors import ConfigError
from jeeg.ops import backend
from jeeg.ops.cpp import check_shapes
from jeeg.ops.cpp.fused_conv import direct_conv, fused_conv
from jeeg.ops.cpp.fused_pool import FusedTiles
from jeeg.ops.cpu.tiled_conv import banded_conv, full_fft_conv, overlap_save_conv
from jeeg.ops.cpu.tiles import Tiles
from jeeg.ops.windows import count_windows, pad_axis

Padding = Literal["valid", "same", "causal"] | tuple[int, int]


def resolve_padding(padding: Padding, span: int) -> tuple[int, int]:
    """Return the number of zeros (before, after) for a kernel that covers `span` samples."""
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
    """Cross-correlate along time, as PyTorch's `conv1d` does.

    y[b, t, o] = sum over k and i of x[b, t * stride + k * dilation, i] * kernel[k, i, o]

    Args:
        x: (trial, time, input).
        kernel: (tap, input / groups, output).
        stride: Samples from one output to the next.
        dilation: Samples from one tap to the next.
        groups: Inputs and outputs are split into this many groups, which are convolved separately.
        padding: "valid", "same", "causal", or the number of zeros (before, after).

    Returns:
        (trial, time, output).

    >>> conv1d(jnp.arange(4.0).reshape(1, 4, 1), jnp.ones((2, 1, 1))).ravel().tolist()
    [1.0, 3.0, 5.0]
    """
    if stride == 1 and dilation == 1:
        return tiled_conv1d(x, kernel, groups=groups, padding=padding).to_array()
    return _general_conv(x, kernel, stride=stride, dilation=dilation, groups=groups, padding=padding)


def tiled_conv1d(
    x: Array,
    kernel: Array,
    *,
    groups: int = 1,
    padding: Padding = "valid",
    block: int = 1,
    mixing: Array | None = None,
) -> Tiles:
    """Compute `conv1d(x @ mixing, kernel)`, and leave it in the layout that is fastest to pool.

    Args:
        x: (trial, time, input).
        kernel: (tap, mixed input / groups, output).
        groups: As in `conv1d`.
        padding: As in `conv1d`.
        block: A divisor of the size and the stride of the pooling that follows.
        mixing: (input, mixed input), such as spatial filters. By default the inputs are not mixed.

    Returns:
        `Tiles` of shape (trial, time, output).
    """
    _check_shapes(x, kernel, groups, mixing)
    taps, inputs, _ = kernel.shape
    before, after = resolve_padding(padding, taps)
    length = count_windows(before + x.shape[1] + after, taps)
    x, kernel = backend.emulate_bfloat16(x, kernel)

    implementation = backend.choose_tiled_conv(
        x, kernel, groups=groups, padding=(before, after), length=length, has_mixing=mixing is not None
    )
    match implementation:
        case "general":
            return as_tiles(_general_conv(_mix(x, mixing), kernel, groups=groups, padding=padding), block)
        case "cpp_depthwise":
            y = fused_conv(_mix(x, mixing), kernel[:, 0], before, length)
            return FusedTiles(y, length, block=block)
        case "cpp_fft":
            y = fused_conv(x, dense_kernel(kernel, groups, mixing), before, length)
            return FusedTiles(y, length, block=block)
        case "full_fft":
            assert mixing is not None
            return full_fft_conv(x, mixing, kernel[:, 0], before, length, block)
        case "overlap_save":
            return overlap_save_conv(pad_axis(x, before, after), kernel, length, block)
        case "banded":
            padded = pad_axis(x, before, after)
            return banded_conv(padded, kernel.reshape(taps, inputs, groups, -1), length, block, mixing)


def as_tiles(x: Array, block: int = 1) -> Tiles:
    """Wrap an array, so that a normalisation, an activation and a pooling of it can be fused.

    Args:
        x: (trial, time, feature).
        block: A divisor of the size and the stride of the pooling that follows.

    Returns:
        `Tiles` of the same shape.
    """
    if backend.choose_tiles(x) == "cpp":
        return FusedTiles(x, x.shape[1], block=block)
    return Tiles(x, x.shape[1])


def fixed_filters(x: Array, filters: np.ndarray) -> Array:
    """Convolve each channel with a bank of long FIR filters that are not learnt, through the FFT.

    Args:
        x: (trial, channel, sample).
        filters: (filter, tap), centred on the middle tap.

    Returns:
        (trial, filter, channel, sample).

    >>> impulse = jnp.array([[[0.0, 1.0, 0.0]]])
    >>> fixed_filters(impulse, np.array([[1.0, 2.0, 3.0]])).round().ravel().tolist()
    [1.0, 2.0, 3.0]
    """
    samples = x.shape[2]
    taps = filters.shape[1]
    fft_size = fft.next_fast_len(samples + taps, real=True)
    responses = fft.rfft(filters, fft_size).astype(np.complex64)[:, None]
    filtered = jnp.fft.irfft(jnp.fft.rfft(x, fft_size)[:, None] * responses, fft_size)
    delay = taps // 2
    return filtered[..., delay : delay + samples]


def _check_shapes(x: Array, kernel: Array, groups: int, mixing: Array | None = None) -> None:
    if x.ndim != 3 or kernel.ndim != 3 or groups < 1 or kernel.shape[2] % groups:
        raise ConfigError(
            "A convolution takes (trial, time, input) signals, a (tap, input / groups, output) kernel, and "
            f"groups that divide the outputs, not {x.shape}, {kernel.shape} and {groups}."
        )
    inputs = kernel.shape[1] * groups
    if mixing is None:
        check_shapes("a convolution", x=(x, (*x.shape[:2], inputs)))
    else:
        check_shapes("a convolution", mixing=(mixing, (x.shape[2], inputs)))


def _mix(x: Array, mixing: Array | None) -> Array:
    return x if mixing is None else x @ mixing


def dense_kernel(kernel: Array, groups: int, mixing: Array | None = None) -> Array:
    """Return one (tap, input, output) kernel that does the mixing and the grouped convolution."""
    _, inputs, outputs = kernel.shape
    if groups > 1:
        input_group = np.arange(groups * inputs) // inputs
        output_group = np.arange(outputs) // (outputs // groups)
        kernel = jnp.tile(kernel, (1, groups, 1)) * (input_group[:, None] == output_group)
    return kernel if mixing is None else mixing @ kernel


def _general_conv(
    x: Array, kernel: Array, *, stride: int = 1, dilation: int = 1, groups: int, padding: Padding
) -> Array:
    """Compute `conv1d` for any stride and dilation."""
    _check_shapes(x, kernel, groups)
    if dilation < 1:
        raise ConfigError(f"A convolution's dilation must be at least 1, not {dilation}.")
    taps, inputs, _ = kernel.shape
    span = (taps - 1) * dilation + 1
    before, after = resolve_padding(padding, span)
    length = count_windows(before + x.shape[1] + after, span, stride)

    match backend.choose_general_conv(x, kernel, stride=stride, groups=groups):
        case "xla":
            return _xla_conv(pad_axis(x, before, after), kernel, stride, dilation, groups)
        case "cpp_direct":
            x, kernel = backend.round_operands(x, kernel)
            return direct_conv(x, kernel, before, length, dilation)
        case "im2col":
            x, kernel = backend.round_operands(pad_axis(x, before, after), kernel)
            return _im2col_conv(x, kernel.reshape(taps, inputs, groups, -1), stride, dilation, length)


def _xla_conv(x: Array, kernel: Array, stride: int, dilation: int, groups: int) -> Array:
    rounded_x, rounded_kernel = backend.round_operands(x, kernel)
    y = lax.conv_general_dilated(
        rounded_x,
        rounded_kernel,
        window_strides=(stride,),
        padding="VALID",
        rhs_dilation=(dilation,),
        dimension_numbers=("NWC", "WIO", "NWC"),
        feature_group_count=groups,
    )
    return y.astype(x.dtype)


def _im2col_conv(x: Array, kernel: Array, stride: int, dilation: int, length: int) -> Array:
    """Multiply shifted copies of `x`, one for each tap, by a (tap, input, group, output) kernel."""
    taps, inputs, groups, _ = kernel.shape
    extent = (length - 1) * stride + 1
    x = x.reshape(*x.shape[:2], groups, inputs)
    starts = [tap * dilation for tap in range(taps)]
    shifted = [lax.slice_in_dim(x, start, start + extent, stride, axis=1) for start in starts]
    y = jnp.einsum("btgi,igo->btgo", jnp.concatenate(shifted, -1), kernel.reshape(taps * inputs, groups, -1))
    return y.reshape(*y.shape[:2], -1)
