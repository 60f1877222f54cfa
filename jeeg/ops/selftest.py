"""The checks of `jeeg doctor`: fast operations against reference implementations, on this device.

The shapes are small, but large enough to reach every implementation that `ops.backend` chooses from.
Recurrent layers are not checked.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jeeg import ops
from jeeg.ops.backend import compiler_options
from jeeg.ops.conv import fixed_filters
from jeeg.ops.cpu.filter_mix import filter_elu_mix
from jeeg.ops.lagged import filtered_moments
from jeeg.ops.rewrite import rewritten
from jeeg.ops.volume import conv3d

_ATTENTION_SCALE = 0.4


class Pair(NamedTuple):
    """Two functions that must agree in their values and in every gradient.

    Attributes:
        name: What is checked, as it is printed.
        fast: The operation as models call it.
        reference: Its textbook definition.
        arguments: The inputs of both.
        tolerance: The largest `difference` that passes.
        precision: The matmul precision of `fast`. "highest" keeps an accelerator's usual rounding from
            looking like an error. None is for an operation that must be exact at the precision of training.
    """

    name: str
    fast: Callable[..., Array]
    reference: Callable[..., Array]
    arguments: tuple[np.ndarray, ...]
    tolerance: float = 2e-4
    precision: str | None = "highest"


def difference(pair: Pair) -> float:
    """Return the largest error over the value and the gradients, or NaN if there is a NaN.

    Each array's error is relative to the largest absolute value of its reference.
    """

    def value_and_gradients(function: Callable[..., Array], precision: str | None, arguments: Any) -> Any:
        with jax.default_matmul_precision(precision):
            value, vjp = jax.vjp(function, *arguments)
            cotangent = np.random.default_rng(1).standard_normal(value.shape, np.float32)
            return value, *vjp(cotangent)

    @functools.partial(jax.jit, compiler_options=compiler_options(jax.default_backend()))
    def run_both(*arguments: Array) -> Any:
        fast = value_and_gradients(pair.fast, pair.precision, arguments)
        return fast, value_and_gradients(pair.reference, "highest", arguments)

    actual, expected = jax.device_get(run_both(*pair.arguments))
    return float(np.max([abs(a - b).max() / abs(b).max() for a, b in zip(actual, expected, strict=True)]))


def pairs() -> Iterator[Pair]:
    """Yield every check."""
    rng = np.random.default_rng(0)
    yield from _convolution_pairs(rng)
    yield from _filter_pairs(rng)
    yield from _pooling_pairs(rng)
    yield _lagged_variance_pair(rng)
    yield from _attention_pairs(rng)
    yield _rewritten_pair(rng)


def _normal(rng: np.random.Generator, *shapes: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    return tuple(rng.standard_normal(shape, np.float32) for shape in shapes)


def _convolution_pairs(rng: np.random.Generator) -> Iterator[Pair]:
    cases: dict[str, tuple[tuple[int, int, int], dict[str, Any]]] = {
        "few inputs": ((25, 3, 8), {}),
        "many inputs": ((10, 22, 16), {}),
        "in groups": ((16, 2, 8), {"groups": 4}),
        "depthwise": ((16, 1, 16), {"groups": 16}),
        "strided and dilated": ((3, 4, 8), {"stride": 2, "dilation": 2}),
    }
    for name, (kernel_shape, options) in cases.items():
        inputs = kernel_shape[1] * options.get("groups", 1)
        yield Pair(
            f"convolution, {name}",
            functools.partial(ops.conv1d, **options),
            functools.partial(_reference_conv, **options),
            _normal(rng, (4, 90, inputs), kernel_shape),
        )
    yield Pair(
        "spatial, then long temporal filters",
        lambda x, mixing, kernel: ops.tiled_conv1d(x, kernel, groups=4, mixing=mixing).to_array(),
        lambda x, mixing, kernel: _reference_conv(x @ mixing, kernel, groups=4),
        _normal(rng, (4, 150, 3), (3, 4), (64, 1, 4)),
    )
    yield Pair(
        "convolution over a grid",
        conv3d,
        lambda x, kernel: lax.conv_general_dilated(
            x, kernel, (1, 1, 1), "VALID", dimension_numbers=("NTHWC", "THWIO", "NTHWC")
        ),
        _normal(rng, (2, 20, 5, 5, 2), (3, 3, 3, 2, 4)),
    )


def _filter_pairs(rng: np.random.Generator) -> Iterator[Pair]:
    (bank,) = _normal(rng, (2, 31))
    yield Pair(
        "fixed filter bank",
        lambda x: fixed_filters(x, bank),
        lambda x: _filter_channels(x, bank.T[::-1], padding=15).transpose(0, 3, 1, 2),
        _normal(rng, (4, 3, 90)),
    )
    yield Pair(
        "temporal filters, ELU, spatial filters",
        lambda x, temporal, bias, spatial: filter_elu_mix(x, temporal, bias, spatial, (4, 4)),
        lambda x, temporal, bias, spatial: jnp.einsum(
            "bctf,fco->bto", jax.nn.elu(_filter_channels(x, temporal, padding=4) + bias), spatial
        ),
        _normal(rng, (4, 3, 50), (9, 4), (4,), (4, 3, 6)),
    )


def _pooling_pairs(rng: np.random.Generator) -> Iterator[Pair]:
    def conv_norm(x: Array, kernel: Array, *, cache_sums: bool = False) -> ops.Tiles:
        y = ops.tiled_conv1d(x, kernel, block=3)
        if cache_sums:
            y = y.cache_block_sums()
        mean, variance = y.moments()
        return (y + -mean) * lax.rsqrt(variance)  # `Tiles` has no subtraction

    def reference_conv_norm(x: Array, kernel: Array) -> Array:
        y = _reference_conv(x, kernel)
        return (y - y.mean((0, 1))) / y.std((0, 1))

    signals, weights = _normal(rng, (4, 150, 3), (10, 3, 8))
    yield Pair(
        "norm, ELU, mean pooling",
        lambda x, kernel: conv_norm(x, kernel).map(ops.elu).mean_pool(15, 3),
        lambda x, kernel: _sliding_windows(jax.nn.elu(reference_conv_norm(x, kernel)), 15, 3).mean(2),
        (signals, weights),
    )
    yield Pair(
        "norm, square, mean pooling",
        lambda x, kernel: conv_norm(x, kernel, cache_sums=True).mean_square(15, 3),
        lambda x, kernel: _sliding_windows(reference_conv_norm(x, kernel) ** 2, 15, 3).mean(2),
        (signals, weights),
    )
    yield Pair(
        "norm, max pooling",
        lambda x, kernel: conv_norm(x, kernel).max_pool(3),
        lambda x, kernel: _sliding_windows(reference_conv_norm(x, kernel), 3, 3).max(2),
        (signals, weights),
    )
    yield Pair(
        "overlapping max pooling",
        lambda x: ops.max_pool(x, 3, 2),
        lambda x: _sliding_windows(x, 3, 2).max(2),
        (signals,),
    )


def _lagged_variance_pair(rng: np.random.Generator) -> Pair:
    """Check the hard case: high-frequency filters on slow signals, which pass 1e-4 of the power."""
    samples = 200
    taps = 64
    (noise,) = _normal(rng, (4, 3, samples))
    x = (np.sin(0.2 * np.arange(samples) + 3 * noise[..., :1]) + 0.01 * noise).astype(np.float32)
    filters = np.hanning(taps)[:, None] * np.cos(np.outer(np.arange(taps), [1.5, 2.5]))
    filters = (filters / np.linalg.norm(filters, axis=0)).astype(np.float32)
    return Pair(
        "a stem's variance from lagged moments",
        lambda filters: filtered_moments(jnp.asarray(x), filters, (0, 0))[1],
        lambda filters: _filter_channels(jnp.asarray(x), filters, padding=0).var((0, 1, 2)),
        (filters,),
        tolerance=2e-2,
        precision=None,
    )


def _attention_pairs(rng: np.random.Generator) -> Iterator[Pair]:
    shapes = {"narrow heads": (4, 61, 10, 4), "wide heads": (4, 30, 2, 16), "long sequences": (5, 500, 4, 8)}
    fast = functools.partial(ops.attention, scale=_ATTENTION_SCALE)
    for name, shape in shapes.items():
        yield Pair(f"attention, {name}", fast, _reference_attention, _normal(rng, shape, shape, shape))


def _rewritten_pair(rng: np.random.Generator) -> Pair:
    def network(x: Array, kernel: Array) -> Array:
        x = lax.conv_general_dilated(x, kernel / 8, (2,), "SAME", dimension_numbers=("NWC", "WIO", "NWC"))
        x = jax.nn.elu((x - x.mean((0, 1))) / x.std((0, 1)))
        x = lax.reduce_window(x, -np.inf, lax.max, (1, 3, 1), (1, 2, 1), "SAME")
        return jax.nn.softmax(x @ x.swapaxes(1, 2) / 8) @ x

    arguments = _normal(rng, (4, 80, 16), (5, 16, 32))
    return Pair("stock layers, rewritten", rewritten(network), network, arguments)


def _sliding_windows(x: Array, size: int, stride: int = 1, dilation: int = 1) -> Array:
    """Cut (trial, time, feature) into (trial, window, position in the window, feature)."""
    starts = np.arange(0, x.shape[1] - (size - 1) * dilation, stride)
    return x[:, starts[:, None] + dilation * np.arange(size)]


def _reference_conv(x: Array, kernel: Any, stride: int = 1, dilation: int = 1, groups: int = 1) -> Array:
    # Not XLA's convolution, since on an accelerator that is the implementation under test.
    taps, inputs, _ = kernel.shape
    windows = _sliding_windows(x, taps, stride, dilation)
    windows = windows.reshape(*windows.shape[:3], groups, inputs)
    y = jnp.einsum("btkgi,kigo->btgo", windows, kernel.reshape(taps, inputs, groups, -1))
    return y.reshape(*y.shape[:2], -1)


def _filter_channels(x: Array, filters: Any, padding: int) -> Array:
    """Apply (tap, filter) filters to (trial, channel, sample). Returns (trial, channel, time, filter)."""
    signals = jnp.pad(x.reshape(-1, x.shape[2], 1), ((0, 0), (padding, padding), (0, 0)))
    y = _reference_conv(signals, filters[:, None])
    return y.reshape(*x.shape[:2], *y.shape[1:])


def _reference_attention(query: Array, key: Array, value: Array) -> Array:
    weights = jax.nn.softmax(_ATTENTION_SCALE * jnp.einsum("bqhd,bkhd->bhqk", query, key))
    return jnp.einsum("bhqk,bkhd->bqhd", weights, value)
