"""jeeg tune: search config keys with Optuna, on validation trials alone."""

import argparse
import shlex
from pathlib import Path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options."""
    parser.add_argument("--config", required=True, help="a config file, or a name from 'jeeg list'")
    parser.add_argument(
        "--search",
        action="append",
        default=[],
        metavar="KEY=RANGE",
        help="LOW:HIGH, LOW:HIGH:log or A,B,C; once for each key (default: learning rate, decay and dropout)",
    )
    parser.add_argument("--candidates", "--trials", type=int, default=20, help="how many to try in all (20)")
    parser.add_argument(
        "--metric", default="accuracy", help="the validation score to raise (accuracy, or r2)"
    )
    parser.add_argument("--workdir", type=Path, help="where results go (default: runs/NAME_tuning)")


def execute(args: argparse.Namespace) -> int:
    """Search, and say how to use the result."""
    from jeeg.cli.common import set_up_devices

    set_up_devices()
    from jeeg.cli.study import folder_name
    from jeeg.config import load_config
    from jeeg.learners.factory import resolve
    from jeeg.stats.metrics import label
    from jeeg.studies.cells import metric_for
    from jeeg.studies.tuning import spell, tune

    folder = (args.workdir or Path("runs") / f"{folder_name(args.config)}_tuning").expanduser()
    metric = metric_for(resolve(load_config(args.config, args.overrides)), args.metric)
    best = tune(args.config, args.overrides, args.search, folder, args.candidates, metric)
    print(f"Best: {spell(best['values'])}, with validation {label(metric)} {best['score']:.3f}.")
    print(f"For its test scores: jeeg train --config={shlex.quote(str(folder / 'best_config.py'))}")
    return 0
