"""A large (trial, time, feature) array, left in the layout that its convolution produced.

The first layer's output is by far a network's largest array, and on a CPU each pass over it costs as much as
the convolution. So it is never transposed, a batch norm's scale and shift are applied as late as possible,
and only the pooled result returns to the usual layout.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jeeg.ops import pointwise, pool
from jeeg.ops.backend import materialize
from jeeg.ops.windows import count_windows, pad_to_multiple

# The values of `Tiles.position_axis`, with the axes of `Tiles.values`.
POSITION_FIRST = 0  # (position in the tile, feature, tile, trial)
FEATURE_FIRST = 1  # (feature, position in the tile, tile, trial)

_MATMUL_SUBSCRIPTS = {None: "io,bti->bto", POSITION_FIRST: "io,limb->lomb", FEATURE_FIRST: "io,ilmb->olmb"}
_PER_FEATURE_SHAPES = {None: (-1,), POSITION_FIRST: (-1, 1, 1), FEATURE_FIRST: (-1, 1, 1, 1)}


@dataclasses.dataclass(frozen=True)
class Tiles:
    """A lazy (trial, time, feature) array that equals `values * scale + shift`.

    `ops.tiled_conv1d` and `ops.as_tiles` make one. It supports `*` and `+` with a (feature,) array, and `@`
    with a (feature, output) matrix. The pooling methods and `to_array` return ordinary arrays.

    Attributes:
        values: The data. Time may be cut into tiles of equal size.
        length: The number of time steps.
        position_axis: The axis of `values` that runs along a tile: `POSITION_FIRST`, `FEATURE_FIRST`, or
            None if `values` is (trial, time, feature).
        block: A divisor of the tile size, and of the size and the stride of any pooling. Pooling first sums
            each block of this many samples.
        fill: A number or (feature,): what the last tile holds past `length`.
        scale: A number or (feature,).
        shift: A number or (feature,).
    """

    values: Array
    length: int
    position_axis: int | None = None
    block: int = 1
    fill: Any = 0.0
    scale: Any = 1.0
    shift: Any = 0.0

    @property
    def shape(self) -> tuple[int, int, int]:
        """(trial, time, feature)."""
        if self.position_axis is None:
            return self.values.shape[0], self.length, self.values.shape[2]
        feature_axis = 1 - self.position_axis
        return self.values.shape[3], self.length, self.values.shape[feature_axis]

    def __mul__(self, scale: Any) -> "Tiles":
        return dataclasses.replace(self, scale=self.scale * scale, shift=self.shift * scale)

    def __add__(self, shift: Any) -> "Tiles":
        return dataclasses.replace(self, shift=self.shift + shift)

    def __matmul__(self, matrix: Array) -> "Tiles":
        ones = jnp.ones(len(matrix), matrix.dtype)  # broadcasts a number to (feature,)
        scaled_matrix = (self.scale * ones)[:, None] * matrix
        shift = (self.shift * ones) @ matrix
        values = materialize(jnp.einsum(_MATMUL_SUBSCRIPTS[self.position_axis], scaled_matrix, self.values))
        fill = (self.fill * ones) @ scaled_matrix
        return dataclasses.replace(self, values=values, fill=fill, scale=1.0, shift=shift)

    def map(self, function: Callable[[Array], Array]) -> "Tiles":
        """Apply an elementwise function, such as an activation."""
        fill = function(jnp.asarray(self.fill * self.scale + self.shift))
        return Tiles(function(self._scaled_values()), self.length, self.position_axis, self.block, fill)

    def cache_block_sums(self) -> "Tiles":
        """Let `moments` and a later `mean_square` share one pass over the data. Returns the same array."""
        return self  # XLA merges the repeated sums by itself; the C++ subclass has to store them

    def to_array(self) -> Array:
        """Return the ordinary (trial, time, feature) array."""
        return self._untile(self.values, self.length) * self.scale + self.shift

    def moments(self) -> tuple[Array, Array]:
        """Return the (feature,) mean and biased variance."""
        if self.position_axis is None:
            mean, variance = pointwise.moments(self.values)
        else:
            all_but_feature = (self.position_axis, 2, 3)
            trials = self.shape[0]
            sums, squares = (part.sum(all_but_feature) / trials for part in self._block_sums())
            n_filled = self.values.shape[self.position_axis] * self.values.shape[2] - self.length
            mean = (sums - n_filled * self.fill) / self.length
            mean_square = (squares - n_filled * self.fill**2) / self.length
            variance = jnp.maximum(mean_square - mean * mean, 0)
        return mean * self.scale + self.shift, variance * self.scale**2

    def mean_pool(self, size: int, stride: int | None = None) -> Array:
        """Return `ops.mean_pool(self.to_array(), size, stride)`."""
        if self.position_axis is None:
            return pool.mean_pool(self.values, size, stride) * self.scale + self.shift
        sums, _ = self._block_sums()
        return self._pool_block_sums(sums, size, stride or size) * self.scale + self.shift

    def mean_square(self, size: int, stride: int) -> Array:
        """Return `ops.mean_pool(self.to_array() ** 2, size, stride)`."""
        if self.position_axis is None:
            return pool.mean_pool(self.to_array() ** 2, size, stride)
        mean, mean_square = (self._pool_block_sums(sums, size, stride) for sums in self._block_sums())
        return self._scaled_mean_square(mean, mean_square)

    def window_moments(self, function: Callable[[Array], Array], size: int) -> tuple[Array, Array]:
        """Return the (trial, window, feature) mean and mean square of an elementwise function of the array.

        The windows have `size` samples and do not overlap. The last one is padded with zeros.
        """
        x = pad_to_multiple(self.map(function).to_array(), size, axis=1)
        return pool.mean_pool(x, size), pool.mean_pool(x**2, size)

    def max_pool(self, size: int) -> Array:
        """Return `ops.max_pool(self.to_array(), size)`."""
        if self.position_axis is None or size != self.block:
            return pool.max_pool(self.to_array(), size)
        maxima = pool.first_maximum(self._split_into_blocks(self._scaled_values()), self.position_axis + 1)
        return self._untile(materialize(maxima), count_windows(self.length, size, size))

    def _scaled_values(self) -> Array:
        shape = _PER_FEATURE_SHAPES[self.position_axis]
        return self.values * jnp.reshape(self.scale, shape) + jnp.reshape(self.shift, shape)

    def _scaled_mean_square(self, mean: Array, mean_square: Array) -> Array:
        """Return the mean of (v * scale + shift) ** 2 from the means of v and of v ** 2."""
        return self.scale**2 * mean_square + 2 * self.scale * self.shift * mean + self.shift**2

    def _split_into_blocks(self, values: Array) -> Array:
        """Split the position axis of tiled values into (block, position in the block)."""
        axis = self.position_axis
        assert axis is not None
        n_blocks = values.shape[axis] // self.block
        return values.reshape(*values.shape[:axis], n_blocks, self.block, *values.shape[axis + 1 :])

    def _block_sums(self) -> tuple[Array, Array]:
        """Sum tiled values, and their squares, over each block."""
        assert self.position_axis is not None
        return _sums_and_squares(self._split_into_blocks(self.values), self.position_axis + 1)

    def _count_pooled_blocks(self, block: int, size: int, stride: int) -> int:
        """Return how many blocks the windows of a pooling cover."""
        n_windows = count_windows(self.length, size, stride)
        if math.gcd(size, stride) % block:
            raise ValueError(f"Blocks of {block} do not divide a pooling of size {size} and stride {stride}.")
        return ((n_windows - 1) * stride + size) // block

    def _pool_block_sums(self, sums: Array, size: int, stride: int) -> Array:
        sums = self._untile(sums, self._count_pooled_blocks(self.block, size, stride))
        return pool.mean_pool(sums, size // self.block, stride // self.block) / self.block

    def _untile(self, values: Array, length: int) -> Array:
        """Convert an array in this layout to (trial, time, feature), and keep `length` time steps."""
        if self.position_axis is None:
            return values
        trials, _, features = self.shape
        feature_axis = 1 - self.position_axis
        values = materialize(values).transpose(3, 2, self.position_axis, feature_axis)
        return materialize(values.reshape(trials, -1, features)[:, :length])


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _sums_and_squares(x: Array, axis: int) -> tuple[Array, Array]:
    # Unrolled, because XLA's own reduction of a short outer axis is 40 times slower on two threads.
    parts = jnp.unstack(x, axis=axis)
    sums = materialize(functools.reduce(jnp.add, parts))
    squares = materialize(functools.reduce(jnp.add, [part * part for part in parts]))
    return sums, squares


@_sums_and_squares.defjvp
def _sums_and_squares_jvp(axis: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    (x,) = primals
    (dx,) = tangents
    return _sums_and_squares(x, axis), (materialize(dx.sum(axis)), materialize(2 * (x * dx).sum(axis)))
