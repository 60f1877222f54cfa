"""Run every cell of a study in a work folder of its own, and compare them."""

import dataclasses
import logging
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

from jeeg import files
from jeeg.config import Config
from jeeg.data.dataset import Dataset, check_trainable
from jeeg.errors import JeegError, WorkdirError
from jeeg.runs import runner, stages, workdir
from jeeg.runs.results import read_json
from jeeg.schema import value_text
from jeeg.stats.comparison import Comparison
from jeeg.studies.cells import Cell, metric_for
from jeeg.studies.design import Design
from jeeg.studies.reporting import write_study_report
from jeeg.training.distributed import is_leader, together

log = logging.getLogger("jeeg")

FORMAT_VERSION = 1


@contextmanager
def claim(folder: Path, index: str) -> Iterator[None]:
    """Hold a folder for the study or search that keeps its state in the file `index`."""
    if folder.is_file():
        raise WorkdirError(f"{folder} is a file. Give a folder as --workdir.")
    if (folder / index).is_file():
        read_json(folder / index)
    else:
        for name in ("config.json", "study.json", "tuning.json", "results.csv", "report.html"):
            if (folder / name).exists():
                raise WorkdirError(f"{folder} holds other work ({name}). Choose another --workdir.")
    with workdir.hold(folder):
        yield


class Datasets:
    """Give each config its dataset, and keep the last: neighbouring cells mostly share one."""

    def __init__(self) -> None:
        self._kept: Dataset | None = None

    def __call__(self, config: Config) -> Dataset:
        if self._kept is None or self._kept.settings != config.data:
            self._kept = Dataset(config.data)
        return self._kept


@together()
def run_study(
    design: Design,
    cells: Sequence[Cell],
    folder: Path,
    progress_bar: Callable[[], AbstractContextManager[Any]] = nullcontext,
) -> tuple[Comparison | None, dict[str, str]]:
    """Run what is not finished, and write study.json, results.csv, comparison.csv and report.html.

    Returns:
        The comparison (None on hosts that do not write), and the error of each cell that failed.
    """
    load, errors = Datasets(), {}
    with claim(folder, "study.json"):
        for number, cell in enumerate(cells, 1):
            log.info("[%d/%d] %s", number, len(cells), cell.name)
            try:
                following = _next_config(cells[number : number + 1], folder)
                with together(), progress_bar() as progress:
                    config = cell.load()
                    with stages.compiling_ahead(following, config, load(config), progress) as listener:
                        runner.run_on(config, load(config), folder / cell.folder, listener)
            except Exception as error:
                errors[cell.name] = explain(error)
                log.warning("%s failed: %s", cell.name, errors[cell.name])
        if len(errors) == len(cells):
            raise JeegError(f"No cell could run. {cells[0].name}: {errors[cells[0].name]}")
        if not is_leader():
            return None, errors
        files.write_json(folder / "study.json", _index(design, cells, errors))
        return write_study_report(folder), errors


def _next_config(cells: Sequence[Cell], folder: Path) -> Config | None:
    """Return the config of a cell that has yet to train. Its mistakes are told when its turn comes."""
    with suppress(Exception):
        return None if (folder / cells[0].folder / "results.csv").exists() else cells[0].load()
    return None


def explain(error: Exception) -> str:
    """Word a failure in a line. One in a user's own model says where it happened."""
    if isinstance(error, JeegError | OSError):
        return str(error)
    where = traceback.extract_tb(error.__traceback__)[-1]
    return f"{type(error).__name__}: {error} ({Path(where.filename).name}, line {where.lineno})"


def _index(design: Design, cells: Sequence[Cell], errors: dict[str, str]) -> dict[str, Any]:
    return {
        "format_version": FORMAT_VERSION,
        **dataclasses.asdict(design.question),
        "metric": metric_for(cells[0].load(), design.question.metric),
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


def estimate(cells: Sequence[Cell], folder: Path) -> Iterator[tuple[Cell, int, float | str]]:
    """Yield each cell, the seeds it still needs, and their seconds or why these cannot be told."""
    load = Datasets()
    for cell in cells:
        config = cell.load()
        left = config.seeds
        if (folder / cell.folder / "results.csv").is_file():
            left = max(0, left - workdir.read_manifest(folder / cell.folder)["config"]["seeds"])
        try:
            rest = dataclasses.replace(config, seeds=left or 1)
            if left:
                check_trainable(load(config).trials)
            yield cell, left, stages.estimate(rest, load(config)) if left else 0.0
        except (JeegError, OSError) as error:
            yield cell, left, str(error)
