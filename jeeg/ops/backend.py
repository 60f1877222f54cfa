"""The one place that chooses between XLA's own operations, the rewrites for CPUs and the C++ kernels."""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

_forced: ContextVar[bool | None] = ContextVar("native_forms", default=None)
_without_kernels: ContextVar[bool] = ContextVar("without_kernels", default=False)
_bfloat16: ContextVar[bool] = ContextVar("bfloat16", default=False)
_registered = threading.Event()


def is_native() -> bool:
    """Accelerators have tuned kernels. On a CPU their gradients are up to 40 times slower than a rewrite."""
    forced = _forced.get()
    return jax.default_backend() != "cpu" if forced is None else forced


def native_forms(native: bool = True) -> AbstractContextManager[None]:
    """Force the choice for code that is traced inside the block. Code traced earlier keeps its form."""
    return _set(_forced, native)


def allow_kernels() -> None:
    """Note that XLA now knows the C++ kernels."""
    _registered.set()


def uses_kernels() -> bool:
    """Whether code that is traced now may call the C++ kernels."""
    return _registered.is_set() and not _without_kernels.get() and not is_native()


def without_kernels(without: bool = True) -> AbstractContextManager[None]:
    """Give code that is traced inside the block the forms of a machine that has no compiler."""
    return _set(_without_kernels, without)


def bfloat16_products(wanted: bool = True) -> AbstractContextManager[None]:
    """Have `factors` round inside the block."""
    return _set(_bfloat16, wanted)


def factors(*arrays: Array) -> tuple[Array, ...]:
    """Prepare the factors of a large product. A CPU rounds as an accelerator would, and is no faster."""
    if not _bfloat16.get():
        return arrays
    return tuple(a.astype(jnp.bfloat16) if is_native() else jax.lax.reduce_precision(a, 8, 7) for a in arrays)


@contextmanager
def _set(switch: ContextVar[Any], value: bool) -> Iterator[None]:
    token = switch.set(value)
    try:
        yield
    finally:
        switch.reset(token)


def keep(x: Array) -> Array:
    """Have XLA store `x`, in row-major order, and not work it out again inside each operation that reads it.

    On a CPU, a fused transpose or padding makes the whole loop scalar. A flat array has no other layout.
    """
    barrier = jax.lax.optimization_barrier
    return x if is_native() else barrier(barrier(jnp.ravel(barrier(x))).reshape(x.shape))


def compiler_options(platform: str) -> dict[str, Any]:
    """Return the options for `jax.jit` without which XLA drops `keep` before it fuses."""
    return {"xla_disable_hlo_passes": "cse_barrier_expander"} if platform == "cpu" else {}
