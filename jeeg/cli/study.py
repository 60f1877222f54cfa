"""jeeg study: train several configs on the same seeds and splits, and compare them."""

from __future__ import annotations

import argparse
import re
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from jeeg.cli.common import progress_bar, set_up_devices
from jeeg.report.progress import duration

if TYPE_CHECKING:
    from jeeg.studies.cells import Cell


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options."""
    parser.add_argument(
        "--config", help="a study file or a name from 'jeeg list'; --config.configs=A,B needs no file"
    )
    parser.add_argument("--workdir", type=Path, help="where results go (default: runs/NAME)")
    parser.add_argument("--dry-run", "--dry_run", action="store_true", help="list the cells and time them")


def execute(args: argparse.Namespace) -> int:
    """Run the study and print its verdicts. The status is 1 if some cells failed."""
    set_up_devices()
    from jeeg import files
    from jeeg.report.tables import scores_table
    from jeeg.report.terminal import comparison_text
    from jeeg.studies.cells import make_cells
    from jeeg.studies.design import read_design
    from jeeg.studies.study import run_study

    design = read_design(args.config, args.overrides)
    cells = make_cells(design)
    folder = (args.workdir or Path("runs") / folder_name(args.config or "study")).expanduser()
    if args.dry_run:
        return _dry_run(cells, folder)
    comparison, errors = run_study(design, cells, folder, progress_bar)
    if comparison is not None:
        print(f"\n{scores_table(comparison.entries, comparison.metric).to_string(index=False)}\n")
        simulated = any(entry.simulated for entry in comparison.entries)
        print(comparison_text(comparison.table, simulated=simulated))
        if (folder / "datasets.csv").is_file():
            print("", *files.read_csv(folder / "datasets.csv").sentence, sep="\n")
        for note in [*comparison.notes, *(f"{name} failed: {error}" for name, error in errors.items())]:
            print(f"\n{note}")
        print(f"\nReport: {folder / 'report.html'}")
    return 1 if errors else 0


def folder_name(spec: str) -> str:
    """Turn `experiments/NAME.py:paper` into `NAME_paper`."""
    return re.sub(r"\W+", "_", re.sub(r"\.py(?=:|$)", "", Path(spec).name))


def _dry_run(cells: Sequence[Cell], folder: Path) -> int:
    from jeeg.studies.study import estimate

    width, total, unknown = max(len(cell.name) for cell in cells), 0.0, 0
    for cell, seeds, seconds in estimate(cells, folder):
        if isinstance(seconds, str):
            unknown += 1
            state = f"{seeds} seed(s), not timed: {seconds}"
        else:
            total += seconds
            state = f"{seeds} seed(s), about {duration(seconds)}" if seeds else "finished"
        print(f"{cell.name:{width}}  {state}", flush=True)
    rest = f", besides {unknown} that could not be timed" if unknown else ""
    print(f"\n{len(cells)} cell(s) in {folder}: about {duration(total)}{rest}. Nothing was written.")
    return 0
