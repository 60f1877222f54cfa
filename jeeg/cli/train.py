"""`jeeg train`."""

import argparse
import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--config",
        required=True,
        help="a config file, or a name from 'jeeg list'; add :paper for the paper's",
    )
    parser.add_argument("--workdir", type=Path, help="where results go (default: a folder under runs/)")
    parser.add_argument("--no-report", action="store_true", help="do not write report.html")


def execute(args: argparse.Namespace) -> int:
    from jeeg.cli.common import progress_bar, set_up_devices
    from jeeg.config import load_config
    from jeeg.learners.factory import resolve

    config = resolve(load_config(args.config, args.overrides))
    set_up_devices()

    from jeeg.runs import runner
    from jeeg.training import distributed

    folder = (args.workdir or runner.default_workdir(config)).expanduser()
    with progress_bar() as progress:
        results = runner.run(config, folder, progress=progress, report=not args.no_report)
    if distributed.is_leader():
        print(summary(folder, results))
    return int((results.status == "failed").all())


def summary(folder: Path, results: "pd.DataFrame") -> str:
    """Word a finished folder's scores, and name its files."""
    from jeeg.report.regression import number_text, wholes_text
    from jeeg.report.terminal import run_text
    from jeeg.runs.results import read_workdir
    from jeeg.runs.workdir import read_manifest
    from jeeg.stats.chance import chance_text

    entry = read_workdir(folder)
    if entry.has_target:
        text, metric = number_text(dataclasses.replace(entry, results=results.astype({"seed": str}))), "r2"
    else:
        text, metric = run_text(read_manifest(folder), results, entry.table("probabilities.csv")), "accuracy"
    text = "\n".join(filter(None, [text, chance_text(entry, metric), wholes_text(entry), *entry.findings]))
    names = ("report.html", "results.csv", "whole_results.csv", "history.csv")
    written = [name for name in names if (folder / name).exists()]
    return f"{text}\nFiles: {folder} ({', '.join(written)})"
