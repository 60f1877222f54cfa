"""jeeg train: train many seeds of one config and score them."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from jeeg.cli.common import progress_bar, set_up_devices
from jeeg.runs import layout

if TYPE_CHECKING:
    import pandas as pd

_FILES_SHOWN = (layout.REPORT, layout.RESULTS, layout.AGGREGATED_RESULTS, layout.HISTORY)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options."""
    parser.add_argument(
        "--config",
        required=True,
        help="a config file, or a name from 'jeeg list'; NAME:paper has the source paper's data and settings",
    )
    parser.add_argument("--workdir", type=Path, help="the folder for the results (default: one under runs/)")
    parser.add_argument("--no-report", action="store_true", help="do not write report.html")


def execute(args: argparse.Namespace) -> int:
    """Train, and print the scores. The exit status is 1 if every run failed."""
    from jeeg.config import load_config
    from jeeg.learners.factory import resolve

    config = resolve(load_config(args.config, args.overrides))
    set_up_devices()

    from jeeg.runs.runner import run
    from jeeg.runs.workdir import default_workdir
    from jeeg.training import distributed

    folder = (args.workdir or default_workdir(config)).expanduser()
    with progress_bar() as progress:
        results = run(config, folder, progress=progress, report=not args.no_report)
    if distributed.is_leader():
        print(summary(folder, results))
    return 1 if (results.status == "failed").all() else 0


def summary(folder: Path, results: "pd.DataFrame") -> str:
    """Return the text that ends `jeeg train`: the scores, the audit's findings, and the main files."""
    from jeeg.report.target_reports import run_summary
    from jeeg.runs.results import read_workdir

    written = [name for name in _FILES_SHOWN if (folder / name).exists()]
    return f"{run_summary(read_workdir(folder), results)}\nFiles: {folder} ({', '.join(written)})"
