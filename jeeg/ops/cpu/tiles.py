"""A large (trial, time, feature) array, left in the layout that its convolution produced.

A first layer's output is by far a network's largest array, and on a CPU each pass over it costs as much as
the convolution. So it is never transposed, a norm's scale and shift wait until they are needed, and only the
pooled result returns to the usual layout.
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
from jeeg.ops.backend import keep
from jeeg.ops.windows import count_windows, pad_axis


@dataclasses.dataclass(frozen=True)
class Tiles:
    """Stands for `values * scale + shift`, where `scale` and `shift` have a value for each feature.

    Attributes:
        values: Time is cut into tiles. With `place_axis` 0 the axes are (place in the tile, feature, tile,
            trial); with 1 the first two are swapped; with None they are the usual (trial, time, feature).
        length: How many time steps are real. The rest of the last tile holds `fill`, for each feature.
        block: Divides the length of a tile, and the size and the stride of any pooling.
    """

    values: Array
    length: int
    place_axis: int | None = None
    block: int = 1
    fill: Any = 0.0
    scale: Any = 1.0
    shift: Any = 0.0

    @property
    def shape(self) -> tuple[int, int, int]:
        """(trial, time, feature)."""
        trial, feature = (0, 2) if self.place_axis is None else (3, 1 - self.place_axis)
        return self.values.shape[trial], self.length, self.values.shape[feature]

    def __mul__(self, scale: Any) -> "Tiles":
        return dataclasses.replace(self, scale=self.scale * scale, shift=self.shift * scale)

    def __add__(self, shift: Any) -> "Tiles":
        return dataclasses.replace(self, shift=self.shift + shift)

    def __matmul__(self, matrix: Array) -> "Tiles":
        ones = jnp.ones(len(matrix), matrix.dtype)
        scaled, shift = (self.scale * ones)[:, None] * matrix, (self.shift * ones) @ matrix
        spec = {None: "io,bti->bto", 0: "io,limb->lomb", 1: "io,ilmb->olmb"}[self.place_axis]
        values = keep(jnp.einsum(spec, scaled, self.values))
        return dataclasses.replace(
            self, values=values, fill=(self.fill * ones) @ scaled, scale=1.0, shift=shift
        )

    def map(self, function: Callable[[Array], Array]) -> "Tiles":
        """Apply a function to each value."""
        fill = function(jnp.asarray(self.fill * self.scale + self.shift))
        return Tiles(function(self._applied()), self.length, self.place_axis, self.block, fill)

    def summed(self) -> "Tiles":
        """Say that `mean_square` will follow, so that the moments can come from the same sums."""
        return self

    def plain(self) -> Array:
        """Return the (trial, time, feature) array."""
        return self._untiled(self.values, self.length) * self.scale + self.shift

    def moments(self) -> tuple[Array, Array]:
        """Return each feature's mean and biased variance."""
        if self.place_axis is None:
            mean, var = pointwise.moments(self.values)
        else:
            sums, squares = (a.sum((self.place_axis, 2, 3)) / self.shape[0] for a in self._block_sums())
            spare = self.values.shape[self.place_axis] * self.values.shape[2] - self.length
            mean, square = (
                (sums - spare * self.fill) / self.length,
                (squares - spare * self.fill**2) / self.length,
            )
            var = jnp.maximum(square - mean * mean, 0)
        return mean * self.scale + self.shift, var * self.scale**2

    def mean_pool(self, size: int, stride: int | None = None) -> Array:
        """Return `ops.mean_pool(self.plain(), size, stride)`."""
        if self.place_axis is None:
            return pool.mean_pool(self.values, size, stride) * self.scale + self.shift
        return self._pooled(self._block_sums()[0], size, stride or size) * self.scale + self.shift

    def mean_square(self, size: int, stride: int) -> Array:
        """Return `ops.mean_pool(self.plain() ** 2, size, stride)`."""
        if self.place_axis is None:
            return pool.mean_pool(self.plain() ** 2, size, stride)
        mean, square = (self._pooled(sums, size, stride) for sums in self._block_sums())
        return self.scale**2 * square + 2 * self.scale * self.shift * mean + self.shift**2

    def window_moments(self, function: Callable[[Array], Array], size: int) -> tuple[Array, Array]:
        """Return the mean and the mean square of `function` in each window. Zeros fill up the last."""
        x = pad_axis(self.map(function).plain(), 0, -self.length % size)
        return pool.mean_pool(x, size), pool.mean_pool(x**2, size)

    def max_pool(self, size: int) -> Array:
        """Return `ops.max_pool(self.plain(), size)`."""
        if self.place_axis is None or size != self.block:
            return pool.max_pool(self.plain(), size)
        largest = pool.first_maximum(self._blocks(self._applied()), self.place_axis + 1)
        return self._untiled(keep(largest), count_windows(self.length, size, size))

    def _applied(self) -> Array:
        shape = {None: (-1,), 0: (-1, 1, 1), 1: (-1, 1, 1, 1)}[self.place_axis]
        return self.values * jnp.reshape(self.scale, shape) + jnp.reshape(self.shift, shape)

    def _blocks(self, values: Array) -> Array:
        axis, shape = self.place_axis or 0, values.shape
        return values.reshape(*shape[:axis], shape[axis] // self.block, self.block, *shape[axis + 1 :])

    def _block_sums(self) -> tuple[Array, Array]:
        """Sum the values, and their squares, over each block. XLA merges repeated calls."""
        return _sums(self._blocks(self.values), (self.place_axis or 0) + 1)

    def _pooled(self, sums: Array, size: int, stride: int) -> Array:
        count = count_windows(self.length, size, stride)
        if math.gcd(size, stride) % self.block:
            raise ValueError(f"Blocks of {self.block} do not divide a pooling of {size} by {stride}.")
        blocks = self._untiled(sums, ((count - 1) * stride + size) // self.block)
        return pool.mean_pool(blocks, size // self.block, stride // self.block) / self.block

    def _untiled(self, values: Array, length: int) -> Array:
        if self.place_axis is None:
            return values
        trials, _, features = self.shape
        values = keep(values).transpose(3, 2, self.place_axis, 1 - self.place_axis)
        return keep(values.reshape(trials, -1, features)[:, :length])


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _sums(x: Array, axis: int) -> tuple[Array, Array]:
    # Written out, because XLA's own reduction of a short outer axis is 40 times slower on two threads.
    parts = jnp.unstack(x, axis=axis)
    return keep(functools.reduce(jnp.add, parts)), keep(functools.reduce(jnp.add, [p * p for p in parts]))


@_sums.defjvp
def _sums_slope(axis: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    (x,), (dx,) = primals, tangents
    return _sums(x, axis), (keep(dx.sum(axis)), keep(2 * (x * dx).sum(axis)))
