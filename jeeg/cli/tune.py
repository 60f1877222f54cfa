"""jeeg tune: search hyperparameters with Optuna, on validation trials only."""

import argparse
import shlex
from pathlib import Path

from jeeg.cli.common import folder_name, set_up_devices


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options."""
    parser.add_argument("--config", required=True, help="a config file, or a name from 'jeeg list'")
    parser.add_argument(
        "--search",
        action="append",
        default=[],
        metavar="KEY=RANGE",
        help="a key to search, with a range of LOW:HIGH, LOW:HIGH:log or A,B,C; repeat it for more keys "
        "(default: learning rate, weight decay and dropout)",
    )
    parser.add_argument(
        "--candidates",
        "--trials",
        type=int,
        default=20,
        help="how many settings to try in all (default: %(default)s)",
    )
    parser.add_argument(
        "--metric",
        default="accuracy",
        help="the validation score to optimise (default: accuracy, or r2 for regression)",
    )
    parser.add_argument("--workdir", type=Path, help="the folder for the results (default: runs/NAME_tuning)")


def execute(args: argparse.Namespace) -> int:
    """Search, and print the best setting with the command that tests it."""
    set_up_devices()
    from jeeg.config import load_config
    from jeeg.learners.factory import resolve
    from jeeg.stats.metrics import get_metric
    from jeeg.studies.cells import metric_for
    from jeeg.studies.tuning import format_values, tune

    folder = (args.workdir or Path("runs") / f"{folder_name(args.config)}_tuning").expanduser()
    config = resolve(load_config(args.config, args.overrides))
    metric = metric_for(config, args.metric)
    best = tune(args.config, args.overrides, args.search, folder, args.candidates, metric)
    score = f"{get_metric(metric).label} {best['score']:.3f}"
    print(f"Best: {format_values(best['values'])}, with validation {score}.")
    best_config = shlex.quote(str(folder / "best_config.py"))
    print(f"For its test scores: jeeg train --config={best_config}")
    return 0
