"""Pure `jax.numpy` operations on (trial, time, feature) arrays, in the form that is fast where they run."""

from jeeg.ops.attention import attention
from jeeg.ops.backend import native_forms
from jeeg.ops.conv import Padding, as_tiles, conv1d, resolve_padding, tiled_conv1d
from jeeg.ops.cpu.tiles import Tiles
from jeeg.ops.dropout import dropout
from jeeg.ops.pointwise import ACTIVATIONS, Activation, elu, flatten, gelu, max_norm, moments, safe_log
from jeeg.ops.pool import max_pool, mean_pool
from jeeg.ops.windows import TooShortError, count_windows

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
