"""jeeg compare: paired tests between work folders or results.csv files."""

from __future__ import annotations

import argparse
from pathlib import Path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options."""
    parser.add_argument("results", nargs="+", help="work folders, study folders or CSV files of scores")
    parser.add_argument(
        "--metric",
        help="accuracy (the default), balanced_accuracy, kappa, f1_weighted or roc_auc; for a predicted "
        "number r2 (the default), mae or pearson_r",
    )
    parser.add_argument(
        "--margin", type=float, default=0.02, help="the largest difference that does not matter (0.02)"
    )
    parser.add_argument("--out", type=Path, help="a folder for comparison.csv and report.html")


def execute(args: argparse.Namespace) -> int:
    """Print the tests and a verdict for each pair."""
    from jeeg.report.terminal import comparison_text
    from jeeg.runs.results import usual_metric
    from jeeg.studies.compare import compare

    metric = args.metric or usual_metric([(None, source) for source in args.results])
    table = compare(*args.results, metric=metric, margin=args.margin, out=args.out)
    print(comparison_text(table, simulated=table.simulated.any()))
    if args.out:
        print(f"\nReport: {args.out / 'report.html'}")
    return 0
