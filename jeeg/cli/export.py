"""jeeg export: save a trained network as StableHLO."""

import argparse
from pathlib import Path

from jeeg.cli.common import add_model_arguments, load_chosen_model

_DEFAULT_FILE = "model.stablehlo"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options."""
    add_model_arguments(parser)
    parser.add_argument("--out", type=Path, help=f"the file to write (default: WORKDIR/{_DEFAULT_FILE})")


def execute(args: argparse.Namespace) -> int:
    """Write the function and its description, and print how to call it."""
    from jeeg.cli.target_text import text_for

    model = load_chosen_model(args)
    path = model.export(args.out or args.workdir / _DEFAULT_FILE)
    text = text_for(model.shape.target_type)
    print(
        f"Files: {path}, and {path.name}.json with its channels, {text.predicted} and preprocessing.\n"
        f"It maps (trial, {len(model.ch_names)}, {model.n_samples}) float32 signals to {text.outputs}:\n"
        f"  jax.export.deserialize(bytearray(open({str(path)!r}, 'rb').read())).call(x)"
    )
    return 0
