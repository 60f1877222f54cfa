"""Optional C++ kernels for CPUs, called through `jax.ffi`. `training.kernel_build` builds and registers them.

Each `fused_*.py` module wraps the kernels of one operation in a function with a custom gradient. The comment
above each kernel in the `.cc` files lists its inputs and outputs.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_OPERATIONS = ("attention", "dense_conv", "depthwise_conv", "direct_conv", "pool", "recurrence")
KERNEL_NAMES = tuple(f"jeeg_{name}{suffix}" for name in _OPERATIONS for suffix in ("", "_gradient"))


def call_kernel(name: str, output_shapes: Sequence[tuple[int, ...]], *inputs: Any) -> list[Array]:
    """Call a kernel, and return its float32 outputs."""
    outputs = [jax.ShapeDtypeStruct(shape, jnp.float32) for shape in output_shapes]
    return list(jax.ffi.ffi_call(f"jeeg_{name}", outputs, vmap_method="sequential")(*inputs))


def pack_settings(*values: int) -> np.ndarray:
    """Return a kernel's integer settings as the array that it reads them from."""
    return np.array(values, np.int32)
