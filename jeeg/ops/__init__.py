"""The operations that models call, as pure functions of (trial, time, feature) arrays.

Each module defines one operation and its implementations, and `backend` chooses among them. `cpu` holds the
implementations that are rewritten in `jax.numpy` for CPUs, and `cpp` those in C++. `rewrite` makes a network
in stock Flax layers use them.
"""

from jeeg.ops import backend
from jeeg.ops.attention import attention
from jeeg.ops.backend import force_xla_ops, native_forms
from jeeg.ops.conv import Padding, as_tiles, conv1d, resolve_padding, tiled_conv1d
from jeeg.ops.cpu.tiles import Tiles
from jeeg.ops.dropout import dropout
from jeeg.ops.pointwise import ACTIVATIONS, Activation, elu, flatten, gelu, max_norm, moments, safe_log
from jeeg.ops.pool import max_pool, mean_pool
from jeeg.ops.windows import TooShortError, count_windows

forms = backend  # its name in earlier releases

__all__ = [
    "ACTIVATIONS",
    "Activation",
    "Padding",
    "Tiles",
    "TooShortError",
    "as_tiles",
    "attention",
    "conv1d",
    "count_windows",
    "dropout",
    "elu",
    "flatten",
    "force_xla_ops",
    "gelu",
    "max_norm",
    "max_pool",
    "mean_pool",
    "moments",
    "native_forms",
    "resolve_padding",
    "safe_log",
    "tiled_conv1d",
]
