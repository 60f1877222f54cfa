"""Rough costs of the C++ convolutions, in vector operations for each trial. `backend` compares them."""

import math
from typing import NamedTuple

LANES = 8  # floats in a vector: kLanes of cpp/common.h

_MIN_FFT_SIZE = 8
_FFT_OPS_PER_LEVEL = 2.5  # for each sample
_FFT_OVERHEAD_OPS = 8  # for each sample
_KERNEL_OVERHEAD_TAPS = 16  # the fixed cost of transforming a kernel, as a number of taps
_LOOKUP_OPS = 6  # for each vector of inputs that an indexed convolution reads through its table
_CACHE_VECTORS = 2000  # a window of this many vectors is taken to be sqrt(2) times slower


class FftPlan(NamedTuple):
    """The cost of an overlap-save convolution whose windows have `fft_size` samples."""

    cost: float
    fft_size: int


def plan_fft_conv(trials: int, length: int, taps: int, inputs: int, outputs: int) -> FftPlan:
    """Return the cheapest of four FFT sizes for a convolution with `length` output samples."""
    input_vectors = math.ceil(inputs / LANES)
    output_vectors = math.ceil(outputs / LANES)
    vectors = input_vectors + output_vectors

    def cost(size: int) -> float:
        windows = math.ceil(length / (size - taps + 1))
        products = 2 * inputs * output_vectors
        transforms = vectors * (_FFT_OPS_PER_LEVEL * math.log2(size) + _FFT_OVERHEAD_OPS)
        kernel_transform = inputs * output_vectors * (taps + _KERNEL_OVERHEAD_TAPS) / trials
        cache_penalty = (1 + size * vectors / _CACHE_VECTORS) ** 0.5
        return size * (windows * (products + transforms) + kernel_transform) * cache_penalty

    smallest = max(_MIN_FFT_SIZE, 2 ** taps.bit_length())
    return min(FftPlan(cost(size), size) for size in (smallest, 2 * smallest, 4 * smallest, 8 * smallest))


def direct_conv_cost(length: int, taps: int, inputs: int, outputs: int) -> float:
    """Return the cost of one multiplication for each tap. `inputs` counts those of one group."""
    return length * taps * inputs * outputs / LANES


def indexed_conv_cost(length: int, taps: int, inputs: int, outputs: int, groups: int) -> float:
    """Return the cost of finding each tap's inputs and multiplying them. `inputs` counts all groups."""
    products = inputs * math.ceil(outputs / groups / LANES)
    lookups = _LOOKUP_OPS * groups * math.ceil(inputs / groups / LANES)
    return length * taps * (products + lookups)


def mix_then_depthwise_cost(depthwise_cost: float, length: int, inputs: int, outputs: int) -> float:
    """Return the cost of mixing the inputs with a matrix, and then filtering each mixture directly.

    Compared with folding the matrix into the kernel, this takes two more matrix products, and a gradient for
    the mixtures.
    """
    gradient_factor = 2.5
    return gradient_factor * depthwise_cost + 2 * length * inputs * outputs / LANES
