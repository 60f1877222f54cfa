"""jeeg splits: write a config's folds, and its preprocessed trials, for another tool."""

import argparse
import logging
import sys
from pathlib import Path

from jeeg import files
from jeeg.errors import ConfigError

log = logging.getLogger("jeeg")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options."""
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("workdir", nargs="?", type=Path, help="a work folder that 'jeeg train' has written")
    source.add_argument("--config", help="a config file, or a name from 'jeeg list'")
    parser.add_argument("--out", type=Path, help="a CSV file for the table (default: print it)")
    parser.add_argument(
        "--save-trials",
        type=Path,
        metavar="FILE.npz",
        help="also write the preprocessed trials, which the column 'trial' indexes",
    )


def execute(args: argparse.Namespace) -> int:
    """Write a row for each seed, fold and trial."""
    from jeeg.config import load_config
    from jeeg.learners.factory import resolve
    from jeeg.runs import split_table

    if args.save_trials and args.save_trials.suffix != ".npz":
        raise ConfigError(f"--save-trials takes a file name that ends in .npz, not {args.save_trials}.")
    if args.out and args.out.suffix == ".npz":
        raise ConfigError(f"--out takes a CSV file. For the trials, use --save-trials={args.out}.")
    if args.save_trials and args.save_trials.expanduser().exists():
        split_table.check_may_replace(args.save_trials.expanduser())

    if args.workdir or split_table.is_folder_of_results(Path(args.config)):
        folder = Path(args.workdir or args.config).expanduser()
        table, trials = split_table.splits_of_workdir(folder, args.overrides)
    else:
        table, trials = split_table.splits_of_config(resolve(load_config(args.config, args.overrides)))

    if args.save_trials:
        split_table.save_trials(trials, args.save_trials.expanduser())
        log.info(f"Trials: {args.save_trials} (not scaled, since scaling is learnt on each run's own trials)")
    if args.out:
        files.write_csv(args.out.expanduser(), table)
        print(f"Splits: {args.out} ({table.seed.nunique()} seed(s) x {table.fold.nunique()} fold(s))")
    else:
        sys.stdout.write(files.csv_text(table))
    return 0
