"""Score `auto` and the single learners on six real datasets, and print the tables of docs/results.md.

python scripts/scoreboard.py DATA WORKDIR [--datasets NAME ...] [--learners NAME ...] [--effort normal]

DATA holds the folders that docs/results.md describes. Each learner is one `jeeg train` command with an empty
cache, so its time is that of a first run. Results that are already in WORKDIR are read, not computed again.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import pandas as pd

# name: (metric, config keys)
DATASETS = {
    "ssvep_exo": ("accuracy", {"data.window": "2,4"}),
    "scp": ("accuracy", {"split.test_sessions": 2}),
    "bonn": ("accuracy", {"split.test_sessions": 2}),
    "bci4_2b": ("accuracy", {"split.test_sessions": "4,5"}),
    "p300_gtec": (
        "roc_auc",
        {"data.events": "-1=NonTarget,1=Target", "data.window": "0,0.8", "split.protocol": "cross_subject"},
    ),
    "eegmmidb": (
        "accuracy",
        {
            "data.events": "T1=left,T2=right",
            "data.window": "0,3",
            "data.sessions": "4,8,12",
            "split.protocol": "cross_subject",
            "split.folds": 5,
        },
    ),
}
LEARNERS = (
    "auto",
    "csp_lda",
    "tangent_lr",
    "filter_bank_tangent",
    "augmented_tangent",
    "fbcsp",
    "waveform_lda",
    "xdawn_tangent",
    "trca",
    "cca_spectrum",
    "fbcca",
    "spectra_forest",
    "spectra_linear",
    "collapsed_shallow",
    "eegnet",
)
# In Hz. fbcca needs them, so it runs only on these datasets.
STIMULUS_FREQUENCIES = {"ssvep_exo": "13,17,21"}


class Result(NamedTuple):
    score: float
    seconds: float
    peak_gb: float


def data_source(data, dataset, workdir):
    """Return the folder from which a dataset is read."""
    if dataset != "ssvep_exo":
        return data / dataset
    # Subject 7's first recording is a copy of one of subject 3, so read a folder of links to the others.
    duplicate = min((data / dataset / "subject07").glob("*_raw.fif")).name.removesuffix("_raw.fif")
    for path in (data / dataset).glob("*/*.fif"):
        if path.parent.name == "subject07" and path.name.startswith(duplicate):
            continue
        link = workdir / "sources" / path.relative_to(data)
        if not link.is_symlink():
            link.parent.mkdir(parents=True, exist_ok=True)
            link.symlink_to(path.resolve())
    return workdir / "sources" / dataset


def train(learner, keys, folder):
    """Run `jeeg train`, with its output in output.txt. Return (seconds, peak GB), or None if it fails."""
    command = [sys.executable, "-m", "jeeg.main", f"--config={learner}", f"--workdir={folder}"]
    command += [f"--config.{key}={value}" for key, value in keys.items()]
    if learner != "auto":
        command.append("--no-report")
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as cache, (folder / "output.txt").open("w") as output:
        environment = os.environ | {"JEEG_CACHE": cache}
        start = time.perf_counter()
        process = subprocess.Popen(command, stdout=output, stderr=output, env=environment)
        _, status, usage = os.wait4(process.pid, 0)  # unlike process.wait, this gives the peak memory
    if status:
        return None
    return time.perf_counter() - start, usage.ru_maxrss * 1024 / 1e9


def evaluate(args, dataset, learner):
    """Return a learner's `Result` on a dataset, or None if it fails or does not apply."""
    metric, dataset_keys = DATASETS[dataset]
    source = data_source(args.data, dataset, args.workdir)
    keys = {"seeds": 1, "split.protocol": "pooled", "data.source": source} | dataset_keys
    folder = args.workdir / dataset / learner
    if learner == "auto":
        keys["auto.effort"] = args.effort
        folder = args.workdir / dataset / f"auto-{args.effort}"
    elif learner == "fbcca":
        if dataset not in STIMULUS_FREQUENCIES:
            return None
        keys["model.frequencies"] = STIMULUS_FREQUENCIES[dataset]

    cost_file = folder / "cost.json"
    if not cost_file.exists():
        cost = train(learner, keys, folder)
        if cost is None:
            print(f"{learner} failed on {dataset}: see {folder / 'output.txt'}", file=sys.stderr)
            return None
        cost_file.write_text(json.dumps(cost))
    seconds, peak_gb = json.loads(cost_file.read_text())
    subject_scores = pd.read_csv(folder / "results.csv").groupby("subject")[metric].mean()
    return Result(subject_scores.mean(), seconds, peak_gb)


def print_row(*cells):
    print("|", " | ".join(cells), "|", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("workdir", type=Path)
    parser.add_argument("--datasets", nargs="+", default=list(DATASETS), choices=list(DATASETS))
    parser.add_argument("--learners", nargs="+", default=LEARNERS)
    parser.add_argument("--effort", default="normal")
    args = parser.parse_args()

    columns = ["Learner", *args.datasets]
    print_row(*columns)
    print_row(*("---" for _ in columns))
    for learner in args.learners:
        results = [evaluate(args, dataset, learner) for dataset in args.datasets]
        scores = [f"{result.score:.3f}" if result else "" for result in results]
        print_row(f"`{learner}`", *scores)
        if learner == "auto":
            costs = [f"{result.seconds:.0f}, {result.peak_gb:.1f}" if result else "" for result in results]
            print_row("its seconds, GB", *costs)


if __name__ == "__main__":
    main()
