"""Several processes under `jax.distributed`. They divide the runs, and need a shared file system."""

import itertools
import json
import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

from jeeg.errors import ConfigError, JeegError

_MANUAL_VARIABLES = ("JAX_COORDINATOR_ADDRESS", "JAX_NUM_PROCESSES", "JAX_PROCESS_ID")
_FIRST_POLL_SECONDS = 0.01
_MAX_POLL_SECONDS = 0.5
_BROADCAST_MARK = "was_broadcast"  # an attribute of exceptions that the other processes already know of

# Every process calls `_all_gather` equally often, so a call's number is the same in all of them.
_gather_numbers = itertools.count()


def initialize_cluster() -> None:
    """Connect to the other processes, if a scheduler started several or JAX_NUM_PROCESSES is set."""
    is_manual = "JAX_NUM_PROCESSES" in os.environ
    if not is_manual and not _is_started_by_scheduler():
        return
    import jax

    if jax.distributed.is_initialized():
        return
    if not is_manual:
        jax.distributed.initialize()
        return
    address, n_processes, rank = (os.environ.get(name, "") for name in _MANUAL_VARIABLES)
    if not (address and n_processes.isdecimal() and rank.isdecimal()):
        raise ConfigError(
            f"Set all of {', '.join(_MANUAL_VARIABLES)}: HOST:PORT, a count, and a number from 0."
        )
    jax.distributed.initialize(address, int(n_processes), int(rank), coordinator_bind_address=address)


def _is_started_by_scheduler() -> bool:
    """Return whether Slurm, Open MPI or a TPU pod started several processes, or JEEG_DISTRIBUTED is set."""
    env = os.environ
    n_tasks = int(env.get("SLURM_STEP_NUM_TASKS") or env.get("OMPI_COMM_WORLD_SIZE") or "1")
    has_tpu_workers = "," in env.get("TPU_WORKER_HOSTNAMES", "")
    return n_tasks > 1 or has_tpu_workers or bool(env.get("JEEG_DISTRIBUTED"))


def rank_and_count() -> tuple[int, int]:
    """Return this process's number, from 0, and the number of processes."""
    jax = sys.modules.get("jax")  # not imported here, because that is slow
    if jax is None or not jax.distributed.is_initialized():
        return 0, 1
    return jax.process_index(), jax.process_count()


def is_leader() -> bool:
    """Return whether this is process 0, which writes the tables and reports."""
    rank, _ = rank_and_count()
    return rank == 0


def _is_single_process() -> bool:
    _, n_processes = rank_and_count()
    return n_processes == 1


def all_agree(value: bool) -> bool:
    """Wait for every process, and return whether `value` is true in all of them.

    Raises:
        JeegError: If another process has failed inside `fail_together`.
    """
    if _is_single_process():
        return value
    messages = _all_gather(bool(value))
    for rank, message in enumerate(messages):
        if isinstance(message, str):
            error = JeegError(f"In process {rank}: {message}")
            setattr(error, _BROADCAST_MARK, True)
            raise error
    return all(messages)


def barrier() -> None:
    """Wait for every process, with no timeout. Raise if one has failed inside `fail_together`."""
    all_agree(value=True)


@contextmanager
def fail_together() -> Iterator[None]:
    """Make a block succeed in every process or raise in all, so that none waits for one that has failed.

    A process that fails sends its error to the others' next `barrier` or `all_agree`, inside the block or at
    its end.
    """
    if _is_single_process():
        yield
        return
    try:
        yield
    except Exception as error:
        if not hasattr(error, _BROADCAST_MARK):  # nested blocks must not send it twice
            is_self_explanatory = isinstance(error, JeegError | OSError)
            _all_gather(str(error) if is_self_explanatory else f"{type(error).__name__}: {error}")
            setattr(error, _BROADCAST_MARK, True)
        raise
    barrier()


def _all_gather(message: bool | str) -> list[bool | str]:
    """Send a value or an error's text to all processes, and return the message of each, by rank.

    This polls the coordinator's key-value store, which JAX has no public name for. A collective operation
    would time out while another process is still training.
    """
    from jax._src.distributed import global_state

    rank, n_processes = rank_and_count()
    store = global_state.client
    assert store is not None
    prefix = f"jeeg/{next(_gather_numbers)}/"
    store.key_value_set(f"{prefix}{rank}", json.dumps([rank, message]))

    pause = _FIRST_POLL_SECONDS
    posted = store.key_value_dir_get(prefix)
    while len(posted) < n_processes:
        time.sleep(pause)
        pause = min(2 * pause, _MAX_POLL_SECONDS)
        posted = store.key_value_dir_get(prefix)
    by_rank = sorted(json.loads(text) for _, text in posted)
    return [received for _, received in by_rank]
