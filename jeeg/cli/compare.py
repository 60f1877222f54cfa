"""jeeg compare: run paired tests between work folders, tables of scores or other tools' predictions."""

import argparse
from pathlib import Path

from jeeg.cli.common import add_metric_config_argument, load_registered_metrics
from jeeg.runs import layout


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options."""
    parser.add_argument(
        "results", nargs="+", help="work folders, study folders, or CSV files of scores or of predictions"
    )
    parser.add_argument(
        "--metric",
        help="accuracy (the default), balanced_accuracy, kappa, f1_weighted, f1_macro, f1_class_NAME, "
        "roc_auc, sensitivity, specificity, average_precision, log_loss or itr; for regression, "
        "r2 (the default), mae or pearson_r; or a name given to jeeg.register_metric",
    )
    add_metric_config_argument(parser)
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
    from jeeg.runs.sources import work_folders
    from jeeg.runs.stored_metrics import using_stored_metrics
    from jeeg.studies.compare import compare

    load_registered_metrics(args.config)
    with using_stored_metrics(work_folders([(None, source) for source in args.results]), args.metric):
        table = compare(*args.results, metric=args.metric, margin=args.margin, out=args.out)
        print(comparison_text(table, simulated=table.simulated.any()))
    if args.out:
        print(f"\nReport: {args.out / layout.REPORT}")
    return 0
