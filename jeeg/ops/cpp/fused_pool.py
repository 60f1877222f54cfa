"""`Tiles` in the usual layout, whose norm, activation and pooling are one pass of pooling.cc."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jeeg.ops import pointwise, pool
from jeeg.ops.cpp import call, integers
from jeeg.ops.cpu.tiles import Tiles
from jeeg.ops.windows import count_windows

_ACTIVATIONS = (None, pointwise.elu, jax.nn.relu, jax.nn.swish)
_SUM, _SUM_AND_SQUARE, _MAXIMUM = range(3)


@dataclasses.dataclass(frozen=True)
class Rows(Tiles):
    """Stands for `activation(values * inner[0] + inner[1]) * scale + shift`.

    Attributes:
        activation: A place in `_ACTIVATIONS`.
        sums: Those that the moments were made from, which a pooling after a norm uses again.
    """

    activation: int = 0
    inner: tuple[Any, Any] = (1.0, 0.0)
    sums: list[Array] = dataclasses.field(default_factory=list)

    def __matmul__(self, matrix: Array) -> "Rows":
        return Rows(self.plain() @ matrix, self.length, block=self.block)

    def map(self, function: Callable[[Array], Array]) -> "Rows":
        if self.activation or function not in _ACTIVATIONS:
            return Rows(function(self.plain()), self.length, block=self.block)
        pending = _ACTIVATIONS.index(function)
        return Rows(
            self.values, self.length, block=self.block, activation=pending, inner=(self.scale, self.shift)
        )

    def summed(self) -> "Rows":
        self._sums()
        return self

    def plain(self) -> Array:
        return (self._reduced(_SUM, 1)[0] if self.activation else self.values) * self.scale + self.shift

    def moments(self) -> tuple[Array, Array]:
        if self.activation or self.sums:
            sums = [_column_sums(each)[0] for each in self._sums()]
        else:
            sums = list(_column_sums(self.values))
        mean, square = (each / (len(self.values) * self.length) for each in sums)
        return mean * self.scale + self.shift, jnp.maximum(square - mean * mean, 0) * self.scale**2

    def mean_pool(self, size: int, stride: int | None = None) -> Array:
        stride = stride or size
        block = self.block if self.sums else math.gcd(size, stride)
        sums = (self.sums or self._reduced(_SUM, block))[0]
        return self._windows(sums, block, size, stride) * self.scale + self.shift

    def mean_square(self, size: int, stride: int) -> Array:
        mean, square = (self._windows(each, self.block, size, stride) for each in self._sums())
        return self.scale**2 * square + 2 * self.scale * self.shift * mean + self.shift**2

    def window_moments(self, function: Callable[[Array], Array], size: int) -> tuple[Array, Array]:
        sums, squares = self.map(function)._reduced(_SUM_AND_SQUARE, size)
        return sums / size, squares / size

    def max_pool(self, size: int) -> Array:
        if self.activation:
            return Rows(self.plain(), self.length).max_pool(size)
        scaled = Rows(self.values, self.length, inner=(self.scale, self.shift))
        return scaled._reduced(_MAXIMUM, size)[0][:, : count_windows(self.length, size, size)]

    def _sums(self) -> list[Array]:
        if not self.sums:
            self.sums.extend(self._reduced(_SUM_AND_SQUARE, self.block))
        return self.sums

    def _reduced(self, reduction: int, block: int) -> list[Array]:
        ones = jnp.ones(self.values.shape[2], jnp.float32)
        return _pool(self.values, *(ones * each for each in self.inner), (self.activation, reduction, block))

    def _windows(self, sums: Array, block: int, size: int, stride: int) -> Array:
        if math.gcd(size, stride) % block:
            raise ValueError(f"Blocks of {block} do not divide a pooling of {size} by {stride}.")
        used = sums[:, : ((count_windows(self.length, size, stride) - 1) * stride + size) // block]
        return (
            used if size == stride == block else pool.mean_pool(used, size // block, stride // block)
        ) / block


@functools.partial(jax.custom_vjp, nondiff_argnums=(3,))
def _pool(x: Array, scale: Array, shift: Array, how: tuple[int, int, int]) -> list[Array]:
    """`how` is the activation, the reduction and the block. The last block may be partial."""
    shape = (len(x), -(-x.shape[1] // how[2]), x.shape[2])
    return call("pool", [shape] * (1 + (how[1] == _SUM_AND_SQUARE)), x, scale, shift, integers(how))


def _pool_backward(
    how: tuple[int, int, int], kept: tuple[Array, ...], slopes: list[Array]
) -> tuple[Array, ...]:
    return tuple(call("pool_gradient", [a.shape for a in kept], *kept, integers(how), *slopes))


_pool.defvjp(lambda x, scale, shift, how: (_pool(x, scale, shift, how), (x, scale, shift)), _pool_backward)


@jax.custom_vjp
def _column_sums(x: Array) -> tuple[Array, Array]:
    """Sum each feature's values and squares. XLA fuses the gradient with whatever else is added to it."""
    ones = jnp.ones(x.shape[2], jnp.float32)
    sums, squares = _pool(x, ones, 0 * ones, (0, _SUM_AND_SQUARE, x.shape[1]))
    return sums.sum((0, 1)), squares.sum((0, 1))


_column_sums.defvjp(lambda x: (_column_sums(x), x), lambda x, slopes: (slopes[0] + 2 * slopes[1] * x,))
