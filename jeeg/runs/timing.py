"""How long a run takes to train: timing.csv."""

import contextlib
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from jeeg import files
from jeeg.runs.store import Store
from jeeg.splits import Run
from jeeg.training import distributed
from jeeg.training.task import Progress


def _clocks() -> np.ndarray:
    return np.array([time.perf_counter(), time.process_time()])


@contextlib.contextmanager
def timed(folder: Path, store: Store, runs: Sequence[Run], progress: Progress | None) -> Iterator[Progress]:
    """Yield the `progress` to train with, and then write the seconds for each run that was still to do.

    The clocks start again at the first sign of progress, and the rest is scaled up to the whole. That leaves
    out compilation, and holds for a resumed run too.
    """
    rank, processes = distributed.position()
    left = sum(not store.is_finished(run.seed, run.number) for run in runs[rank::processes])
    start, before = _clocks(), 0.0

    def watch(done: float, text: str) -> None:
        nonlocal start, before
        if not before and 0 < done < 1:
            start, before = _clocks(), done
        if progress:
            progress(done, text)

    yield watch
    if left and distributed.is_leader():
        seconds, cpu_seconds = ((_clocks() - start) / (1 - before) / left).round(4)
        row = {"runs": left, "seconds": seconds, "cpu_seconds": cpu_seconds}
        files.write_csv(folder / "timing.csv", pd.DataFrame([row]))
