"""Convolution as matrix products, with the trials along the contiguous axis throughout.

The output is cut along time into tiles. A tile is computed from a window of the input that is taps - 1
samples longer. Each function takes (trial, time, input) signals, the `length` of the output, and the `block`
of `Tiles`.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jeeg.ops.backend import materialize
from jeeg.ops.cpu.tiles import FEATURE_FIRST, POSITION_FIRST, Tiles
from jeeg.ops.lagged import padded_spectrum
from jeeg.ops.windows import is_real_bin, pad_axis, round_up, toeplitz_mask

_MIN_OVERLAP_SAVE_TILE = 16
_FULL_FFT_MAX_BLOCK = 16
_SMALL_BLOCK = 8  # `_plan_tiles` keeps a block of up to this many samples as it is


class _Tiling(NamedTuple):
    """`n_tiles` tiles of `size` samples each, which `block` divides."""

    size: int
    n_tiles: int
    block: int


def banded_conv(x: Array, kernel: Array, length: int, block: int, mixing: Array | None = None) -> Tiles:
    """Multiply windows of the padded input by banded (Toeplitz) matrices. Best for few inputs in a group.

    `kernel` is (tap, input, group, output). `mixing` is an (input, mixed input) matrix that is applied first.
    """
    taps, inputs, groups, outputs = kernel.shape
    tiling = _plan_tiles(_banded_tile_size(taps, outputs), block, length)
    window_size = tiling.size + taps - 1

    x = _split_into_tiles(x, tiling, window_size, FEATURE_FIRST)
    if mixing is not None:
        mixed = materialize(mixing.T) @ materialize(x).reshape(len(x), -1)
        x = materialize(mixed.reshape(mixing.shape[1], *x.shape[1:]))
    windows = _extend_to_windows(x, tiling, window_size, FEATURE_FIRST)
    windows = windows.reshape(groups, inputs * window_size, -1)

    # (output, position in the tile, input, position in the window)
    toeplitz = jnp.einsum("nlk,kio->olin", toeplitz_mask(tiling.size, taps), kernel.reshape(taps, inputs, -1))
    y = materialize(toeplitz).reshape(groups, outputs * tiling.size, -1) @ windows
    return _to_tiles(y, (groups * outputs, tiling.size, tiling.n_tiles), length, FEATURE_FIRST, tiling.block)


def overlap_save_conv(x: Array, kernel: Array, length: int, block: int) -> Tiles:
    """Convolve padded signals by overlap-save, with windows so short that their DFT is a matrix product.

    Each pair of an input and an output of the (tap, input, output) kernel then costs about 4 multiplications
    for each sample, in place of one for each tap.
    """
    taps, inputs, outputs = kernel.shape
    tiling = _plan_tiles(max(_MIN_OVERLAP_SAVE_TILE, 5 * taps // 4), block, length)
    window_size = tiling.size + taps - 1
    dft, inverse_dft = _real_dft_matrices(window_size)
    bins = len(dft)

    x = _split_into_tiles(x, tiling, window_size, POSITION_FIRST)
    windows = _extend_to_windows(x, tiling, window_size, POSITION_FIRST)
    spectra = materialize(jnp.matmul(dft.reshape(2 * bins, window_size), windows.reshape(window_size, -1)))

    # The complex product in each bin, as a real matrix of 2 x 2 blocks.
    real, imaginary = jnp.einsum("fpk,kio->pfoi", dft[..., :taps], kernel)
    block_rows = ((real, imaginary), (-imaginary, real))
    response = jnp.concatenate([jnp.concatenate(row, 2) for row in block_rows], 1)
    filtered = materialize(materialize(response) @ spectra.reshape(bins, 2 * inputs, -1))

    to_tile = inverse_dft[..., : tiling.size].reshape(2 * bins, tiling.size).T
    y = jnp.matmul(to_tile, filtered.reshape(2 * bins, -1))
    return _to_tiles(y, (tiling.size, outputs, tiling.n_tiles), length, POSITION_FIRST, tiling.block)


def full_fft_conv(x: Array, mixing: Array, filters: Array, before: int, length: int, block: int) -> Tiles:
    """Mix the inputs and give each mixture its own long filter, through one FFT of the whole signal.

    `mixing` is (input, output) and `filters` is (tap, output). `x` is not padded: `before` zeros are implied.
    """
    taps, outputs = filters.shape
    spectrum, fft_size = padded_spectrum(x.swapaxes(1, 2), taps)

    def mix(part: Array) -> Array:
        mixed = materialize(mixing.T) @ materialize(part.reshape(len(part), -1))
        return materialize(mixed).reshape(outputs, *part.shape[1:])

    real, imaginary = map(mix, (spectrum.real, spectrum.imag))

    # The filters' frequency response is cos + i sin.
    angle = 2 * np.pi / fft_size * np.outer(np.arange(taps) - before, np.arange(fft_size // 2 + 1))
    cos = materialize(filters.T @ np.cos(angle).astype(np.float32))[:, None]
    sin = materialize(filters.T @ np.sin(angle).astype(np.float32))[:, None]
    y = jnp.fft.irfft(lax.complex(real * cos - imaginary * sin, real * sin + imaginary * cos), fft_size)

    tile_size = round_up(length, block)  # a single tile
    y = pad_axis(materialize(materialize(y).swapaxes(1, 2)), 0, tile_size - fft_size)
    block = _largest_divisor(block, limit=_FULL_FFT_MAX_BLOCK)
    return _to_tiles(y, (outputs, tile_size, 1), length, FEATURE_FIRST, block)


def _banded_tile_size(taps: int, outputs: int) -> int:
    """Return the preferred tile size. Long tiles multiply more zeros, so they are only for few outputs."""
    if outputs >= 8:
        return 8
    return 32 if taps > 32 else 16


def _largest_divisor(number: int, limit: int) -> int:
    return max(divisor for divisor in range(1, min(number, limit) + 1) if number % divisor == 0)


def _plan_tiles(preferred_size: int, block: int, length: int) -> _Tiling:
    """Cover `length` samples with tiles near `preferred_size`. Too large a block is replaced by a divisor."""
    block = _largest_divisor(block, limit=max(_SMALL_BLOCK, preferred_size // 2))
    blocks_per_tile = max(1, round(preferred_size / block))
    n_tiles = math.ceil(length / (block * blocks_per_tile))
    return _Tiling(size=math.ceil(length / (n_tiles * block)) * block, n_tiles=n_tiles, block=block)


def _split_into_tiles(x: Array, tiling: _Tiling, window_size: int, position_axis: int) -> Array:
    """Lay (trial, time, input) out as `Tiles.values`, with enough extra tiles to fill the last window."""
    trials, _, inputs = x.shape
    n_tiles = tiling.n_tiles + math.ceil(window_size / tiling.size) - 1
    x = materialize(pad_axis(x, 0, n_tiles * tiling.size - x.shape[1]))
    # Moving only the trials first reads whole cache lines. The other axes then move in long contiguous runs.
    x = materialize(x.reshape(trials, -1).T).reshape(n_tiles, tiling.size, inputs, trials)
    return x.transpose((1, 2, 0, 3) if position_axis == POSITION_FIRST else (2, 1, 0, 3))


def _extend_to_windows(x: Array, tiling: _Tiling, window_size: int, position_axis: int) -> Array:
    """Extend each tile to `window_size` samples with the start of the tiles after it."""
    tiles_per_window = math.ceil(window_size / tiling.size)
    parts = [x[:, :, offset : offset + tiling.n_tiles] for offset in range(tiles_per_window)]
    last_part_size = window_size - (tiles_per_window - 1) * tiling.size
    parts[-1] = lax.slice_in_dim(parts[-1], 0, last_part_size, axis=position_axis)
    return materialize(jnp.concatenate(parts, position_axis))


def _to_tiles(y: Array, shape: tuple[int, int, int], length: int, position_axis: int, block: int) -> Tiles:
    """Reshape `y` to (*shape, trial), and zero the end of the last tile, which lies past `length`."""
    y = materialize(y.reshape(*shape, -1))
    tile_size = shape[position_axis]
    n_tiles = shape[2]
    excess = tile_size * n_tiles - length
    if excess:
        # An update in place costs far less than a mask over the whole array.
        zeros = jnp.zeros_like(lax.slice_in_dim(y[:, :, -1:], 0, excess, axis=position_axis))
        start = [0, 0, n_tiles - 1, 0]
        start[position_axis] = tile_size - excess
        y = materialize(lax.dynamic_update_slice(y, zeros, start))
    return Tiles(y, length, position_axis, block)


def _real_dft_matrices(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the real Fourier transform and its inverse, each as (frequency, cosine or sine, sample)."""
    angle = 2 * np.pi / size * np.outer(np.arange(size // 2 + 1), np.arange(size))
    basis = np.stack([np.cos(angle), np.sin(angle)], axis=1)
    # A complex bin counts twice, as it also stands for its negative frequency.
    weight = np.where(is_real_bin(size), 1, 2) / size
    return basis.astype(np.float32), (basis * weight[:, None, None]).astype(np.float32)
