"""Measure jeeg's speed, and print Markdown tables. docs/performance.md gives the method.

python scripts/benchmark.py [PART ...] --peer PYTHON [--data FOLDER] [--baseline CHECKOUT]

Run it on an idle machine. PYTHON has torch and braindecode; without them, jeeg is timed alone. The last
table compares the speed-ups with the floors in bench_floors.py. The exit status is 1 if a case could not be
measured.
"""

import argparse
import re
import shutil
import sys
import time
from pathlib import Path

import bench_commands
import bench_networks
import bench_scaling
import bench_temporal
import jax
import stock_networks
import timing
from bench_tables import catch_failure, print_paragraph, print_summary

from jeeg.errors import suggest
from jeeg.training.kernel_build import load_kernels

# A part is a function of the command line's options. Its docstring is printed as its heading.
PARTS = {
    "peer": bench_networks.standard_networks,
    "models": bench_networks.other_networks,
    "stock": bench_networks.stock_layers,
    "groups": bench_networks.vmapped_groups,
    "entry_points": bench_commands.entry_points,
    "start": bench_commands.start_up,
    "study": bench_commands.study,
    "tokens": bench_scaling.tokenisation,
    "growth": bench_scaling.growth,
    "temporal": bench_temporal.generalization_matrix,
    "sizes": bench_networks.parameter_counts,
}
PART_ALIASES = {"doors": "entry_points"}


def make_parser():
    parts = "\n".join(f"  {name:14}{part.__doc__}" for name, part in PARTS.items())
    parser = argparse.ArgumentParser(
        description=__doc__, epilog=f"parts:\n{parts}", formatter_class=argparse.RawTextHelpFormatter
    )
    add = parser.add_argument
    add("parts", nargs="*", help="default: all but sizes")
    add("--peer", default=sys.executable, help="a Python that has torch and braindecode")
    add("--data", type=Path, help="for study: BCI Competition IV 2b, as an .npz file for each subject")
    add("--baseline", type=Path, help="for start: another checkout of jeeg, to time beside this one")
    add("--models", nargs="+", help="time only these networks")
    add("--shapes", nargs="+", help="CHANNELSxSAMPLES")
    add("--seeds", type=int, default=2 * timing.N_CORES, help="of each network (default: two for each core)")
    add("--seconds", type=float, default=0.5, help="about how long to time each seed (default: 0.5)")
    add("--full-batches", action="store_true", help=f"{timing.BATCH_SIZE} trials even if attention is slow")
    add("--group-size", type=int, default=4, help="for groups: the runs that are vmapped (default: 4)")
    add("--repeats", type=int, help="for entry_points (default: 1) and start (3): timings after the first")
    add("--epochs", type=int, help="for entry_points (default: 20) and study (4)")
    add("--study-seeds", type=int, default=8, help="default: 8")
    return parser


def check_arguments(parser, args):
    """Exit with a usage message at the first mistake."""
    for part in args.parts:
        if part not in PARTS:
            parser.error(f"unknown part {part}. {suggest(part, PARTS)}")
    networks = [*bench_networks.network_names(), *stock_networks.NETWORKS]
    for model in args.models or ():
        if model not in networks:
            parser.error(f"unknown network {model}. {suggest(model, networks)}")
    for shape in args.shapes or ():
        if not re.fullmatch(r"[1-9]\d*x[1-9]\d*", shape):
            parser.error(f"a shape is CHANNELSxSAMPLES, such as 22x1001, not {shape}")
    for name, value in vars(args).items():
        is_number = type(value) in (int, float)  # isinstance would include the booleans
        if is_number and not value > 0:
            parser.error(f"--{name.replace('_', '-')} must be above 0")
    if not shutil.which(args.peer):
        parser.error(f"--peer: there is no program {args.peer}")
    if args.data and not any(args.data.glob("*.npz")):
        parser.error(f"--data: {args.data} holds no .npz file")
    if args.baseline and not (args.baseline / "jeeg/main.py").is_file():
        parser.error(f"--baseline: {args.baseline} is not a checkout of jeeg")


def parse_arguments(argv=None):
    parser = make_parser()
    args = parser.parse_args(argv)
    args.parts = [PART_ALIASES.get(name, name) for name in args.parts]
    if not args.parts:
        args.parts = [name for name in PARTS if name != "sizes"]
    check_arguments(parser, args)

    # The timed commands run in other folders, so paths must be absolute.
    args.peer = Path(shutil.which(args.peer)).absolute()
    if args.data:
        args.data = args.data.absolute()
    if args.baseline:
        args.baseline = args.baseline.absolute()
    return args


def main():
    args = parse_arguments()
    # Build the kernels first, so that their build is not timed as part of a network's compilation.
    kernel_error = timing.call_in_subprocess(load_kernels)
    kernels = f"no C++ kernels ({kernel_error})" if kernel_error else "C++ kernels"
    print(f"JAX {jax.__version__}, {timing.N_CORES} cores, batch {timing.BATCH_SIZE}, float32, {kernels}")
    for name in args.parts:
        print_paragraph(f"## {PARTS[name].__doc__}")
        start = time.perf_counter()
        with catch_failure(name):
            PARTS[name](args)
        print_paragraph(f"`{name}` took {time.perf_counter() - start:.0f} s.")
    return print_summary()


if __name__ == "__main__":
    sys.exit(main())
