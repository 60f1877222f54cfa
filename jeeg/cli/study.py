"""jeeg study: train several configs on the same seeds and splits, and compare them.

A study's *cell* is one config with one setting of the study's grid. Each cell gets a work folder.
"""

from __future__ import annotations

import argparse
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from jeeg import files
from jeeg.cli.common import folder_name, progress_bar, set_up_devices
from jeeg.report.progress import format_duration
from jeeg.runs import layout

if TYPE_CHECKING:
    from jeeg.stats.comparison import Comparison
    from jeeg.studies.cells import Cell


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options."""
    parser.add_argument(
        "--config", help="a study file, or a name from 'jeeg list'; not needed with --config.configs=A,B"
    )
    parser.add_argument("--workdir", type=Path, help="the folder for the results (default: runs/NAME)")
    parser.add_argument(
        "--dry-run",
        "--dry_run",
        action="store_true",
        help="list what would be trained and estimate how long it takes, without writing anything",
    )


def execute(args: argparse.Namespace) -> int:
    """Run the study and print its comparison. The exit status is 1 if any cell failed."""
    set_up_devices()
    from jeeg.studies.cells import make_cells
    from jeeg.studies.design import read_design
    from jeeg.studies.study import run_study

    design = read_design(args.config, args.overrides)
    cells = make_cells(design)
    folder = (args.workdir or Path("runs") / folder_name(args.config or "study")).expanduser()
    if args.dry_run:
        _print_estimates(cells, folder)
        return 0
    comparison, errors = run_study(design, cells, folder, progress_bar)
    if comparison is not None:
        _print_comparison(comparison, errors, folder)
    return 1 if errors else 0


def _print_comparison(comparison: Comparison, errors: Mapping[str, str], folder: Path) -> None:
    from jeeg.report.terminal import comparison_text, scores_text

    print(f"\n{scores_text(comparison.models, comparison.metric)}\n")
    simulated = any(model.simulated for model in comparison.models)
    print(comparison_text(comparison.table, simulated=simulated))

    across_datasets = folder / "datasets.csv"
    if across_datasets.is_file():
        print()
        for sentence in files.read_csv(across_datasets).sentence:
            print(sentence)
    for note in comparison.notes:
        print(f"\n{note}")
    for name, error in errors.items():
        print(f"\n{name} failed: {error}")
    print(f"\nReport: {folder / layout.REPORT}")


def _print_estimates(cells: Sequence[Cell], folder: Path) -> None:
    from jeeg.studies.study import estimate_cells

    width = max(len(cell.name) for cell in cells)
    total_seconds = 0.0
    n_untimed = 0
    for cell, seeds_left, seconds_or_reason in estimate_cells(cells, folder):
        if isinstance(seconds_or_reason, str):
            n_untimed += 1
            state = f"{seeds_left} seed(s), not timed: {seconds_or_reason}"
        else:
            total_seconds += seconds_or_reason
            state = (
                f"{seeds_left} seed(s), about {format_duration(seconds_or_reason)}"
                if seeds_left
                else "finished"
            )
        print(f"{cell.name:{width}}  {state}", flush=True)

    total = f"about {format_duration(total_seconds)}"
    if n_untimed:
        total += f", besides {n_untimed} that could not be timed"
    print(f"\n{len(cells)} cell(s) in {folder}: {total}. Nothing was written.")
