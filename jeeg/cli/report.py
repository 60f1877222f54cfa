"""jeeg report: rewrite the report of a work folder or a study."""

import argparse
from pathlib import Path

from jeeg.cli.common import add_metric_config_argument, load_registered_metrics
from jeeg.errors import WorkdirError
from jeeg.runs import layout


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options."""
    parser.add_argument("workdir", type=Path, help="a folder that 'jeeg train' or 'jeeg study' has written")
    add_metric_config_argument(parser)


def execute(args: argparse.Namespace) -> int:
    """Write report.html, with its tables and figures, from the stored results. Nothing is trained."""
    from jeeg.runs.reporting import write_run_report
    from jeeg.runs.results import update_workdir
    from jeeg.runs.stored_metrics import using_stored_metrics
    from jeeg.studies.reporting import write_study_report

    load_registered_metrics(args.config)
    if (args.workdir / layout.STUDY_MANIFEST).is_file():
        write_study_report(args.workdir)
    elif (args.workdir / layout.MANIFEST).is_file():
        update_workdir(args.workdir)
        with using_stored_metrics([args.workdir]):
            write_run_report(args.workdir)
    else:
        raise WorkdirError(
            f"{args.workdir} holds no finished run or study. For CSV files, use 'jeeg compare --out=DIR'."
        )
    print(f"Report: {args.workdir / layout.REPORT}")
    return 0
