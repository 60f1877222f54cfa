"""Each fast operation beside its plain definition, to compare them on the device at hand.

The shapes are small, but large enough to reach every form that `ops` chooses between.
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
from jeeg.ops.volume import conv3d


class Pair(NamedTuple):
    """Two functions that must agree on `arguments`, in their values and in every gradient.

    `precision` is that of the fast form's products. The highest keeps an accelerator's usual rounding from
    looking like a mistake; None is for a form that must be exact as it is run in training.
    """

    name: str
    fast: Callable[..., Array]
    plain: Callable[..., Array]
    arguments: tuple[np.ndarray, ...]
    tolerance: float = 2e-4
    precision: str | None = "highest"


def difference(pair: Pair) -> float:
    """Return the largest difference, as a share of the largest plain value of its array. NaN if any is."""

    def with_gradients(function: Callable[..., Array], precision: str | None, arguments: Any) -> Any:
        with jax.default_matmul_precision(precision):
            value, pull_back = jax.vjp(function, *arguments)
            return value, *pull_back(np.random.default_rng(1).standard_normal(value.shape, np.float32))

    @functools.partial(jax.jit, compiler_options=compiler_options(jax.default_backend()))
    def both(*arguments: Array) -> Any:
        fast = with_gradients(pair.fast, pair.precision, arguments)
        return fast, with_gradients(pair.plain, "highest", arguments)

    arrays = zip(*jax.device_get(both(*pair.arguments)), strict=True)
    return float(np.max([abs(fast - plain).max() / abs(plain).max() for fast, plain in arrays]))


def pairs() -> Iterator[Pair]:
    """Yield a pair for each fast form."""
    rng = np.random.default_rng(0)

    def normal(*shapes: tuple[int, ...]) -> tuple[np.ndarray, ...]:
        return tuple(rng.standard_normal(shape, np.float32) for shape in shapes)

    convolutions: dict[str, tuple[tuple[int, int, int], dict[str, Any]]] = {
        "few inputs": ((25, 3, 8), {}),
        "many inputs": ((10, 22, 16), {}),
        "in groups": ((16, 2, 8), {"groups": 4}),
        "depthwise": ((16, 1, 16), {"groups": 16}),
        "strided and dilated": ((3, 4, 8), {"stride": 2, "dilation": 2}),
    }
    for name, (kernel, how) in convolutions.items():
        forms = (functools.partial(form, **how) for form in (ops.conv1d, _conv))
        arguments = normal((4, 90, kernel[1] * how.get("groups", 1)), kernel)
        yield Pair(f"convolution, {name}", next(forms), next(forms), arguments)
    yield Pair(
        "spatial, then long temporal filters",
        lambda x, mixing, kernel: ops.tiled_conv1d(x, kernel, groups=4, mixing=mixing).plain(),
        lambda x, mixing, kernel: _conv(x @ mixing, kernel, groups=4),
        normal((4, 150, 3), (3, 4), (64, 1, 4)),
    )
    yield Pair(
        "convolution over a grid",
        conv3d,
        lambda x, kernel: lax.conv_general_dilated(
            x, kernel, (1, 1, 1), "VALID", dimension_numbers=("NTHWC", "THWIO", "NTHWC")
        ),
        normal((2, 20, 5, 5, 2), (3, 3, 3, 2, 4)),
    )
    (bank,) = normal((2, 31))
    yield Pair(
        "fixed filter bank",
        lambda x: fixed_filters(x, bank),
        lambda x: _filtered(x, bank.T[::-1], 15).transpose(0, 3, 1, 2),
        normal((4, 3, 90)),
    )
    yield Pair(
        "temporal filters, ELU, spatial filters",
        lambda x, temporal, bias, spatial: filter_elu_mix(x, temporal, bias, spatial, (4, 4)),
        lambda x, temporal, bias, spatial: jnp.einsum(
            "bctf,fco->bto", jax.nn.elu(_filtered(x, temporal, 4) + bias), spatial
        ),
        normal((4, 3, 50), (9, 4), (4,), (4, 3, 6)),
    )
    yield from _pooling(*normal((4, 150, 3), (10, 3, 8)))
    yield _stem_variance(*normal((4, 3, 200)))
    for name, shape in (("narrow heads", (4, 61, 10, 4)), ("wide heads", (4, 30, 2, 16))):
        yield Pair(f"attention, {name}", _fast_attention, _attention, normal(shape, shape, shape))
    yield Pair("attention, long sequences", _fast_attention, _attention, normal(*[(5, 500, 4, 8)] * 3))


def _pooling(x: np.ndarray, kernel: np.ndarray) -> Iterator[Pair]:
    def fast(x: Array, kernel: Array, *, summed: bool = False) -> ops.Tiles:
        y = ops.tiled_conv1d(x, kernel, block=3)
        y = y.summed() if summed else y
        mean, variance = y.moments()
        return (y + -mean) * lax.rsqrt(variance)

    def plain(x: Array, kernel: Array) -> Array:
        y = _conv(x, kernel)
        return (y - y.mean((0, 1))) / y.std((0, 1))

    yield Pair(
        "norm, ELU, mean pooling",
        lambda *a: fast(*a).map(ops.elu).mean_pool(15, 3),
        lambda *a: _windows(jax.nn.elu(plain(*a)), 15, 3).mean(2),
        (x, kernel),
    )
    yield Pair(
        "norm, square, mean pooling",
        lambda *a: fast(*a, summed=True).mean_square(15, 3),
        lambda *a: _windows(plain(*a) ** 2, 15, 3).mean(2),
        (x, kernel),
    )
    yield Pair(
        "norm, max pooling",
        lambda *a: fast(*a).max_pool(3),
        lambda *a: _windows(plain(*a), 3, 3).max(2),
        (x, kernel),
    )
    yield Pair(
        "overlapping max pooling", lambda x: ops.max_pool(x, 3, 2), lambda x: _windows(x, 3, 2).max(2), (x,)
    )


def _stem_variance(noise: np.ndarray) -> Pair:
    """The hard case: a fast filter on slow signals, whose variance is a ten-thousandth of theirs."""
    time, taps = np.arange(noise.shape[2]), np.arange(64)
    x = (np.sin(0.2 * time + 3 * noise[..., :1]) + 0.01 * noise).astype(np.float32)
    filters = np.hanning(64)[:, None] * np.cos(np.outer(taps, [1.5, 2.5]))
    filters = (filters / np.linalg.norm(filters, axis=0)).astype(np.float32)
    return Pair(
        "a stem's variance from lagged moments",
        lambda filters: filtered_moments(jnp.asarray(x), filters, (0, 0))[1],
        lambda filters: _filtered(jnp.asarray(x), filters, 0).var((0, 1, 2)),
        (filters,),
        tolerance=2e-2,
        precision=None,
    )


def _windows(x: Array, size: int, stride: int = 1, dilation: int = 1) -> Array:
    """From (trial, time, feature), the (trial, window, place, feature) array."""
    starts = np.arange(0, x.shape[1] - (size - 1) * dilation, stride)
    return x[:, starts[:, None] + dilation * np.arange(size)]


def _conv(x: Array, kernel: Any, stride: int = 1, dilation: int = 1, groups: int = 1) -> Array:
    # Not XLA's convolution, since on an accelerator that is the form to be checked.
    taps, inputs, _ = kernel.shape
    windows = _windows(x, taps, stride, dilation)
    windows = windows.reshape(*windows.shape[:3], groups, inputs)
    y = jnp.einsum("btkgi,kigo->btgo", windows, kernel.reshape(taps, inputs, groups, -1))
    return y.reshape(*y.shape[:2], -1)


def _filtered(x: Array, filters: Any, zeros: int) -> Array:
    """Apply (tap, filter) filters to each of (trial, channel, sample): (trial, channel, time, filter)."""
    rows = jnp.pad(x.reshape(-1, x.shape[2], 1), ((0, 0), (zeros, zeros), (0, 0)))
    y = _conv(rows, filters[:, None])
    return y.reshape(*x.shape[:2], *y.shape[1:])


def _fast_attention(query: Array, key: Array, value: Array) -> Array:
    return ops.attention(query, key, value, scale=0.4)


def _attention(query: Array, key: Array, value: Array) -> Array:
    weights = jax.nn.softmax(0.4 * jnp.einsum("bqhd,bkhd->bhqk", query, key))
    return jnp.einsum("bhqk,bkhd->bqhd", weights, value)
