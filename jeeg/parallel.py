"""Share work among the processor's cores."""

import collections
import contextlib
import itertools
import os
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")

_NAME = "jeeg-worker"


def count_cores() -> int:
    """Return how many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def memory_bytes() -> float:
    """Return the half of the machine's memory that jeeg plans with."""
    if not hasattr(os, "sysconf"):
        return 4 * 2**30
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2


def on_threads(function: Callable[[T], R], items: Sequence[T], most: int | None = None) -> Iterator[R]:
    """Yield `map(function, items)`, worked out on a thread for each core.

    BLAS gets what is left of the cores, and a call from inside another runs in place, so that threads never
    outnumber cores. Only a few results are held at a time.
    """
    workers = min(count_cores(), len(items), most or len(items))
    if workers < 2 or threading.current_thread().name.startswith(_NAME):
        yield from map(function, items)
        return
    import threadpoolctl

    left = iter(items)
    with contextlib.ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings())  # scikit-learn's threads can leave the filters changed
        stack.enter_context(threadpoolctl.threadpool_limits(count_cores() // workers))
        pool = stack.enter_context(ThreadPoolExecutor(workers, _NAME))
        stack.callback(pool.shutdown, cancel_futures=True)
        running = collections.deque(
            pool.submit(function, item) for item in itertools.islice(left, 2 * workers)
        )
        while running:
            result = running.popleft().result()
            running.extend(pool.submit(function, item) for item in itertools.islice(left, 1))
            yield result
