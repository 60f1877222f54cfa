"""The benchmark's parts that time whole commands and scripts, from the start of their process."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import bench_floors
import numpy as np
import pandas as pd
from bench_networks import has_braindecode
from bench_tables import (
    catch_failure,
    median_and_range,
    print_header,
    print_paragraph,
    print_row,
    record_speedup,
)
from timing import N_CORES

import jeeg

THIS_CHECKOUT = Path(jeeg.__file__).parents[1]
JEEG_COMMAND = [sys.executable, "-m", "jeeg.main"]
# The command line, made to print a progress line for every epoch.
VERBOSE_MAIN = "import jeeg.main, jeeg.cli.common as c; c.SECONDS_BETWEEN_LINES = 0; jeeg.main.main()"
RUN_SCRIPT = """
import sys, jeeg
jeeg.run(jeeg.load_config("shallow", {keys!r}), sys.argv[1], report=False)
"""
ESTIMATOR_SCRIPT = """
import jeeg
trials = jeeg.load({keys[data.source]!r})
train = trials.session == "1"
model = jeeg.EEGClassifier("shallow", sfreq=trials.sfreq, seeds={keys[seeds]}, epochs={keys[train.epochs]})
print(model.fit(trials.X[train], trials.y[train]).score(trials.X[~train], trials.y[~train]))
"""
# What peer_study.py does: no augmentation, and AdamW's default learning rate with a cosine decay.
STUDY_KEYS = {
    "configs": "shallow,eegnet",
    "split.protocol": "pooled",
    "split.test_sessions": "4,5",
    "split.validation": 0.2,
    "train.learning_rate": 1e-3,
    "train.warmup": 0,
    "augment.recombine": 0,
    "augment.shift": 0,
}


def _flags(keys):
    return [f"--config.{key}={value}" for key, value in keys.items()]


def _process_options(cache, checkout=THIS_CHECKOUT):
    """Return `subprocess` options for a process with this cache and none of the shell's JAX settings."""
    ignored = ("JAX_", "XLA_", "PYTHONDONTWRITEBYTECODE")  # an installed package has its bytecode
    environment = {name: value for name, value in os.environ.items() if not name.startswith(ignored)}
    environment |= {"JEEG_CACHE": str(cache), "PYTHONPATH": str(checkout)}
    return {"env": environment, "cwd": checkout, "text": True}


def _time_command(command, cache):
    start = time.perf_counter()
    process = subprocess.run(command, capture_output=True, check=False, **_process_options(cache))
    if process.returncode:
        raise RuntimeError(f"Exit status {process.returncode}: {process.stderr.strip().splitlines()[-1:]}")
    return time.perf_counter() - start


def _measure_interleaved(names, n_rounds, measure):
    """Return {name: [measure(name, 0), measure(name, 1), ...]}, without the names that fail.

    Each round measures every name once, so that a drift in the machine's speed affects all of them alike.
    """
    results = {name: [] for name in names}
    for round_number in range(n_rounds):
        for name in list(results):
            earlier = results.pop(name)  # put back only if this measurement succeeds
            with catch_failure(name):
                results[name] = [*earlier, measure(name, round_number)]
    return results


def _save_noise(path):
    """Write two sessions of 288 trials of noise, in four classes."""
    X = np.random.default_rng(0).standard_normal((576, 22, 1000), np.float32)
    index = np.arange(len(X))
    np.savez(path, X=X, y=index % 4, sfreq=250, session=1 + index // 288)


def entry_points(args):
    """Python scripts against the command line"""
    print_header("Entry point", "First, s", "Repeated, s")
    command_line = "`jeeg train`"
    with tempfile.TemporaryDirectory() as folder:
        source = f"{folder}/noise.npz"
        _save_noise(source)
        keys = {"data.source": source, "seeds": 2 * N_CORES, "train.epochs": args.epochs or 20}
        # Each command is given a work folder as its last argument.
        commands = {
            command_line: [*JEEG_COMMAND, "--config=shallow", "--no-report", *_flags(keys), "--workdir"],
            "`jeeg.run`": [sys.executable, "-c", RUN_SCRIPT.format(keys=keys)],
            "`EEGClassifier`": [sys.executable, "-c", ESTIMATOR_SCRIPT.format(keys=keys)],
        }
        subfolders = {name: Path(folder, str(i)) for i, name in enumerate(commands)}

        def measure(name, round_number):
            workdir = subfolders[name] / f"work-{round_number}"
            return _time_command([*commands[name], workdir], cache=subfolders[name] / "cache")

        seconds = _measure_interleaved(commands, 1 + (args.repeats or 1), measure)

    for name, (first, *repeated) in seconds.items():
        print_row(name, f"{first:.1f}", median_and_range(repeated, digits=1))
        if name != command_line and command_line in seconds:
            speedup = np.median(seconds[command_line][1:]) / np.median(repeated)
            description = f"{name} in a plain script, against the command line"
            record_speedup(description, speedup, *bench_floors.SCRIPT_AGAINST_COMMAND_LINE)


def _time_first_epochs(workdir, cache, checkout):
    """Return the seconds from a command's start to the end of its first epoch, and those of its second."""
    command = [sys.executable, "-c", VERBOSE_MAIN, "--config=collapsed_shallow", f"--workdir={workdir}"]
    options = _process_options(cache, checkout)
    epoch_ends = []
    line = ""
    start = time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, **options) as process:
        for line in process.stderr:
            if f"epoch {len(epoch_ends) + 1}/" in line:
                epoch_ends.append(time.perf_counter())
            if len(epoch_ends) == 2:
                process.kill()
                return epoch_ends[0] - start, epoch_ends[1] - epoch_ends[0]
    raise RuntimeError(f"The command ended before its second epoch: {line}")


def start_up(args):
    """A command, to the end of its first epoch"""
    print_header("Checkout", "First, s", "Repeated, s", "Of which that epoch")
    checkouts = {"this": THIS_CHECKOUT}
    if args.baseline:
        checkouts["baseline"] = args.baseline
    with tempfile.TemporaryDirectory() as folder:

        def measure(name, round_number):
            workdir = Path(folder, f"{name}-{round_number}")
            return _time_first_epochs(workdir, cache=Path(folder, name), checkout=checkouts[name])

        results = _measure_interleaved(checkouts, 1 + (args.repeats or 3), measure)

    medians = {}
    for name, (first, *repeated) in results.items():
        first_seconds, _ = first
        seconds, epoch_seconds = zip(*repeated, strict=True)
        medians[name] = np.median(seconds)
        epoch = f"{np.median(epoch_seconds):.1f}"
        print_row(name, f"{first_seconds:.1f}", median_and_range(seconds, digits=1), epoch)
    if "this" in medians and "baseline" in medians:
        description = "A repeated command to the end of its first epoch, against the baseline"
        speedup = medians["baseline"] / medians["this"]
        record_speedup(description, speedup, *bench_floors.START_UP_AGAINST_BASELINE)
    elif not args.baseline:
        print_paragraph("Its floor is relative to another checkout: see --baseline.")


def study(args):
    """A whole study, from files to report"""
    if not args.data:
        print_paragraph("Not measured: it needs --data.")
        return
    epochs = args.epochs or 4
    n_seeds = args.study_seeds
    flags = _flags(STUDY_KEYS | {"data.source": args.data, "seeds": n_seeds, "train.epochs": epochs})
    seconds = {}
    with tempfile.TemporaryDirectory() as folder:
        workdirs = {name: Path(folder, name) for name in ("jeeg, first", "jeeg, repeated")}
        commands = {
            name: [*JEEG_COMMAND, "study", *flags, f"--workdir={workdir}"]
            for name, workdir in workdirs.items()
        }
        if has_braindecode(args.peer):
            workdirs["braindecode"] = Path(folder, "peer")
            script = Path(__file__).resolve().with_name("peer_study.py")
            arguments = (args.data, workdirs["braindecode"], n_seeds, epochs, N_CORES)
            commands["braindecode"] = [args.peer, "-Wignore", script, *map(str, arguments)]

        print_paragraph(f"{n_seeds} seeds of {epochs} epoch(s).")
        print_header("Study", "Seconds", "Accuracy of `shallow`", "Accuracy of `eegnet`")
        for name, command in commands.items():
            with catch_failure(name):
                seconds[name] = _time_command(command, cache=Path(folder, "cache"))
                scores = pd.read_csv(workdirs[name] / "results.csv").groupby("model").accuracy.mean()
                print_row(name, f"{seconds[name]:.1f}", f"{scores['shallow']:.3f}", f"{scores['eegnet']:.3f}")

    if "braindecode" in seconds:
        peer_seconds = seconds.pop("braindecode")
        for name, jeeg_seconds in seconds.items():
            description = f"A whole study of {n_seeds} seeds and {epochs} epoch(s): {name}"
            record_speedup(description, peer_seconds / jeeg_seconds, *bench_floors.STUDY_AGAINST_BRAINDECODE)
