"""A GPU or TPU rounds the operands of a product unless told otherwise. A CPU does not, so it is emulated."""

import jax
import numpy as np
import pytest
from jax import lax
from jax.extend.core import Literal
from scipy import signal

from jeeg import ops
from jeeg.models.stems import EluFilterBank, FilterBank
from jeeg.ops import lagged, selftest

TAPS = 64
FLOAT32_BITS = 23  # of the mantissa
every_reduced_precision = pytest.mark.parametrize("bits", [10, 7], ids=["tf32", "bfloat16"])


def with_rounded_products(function, bits):
    """Return `function` with the operands of its default-precision products cut to `bits` of mantissa."""

    def evaluate(jaxpr, constants, arguments):
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

        def read(variables):
            return [v.val if isinstance(v, Literal) else values[v] for v in variables]

        for equation in jaxpr.eqns:
            inputs = read(equation.invars)
            name = equation.primitive.name
            is_product = name in ("dot_general", "conv_general_dilated")
            if is_product and "HIGHEST" not in str(equation.params["precision"]):
                inputs = [lax.reduce_precision(a, exponent_bits=8, mantissa_bits=bits) for a in inputs]
            if name in ("jit", "custom_jvp_call"):
                inner = equation.params.get("jaxpr") or equation.params["call_jaxpr"]
                outputs = evaluate(inner.jaxpr, inner.consts, inputs)
            else:
                assert "dot_general" not in str(equation.params), f"products inside {name} are not rounded"
                outputs = equation.primitive.bind(*inputs, **equation.params)
                outputs = outputs if equation.primitive.multiple_results else [outputs]
            values.update(zip(equation.outvars, outputs, strict=True))
        return read(jaxpr.outvars)

    def run(*arguments):
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        leaves = evaluate(traced.jaxpr, traced.consts, jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), leaves)

    return jax.jit(run)


@pytest.fixture(scope="module")
def signals():
    """Noise of 8 to 30 Hz at 250 Hz, with a variance of 1."""
    band = signal.butter(4, (8, 30), "bandpass", fs=250, output="sos")
    x = signal.sosfiltfilt(band, np.random.default_rng(0).standard_normal((8, 3, 500)))
    return (x / x.std()).astype(np.float32)


@pytest.fixture(scope="module")
def filters():
    """One filter in the signals' band, and three above it, which respond to little but the trials' edges."""
    waves = np.hanning(TAPS)[:, None] * np.cos(2 * np.pi / 250 * np.outer(np.arange(TAPS), [15, 60, 80, 110]))
    return (waves / np.linalg.norm(waves, axis=0)).astype(np.float32)


def filtered(x, filters, padding):
    padded = np.pad(x.astype(float), ((0, 0), (0, 0), (padding, padding)))
    return np.lib.stride_tricks.sliding_window_view(padded, TAPS, axis=2).reshape(-1, TAPS) @ filters


@every_reduced_precision
@pytest.mark.parametrize(
    ("stem", "norm"),
    [
        (FilterBank(4, TAPS, 4, padding=(TAPS // 2, TAPS // 2)), "BatchNorm_0"),
        (EluFilterBank(4, TAPS, 4, groups=4), "temporal_norm"),
    ],
    ids=["FilterBank", "EluFilterBank"],
)
def test_running_variance_is_accurate_for_filters_outside_the_signal_band(stem, norm, bits, signals, filters):
    variables = jax.jit(lambda: stem.init(jax.random.key(0), signals, train=False))()
    variables["params"]["temporal"] = filters
    variables["batch_stats"][norm]["var"] *= 0

    def statistics(variables, x):
        return stem.apply(variables, x, train=True, mutable="batch_stats")[1]["batch_stats"][norm]

    with ops.force_xla_ops():
        running = with_rounded_products(statistics, bits)(variables, signals)
    expected = filtered(signals, filters, TAPS // 2).var(0, ddof=1)
    assert expected[1:].max() < 1e-3 * expected[0]
    np.testing.assert_allclose(running["var"], 0.1 * expected, rtol=2e-3)


@every_reduced_precision
@pytest.mark.parametrize("padding", [0, TAPS // 2])
def test_the_moments_and_their_gradient_are_not_rounded(bits, padding, signals, filters):
    x = signals + 3  # so that the mean's square is a large term too

    def moments(x, filters):
        values, pull_back = jax.vjp(lambda w: lagged.filtered_moments(x, w, (padding, padding))[:2], filters)
        return values, pull_back((np.ones(4, np.float32),) * 2)

    found = jax.tree.leaves(with_rounded_products(moments, bits)(x, filters))
    exact = jax.tree.leaves(with_rounded_products(moments, FLOAT32_BITS)(x, filters))
    for a, b in zip(found, exact, strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-5)


@every_reduced_precision
def test_the_selftest_detects_rounded_moments(bits, monkeypatch):
    (pair,) = [pair for pair in selftest.pairs() if pair.precision is None]
    exact = jax.jit(pair.reference)(*pair.arguments)

    def error():
        return abs(with_rounded_products(lambda w: pair.fast(w), bits)(*pair.arguments) / exact - 1).max()

    assert error() < pair.tolerance
    monkeypatch.setattr(lagged, "_exact_product", jax.numpy.matmul)
    assert error() > pair.tolerance
