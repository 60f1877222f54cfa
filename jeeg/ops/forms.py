"""The one place that chooses between XLA's own convolution and pooling and the rewrites for CPUs."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

_forced: ContextVar[bool | None] = ContextVar("native_forms", default=None)


def is_native() -> bool:
    """Accelerators have tuned kernels. On a CPU their gradients are up to 40 times slower than a rewrite."""
    forced = _forced.get()
    return jax.default_backend() != "cpu" if forced is None else forced


@contextmanager
def native_forms(native: bool = True) -> Iterator[None]:
    """Force the choice for code that is traced inside the block. Code traced earlier keeps its form."""
    token = _forced.set(native)
    try:
        yield
    finally:
        _forced.reset(token)


def keep(x: Array) -> Array:
    """Have XLA store `x`, in row-major order, and not work it out again inside each operation that reads it.

    On a CPU, a fused transpose or padding makes the whole loop scalar. A flat array has no other layout.
    """
    barrier = jax.lax.optimization_barrier
    return x if is_native() else barrier(barrier(jnp.ravel(barrier(x))).reshape(x.shape))


def compiler_options(platform: str) -> dict[str, Any]:
    """Return the options for `jax.jit` without which XLA drops `keep` before it fuses."""
    return {"xla_disable_hlo_passes": "cse_barrier_expander"} if platform == "cpu" else {}
