"""Measure how long one run takes to train, and write it to timing.csv."""

import contextlib
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from jeeg import files
from jeeg.runs import layout
from jeeg.runs.store import Store
from jeeg.splits import Run
from jeeg.training import distributed
from jeeg.training.task import Progress


def _clocks() -> np.ndarray:
    """Return the wall-clock time and this process's CPU time, in seconds."""
    return np.array([time.perf_counter(), time.process_time()])


@contextlib.contextmanager
def timed(folder: Path, store: Store, runs: Sequence[Run], progress: Progress | None) -> Iterator[Progress]:
    """Time the training inside the block, and write the mean seconds of a run to timing.csv.

    Yields a progress callback to train with, which passes each call on to `progress`. The clocks restart at
    its first report of progress, and the time from there on is scaled up to all of the work. That leaves out
    compilation, and is right for resumed runs too. Nothing is written if every run was finished already.
    """
    rank, n_processes = distributed.rank_and_count()
    runs_of_process = runs[rank::n_processes]
    n_unfinished = sum(not store.is_finished(run.seed, run.number) for run in runs_of_process)
    start = _clocks()
    untimed_share = 0.0

    def timed_progress(share: float, text: str) -> None:
        nonlocal start, untimed_share
        if untimed_share == 0 and 0 < share < 1:
            start = _clocks()
            untimed_share = share
        if progress:
            progress(share, text)

    yield timed_progress

    if n_unfinished and distributed.is_leader():
        total = (_clocks() - start) / (1 - untimed_share)
        seconds, cpu_seconds = (total / n_unfinished).round(4)
        row = {"runs": n_unfinished, "seconds": seconds, "cpu_seconds": cpu_seconds}
        files.write_csv(folder / layout.TIMING, pd.DataFrame([row]))
