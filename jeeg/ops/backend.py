"""The one place that chooses an operation's implementation.

There are three backends, which give the same results up to rounding, except for the masks of attention
dropout:

- "xla": XLA's own convolution, pooling and attention. They are tuned for GPUs and TPUs, but on a CPU their
  gradients are up to 40 times slower than a rewrite.
- "cpu": the same operations rewritten in `jax.numpy`, mostly as matrix products (`ops.cpu`).
- "cpp": C++ kernels (`ops.cpp`), and the "cpu" rewrites for whatever has no kernel.

An operation calls a `choose_*` function, and runs the implementation that it names. The choice is made when
JAX traces the operation, so code that is already compiled does not follow a later change of backend.
"""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax import Array

from jeeg.ops import cost_model

# Which backend is active

_forced_xla_ops: ContextVar[bool | None] = ContextVar("forced_xla_ops", default=None)
_kernels_disabled: ContextVar[bool] = ContextVar("kernels_disabled", default=False)
_kernels_registered = threading.Event()


def active() -> Literal["xla", "cpu", "cpp"]:
    """Return the backend of code that is traced now."""
    if uses_xla_ops():
        return "xla"
    if _kernels_registered.is_set() and not _kernels_disabled.get():
        return "cpp"
    return "cpu"


def uses_xla_ops() -> bool:
    """Return whether the backend is "xla". Unless that is forced, it is on every platform but the CPU."""
    forced = _forced_xla_ops.get()
    return jax.default_backend() != "cpu" if forced is None else forced


def force_xla_ops(enabled: bool = True) -> AbstractContextManager[None]:
    """Return a context in which traced code uses XLA's own operations, whatever the platform.

    Args:
        enabled: False forces the CPU implementations instead.
    """
    return _temporarily(_forced_xla_ops, value=enabled)


def without_kernels(disabled: bool = True) -> AbstractContextManager[None]:
    """Return a context in which traced code runs as on a machine without a C++ compiler."""
    return _temporarily(_kernels_disabled, value=disabled)


def enable_kernels() -> None:
    """Let the "cpp" backend be chosen. Call this once the kernels are registered with XLA."""
    _kernels_registered.set()


@contextmanager
def _temporarily(variable: ContextVar[Any], *, value: bool) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def _kernels_accept(*arrays: Array) -> bool:
    """Return whether the backend is "cpp", and the arrays are float32, of static shape and not empty."""
    if active() != "cpp":
        return False
    # A kernel's outputs would lose the types by which `shard_map(check_vma=True)` sums gradients.
    if any(jax.typeof(array).manual_axis_type.varying for array in arrays):
        return False
    is_float32 = all(array.dtype == jnp.float32 for array in arrays)
    return is_float32 and all(isinstance(size, int) and size > 0 for array in arrays for size in array.shape)


# Convolution. The thresholds decide the speed, and the results only through rounding.

MAX_SHORT_KERNEL_TAPS = 4
MIN_FULL_FFT_TAPS = 32
MIN_OVERLAP_SAVE_FEATURE_PAIRS = 256  # inputs x outputs
MAX_BANDED_FAN_IN = 128  # inputs x taps
MIN_DIRECT_CONV_FEATURES = 4  # kRows of direct_convolution.cc
MAX_DIRECT_CONV_WEIGHTS = 2**17  # so that they stay in the cache
DIRECT_CONV_PENALTY = 1.3  # a direct convolution must be this many times cheaper than the FFT to be chosen


def choose_tiled_conv(
    x: Array, kernel: Array, *, groups: int, padding: tuple[int, int], length: int, has_mixing: bool
) -> Literal["cpp_depthwise", "cpp_fft", "general", "full_fft", "overlap_save", "banded"]:
    """Choose the implementation of a convolution with no stride and no dilation.

    Args:
        x: (trial, time, input).
        kernel: (tap, input / groups, output).
        groups: The number of feature groups.
        padding: The zeros before and after `x`.
        length: The number of output samples.
        has_mixing: Whether a matrix mixes the inputs before the convolution.

    Returns:
        The implementation. "general" leaves the choice to `choose_general_conv`.
    """
    taps, inputs, outputs = kernel.shape
    is_depthwise = groups == outputs and inputs == 1
    is_short = taps <= MAX_SHORT_KERNEL_TAPS

    if _kernels_accept(x, kernel):
        trials, _, features = x.shape
        fft_cost = cost_model.plan_fft_conv(trials, length, taps, features, outputs).cost
        direct_cost = cost_model.direct_conv_cost(length, taps, inputs, outputs)
        mix_first_cost = cost_model.mix_then_depthwise_cost(direct_cost, length, features, outputs)
        if is_depthwise and (not has_mixing or mix_first_cost < fft_cost):
            return "cpp_depthwise"
        if is_short and DIRECT_CONV_PENALTY * direct_cost < fft_cost:
            return "general"
        return "cpp_fft"

    if uses_xla_ops() or is_short:
        return "general"
    if has_mixing and is_depthwise and taps >= MIN_FULL_FFT_TAPS and max(padding) < taps:
        return "full_fft"
    is_wide = inputs * outputs >= MIN_OVERLAP_SAVE_FEATURE_PAIRS and inputs * taps > MAX_BANDED_FAN_IN
    if is_wide and groups == 1 and not has_mixing:
        return "overlap_save"
    return "banded"


def choose_general_conv(
    x: Array, kernel: Array, *, stride: int, groups: int
) -> Literal["xla", "cpp_direct", "im2col"]:
    """Choose the implementation of a convolution that has a stride, a dilation or a short kernel."""
    if uses_xla_ops():
        return "xla"
    if stride == 1 and groups == 1 and _kernels_accept(x, kernel):
        _, inputs, outputs = kernel.shape
        if min(inputs, outputs) >= MIN_DIRECT_CONV_FEATURES and kernel.size <= MAX_DIRECT_CONV_WEIGHTS:
            return "cpp_direct"
    return "im2col"


def xla_conv_is_slow_in_loops() -> bool:
    """Return whether the gradient of `lax.conv` is slow in a compiled loop: on a CPU, 40 times slower."""
    return not uses_xla_ops()


# A user's layers (`ops.rewrite`)

MAX_TABLE_ENTRIES = 2**24  # of a convolution's or a pooling's table of positions
MIN_DENSE_ROWS = 512  # with fewer, copying the weights costs more than the kernel saves
MIN_KERNEL_QUERIES = 4
MAX_MASKED_HEAD_FEATURES = 128
MAX_NORM_PERIOD = 4096
MAX_XLA_CONV_TAPS = 8
MAX_XLA_CONV_FAN_IN = 300  # taps x the fewer of inputs and outputs
STRIDED_FFT_PENALTY = 1.5  # for the passes that drop samples and put zeros back
INDEXED_CONV_GAIN = 1.3  # of the indexed convolution over the FFT, in vector operations a second


def rewrites_layers() -> bool:
    """Return whether a user's layers are rewritten. Accelerators run XLA's own operations fast."""
    return not uses_xla_ops()


def has_kernels() -> bool:
    """Return whether the backend is "cpp"."""
    return active() == "cpp"


def prefers_dense_kernel(rows: int, inputs: int, outputs: int) -> bool:
    """Return whether a dense layer is faster as an indexed convolution with one tap than in XLA."""
    is_small = inputs * outputs <= MAX_DIRECT_CONV_WEIGHTS
    return rows >= MIN_DENSE_ROWS and min(inputs, outputs) >= cost_model.LANES and is_small


def prefers_attention_kernel(queries: int, features: int) -> bool:
    """Return whether masked_attention.cc, which transposes each head's keys first, beats XLA's products."""
    return queries >= MIN_KERNEL_QUERIES and features <= MAX_MASKED_HEAD_FEATURES


def prefers_norm_kernel(period: int) -> bool:
    """Return whether normalization.cc suits features that fill whole vectors every `period` floats."""
    return has_kernels() and period <= MAX_NORM_PERIOD


def prefers_xla_conv(kernel: Array, *, is_sliding: bool) -> bool:
    """Return whether XLA's convolution beats the "cpu" rewrites for a dense (tap, input, output) kernel.

    `is_sliding` means that it has no stride and no dilation.
    """
    taps, inputs, outputs = kernel.shape
    if active() != "cpu" or taps == 1:
        return False
    is_long = taps > MAX_XLA_CONV_TAPS and taps * min(inputs, outputs) > MAX_XLA_CONV_FAN_IN
    return not is_sliding or not (is_long or inputs < cost_model.LANES)


def prefers_fft_to_indexed(
    trials: int, length: int, taps: int, inputs: int, outputs: int, *, groups: int, stride: int
) -> bool:
    """Return whether a convolution without dilation is faster by FFT, which cannot skip by a stride."""
    fft_cost = cost_model.plan_fft_conv(trials, length * stride, taps, inputs, outputs).cost
    indexed_cost = cost_model.indexed_conv_cost(length, taps, inputs, outputs, groups)
    return INDEXED_CONV_GAIN * (1 if stride == 1 else STRIDED_FFT_PENALTY) * fft_cost < indexed_cost


# Pooling


def choose_pooling() -> Literal["xla", "cpu"]:
    """Choose the implementation of `mean_pool` and `max_pool`."""
    return "xla" if uses_xla_ops() else "cpu"


def choose_tiles(x: Array) -> Literal["cpp", "jax"]:
    """Choose what normalises, activates and pools a (trial, time, feature) array."""
    return "cpp" if _kernels_accept(x) else "jax"


# Attention. All but the first threshold also decide which weights a random key drops, and so the results.

MAX_KERNEL_HEAD_FEATURES = 16  # the widest that attention.cc is compiled for
MAX_NARROW_HEAD_FEATURES = 4
MAX_NARROW_HEAD_TOKENS = 256
MAX_BATCHED_ATTENTION_WEIGHTS = 2**22  # bounds the memory

JaxAttention = Literal["xla", "narrow_heads", "batched", "per_trial"]


def choose_attention(
    query: Array, key: Array, value: Array, *, has_dropout: bool
) -> JaxAttention | Literal["cpp"]:
    """Choose the implementation of attention over (trial, token, head, feature) arrays."""
    if query.shape[3] <= MAX_KERNEL_HEAD_FEATURES and _kernels_accept(query, key, value):
        return "cpp"
    return choose_jax_attention(query, key, has_dropout=has_dropout)


def choose_jax_attention(query: Array, key: Array, *, has_dropout: bool) -> JaxAttention:
    """Choose among the implementations of attention that need no C++ kernel."""
    trials, tokens, heads, features = query.shape
    if isinstance(trials, int):  # an exported model has a symbolic batch size
        is_narrow = features <= MAX_NARROW_HEAD_FEATURES and tokens <= MAX_NARROW_HEAD_TOKENS
        if is_narrow and not uses_xla_ops():
            return "narrow_heads"
        if trials * heads * tokens * key.shape[1] > MAX_BATCHED_ATTENTION_WEIGHTS:
            return "per_trial"
    return "xla" if uses_xla_ops() and not has_dropout else "batched"


# Recurrent layers


def choose_recurrence(*arrays: Array) -> Literal["cpp", "scan"]:
    """Choose the implementation of a recurrent layer with these inputs and weights."""
    return "cpp" if _kernels_accept(*arrays) else "scan"


# Precision

_bfloat16_enabled: ContextVar[bool] = ContextVar("bfloat16_enabled", default=False)


def bfloat16_products(enabled: bool = True) -> AbstractContextManager[None]:
    """Return a context in which `round_operands` rounds to bfloat16."""
    return _temporarily(_bfloat16_enabled, value=enabled)


def round_operands(*arrays: Array) -> tuple[Array, ...]:
    """Round the operands of a large product to bfloat16. Outside `bfloat16_products` this does nothing."""
    if _bfloat16_enabled.get() and uses_xla_ops():
        return tuple(array.astype(jnp.bfloat16) for array in arrays)
    return emulate_bfloat16(*arrays)


def emulate_bfloat16(*arrays: Array) -> tuple[Array, ...]:
    """Round to the precision of bfloat16 but keep the dtype, so that a CPU rounds as an accelerator does.

    It gains no speed. It does nothing outside `bfloat16_products`, or on the "xla" backend.
    """
    if not _bfloat16_enabled.get() or uses_xla_ops():
        return arrays
    return tuple(jax.lax.reduce_precision(array, exponent_bits=8, mantissa_bits=7) for array in arrays)


# Control of XLA's fusion


def materialize(x: Array) -> Array:
    """Return `x`, and make XLA store it in row-major order instead of fusing it into whatever reads it.

    On a CPU, a fused transpose or padding stops the whole loop from being vectorised, and a fused value is
    computed again by each reader. This has an effect only under `compiler_options`, and none on the "xla"
    backend.

    Args:
        x: An array of any shape.

    Returns:
        The same values.
    """
    if uses_xla_ops():
        return x
    barrier = jax.lax.optimization_barrier
    flat = barrier(jnp.ravel(barrier(x)))  # XLA cannot choose another layout for a flat array
    return barrier(flat.reshape(x.shape))


keep = materialize  # its name in earlier releases


def compiler_options(platform: str) -> dict[str, Any]:
    """Return the `compiler_options` of `jax.jit` that stop XLA from dropping `materialize` before it fuses.

    Args:
        platform: A device's platform, such as "cpu" or "gpu".
    """
    return {"xla_disable_hlo_passes": "cse_barrier_expander"} if platform == "cpu" else {}


def native_forms(native: bool = True) -> AbstractContextManager[None]:
    """Do what `force_xla_ops` does, under the name and the argument that release 72e4857 exported."""
    return force_xla_ops(native)
