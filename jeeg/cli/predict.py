"""jeeg predict: apply a trained model to recordings or a live stream."""

import argparse
import codecs
import contextlib
import logging
import math
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jeeg import files, schema
from jeeg.cli.common import add_model_arguments, load_chosen_model
from jeeg.errors import ConfigError

if TYPE_CHECKING:
    import pandas as pd

    from jeeg.inference.streaming import Decision
    from jeeg.targets import Target

log = logging.getLogger("jeeg")

_LSL_PREFIX = "lsl:"
# An earlier file of predicted classes or numbers is recognised by its first bytes.
_PREDICTION_HEADERS = (b"trial,label,p_", b"trial,prediction,")
_HEADER_BYTES = 64


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options."""
    add_model_arguments(parser)
    parser.add_argument(
        "input", nargs="+", help="a file, a folder, a glob or a dataset's name; or lsl:NAME for a live stream"
    )
    parser.add_argument(
        "--stride", type=float, help="slide a window over a continuous input, in steps of so many seconds"
    )
    parser.add_argument(
        "--whole", action="store_true", help="average the windows of each trial or recording into one row"
    )
    parser.add_argument(
        "--seconds", type=float, help="how much of a live stream to decode (default: until Ctrl-C)"
    )
    parser.add_argument("--out", type=Path, help="the CSV file to write (default: standard output)")


def execute(args: argparse.Namespace) -> int:
    """Write a CSV row for each trial or window of the input."""
    keys = _data_keys(args.overrides)
    out = args.out.expanduser() if args.out else None
    if out:
        _check_may_overwrite(out)
    if any(name.lower().startswith(_LSL_PREFIX) for name in args.input):
        _predict_live(args, keys, out)
    else:
        _predict_recordings(args, keys, out)
    return 0


def _data_keys(overrides: dict[str, str]) -> dict[str, Any]:
    """Return the `--config.data.*` flags without their prefix, and refuse any others."""
    for key in overrides:
        if not key.startswith("data."):
            raise ConfigError(
                f"Only data.* keys, which describe the input, apply to a prediction: not {key}."
            )
    if "data.source" in overrides:
        raise ConfigError("Leave out data.source: the input is given after the work folder.")
    return {key.removeprefix("data."): value for key, value in overrides.items()}


def _check_may_overwrite(out: Path) -> None:
    """Earlier predictions or an empty file may be replaced, and nothing else."""
    if out.is_dir():
        raise ConfigError(f"{out} is a folder. Name a file, such as {out / 'predictions.csv'}.")
    if not out.is_file():
        return
    with out.open("rb") as file:
        header = file.read(_HEADER_BYTES).removeprefix(codecs.BOM_UTF8)
    if header and not header.startswith(_PREDICTION_HEADERS):
        raise ConfigError(f"{out} exists, and does not hold predictions. Choose another --out.")


def _predict_recordings(args: argparse.Namespace, keys: dict[str, Any], out: Path | None) -> None:
    if args.seconds is not None:
        raise ConfigError("--seconds is for a live stream, lsl:NAME.")
    if args.stride is not None:
        keys = keys | {"stride": args.stride}
    model = load_chosen_model(args)
    table = model.predict_table(args.input, whole=args.whole, **keys)
    summary = _summary(table, model.shape.target_type, aggregated=args.whole)
    if out:
        files.write_csv(out, table)
        summary += f"\nFile: {out}"
    else:
        sys.stdout.write(files.csv_text(table))
    log.info(summary)


def _summary(table: "pd.DataFrame", target: "Target", *, aggregated: bool) -> str:
    """Count the predictions, and score those that have a true value and were not trained on."""
    from jeeg.cli.target_text import text_for

    if aggregated:
        noun = "trials or recordings"
    elif "start" in table:
        noun = "windows"
    else:
        noun = "trials"
    sentences = [f"{len(table)} {noun} predicted."]

    text = text_for(target)
    scored = text.labelled_rows(table[~table.in_training])
    if len(scored):
        name, value = text.prediction_score(scored)
        sentences.append(f"{name} on the {len(scored)} labelled {noun} that are new to the model: {value}.")
    n_in_training = table.in_training.sum()
    if n_in_training:
        sentences.append(
            f"{n_in_training} {noun} were used in training (column in_training), so are not scored."
        )
    return " ".join(sentences)


def _predict_live(args: argparse.Namespace, keys: dict[str, Any], out: Path | None) -> None:
    """Decode an LSL stream until `--seconds` or Ctrl-C, and write each row as soon as it is predicted."""
    from jeeg.inference.lsl import decode_lsl

    if len(args.input) > 1 or args.whole:
        raise ConfigError("A live stream is decoded alone, with no other input and without --whole.")
    if args.seconds is not None:
        schema.check(0 < args.seconds < math.inf, "--seconds", args.seconds, "above 0")
    model = load_chosen_model(args)
    stream_name = args.input[0][len(_LSL_PREFIX) :].strip()

    file = sys.stdout
    n_rows = 0
    with contextlib.ExitStack() as resources, contextlib.suppress(KeyboardInterrupt):
        decisions = decode_lsl(model, stream_name, args.stride, args.seconds, keys)
        resources.callback(decisions.close)
        for decision, timestamp in decisions:
            is_first = n_rows == 0
            if out and is_first:  # opened this late so that a missing stream does not empty an earlier file
                out.parent.mkdir(parents=True, exist_ok=True)
                file = resources.enter_context(out.open("w", encoding="utf-8", newline=""))
            row = _decision_row(n_rows, decision, timestamp, model.shape.target_type)
            file.write(files.csv_text(row, header=is_first))
            file.flush()
            n_rows += 1

    summary = f"{n_rows} decisions."
    if out and n_rows:
        summary += f"\nFile: {out}"
    log.info(summary)


def _decision_row(number: int, decision: "Decision", timestamp: float, target: "Target") -> "pd.DataFrame":
    import numpy as np
    import pandas as pd

    outputs = [decision.prediction] if decision.probabilities is None else decision.probabilities
    columns = target.prediction_columns(np.array([outputs]))
    return pd.DataFrame({"trial": number, **columns, "end": decision.time, "timestamp": timestamp})
