"""A large (trial, time, feature) array, left in the layout that its convolution produced.

A first layer's output is by far a network's largest array, and on a CPU each pass over it costs as much as
the convolution. So it is never transposed, a norm's scale and shift wait until they are needed, and only the
pooled result returns to the usual layout.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jeeg.ops import pointwise, pool
from jeeg.ops.windows import count_windows


@dataclasses.dataclass(frozen=True)
class Tiles:
    """Stands for `values * scale + shift`, where `scale` and `shift` have a value for each feature.

    Attributes:
        values: Time is cut into tiles. With `place_axis` 0 the axes are (place in the tile, feature, tile,
            trial); with 1 the first two are swapped; with None they are the usual (trial, time, feature).
        length: How many time steps are real. The last tile may hold more.
        block: Divides the length of a tile, and the size and the stride of any pooling.
    """

    values: Array
    length: int
    place_axis: int | None = None
    block: int = 1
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
        scaled, shift = (
            jnp.reshape(self.scale, (-1, 1)) * matrix,
            (self.shift * jnp.ones(len(matrix))) @ matrix,
        )
        spec = {None: "io,bti->bto", 0: "io,limb->lomb", 1: "io,ilmb->olmb"}[self.place_axis]
        values = lax.optimization_barrier(jnp.einsum(spec, scaled, self.values))
        return dataclasses.replace(self, values=values, scale=1.0, shift=shift)

    def map(self, function: Callable[[Array], Array]) -> "Tiles":
        """Apply a function to each value."""
        return Tiles(function(self._applied()), self.length, self.place_axis, self.block)

    def plain(self) -> Array:
        """Return the (trial, time, feature) array."""
        return self._untiled(self.values, self.length) * self.scale + self.shift

    def moments(self) -> tuple[Array, Array]:
        """Return each feature's mean and biased variance."""
        if self.place_axis is None:
            mean, var = pointwise.moments(self.values)
        else:
            count, axes = self.shape[0] * self.length, (self.place_axis, 2, 3)
            mean, square = (sums.sum(axes) / count for sums in self._block_sums())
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

    def max_pool(self, size: int) -> Array:
        """Return `ops.max_pool(self.plain(), size)`."""
        if self.place_axis is None or size != self.block:
            return pool.max_pool(self.plain(), size)
        largest = pool.first_maximum(self._blocks(self._applied()), self.place_axis + 1)
        return self._untiled(lax.optimization_barrier(largest), count_windows(self.length, size, size))

    def _applied(self) -> Array:
        shape = {None: (-1,), 0: (-1, 1, 1), 1: (-1, 1, 1, 1)}[self.place_axis]
        return self.values * jnp.reshape(self.scale, shape) + jnp.reshape(self.shift, shape)

    def _blocks(self, values: Array) -> Array:
        axis, shape = self.place_axis or 0, values.shape
        return values.reshape(*shape[:axis], shape[axis] // self.block, self.block, *shape[axis + 1 :])

    def _block_sums(self) -> tuple[Array, Array]:
        """Sum the real values, and their squares, over each block. XLA merges repeated calls."""
        axis = self.place_axis or 0
        places, tiles = self.values.shape[axis], self.values.shape[2]
        time = np.arange(tiles) * places + np.arange(places)[:, None]
        real = np.expand_dims(time < self.length, (1 - axis, 3))
        blocks = self._blocks(jnp.where(real, self.values, 0))
        return _sum(blocks, axis + 1), _sum(blocks * blocks, axis + 1)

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
        values = lax.optimization_barrier(values).transpose(3, 2, self.place_axis, 1 - self.place_axis)
        return lax.optimization_barrier(values.reshape(trials, -1, features)[:, :length])


def _sum(x: Array, axis: int) -> Array:
    return jax.lax.optimization_barrier(x.sum(axis))
