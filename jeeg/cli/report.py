"""jeeg report: write the report of a work folder or a study again."""

import argparse
from pathlib import Path

from jeeg.errors import WorkdirError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options."""
    parser.add_argument("workdir", type=Path, help="the folder of a run or of a study")


def execute(args: argparse.Namespace) -> int:
    """Write report.html, with its tables and figures, from the results that are there."""
    from jeeg.runs.reporting import write_run_report
    from jeeg.studies.reporting import write_study_report

    if (args.workdir / "study.json").is_file():
        write_study_report(args.workdir)
    elif (args.workdir / "config.json").is_file():
        write_run_report(args.workdir)
    else:
        raise WorkdirError(
            f"{args.workdir} holds no finished run or study. For CSV files, use 'jeeg compare --out=DIR'."
        )
    print(f"Report: {args.workdir / 'report.html'}")
    return 0
