"""Choose how many runs train at once, and whether the data stay on the devices."""

import functools
import os
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jeeg import ops, windows
from jeeg.config.settings import ComputeSettings
from jeeg.errors import ConfigError
from jeeg.parallel import count_cores, memory_bytes
from jeeg.training.flat_network import Network, Weights

# Enough to hide the cost of a call, few enough that Ctrl-C is answered soon.
_BATCHES_A_CALL = 64


class Placement(NamedTuple):
    """`group` runs on each device, `batches` steps a call, and the data sent for each call if `streamed`."""

    devices: tuple[Any, ...]
    group: int
    batches: int
    streamed: bool


def place(network: Network, X: np.ndarray, batch: int, runs: int, compute: ComputeSettings) -> Placement:
    """Fit `runs` runs to this process's devices."""
    devices = local_devices()
    if compute.devices and compute.devices > len(devices):
        raise ConfigError(f"compute.devices is {compute.devices}, but JAX has {len(devices)}.")
    on_cpu = devices[0].platform == "cpu"
    devices = devices[: min(compute.devices or len(devices), runs)]
    memory = compute.memory_gb * 2**30 if compute.memory_gb else _memory(devices[0])
    if on_cpu:
        # Cores share one memory. Small models fit on any number of them, so only look when there are many.
        if len(devices) > 2:
            devices = devices[: max(1, int(memory / 2 // _bytes_a_run(network, batch)))]
        memory /= len(devices)

    # Groups fill an accelerator. On a CPU they only spill out of the cache.
    most = compute.group_size or (1 if on_cpu else max(1, int(memory / 2 // _bytes_a_run(network, batch))))
    rounds = -(-runs // (most * len(devices)))
    group = -(-runs // (rounds * len(devices)))

    # Windows that overlap are copied a few batches at a time, and never all at once.
    streamed = X.nbytes > (min(memory / 2, windows.SMALL) if isinstance(X, windows.Windows) else memory / 2)
    batches = _BATCHES_A_CALL
    if streamed:
        batches = int(np.clip(memory / 8 // (len(devices) * group * batch * X[0].nbytes), 2, 8))
    if not ops.backend.is_native() and _convolves_natively(network):
        batches = 1  # inside a loop, the gradient of XLA's convolution is 40 times slower on a CPU
    return Placement(tuple(devices), group, batches, streamed)


@functools.cache
def local_devices() -> list[Any]:
    """Return JAX's devices or, if it has just its default of one CPU device, one for each core.

    Those belong to a client of jeeg's own, so the caller's JAX stays as it was, and may be in use already.
    """
    devices = jax.local_devices()
    chosen = jax.config.values["jax_num_cpu_devices"] > 0 or "device_count" in os.environ.get("XLA_FLAGS", "")
    if chosen or devices[0].platform != "cpu" or count_cores() == 1:
        return devices
    try:
        from jaxlib.xla_client import make_cpu_client

        client: Any = make_cpu_client(num_devices=count_cores())
        return list(client.local_devices())
    except (ImportError, TypeError):  # JAX makes no promise to keep it
        return devices


def _memory(device: Any) -> float:
    return float((device.memory_stats() or {}).get("bytes_limit") or memory_bytes())


def _forward(network: Network, batch: int) -> tuple[Any, ...]:
    def forward(weights: Weights, x: jax.Array) -> jax.Array:
        return network.training_logits(weights, x, jax.random.key(0))[0]

    weights = Weights(*(jax.ShapeDtypeStruct((size,), jnp.float32) for size in network.sizes))
    x = jax.ShapeDtypeStruct((batch, network.channels, network.samples // network.downsample), jnp.float32)
    return forward, weights, x


def _bytes_a_run(network: Network, batch: int) -> int:
    """What the backward pass keeps, twice over for temporaries, and the copies of the weights."""
    forward, weights, x = _forward(network, batch)
    kept = jax.eval_shape(lambda w, x: jax.vjp(lambda w: forward(w, x), w)[1], weights, x)
    return 2 * sum(a.size * a.dtype.itemsize for a in jax.tree.leaves((kept, x))) + 24 * sum(network.sizes)


def _convolves_natively(network: Network) -> bool:
    if type(network.module).__module__.startswith("jeeg."):
        return False
    forward, *arguments = _forward(network, 2)
    return "conv_general_dilated" in str(jax.make_jaxpr(forward)(*arguments))
