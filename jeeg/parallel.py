"""The machine's cores and memory, and a parallel map over threads."""

import os
import threading
import time
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")

_THREAD_NAME = "jeeg-worker"
_FALLBACK_MEMORY_BUDGET = 4 * 2**30
# Threads idle at the end of a chunk, so longer chunks waste less time, but hold back more finished results.
_MAX_CHUNK_ITEMS_PER_THREAD = 8
_MAX_CHUNK_SECONDS = 10.0  # after this no item is added to a chunk, so that slow results get saved
_SUBMITTED_ITEMS_PER_THREAD = 2  # bounds the work that is started after an error


def count_cores() -> int:
    """Return how many cores this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def memory_budget() -> float:
    """Return how many bytes jeeg plans to use: half of the machine's memory."""
    if not hasattr(os, "sysconf"):
        return _FALLBACK_MEMORY_BUDGET
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2


def thread_map(function: Callable[[T], R], items: Sequence[T], max_threads: int | None = None) -> Iterator[R]:
    """Compute `map(function, items)` with a thread for each core.

    Threads never outnumber cores: BLAS is limited to the cores that are left, and a call from inside
    `function` runs on its caller's thread. The BLAS limit holds for the whole process, so the items are
    computed in chunks. Before a chunk's results are yielded, its threads are joined and the limit is lifted.

    Args:
        function: Called once for each item. It must be thread-safe.
        items: Its arguments.
        max_threads: A limit below the number of cores.

    Yields:
        The results, in the order of `items`. An exception is raised in place of its item's result.
    """
    n_threads = min(count_cores(), len(items), max_threads or len(items))
    if n_threads < 2 or threading.current_thread().name.startswith(_THREAD_NAME):
        yield from map(function, items)
        return
    import threadpoolctl

    controller = threadpoolctl.ThreadpoolController()
    max_chunk_size = _MAX_CHUNK_ITEMS_PER_THREAD * n_threads
    start = 0
    while start < len(items):
        # scikit-learn swaps the warning filters, and on several threads it can leave them changed.
        with warnings.catch_warnings(), controller.limit(limits=count_cores() // n_threads):
            futures = _run_chunk(function, items[start : start + max_chunk_size], n_threads)
        start += len(futures)
        while futures:
            yield futures.popleft().result()


def _run_chunk(function: Callable[[T], R], items: Sequence[T], n_threads: int) -> deque[Future[R]]:
    """Run the first items, until one fails or the time is up, join the threads, and return the futures."""
    deadline = time.monotonic() + _MAX_CHUNK_SECONDS
    pool = ThreadPoolExecutor(n_threads, _THREAD_NAME)
    try:
        first_items = items[: _SUBMITTED_ITEMS_PER_THREAD * n_threads]
        futures = deque(pool.submit(function, item) for item in first_items)
        n_finished = 0
        while n_finished < len(futures):
            error = futures[n_finished].exception()  # waits for the item
            if error is not None:
                break
            n_finished += 1
            if len(futures) < len(items) and time.monotonic() < deadline:
                futures.append(pool.submit(function, items[len(futures)]))
        return futures
    finally:
        pool.shutdown(wait=True, cancel_futures=True)
