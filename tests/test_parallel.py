import threading

import pytest

from jeeg import parallel


@pytest.fixture(autouse=True)
def three_cores(monkeypatch):
    monkeypatch.setattr(parallel, "count_cores", lambda: 3)


def test_results_keep_their_order_and_threads_never_outnumber_the_cores():
    together = threading.Barrier(3, timeout=30)

    def work(item):
        together.wait()
        return item, set(parallel.on_threads(lambda _: threading.get_ident(), range(4)))

    items, threads = zip(*parallel.on_threads(work, range(12)), strict=True)
    assert items == tuple(range(12)) and len(set.union(*threads)) == 3


def test_an_error_comes_through_and_ends_the_rest():
    started = []
    with pytest.raises(ZeroDivisionError):
        list(parallel.on_threads(lambda item: started.append(item) or 1 / item, range(100)))
    assert len(started) <= 6
