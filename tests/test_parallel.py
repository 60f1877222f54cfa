import signal
import threading
import time
import warnings

import pytest
import threadpoolctl

from jeeg import parallel


@pytest.fixture(autouse=True)
def three_cores(monkeypatch):
    monkeypatch.setattr(parallel, "count_cores", lambda: 3)


def worker_threads():
    return [thread for thread in threading.enumerate() if thread.name.startswith("jeeg-worker")]


def blas_thread_counts():
    return {
        library["num_threads"] for library in threadpoolctl.threadpool_info() if library["user_api"] == "blas"
    }


def test_results_keep_their_order_and_threads_never_outnumber_the_cores():
    barrier = threading.Barrier(3, timeout=30)

    def work(item):
        barrier.wait()
        return item, set(parallel.thread_map(lambda _: threading.get_ident(), range(4)))

    items, threads = zip(*parallel.thread_map(work, range(12)), strict=True)
    assert items == tuple(range(12))
    assert len(set.union(*threads)) == 3


@pytest.mark.parametrize("chunk_seconds", [0, 60])
def test_each_item_is_computed_once_over_several_chunks(chunk_seconds, monkeypatch):
    monkeypatch.setattr(parallel, "_MAX_CHUNK_SECONDS", chunk_seconds)
    started = []

    def work(item):
        started.append(item)
        return -item

    results = parallel.thread_map(work, range(100))
    assert next(results) == 0
    assert len(started) == (24 if chunk_seconds else 6)
    assert list(results) == [-item for item in range(1, 100)]
    assert sorted(started) == list(range(100))


@pytest.mark.parametrize("failing", [0, 30])
def test_an_error_follows_the_earlier_results_stops_the_rest_and_joins_the_threads(failing):
    started, results = [], []

    def work(item):
        started.append(item)
        return 1 / (item - failing)

    with pytest.raises(ZeroDivisionError):
        results.extend(parallel.thread_map(work, range(100)))
    assert len(results) == failing
    assert len(started) <= failing + 6
    assert not worker_threads()


def test_no_blas_limit_warning_filter_or_thread_is_held_between_results():
    def work(item):
        warnings.filterwarnings("ignore", message=f"left behind by item {item}")
        return blas_thread_counts()

    with threadpoolctl.threadpool_limits(2):
        unlimited = blas_thread_counts()
        filters = warnings.filters
        original_filters = list(filters)
        for counts_in_worker in parallel.thread_map(work, range(25)):  # the last chunk is a single item
            assert counts_in_worker <= {1}
            assert blas_thread_counts() == unlimited
            assert warnings.filters is filters
            assert filters == original_filters
            assert not worker_threads()


@pytest.mark.skipif(not hasattr(signal, "pthread_kill"), reason="needs POSIX signals")
def test_ctrl_c_stops_the_rest_and_joins_the_threads():
    started, finished = [], []
    all_running = threading.Barrier(3, timeout=30)

    def work(item):
        started.append(item)
        if item < 3:
            all_running.wait()
        if item == 0:
            time.sleep(0.2)  # by then the main thread waits for this result
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        time.sleep(0.4)
        finished.append(item)

    # A process that was started in the background ignores SIGINT.
    previous_handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with threadpoolctl.threadpool_limits(2):
            unlimited = blas_thread_counts()
            with pytest.raises(KeyboardInterrupt):
                list(parallel.thread_map(work, range(100)))
            assert blas_thread_counts() == unlimited
    finally:
        signal.signal(signal.SIGINT, previous_handler)
    assert not worker_threads()
    assert sorted(finished) == sorted(started)
    assert len(started) <= 6
