"""A GPU or TPU rounds the operands of a product unless told otherwise. A CPU does not, so it is emulated."""

import jax
import numpy as np
import pytest
from jax import lax
from jax.extend.core import Literal
from scipy import signal

from jeeg import ops
from jeeg.models.stems import FilterBank, FilterNormEluMix
from jeeg.ops import lagged, selftest

TAPS = 64
every_format = pytest.mark.parametrize("bits", [10, 7], ids=["tf32", "bfloat16"])


def rounded(function, bits):
    """Return `function` with the operands of its default-precision products cut to `bits` of mantissa."""

    def evaluate(jaxpr, constants, arguments):
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

        def read(variables):
            return [v.val if isinstance(v, Literal) else values[v] for v in variables]

        for step in jaxpr.eqns:
            inputs, name = read(step.invars), step.primitive.name
            if name in ("dot_general", "conv_general_dilated") and "HIGHEST" not in str(
                step.params["precision"]
            ):
                inputs = [lax.reduce_precision(a, 8, bits) for a in inputs]
            if name in ("jit", "custom_jvp_call"):
                inner = step.params.get("jaxpr") or step.params["call_jaxpr"]
                outputs = evaluate(inner.jaxpr, inner.consts, inputs)
            else:
                assert "dot_general" not in str(step.params), f"products inside {name} are not rounded"
                outputs = step.primitive.bind(*inputs, **step.params)
                outputs = outputs if step.primitive.multiple_results else [outputs]
            values.update(zip(step.outvars, outputs, strict=True))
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
    """One in the signals' band and three above it, which see little but the trials' edges."""
    waves = np.hanning(TAPS)[:, None] * np.cos(2 * np.pi / 250 * np.outer(np.arange(TAPS), [15, 60, 80, 110]))
    return (waves / np.linalg.norm(waves, axis=0)).astype(np.float32)


def filtered(x, filters, zeros):
    padded = np.pad(x.astype(float), ((0, 0), (0, 0), (zeros, zeros)))
    return np.lib.stride_tricks.sliding_window_view(padded, TAPS, axis=2).reshape(-1, TAPS) @ filters


@every_format
@pytest.mark.parametrize(
    ("stem", "norm"),
    [
        (FilterBank(4, TAPS, 4, padding=(TAPS // 2, TAPS // 2)), "BatchNorm_0"),
        (FilterNormEluMix(4, 4, 4, TAPS), "temporal_norm"),
    ],
    ids=["FilterBank", "FilterNormEluMix"],
)
def test_a_stem_learns_the_variance_of_filters_outside_the_band(stem, norm, bits, signals, filters):
    variables = jax.jit(lambda: stem.init(jax.random.key(0), signals, train=False))()
    variables["params"]["temporal"] = filters
    variables["batch_stats"][norm]["var"] *= 0

    def statistics(variables, x):
        return stem.apply(variables, x, train=True, mutable="batch_stats")[1]["batch_stats"][norm]

    with ops.native_forms():
        running = rounded(statistics, bits)(variables, signals)
    expected = filtered(signals, filters, TAPS // 2).var(0, ddof=1)
    assert expected[1:].max() < 1e-3 * expected[0]
    np.testing.assert_allclose(running["var"], 0.1 * expected, rtol=2e-3)


@every_format
@pytest.mark.parametrize("zeros", [0, TAPS // 2])
def test_the_moments_and_their_gradient_are_not_rounded(bits, zeros, signals, filters):
    x = signals + 3  # so that the mean's square is a large term too

    def moments(x, filters):
        values, pull_back = jax.vjp(lambda w: lagged.filtered_moments(x, w, (zeros, zeros))[:2], filters)
        return values, pull_back((np.ones(4, np.float32),) * 2)

    found, exact = (jax.tree.leaves(rounded(moments, b)(x, filters)) for b in (bits, 23))
    for a, b in zip(found, exact, strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-5)


@every_format
def test_the_doctor_would_notice_rounded_moments(bits, monkeypatch):
    (pair,) = [pair for pair in selftest.pairs() if pair.precision is None]
    plain = jax.jit(pair.plain)(*pair.arguments)

    def error():
        return abs(rounded(lambda w: pair.fast(w), bits)(*pair.arguments) / plain - 1).max()

    assert error() < pair.tolerance
    monkeypatch.setattr(lagged, "_exact_product", jax.numpy.matmul)
    assert error() > pair.tolerance
