"""Score `auto` and the single learners on nine real datasets, and print the tables of docs/results.md.

python scripts/scoreboard.py DATA WORKDIR [--datasets NAME ...] [--learners NAME ...] [--effort normal]

DATA holds the folders that docs/results.md describes. `auto` is one `jeeg train` command whose cache holds
only the C++ kernels, so its time is that of a first run on new data. Results that are already in WORKDIR are
read, not computed again. To time another version of jeeg, put it on PYTHONPATH and give another WORKDIR.

The row `aeon_minirocket` needs `pip install aeon`.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd
from sklearn.metrics import balanced_accuracy_score

import jeeg

LAST_SESSION = {"split.test_sessions": 2}
NEW_PEOPLE = {"split.protocol": "cross_subject", "split.folds": 3}
WINDOWS = {"data.windows": "4,4"}
# A name starts with the dataset's folder.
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
    "dreams": ("accuracy", LAST_SESSION),
    "schizophrenia": ("accuracy", LAST_SESSION | WINDOWS),
    "bis": ("mae", LAST_SESSION | {"data.target": "y"}),
    "dreams-balanced": ("balanced_accuracy", LAST_SESSION),
    "dreams-people": ("balanced_accuracy", NEW_PEOPLE),
    "schizophrenia-people": ("accuracy", NEW_PEOPLE | WINDOWS | {"audit.artifacts": False}),
    "bis-people": ("mae", NEW_PEOPLE | {"data.target": "y"}),
}
LEARNERS = (
    "auto",
    "auto-context",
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
    "relative_power_forest",
    "relative_power_linear",
    "connectivity",
    "minirocket",
    "collapsed_shallow",
    "eegnet",
    "aeon_minirocket",
)
# In Hz. fbcca needs them, so it runs only on these datasets.
STIMULUS_FREQUENCIES = {"ssvep_exo": "13,17,21"}
# Their labels last, and their trials have onsets.
WITH_CONTEXT = ("dreams", "dreams-balanced", "dreams-people")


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


def aeon_config(keys):
    """Return the config of aeon's MiniRocket, as its own classifier sets it up, after a 0.5-45 Hz filter."""
    from aeon.transformations.collection.convolution_based import MiniRocket
    from sklearn.linear_model import RidgeClassifierCV, RidgeCV
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    ridge = RidgeCV if "data.target" in keys else RidgeClassifierCV
    penalties = [10 ** (k * 2 / 3 - 3) for k in range(10)]
    jeeg.register(
        "aeon_minirocket", make_pipeline(MiniRocket(), StandardScaler(with_mean=False), ridge(penalties))
    )
    config = jeeg.default_config("aeon_minirocket")
    config.data.update(band=(0.5, 45.0), scale="none")
    return jeeg.config.override(config, keys)


def train_single(learner, keys, folder):
    """Train one learner in this process, which spares the imports."""
    keys = keys | {"audit.artifacts": False}
    config = aeon_config(keys) if learner == "aeon_minirocket" else jeeg.load_config(learner, keys)
    try:
        jeeg.run(config, folder, report=False)
    except jeeg.JeegError as error:
        print(f"{folder}: {error}", file=sys.stderr)


def train_auto(keys, folder, workdir):
    """Run `jeeg train`, with its output in output.txt, and its CPU seconds and peak GB in cost.json."""
    jeeg_command = [sys.executable, "-m", "jeeg.main"]
    command = [*jeeg_command, "--config=auto", f"--workdir={folder}"]
    command += [f"--config.{key}={value}" for key, value in keys.items()]
    built = workdir / "cache"
    if not built.exists():  # the kernels are built once on a machine, and not for each dataset
        subprocess.run([*jeeg_command, "doctor"], env=os.environ | {"JEEG_CACHE": built}, capture_output=True)
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as cache, (folder / "output.txt").open("w") as output:
        if (built / "kernels").exists():
            shutil.copytree(built / "kernels", Path(cache, "kernels"))
        process = subprocess.Popen(
            command, stdout=output, stderr=output, env=os.environ | {"JEEG_CACHE": cache}
        )
        _, status, usage = os.wait4(process.pid, 0)  # unlike process.wait, this gives the usage
    if status:
        print(f"auto failed: see {folder / 'output.txt'}", file=sys.stderr)
    else:
        cost = usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e9
        (folder / "cost.json").write_text(json.dumps(cost))


def evaluate(args, dataset, learner):
    """Return the work folder of a learner on a dataset. It has no results if the learner does not apply."""
    metric, dataset_keys = DATASETS[dataset]
    source = data_source(args.data, dataset.split("-")[0], args.workdir)
    keys = {"seeds": 1, "split.protocol": "pooled", "data.source": str(source)} | dataset_keys
    is_auto, is_balanced = learner.startswith("auto"), metric == "balanced_accuracy"
    folder = args.workdir / dataset / (f"{learner}-{args.effort}" if is_auto else learner)
    if learner == "fbcca":
        keys["model.frequencies"] = STIMULUS_FREQUENCIES.get(dataset)
    if learner == "auto-context":
        keys["train.context"] = "both" if dataset in WITH_CONTEXT else None
    if (folder / "results.csv").exists() or None in keys.values():
        return folder
    if is_auto:
        keys |= {"auto.effort": args.effort} | ({"auto.metric": metric} if is_balanced else {})
        train_auto(keys, folder, args.workdir)
    else:
        train_single(learner, keys | ({"train.class_weights": "balanced"} if is_balanced else {}), folder)
    return folder


def format_score(folder, metric):
    """Return the mean over test subjects. Balanced accuracy is pooled, since people lack some stages."""
    if not (folder / "results.csv").exists():
        return ""
    if metric == "balanced_accuracy":
        table = pd.read_csv(folder / "probabilities.csv")
        predicted = table.filter(regex="^p_").idxmax(axis=1).str.removeprefix("p_")
        return f"{balanced_accuracy_score(table.label, predicted):.3f}"
    score = pd.read_csv(folder / "results.csv").groupby("subject")[metric].mean().mean()
    return "" if pd.isna(score) else f"{score:.{2 if metric == 'mae' else 3}f}"


def format_cost(folder):
    path = folder / "cost.json"
    return "{:.0f}, {:.1f}".format(*json.loads(path.read_text())) if path.exists() else ""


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
        folders = {dataset: evaluate(args, dataset, learner) for dataset in args.datasets}
        print_row(
            f"`{learner}`", *(format_score(folder, DATASETS[name][0]) for name, folder in folders.items())
        )
        if learner == "auto":
            print_row("its CPU seconds, GB", *map(format_cost, folders.values()))


if __name__ == "__main__":
    main()
