"""One-dimensional convolution, as matrix products on a CPU."""

from typing import Literal

import chex
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jeeg.ops import forms
from jeeg.ops.windows import count_windows, frames, pad_axis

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
    """Cross-correlate along time: y[b, t, o] = sum over k, i of x[b, t * stride + k * dilation, i] w[k, i, o].

    Args:
        x: (trial, time, input).
        kernel: (tap, input / groups, output).

    >>> conv1d(jnp.arange(4.0).reshape(1, 4, 1), jnp.ones((2, 1, 1))).ravel().tolist()
    [1.0, 3.0, 5.0]
    """
    chex.assert_rank([x, kernel], 3)
    taps, inputs, outputs = kernel.shape
    chex.assert_axis_dimension(x, 2, inputs * groups)
    span = (taps - 1) * dilation + 1
    x = pad_axis(x, *resolve_padding(padding, span))
    length = count_windows(x.shape[1], span, stride)
    if forms.is_native():
        layout = ("NWC", "WIO", "NWC")
        return lax.conv_general_dilated(x, kernel, (stride,), "VALID", None, (dilation,), layout, groups)
    kernel = kernel.reshape(taps, inputs, groups, outputs // groups)
    if stride > 1 or dilation > 1 or taps <= 4:
        return _by_taps(x, kernel, stride, dilation, length)
    if inputs * kernel.shape[-1] >= 256 and inputs >= 8:
        return _by_spectra(x, kernel, length)
    return _by_bands(x, kernel, length)


def _by_taps(x: Array, kernel: Array, stride: int, dilation: int, length: int) -> Array:
    """Lay the shifted inputs side by side and multiply once. Best for few taps."""
    taps, inputs, groups, _ = kernel.shape
    reach = (length - 1) * stride + 1
    x = x.reshape(*x.shape[:2], groups, inputs)
    shifted = [lax.slice_in_dim(x, k * dilation, k * dilation + reach, stride, axis=1) for k in range(taps)]
    y = jnp.einsum("btgi,igo->btgo", jnp.concatenate(shifted, -1), kernel.reshape(taps * inputs, groups, -1))
    return y.reshape(*y.shape[:2], -1)


def _by_bands(x: Array, kernel: Array, length: int) -> Array:
    """Multiply blocks of the input by a banded matrix that holds the kernel. Best for few features."""
    taps, inputs, groups, outputs = kernel.shape
    hop = min(length, 32 if outputs < 8 else 8)
    size, count = hop + taps - 1, -(-length // hop)
    place = np.arange(size)[:, None, None] == np.arange(hop)[:, None] + np.arange(taps)
    band = jnp.einsum("nlk,kigo->gnilo", place.astype(np.float32), kernel)
    x = jnp.moveaxis(x.reshape(*x.shape[:2], groups, inputs), 2, 0)
    y = jnp.einsum("gbmni,gnilo->bmlgo", frames(x, size, hop, count, axis=2), band)
    return y.reshape(-1, count * hop, groups * outputs)[:, :length]


def _by_spectra(x: Array, kernel: Array, length: int) -> Array:
    """Overlap-save with short blocks, whose Fourier transforms are themselves matrix products.

    Mixing the features costs about 4 multiplications an output in place of one for each tap.
    """
    taps, inputs, groups, outputs = kernel.shape
    count = -(-length // max(24, 3 * taps // 2))
    hop = -(-length // count)
    size = hop + taps - 1
    forward, inverse = _fourier_basis(size)
    bins = len(forward)

    blocks = frames(x, size, hop, count).reshape(-1, size, groups * inputs)
    spectra = jnp.einsum("fpn,mni->fpim", forward, blocks).reshape(bins, 2, groups, inputs, -1)
    real, imaginary = jnp.einsum("fpk,kigo->pfgoi", forward[..., :taps], kernel)
    mixing = jnp.stack([jnp.stack([real, imaginary], 3), jnp.stack([-imaginary, real], 3)], 2)
    mixed = jnp.einsum("fgqopi,fpgim->fgqom", mixing, spectra)
    y = jnp.einsum("fql,fgqom->mlgo", inverse[..., :hop], mixed)
    return y.reshape(-1, count * hop, groups * outputs)[:, :length]


def _fourier_basis(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the real Fourier transform and its inverse, each as (frequency, cosine or sine, sample)."""
    frequency = np.arange(size // 2 + 1)
    angle = 2 * np.pi / size * np.outer(frequency, np.arange(size))
    basis = np.stack([np.cos(angle), np.sin(angle)], axis=1)
    weight = np.where(2 * frequency % size == 0, 1, 2) / size
    return basis.astype(np.float32), (basis * weight[:, None, None]).astype(np.float32)
