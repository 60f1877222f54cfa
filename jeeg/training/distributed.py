"""Several processes under `jax.distributed`. They share out the runs, and need a common file system."""

import itertools
import json
import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

from jeeg.errors import ConfigError, JeegError

_BY_HAND = ("JAX_COORDINATOR_ADDRESS", "JAX_NUM_PROCESSES", "JAX_PROCESS_ID")
# Every process comes to the same meetings in the same order, so a number names one.
_meetings = itertools.count()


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
    answers = _meet(bool(value))
    for rank, answer in enumerate(answers):
        if isinstance(answer, str):
            raise _told(JeegError(f"In process {rank}: {answer}"))
    return all(answers)


def wait() -> None:
    """Wait for every process, however long that takes. Raise if one has failed inside `together`."""
    all_agree(True)


@contextmanager
def together() -> Iterator[None]:
    """End a block in every process or fail it in all, so that none waits for one that has given up.

    A process that fails says so at the next meeting, wherever in the block the others hold it.
    """
    if position()[1] == 1:
        yield
        return
    try:
        yield
    except Exception as error:
        if not hasattr(error, "known_to_all"):
            plain = isinstance(error, JeegError | OSError)
            _meet(str(error) if plain else f"{type(error).__name__}: {error}")
            _told(error)
        raise
    wait()


def _told(error: Exception) -> Exception:
    """Mark an error, so that an enclosing `together` does not call a second meeting about it."""
    vars(error)["known_to_all"] = True
    return error


def _meet(answer: bool | str) -> list[bool | str]:
    """Post an answer or an error's text with the coordinator, and return that of every process.

    A collective would time out while another process still trains. JAX has no public name for this store.
    """
    from jax._src.distributed import global_state

    (rank, processes), store = position(), global_state.client
    assert store is not None
    meeting, pause = f"jeeg/{next(_meetings)}/", 0.005
    store.key_value_set(f"{meeting}{rank}", json.dumps([rank, answer]))
    while len(posted := store.key_value_dir_get(meeting)) < processes:
        time.sleep(pause := min(2 * pause, 0.5))
    return [answer for _, answer in sorted(json.loads(text) for _, text in posted)]
