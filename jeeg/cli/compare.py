"""jeeg compare: run paired tests between work folders or results.csv files."""

import argparse
from pathlib import Path

from jeeg.runs import layout


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options."""
    parser.add_argument("results", nargs="+", help="work folders, study folders or CSV files of scores")
    parser.add_argument(
        "--metric",
        help="accuracy (the default), balanced_accuracy, kappa, f1_weighted, f1_macro, f1_class_NAME, "
        "roc_auc, sensitivity, specificity, average_precision, log_loss or itr; for regression, "
        "r2 (the default), mae or pearson_r",
    )
    parser.add_argument(
        "--margin",
        type=float,
        default=0.02,
        help="the equivalence margin: the largest difference that does not matter (default: %(default)s)",
    )
    parser.add_argument("--out", type=Path, help="a folder for comparison.csv and report.html")


def execute(args: argparse.Namespace) -> int:
    """Print the paired tests and a conclusion for each pair of models."""
    from jeeg.report.terminal import comparison_text
    from jeeg.runs.results import default_metric_of
    from jeeg.studies.compare import compare

    unnamed_sources = [(None, source) for source in args.results]
    metric = args.metric or default_metric_of(unnamed_sources)
    table = compare(*args.results, metric=metric, margin=args.margin, out=args.out)
    print(comparison_text(table, simulated=table.simulated.any()))
    if args.out:
        print(f"\nReport: {args.out / layout.REPORT}")
    return 0
