"""Optional C++ kernels for CPUs, called through `jax.ffi`. `training.kernel_build` builds and registers them.

Each module here wraps the kernels of one operation in functions that have derivatives of any order
(`ops.derivatives`). The comment above each kernel in the `.cc` files lists its inputs and outputs. A kernel
trusts the shapes that it gets, so its wrapper checks them.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jeeg.errors import ConfigError

_OPERATIONS = (
    "activation",
    "attention",
    "dense_conv",
    "depthwise_conv",
    "direct_conv",
    "indexed_max_pool",
    "masked_attention",
    "pool",
    "recurrence",
    "standardize",
)
KERNEL_NAMES = (
    *(f"jeeg_{name}{suffix}" for name in _OPERATIONS for suffix in ("", "_gradient")),
    "jeeg_sums",
    "jeeg_indexed_dense_conv",
    "jeeg_indexed_depthwise_conv",
)


def call_kernel(name: str, output_shapes: Sequence[tuple[int, ...]], *inputs: Any) -> list[Array]:
    """Call a kernel, and return its float32 outputs."""
    outputs = [jax.ShapeDtypeStruct(shape, jnp.float32) for shape in output_shapes]
    # A kernel reads every floating-point array as float32, also where JAX is set to allow float64.
    arrays = [x.astype(jnp.float32) if jnp.issubdtype(x.dtype, jnp.floating) else x for x in inputs]
    return list(jax.ffi.ffi_call(f"jeeg_{name}", outputs, vmap_method="sequential")(*arrays))


def check_shapes(operation: str, **arrays: tuple[Array, tuple[int, ...]]) -> None:
    """Raise a `ConfigError` unless each named array has the shape that is given with it."""
    for name, (array, expected) in arrays.items():
        if array.shape != expected:
            raise ConfigError(f"In {operation}, `{name}` must have the shape {expected}, not {array.shape}.")


def check_table(table: np.ndarray, positions: int, taps: int) -> np.ndarray:
    """Return a (window, tap) table of positions as int32, or raise a `ConfigError` if one is out of range."""
    if table.shape[1:] != (taps,) or table.max() >= positions:
        raise ConfigError(f"A table of windows must have {taps} columns of positions below {positions}.")
    return table.astype(np.int32)


def pack_settings(*values: int) -> np.ndarray:
    """Return a kernel's integer settings as the array that it reads them from."""
    return np.array(values, np.int32)
