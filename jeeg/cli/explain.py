"""jeeg explain: show which bands, channels and times drive the score of a work folder."""

import argparse
from pathlib import Path

from jeeg.cli.common import add_model_arguments, progress_bar


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options."""
    add_model_arguments(parser)
    parser.add_argument("--metric", help="the score whose drop is measured (default: accuracy, or r2)")
    parser.add_argument(
        "--method",
        default="permute",
        help="'permute' (default) takes a part from another test trial; 'remove' leaves it flat",
    )
    parser.add_argument("--source", help="where the data are, if they have moved since training")
    parser.add_argument("--max-runs", type=int, help="use at most this many runs (default: 20)")
    parser.add_argument(
        "--max-trials",
        type=int,
        help="predict about this many test trials at most for each part (default: 100 to 2,000, by size)",
    )
    parser.add_argument("--out", type=Path, help="the folder for the results (default: WORKDIR/explain)")


def execute(args: argparse.Namespace) -> int:
    """Write the tables and the page, and print the largest drops."""
    from jeeg.config import load_file
    from jeeg.report.importance_page import importance_text
    from jeeg.runs import importance, layout

    if args.config:
        load_file(args.config)  # for the models and metrics that it registers
    out = args.out or args.workdir / importance.SUBFOLDER
    with progress_bar() as progress:
        found = importance.explain_model(
            args.workdir,
            metric=args.metric,
            method=args.method,
            source=args.source,
            fold=args.fold,
            seed=args.seed,
            max_runs=importance.MAX_RUNS if args.max_runs is None else args.max_runs,
            max_trials=args.max_trials,
            out=out,
            progress=progress,
        )
    print(importance_text(found))
    print(f"Files: {out} ({layout.REPORT}, {importance.IMPORTANCE_FILE}, {importance.PATTERNS_FILE})")
    return 0
