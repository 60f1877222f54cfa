"""jeeg report: rewrite the report of a work folder or a study."""

import argparse
from pathlib import Path

from jeeg.errors import WorkdirError
from jeeg.runs import layout


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options."""
    parser.add_argument("workdir", type=Path, help="a folder that 'jeeg train' or 'jeeg study' has written")


def execute(args: argparse.Namespace) -> int:
    """Write report.html, with its tables and figures, from the stored results. Nothing is trained."""
    from jeeg.runs.reporting import write_run_report
    from jeeg.studies.reporting import write_study_report

    if (args.workdir / layout.STUDY_MANIFEST).is_file():
        write_study_report(args.workdir)
    elif (args.workdir / layout.MANIFEST).is_file():
        write_run_report(args.workdir)
    else:
        raise WorkdirError(
            f"{args.workdir} holds no finished run or study. For CSV files, use 'jeeg compare --out=DIR'."
        )
    print(f"Report: {args.workdir / layout.REPORT}")
    return 0
