"""Optional C++ kernels for CPUs, behind `jax.ffi`. `training.kernel_build` builds and registers them."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jeeg.ops import backend

LANES = 8  # kLanes of common.h
NAMES = tuple(
    f"jeeg_{name}{part}"
    for name in ("attention", "dense_conv", "depthwise_conv", "direct_conv", "pool", "recurrence")
    for part in ("", "_gradient")
)


def can_take(*arrays: Array) -> bool:
    """Whether the kernels are in use, and these are float32 arrays of known sizes."""
    return backend.uses_kernels() and all(
        a.dtype == jnp.float32 and all(isinstance(size, int) and size > 0 for size in a.shape) for a in arrays
    )


def call(name: str, shapes: list[tuple[int, ...]], *arrays: Any) -> list[Array]:
    """Run a kernel whose results have these shapes. Its source says what it takes."""
    results = [jax.ShapeDtypeStruct(shape, jnp.float32) for shape in shapes]
    return list(jax.ffi.ffi_call(f"jeeg_{name}", results, vmap_method="sequential")(*arrays))


def integers(values: Sequence[int]) -> np.ndarray:
    """Pack a kernel's settings."""
    return np.array(values, np.int32)
