"""Measure jeeg's speed, and print Markdown tables. docs/performance.md gives the method.

python scripts/benchmark.py [PART ...] --peer PYTHON [--data FOLDER] [--baseline CHECKOUT]

Run it on an idle machine. PYTHON has torch and braindecode; without them, jeeg is timed alone. The exit
status is 1 if a case could not be measured.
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
import jax
import timing
from bench_tables import attempt, conclude, note

from jeeg.errors import suggest
from jeeg.training.kernel_build import load_kernels

PARTS = {
    "peer": bench_networks.against_peer,
    "models": bench_networks.every_model,
    "groups": bench_networks.groups,
    "doors": bench_commands.doors,
    "start": bench_commands.start_up,
    "study": bench_commands.study,
    "tokens": bench_scaling.tokenisation,
    "growth": bench_scaling.growth,
    "sizes": bench_networks.sizes,
}


def arguments():
    parts = "\n".join(f"  {name:8}{part.__doc__}" for name, part in PARTS.items())
    parser = argparse.ArgumentParser(
        description=__doc__, epilog=f"parts:\n{parts}", formatter_class=argparse.RawTextHelpFormatter
    )
    add = parser.add_argument
    add("parts", nargs="*", help="default: all but sizes")
    add("--peer", default=sys.executable, help="a Python that has torch and braindecode")
    add("--data", type=Path, help="for study: BCI Competition IV 2b, as an .npz file for each subject")
    add("--baseline", type=Path, help="for start: another checkout of jeeg, to time beside this one")
    add("--models", nargs="+", help="only these")
    add("--shapes", nargs="+", help="CHANNELSxSAMPLES")
    add("--seeds", type=int, default=2 * timing.CORES, help="of each network (default: two for each core)")
    add("--seconds", type=float, default=0.5, help="about how long to time each seed (default: 0.5)")
    add("--full-batches", action="store_true", help=f"{timing.BATCH} trials even where attention is slow")
    add("--group-size", type=int, default=4, help="for groups: the runs that are vmapped (default: 4)")
    add("--repeats", type=int, help="for doors (default: 1) and start (3): timings after the first")
    add("--epochs", type=int, help="for doors (default: 20) and study (4)")
    add("--study-seeds", type=int, default=8, help="default: 8")
    args = parser.parse_args()

    for kind, given, known in (
        ("part", args.parts, PARTS),
        ("network", args.models, bench_networks.networks()),
    ):
        if unknown := [name for name in given or () if name not in known]:
            parser.error(f"unknown {kind} {unknown[0]}. {suggest(unknown[0], known)}")
    if wrong := [shape for shape in args.shapes or () if not re.fullmatch(r"[1-9]\d*x[1-9]\d*", shape)]:
        parser.error(f"a shape is CHANNELSxSAMPLES, such as 22x1001, not {wrong[0]}")
    for name, value in vars(args).items():
        if type(value) in (int, float) and not value > 0:
            parser.error(f"--{name.replace('_', '-')} must be above 0")
    if not (peer := shutil.which(args.peer)):
        parser.error(f"--peer: there is no program {args.peer}")
    if args.data and not any(args.data.glob("*.npz")):
        parser.error(f"--data: {args.data} holds no .npz file")
    if args.baseline and not (args.baseline / "jeeg/main.py").is_file():
        parser.error(f"--baseline: {args.baseline} is not a checkout of jeeg")
    args.peer, args.data, args.baseline = (p and Path(p).absolute() for p in (peer, args.data, args.baseline))
    args.parts = args.parts or [name for name in PARTS if name != "sizes"]
    return args


def main():
    args = arguments()
    why_not = timing.isolated(load_kernels)  # built now, and not within a network's compilation
    kernels = f"no C++ kernels ({why_not})" if why_not else "C++ kernels"
    print(f"JAX {jax.__version__}, {timing.CORES} cores, batch {timing.BATCH}, float32, {kernels}")
    for name in args.parts:
        note(f"## {PARTS[name].__doc__}")
        start = time.perf_counter()
        with attempt(name):
            PARTS[name](args)
        note(f"`{name}` took {time.perf_counter() - start:.0f} s.")
    return conclude()


if __name__ == "__main__":
    sys.exit(main())
