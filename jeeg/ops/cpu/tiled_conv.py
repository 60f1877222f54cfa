"""Convolution as plain matrix products, with the trials along the contiguous axis throughout."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jeeg.ops.backend import keep
from jeeg.ops.cpu.tiles import Tiles
from jeeg.ops.lagged import spectrum
from jeeg.ops.windows import pad_axis


def _tile(target: int, block: int, length: int) -> tuple[int, int, int]:
    """Return a tile's length near `target`, the part of `block` that divides it, and the count."""
    block = max(size for size in range(1, min(block, max(8, target // 2)) + 1) if block % size == 0)
    count = -(-length // (block * max(1, round(target / block))))
    hop = -(-length // (count * block)) * block
    return hop, block, count


def _tiled(x: Array, size: int, hop: int, count: int, axis: int) -> Array:
    """Cut (trial, time, input) into (input, tile, trial), with the places in a tile at `axis`."""
    spans = -(-size // hop)
    trials, _, inputs = x.shape
    tiles = count + spans - 1
    # Moving the trials inwards on its own reads whole cache lines; the other axes then move in long runs.
    x = keep(keep(pad_axis(x, 0, tiles * hop - x.shape[1])).reshape(trials, -1).T)
    return x.reshape(tiles, hop, inputs, trials).transpose((1, 2, 0, 3) if axis == 0 else (2, 1, 0, 3))


def _overlap(x: Array, size: int, count: int, axis: int) -> Array:
    """Extend each tile to a window of `size` places, with the start of the tiles after it."""
    hop = x.shape[axis]
    parts = [x[:, :, i : i + count] for i in range(-(-size // hop))]
    parts[-1] = lax.slice_in_dim(parts[-1], 0, size - (len(parts) - 1) * hop, axis=axis)
    return keep(jnp.concatenate(parts, axis))


def _band(kernel: Array, hop: int) -> Array:
    """From (tap, input, output), the (output, place, input, sample) matrix that filters one window."""
    taps = len(kernel)
    place = np.arange(hop + taps - 1)[:, None, None] == np.arange(hop)[:, None] + np.arange(taps)
    return keep(jnp.einsum("nlk,kio->olin", place.astype(np.float32), kernel))


def by_bands(x: Array, kernel: Array, length: int, block: int, mixing: Array | None = None) -> Tiles:
    """Multiply windows of the input by banded matrices that hold a (tap, input, group, output) kernel.

    Best for few inputs to a group. `mixing` is an (input, mixed input) matrix that is applied first.
    """
    taps, inputs, groups, outputs = kernel.shape
    hop, block, count = _tile(8 if outputs >= 8 else 32 if taps > 32 else 16, block, length)
    size = hop + taps - 1
    x = _tiled(x, size, hop, count, axis=1)
    if mixing is not None:
        x = keep((keep(mixing.T) @ keep(x).reshape(len(x), -1)).reshape(mixing.shape[1], *x.shape[1:]))
    windows = _overlap(x, size, count, axis=1).reshape(groups, inputs * size, -1)
    band = _band(kernel.reshape(taps, inputs, -1), hop).reshape(groups, outputs * hop, -1)
    y = band @ windows
    return _as_tiles(y, (groups * outputs, hop, count), length, 1, block)


def by_spectra(x: Array, kernel: Array, length: int, block: int) -> Tiles:
    """Overlap-save with short windows, whose Fourier transforms are themselves matrix products.

    Mixing the features of a (tap, input, output) kernel costs about 4 multiplications an output, in place of
    one for each tap.
    """
    taps, inputs, outputs = kernel.shape
    hop, block, count = _tile(max(16, 5 * taps // 4), block, length)
    size = hop + taps - 1
    forward, inverse = _fourier_basis(size)
    bins = len(forward)

    windows = _overlap(_tiled(x, size, hop, count, axis=0), size, count, axis=0)
    spectra = keep(jnp.matmul(forward.reshape(2 * bins, size), windows.reshape(size, -1)))
    real, imaginary = jnp.einsum("fpk,kio->pfoi", forward[..., :taps], kernel)
    mixing = jnp.concatenate([jnp.concatenate(row, 2) for row in ((real, imaginary), (-imaginary, real))], 1)
    mixed = keep(keep(mixing) @ spectra.reshape(bins, 2 * inputs, -1))
    y = jnp.matmul(inverse[..., :hop].reshape(2 * bins, hop).T, mixed.reshape(2 * bins, -1))
    return _as_tiles(y, (hop, outputs, count), length, 0, block)


def by_transform(x: Array, mixing: Array, filters: Array, before: int, length: int, block: int) -> Tiles:
    """Mix the inputs, and give each mixture a long (tap, output) filter of its own, through one long FFT."""
    taps, outputs = filters.shape
    transform, size = spectrum(x.swapaxes(1, 2), taps)
    real, imaginary = (
        keep(keep(mixing.T) @ keep(part.reshape(len(part), -1))).reshape(outputs, *part.shape[1:])
        for part in (transform.real, transform.imag)
    )
    angle = 2 * np.pi / size * np.outer(np.arange(taps) - before, np.arange(size // 2 + 1))
    cos, sin = (keep(filters.T @ wave(angle).astype(np.float32))[:, None] for wave in (np.cos, np.sin))
    y = jnp.fft.irfft(lax.complex(real * cos - imaginary * sin, real * sin + imaginary * cos), size)
    block, places = _tile(32, block, length)[1], -(-length // block) * block
    y = pad_axis(keep(keep(y).swapaxes(1, 2)), 0, places - size)
    return _as_tiles(y, (outputs, places, 1), length, 1, block)


def _as_tiles(y: Array, shape: tuple[int, int, int], length: int, axis: int, block: int) -> Tiles:
    """Zero what lies past the end, in place, which costs far less than a mask over the whole."""
    y = keep(y.reshape(*shape, -1))
    if spare := shape[axis] * shape[2] - length:
        zeros = jnp.zeros_like(lax.slice_in_dim(y[:, :, -1:], 0, spare, axis=axis))
        start = [shape[axis] - spare if i == axis else 0 for i in range(2)]
        y = keep(lax.dynamic_update_slice(y, zeros, (*start, shape[2] - 1, 0)))
    return Tiles(y, length, axis, block)


def _fourier_basis(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the real Fourier transform and its inverse, each as (frequency, cosine or sine, sample)."""
    frequency = np.arange(size // 2 + 1)
    angle = 2 * np.pi / size * np.outer(frequency, np.arange(size))
    basis = np.stack([np.cos(angle), np.sin(angle)], axis=1)
    weight = np.where(2 * frequency % size == 0, 1, 2) / size
    return basis.astype(np.float32), (basis * weight[:, None, None]).astype(np.float32)
