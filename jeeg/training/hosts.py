"""Several processes under `jax.distributed`. They share out the runs, and need a common file system."""

import os
import sys

import numpy as np

from jeeg.errors import ConfigError

_BY_HAND = ("JAX_COORDINATOR_ADDRESS", "JAX_NUM_PROCESSES", "JAX_PROCESS_ID")


def join() -> None:
    """Connect to the other processes, if a scheduler or the environment says that there are any."""
    env = os.environ
    tasks = env.get("SLURM_STEP_NUM_TASKS") or env.get("OMPI_COMM_WORLD_SIZE") or "1"
    by_hand = "JAX_NUM_PROCESSES" in env
    if by_hand or int(tasks) > 1 or "," in env.get("TPU_WORKER_HOSTNAMES", "") or env.get("JEEG_DISTRIBUTED"):
        import jax

        if jax.distributed.is_initialized():
            return
        if not by_hand:
            jax.distributed.initialize()
            return
        address, processes, rank = (env.get(name, "") for name in _BY_HAND)
        if not (address and processes.isdecimal() and rank.isdecimal()):
            raise ConfigError(f"Set all of {', '.join(_BY_HAND)}: HOST:PORT, a count, and a number from 0.")
        jax.distributed.initialize(address, int(processes), int(rank), coordinator_bind_address=address)


def position() -> tuple[int, int]:
    """Return this process's number, and how many there are."""
    jax = sys.modules.get("jax")
    if jax is None or not jax.distributed.is_initialized():
        return 0, 1
    return jax.process_index(), jax.process_count()


def is_leader() -> bool:
    """Whether this process writes the tables and reports."""
    return position()[0] == 0


def all_agree(value: bool) -> bool:
    """Wait for every process, and return whether `value` is true in all of them."""
    if position()[1] == 1:
        return value
    from jax.experimental import multihost_utils

    return bool(np.all(multihost_utils.process_allgather(np.array(value))))
