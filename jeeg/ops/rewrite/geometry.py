"""Where the windows of a convolution or a pooling lie."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax import Array, lax


class Axis(NamedTuple):
    """The windows along one axis of `size` samples.

    Attributes:
        size: Samples in the input.
        taps: Samples in a window.
        stride: The distance from one window to the next.
        padding: What is added (before, after). A negative amount crops.
        dilation: The distance from one tap to the next.
        input_dilation: The distance at which the input's samples are placed, as in a transposed convolution.
    """

    size: int
    taps: int
    stride: int
    padding: tuple[int, int]
    dilation: int
    input_dilation: int

    @property
    def length(self) -> int:
        """The number of windows."""
        padded = (self.size - 1) * self.input_dilation + 1 + sum(self.padding)
        return (padded - (self.taps - 1) * self.dilation - 1) // self.stride + 1

    @property
    def is_contiguous(self) -> bool:
        """Whether it has no dilation of either kind."""
        return self.dilation == 1 and self.input_dilation == 1

    @property
    def is_identity(self) -> bool:
        """Whether each sample is its own window."""
        return self.taps == 1 and self.stride == 1 and self.padding == (0, 0) and self.input_dilation == 1

    @property
    def is_one_window(self) -> bool:
        """Whether one window covers exactly all samples, as a spatial filter covers the channels."""
        return self.taps == self.size and self.padding == (0, 0) and self.is_contiguous

    def sources(self) -> np.ndarray:
        """Return the (window, tap) sample that each tap reads, or -1 if it reads none."""
        starts = np.arange(self.length) * self.stride - self.padding[0]
        return _indices(
            starts[:, None] + np.arange(self.taps) * self.dilation, self.input_dilation, self.size
        )

    def targets(self) -> np.ndarray:
        """Return the (sample, tap) window in which each tap reads a sample, or -1 if there is none."""
        places = np.arange(self.size) * self.input_dilation + self.padding[0]
        return _indices(places[:, None] - np.arange(self.taps) * self.dilation, self.stride, self.length)


def _indices(places: np.ndarray, spacing: int, count: int) -> np.ndarray:
    indices, remainders = np.divmod(places, spacing)
    return np.where((remainders == 0) & (indices >= 0) & (indices < count), indices, -1)


def join_tables(tables: Sequence[np.ndarray], sizes: Sequence[int]) -> np.ndarray:
    """Join a table for each axis into one, whose rows, taps and entries count through the axes in C order."""
    joined = np.zeros((1, 1), np.int32)
    for table, size in zip(tables, sizes, strict=True):
        outer = joined[:, None, :, None]
        inner = table[None, :, None, :].astype(np.int32)
        joined = np.where((outer < 0) | (inner < 0), -1, outer * size + inner)
        joined = joined.reshape(len(outer) * len(table), -1)
    return joined


def source_table(axes: Sequence[Axis]) -> np.ndarray:
    """Return `Axis.sources` of several axes together."""
    return join_tables([axis.sources() for axis in axes], [axis.size for axis in axes])


def without_leading_identities(axes: Sequence[Axis]) -> Sequence[Axis]:
    """Drop the axes that can count as more trials without a transpose, but keep at least one."""
    while len(axes) > 1 and axes[0].is_identity:
        axes = axes[1:]
    return axes


def table_entries(axes: Sequence[Axis]) -> int:
    """Return the size of the table that the kernels need for these windows."""
    return math.prod(axis.length * axis.taps for axis in without_leading_identities(axes))


def pad_explicitly(x: Array, axes: Sequence[Axis], value: float) -> Array:
    """Apply the padding and the input dilation of each axis of `x`."""
    widths = [(*axis.padding, axis.input_dilation - 1) for axis in axes]
    return lax.pad(x, np.array(value, x.dtype), widths) if any(map(any, widths)) else x


def identity(size: int) -> Axis:
    """Return an axis along which nothing happens."""
    return Axis(size, taps=1, stride=1, padding=(0, 0), dilation=1, input_dilation=1)
