"""`jeeg export`."""

import argparse
from pathlib import Path

from jeeg.cli.predict import add_model_arguments, chosen_model


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options."""
    add_model_arguments(parser)
    parser.add_argument("--out", type=Path, help="the file to write (default: WORKDIR/model.stablehlo)")


def execute(args: argparse.Namespace) -> int:
    """Write the function and its description."""
    model = chosen_model(args)
    path = model.export(args.out or args.workdir / "model.stablehlo")
    print(
        f"Files: {path}, and {path.name}.json with its channels, classes and preprocessing.\n"
        f"It maps (trial, {len(model.ch_names)}, {model.n_samples}) float32 signals to probabilities:\n"
        f"  jax.export.deserialize(bytearray(open({str(path)!r}, 'rb').read())).call(x)"
    )
    return 0
