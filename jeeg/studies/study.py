"""Train every cell of a study in a work folder of its own, and compare them."""

import dataclasses
import logging
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

from jeeg import files
from jeeg.config import Config
from jeeg.data.dataset import Dataset, check_trainable
from jeeg.data.preprocessing.merging import RatesDifferError
from jeeg.errors import JeegError, WorkdirError
from jeeg.runs import fitting, runner, workdir
from jeeg.runs.results import read_json
from jeeg.schema import value_text
from jeeg.stats.comparison import Comparison
from jeeg.stats.custom_metrics import RegisteredMetric, check_can_score
from jeeg.stats.metrics import METRICS
from jeeg.studies.cells import Cell, metric_for
from jeeg.studies.design import Design
from jeeg.studies.reporting import write_study_report
from jeeg.training.distributed import fail_together, is_leader

log = logging.getLogger("jeeg")

FORMAT_VERSION = 1
# A folder with one of these files already belongs to a run, a study, a search or a comparison.
_OUTPUT_FILES = ("config.json", "study.json", "tuning.json", "results.csv", "report.html")


class DatasetCache:
    """Keeps the most recent dataset in memory, because consecutive configs usually share their data."""

    def __init__(self) -> None:
        self._dataset: Dataset | None = None

    def __call__(self, config: Config) -> Dataset:
        """Return the dataset for a config's `data.*` keys."""
        if self._dataset is None or self._dataset.settings != config.data:
            self._dataset = Dataset(config.data)
        return self._dataset


@contextmanager
def lock_folder(folder: Path, state_file: str) -> Iterator[None]:
    """Lock a folder for a study or a search, which keeps its state in the file named `state_file`.

    Raises:
        WorkdirError: If the folder holds other results, or another job is using it.
    """
    if folder.is_file():
        raise WorkdirError(f"{folder} is a file. Give a folder as --workdir.")
    if (folder / state_file).is_file():
        read_json(folder / state_file)  # raises if it is damaged, or from a newer version
    else:
        for name in _OUTPUT_FILES:
            if (folder / name).exists():
                raise WorkdirError(f"{folder} holds other work ({name}). Choose another --workdir.")
    with workdir.lock(folder):
        yield


@fail_together()
def run_study(
    design: Design,
    cells: Sequence[Cell],
    folder: Path,
    progress_bar: Callable[[], AbstractContextManager[Any]] = nullcontext,
) -> tuple[Comparison | None, dict[str, str]]:
    """Train the unfinished cells, and write study.json, results.csv, comparison.csv and report.html.

    A cell that fails does not stop the others.

    Args:
        design: The study.
        cells: Its cells, from `make_cells`.
        folder: The study's folder.
        progress_bar: Called for each cell. Its context gives a `progress(fraction, text)` callback, or None.

    Returns:
        The comparison (None in all but the first process of a distributed job), and the error message of each
        cell that failed, by the cell's name.

    Raises:
        JeegError: If every cell failed.
    """
    get_dataset = DatasetCache()
    errors = {}
    with lock_folder(folder, "study.json"):
        for number, cell in enumerate(cells, start=1):
            log.info("[%d/%d] %s", number, len(cells), cell.name)
            try:
                with fail_together(), progress_bar() as progress:
                    config = cell.load()
                    check_metric_suits(design.analysis.metric, get_dataset(config))
                    runner.run_on(config, get_dataset(config), folder / cell.folder, progress)
            except Exception as error:
                errors[cell.name] = format_error(error)
                log.warning("%s failed: %s", cell.name, errors[cell.name])
        if len(errors) == len(cells):
            raise JeegError(f"No cell could run. {cells[0].name}: {errors[cells[0].name]}")
        if not is_leader():
            return None, errors
        files.write_json(folder / "study.json", _manifest(design, cells, errors))
        return write_study_report(folder), errors


def check_metric_suits(metric: str, data: Dataset) -> None:
    """Before training, refuse a user's metric that fails for these data's classes."""
    if isinstance(METRICS.get(metric), RegisteredMetric):
        with suppress(RatesDifferError):  # the job resamples such datasets first
            check_can_score(metric, data.trials.target_type)


def format_error(error: Exception) -> str:
    """Return an error's message, with the file and line if it is unexpected, such as a bug in a model."""
    if isinstance(error, JeegError | OSError):
        return str(error)
    frame = traceback.extract_tb(error.__traceback__)[-1]
    return f"{type(error).__name__}: {error} ({Path(frame.filename).name}, line {frame.lineno})"


def _manifest(design: Design, cells: Sequence[Cell], errors: Mapping[str, str]) -> dict[str, Any]:
    """Return the content of study.json."""
    return {
        "format_version": FORMAT_VERSION,
        **dataclasses.asdict(design.analysis),
        "metric": metric_for(cells[0].load(), design.analysis.metric),
        "flags": {key: value_text(value) for key, value in design.flags.items()},
        "cells": [
            {
                "name": cell.name,
                "folder": cell.folder,
                "point": cell.point,
                "error": errors.get(cell.name, ""),
            }
            for cell in cells
        ],
    }


def estimate_cells(cells: Sequence[Cell], folder: Path) -> Iterator[tuple[Cell, int, float | str]]:
    """Estimate the training time of a study, for `--dry-run`.

    Yields:
        Each cell, the number of seeds that it still has to train, and either their time in seconds or the
        message of the error that prevented an estimate.
    """
    get_dataset = DatasetCache()
    for cell in cells:
        config = cell.load()
        n_seeds_left = max(0, config.seeds - _count_finished_seeds(folder / cell.folder))
        seconds_or_error: float | str = 0.0
        if n_seeds_left:
            try:
                remaining = dataclasses.replace(config, seeds=n_seeds_left)
                data = get_dataset(config)
                check_trainable(data.trials)
                seconds_or_error = fitting.estimate(remaining, data)
            except (JeegError, OSError) as error:
                seconds_or_error = str(error)
        yield cell, n_seeds_left, seconds_or_error


def _count_finished_seeds(cell_folder: Path) -> int:
    if not (cell_folder / "results.csv").is_file():
        return 0
    return workdir.read_manifest(cell_folder)["config"]["seeds"]
