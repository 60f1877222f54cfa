"""`jeeg predict`."""

import argparse
import contextlib
import logging
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from jeeg.errors import ConfigError

if TYPE_CHECKING:
    import pandas as pd

    from jeeg.inference.trained_model import TrainedModel

log = logging.getLogger("jeeg")

_LIVE = "lsl:"


def add_model_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options that choose among a work folder's models."""
    parser.add_argument("workdir", type=Path, help="a folder that 'jeeg train' has written")
    parser.add_argument("--fold", help="use the models of this subject or fold alone")
    parser.add_argument("--seed", type=int, help="use this seed alone (default: the mean over all)")
    parser.add_argument("--config", help="for a model of your own: the config file that registers it")


def chosen_model(args: argparse.Namespace) -> "TrainedModel":
    """Load the models that the options choose, and say which they are."""
    from jeeg.config import load_file
    from jeeg.runs.loading import load_model
    from jeeg.trials import listed

    if args.config:
        load_file(args.config)
    model = load_model(args.workdir, fold=args.fold, seed=args.seed)
    seeds = f"seed {model.seeds[0]}" if len(model.seeds) == 1 else f"the mean of {len(model.seeds)} seeds"
    folds = f"fold{'s' * (len(model.folds) > 1)} {listed(model.folds)}"
    log.info(
        f"Model: {model.config.model}{', trained on simulated data' * model.simulated}; {seeds}; {folds}."
    )
    return model


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options."""
    add_model_arguments(parser)
    parser.add_argument("input", nargs="+", help="what data.source takes, or lsl:NAME for a live stream")
    parser.add_argument("--stride", type=float, help="slide over a continuous input by so many seconds")
    parser.add_argument(
        "--whole", action="store_true", help="a row for each trial or recording, not each window"
    )
    parser.add_argument(
        "--seconds", type=float, help="how much of a live stream to decode (default: until Ctrl-C)"
    )
    parser.add_argument("--out", type=Path, help="the CSV file to write (default: standard output)")


def execute(args: argparse.Namespace) -> int:
    """Write a row for each trial of the input."""
    from jeeg import files

    if other := [key for key in args.overrides if not key.startswith("data.")]:
        raise ConfigError(
            f"Only data.* keys, which describe the input, apply to a prediction: not {other[0]}."
        )
    out = args.out and args.out.expanduser()
    if out:
        _check_out(out)
    keys = {key.removeprefix("data."): value for key, value in args.overrides.items()}
    if "source" in keys:
        raise ConfigError("Leave out data.source: the input is given after the work folder.")
    if any(name.lower().startswith(_LIVE) for name in args.input):
        return _live(args, keys, out)
    if args.seconds is not None:
        raise ConfigError("--seconds is for a live stream, lsl:NAME.")
    keys |= {} if args.stride is None else {"stride": args.stride}
    table = chosen_model(args).predict_table(args.input, whole=args.whole, **keys)
    if out:
        files.write_csv(out, table)
    else:
        sys.stdout.write(files.csv_text(table))
    log.info(_summary(table, args.whole) + (f"\nFile: {out}" if out else ""))
    return 0


def _live(args: argparse.Namespace, keys: dict[str, str], out: Path | None) -> int:
    """Write each row as soon as it is decided."""
    import numpy as np
    import pandas as pd

    from jeeg import files, schema
    from jeeg.inference import lsl
    from jeeg.inference.prediction_table import output_columns

    if len(args.input) > 1 or args.whole:
        raise ConfigError("A live stream is decoded alone, with no other input and without --whole.")
    schema.check(args.seconds is None or 0 < args.seconds < np.inf, "--seconds", args.seconds, "above 0")
    model, count, file = chosen_model(args), 0, sys.stdout
    decided = lsl.decisions(model, args.input[0][len(_LIVE) :].strip(), args.stride, args.seconds, keys)
    with contextlib.ExitStack() as held, contextlib.suppress(KeyboardInterrupt):
        for (time, prediction, probabilities), stamp in held.enter_context(contextlib.closing(decided)):
            if out and not count:  # only now, so that a stream that is not found costs no earlier file
                out.parent.mkdir(parents=True, exist_ok=True)
                file = held.enter_context(out.open("w", encoding="utf-8", newline=""))
            outputs = np.array([[prediction] if probabilities is None else probabilities])
            row = {"trial": count, **output_columns(model.shape, outputs), "end": time, "timestamp": stamp}
            file.write(files.csv_text(pd.DataFrame(row), header=not count))
            file.flush()
            count += 1
    log.info(f"{count} decisions." + (f"\nFile: {out}" if out and count else ""))
    return 0


def _check_out(out: Path) -> None:
    if out.is_dir():
        raise ConfigError(f"{out} is a folder. Name a file, such as {out / 'predictions.csv'}.")
    if out.is_file():
        with out.open("rb") as file:
            start = file.read(64).removeprefix(b"\xef\xbb\xbf")
        if start and not start.startswith((b"trial,label,p_", b"trial,prediction,")):
            raise ConfigError(f"{out} exists, and does not hold predictions. Choose another --out.")


def _summary(table: "pd.DataFrame", whole: bool) -> str:
    rows = "trials or recordings" if whole else "windows" if "start" in table else "trials"
    lines, numeric = [f"{len(table)} {rows} predicted."], "prediction" in table
    scored = table[(table.true_value.notna() if numeric else table.true_label != "") & ~table.in_training]
    new = f"on the {len(scored)} labelled {rows} that are new to the model"
    if len(scored) and numeric:
        lines.append(
            f"Mean absolute error {new}: {(scored.prediction - scored.true_value).abs().mean():.3g}."
        )
    elif len(scored):
        lines.append(f"Accuracy {new}: {(scored.label == scored.true_label).mean():.3f}.")
    if known := table.in_training.sum():
        lines.append(f"{known} {rows} were used in training (column in_training), so they test nothing.")
    return " ".join(lines)
