"""The one place that chooses between XLA's own convolution and pooling and the rewrites for CPUs."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import jax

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
