"""Choose the devices, how many runs train at once, and whether the data stay on the devices."""

import functools
import logging
import math
import os
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jeeg import windows
from jeeg.config.settings import ComputeSettings
from jeeg.errors import ConfigError
from jeeg.ops import backend, rewrite
from jeeg.parallel import count_cores, memory_budget
from jeeg.training.flat_network import Network, Weights

# Enough to hide the overhead of a call, and few enough that Ctrl-C is answered soon.
_BATCHES_PER_CALL = 64
_MIN_STREAMED_BATCHES = 2
_MAX_STREAMED_BATCHES = 8

# The most of a device's memory that each of these may take.
_RUNS_FRACTION = 1 / 2
_DATA_FRACTION = 1 / 2
_STREAMED_BATCHES_FRACTION = 1 / 8

_BYTES_PER_WEIGHT = 6 * 4  # six float32 copies, for gradients, the optimiser's moments and the like


class Placement(NamedTuple):
    """Where and how runs are trained.

    Attributes:
        devices: The devices that the runs are sharded over.
        group_size: How many runs are vmapped on each device.
        batches_per_call: The most training steps in one call of the compiled program.
        streamed: Whether each call's trials are sent with it, because all would not fit on a device.
    """

    devices: tuple[Any, ...]
    group_size: int
    batches_per_call: int
    streamed: bool


def plan_placement(
    network: Network, X: windows.TrialArray, batch_size: int, n_runs: int, compute: ComputeSettings
) -> Placement:
    """Plan how this process trains `n_runs` runs on the (trial, channel, sample) signals `X`."""
    devices, memory = _choose_devices(network, batch_size, n_runs, compute)

    if compute.group_size:
        max_group_size = compute.group_size
    elif devices[0].platform == "cpu":
        max_group_size = 1  # groups fill an accelerator, but on a CPU they only overflow the cache
    else:
        max_group_size = _count_fitting_runs(network, batch_size, memory)
    # A round trains one run in every slot. Take the fewest rounds, and spread the runs evenly over them.
    rounds = math.ceil(n_runs / (max_group_size * len(devices)))
    group_size = math.ceil(n_runs / (rounds * len(devices)))

    max_data_bytes = _DATA_FRACTION * memory
    if isinstance(X, windows.Windows):  # overlapping windows are far larger as a copy than as a view
        max_data_bytes = min(max_data_bytes, windows.MAX_COPY_BYTES)
    streamed = X.nbytes > max_data_bytes

    if backend.xla_conv_is_slow_in_loops() and _has_slow_conv(network, batch_size):
        batches_per_call = 1
    elif streamed:
        bytes_per_step = len(devices) * group_size * batch_size * X[0].nbytes
        fitting_batches = _STREAMED_BATCHES_FRACTION * memory // bytes_per_step
        batches_per_call = int(np.clip(fitting_batches, _MIN_STREAMED_BATCHES, _MAX_STREAMED_BATCHES))
    else:
        batches_per_call = _BATCHES_PER_CALL
    return Placement(tuple(devices), group_size, batches_per_call, streamed)


@functools.cache
def local_devices() -> list[Any]:
    """Return JAX's devices or, if it has just its default of one CPU device, a device for each core.

    Those belong to a separate client, so the caller's JAX stays as it was, and may be in use already.
    """
    devices = jax.local_devices()
    is_set_in_config = jax.config.values["jax_num_cpu_devices"] > 0
    is_set_in_flags = "device_count" in os.environ.get("XLA_FLAGS", "")
    if is_set_in_config or is_set_in_flags or devices[0].platform != "cpu" or count_cores() == 1:
        return devices
    try:
        from jaxlib.xla_client import make_cpu_client

        client: Any = make_cpu_client(num_devices=count_cores())
        return list(client.local_devices())
    except (ImportError, TypeError):  # it is not part of JAX's public API
        return devices


def _choose_devices(
    network: Network, batch_size: int, n_runs: int, compute: ComputeSettings
) -> tuple[list[Any], float]:
    """Return the devices to use, and the bytes of memory that each has."""
    devices = local_devices()
    if compute.devices and compute.devices > len(devices):
        raise ConfigError(f"compute.devices is {compute.devices}, but JAX has {len(devices)}.")
    devices = devices[: min(compute.devices or len(devices), n_runs)]
    memory = compute.memory_gb * 2**30 if compute.memory_gb else _device_memory(devices[0])
    if devices[0].platform != "cpu":
        return devices, memory
    # Cores share the memory, so use no more of them than there are runs that fit. Finding that number
    # traces the network, which is not worth the time for two cores.
    if len(devices) > 2:
        devices = devices[: _count_fitting_runs(network, batch_size, memory)]
    return devices, memory / len(devices)


def _device_memory(device: Any) -> float:
    stats = device.memory_stats() or {}
    return float(stats.get("bytes_limit") or memory_budget())


def _count_fitting_runs(network: Network, batch_size: int, memory: float) -> int:
    return max(1, int(_RUNS_FRACTION * memory // _bytes_per_run(network, batch_size)))


def _bytes_per_run(network: Network, batch_size: int) -> int:
    """Estimate a run's memory: what the backward pass stores, doubled for temporaries, and the weights."""

    def residuals(weights: Weights, x: jax.Array) -> Any:
        _, vjp = jax.vjp(lambda weights: _forward(network, weights, x), weights)
        return vjp  # a tree whose leaves are the stored arrays

    weights, x = _abstract_inputs(network, batch_size)
    stored = jax.tree.leaves((jax.eval_shape(residuals, weights, x), x))
    stored_bytes = sum(array.size * array.dtype.itemsize for array in stored)
    return 2 * stored_bytes + _BYTES_PER_WEIGHT * sum(network.sizes)


def _has_slow_conv(network: Network, batch_size: int) -> bool:
    """Tell whether a convolution of a user's module could not be rewritten. Warn of all that is slow."""
    if network.is_built_in:
        return False

    def forward(weights: Weights, x: jax.Array) -> Any:
        return network.apply_as_written(network.unpack(weights), x, None, jax.random.key(0))

    inputs = _abstract_inputs(network, batch_size)
    slow = rewrite.slow_operations(forward, *inputs)
    if not slow:
        return False
    _warn_once(f"{network.name} trains slowly on a CPU, as jeeg has no fast form of {'; '.join(slow)}.")
    return rewrite.calls_xla_conv(forward, *inputs)


_warn_once = functools.cache(logging.getLogger("jeeg").warning)


def _forward(network: Network, weights: Weights, x: jax.Array) -> jax.Array:
    logits, _ = network.training_logits(weights, x, jax.random.key(0))
    return logits


def _abstract_inputs(network: Network, batch_size: int) -> tuple[Weights, Any]:
    weights = Weights(*(jax.ShapeDtypeStruct((size,), jnp.float32) for size in network.sizes))
    shape = (batch_size, network.channels, network.samples // network.downsample)
    return weights, jax.ShapeDtypeStruct(shape, jnp.float32)
