"""The benchmark's study as a braindecode user would run it, in a plain loop with a process for each core.

python peer_study.py DATA OUT SEEDS EPOCHS CORES

It does what `jeeg study` does there: train on sessions 1 to 3 of all subjects, with a fifth of those trials
held out to choose the best epoch; test on sessions 4 and 5; save the models; and write the scores, paired
tests and a page with a figure.
"""

import copy
import functools
import itertools
import math
import multiprocessing
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import peer
import torch
from matplotlib.figure import Figure
from scipy import stats
from sklearn.model_selection import train_test_split
from torch.nn.functional import cross_entropy

MODELS = ("shallow", "eegnet")
BATCH_SIZE = 64


@functools.cache
def load_trials(folder):
    """Return X and the class indices as tensors, and each trial's subject and session."""
    files = [dict(np.load(path)) for path in sorted(folder.glob("*.npz"))]

    def concatenated(key):
        return np.concatenate([file[key] for file in files])

    X = torch.from_numpy(concatenated("X")).float()
    _, y = np.unique(concatenated("y"), return_inverse=True)
    return X, torch.from_numpy(y), concatenated("subject"), concatenated("session")


def train_and_test(data, out, epochs, name, seed):
    """Train one seed of a model. Return a row for each test trial, with whether it was predicted right."""
    torch.manual_seed(seed)
    X, y, subject, session = load_trials(data)
    pool = np.flatnonzero(session <= 3)
    test = np.flatnonzero(session > 3)
    train, valid = train_test_split(pool, test_size=0.2, stratify=y[pool], random_state=seed)
    std, mean = torch.std_mean(X[train], (0, 2), keepdim=True)
    X = (X - mean) / std
    model = peer.build_braindecode(name, *X.shape[1:], classes=int(y.max()) + 1)
    optimizer = torch.optim.AdamW(peer.trainable_parameters(model), fused=True)
    steps_per_epoch = math.ceil(len(train) / BATCH_SIZE)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, epochs * steps_per_epoch)

    @torch.inference_mode()
    def logits(index):
        return torch.cat([model.eval()(x) for x in X[index].split(BATCH_SIZE)])

    best_loss = np.inf
    for _ in range(epochs):
        model.train()
        for index in torch.from_numpy(train)[torch.randperm(len(train))].split(BATCH_SIZE):
            optimizer.zero_grad()
            cross_entropy(model(X[index]), y[index]).backward()
            optimizer.step()
            schedule.step()
        valid_loss = cross_entropy(logits(valid), y[valid]).item()
        if valid_loss < best_loss:
            best_loss = valid_loss
            best_state = copy.deepcopy(model.state_dict())
    model.load_state_dict(best_state)
    torch.save(best_state, out / f"{name}-{seed}.pt")
    is_correct = (logits(test).argmax(1) == y[test]).numpy()
    return pd.DataFrame({"model": name, "seed": seed, "subject": subject[test], "accuracy": is_correct})


def write_report(results, out):
    results.to_csv(out / "results.csv", index=False)
    means = {}
    tests = {}
    for unit in ("seed", "subject"):
        means[unit] = results.pivot_table(values="accuracy", index=unit, columns="model")
        t_test = stats.ttest_rel(*(means[unit][name] for name in MODELS))
        tests[unit] = (t_test.statistic, t_test.pvalue)
    figure = Figure()
    means["subject"].plot.bar(ax=figure.subplots())
    figure.savefig(out / "subjects.png")
    tables = means["subject"].to_html() + pd.DataFrame(tests, index=["t", "p"]).to_html()
    (out / "report.html").write_text(f'{tables}<img src="subjects.png">')


def main():
    data, out = map(Path, sys.argv[1:3])
    seeds, epochs, cores = map(int, sys.argv[3:])
    out.mkdir(parents=True)
    with multiprocessing.get_context("fork").Pool(cores, peer.configure_torch, initargs=(1,)) as pool:
        runs = itertools.product(MODELS, range(seeds))
        run = functools.partial(train_and_test, data, out, epochs)
        trials = pd.concat(pool.starmap(run, runs, chunksize=1))
    write_report(trials.groupby(["model", "seed", "subject"], as_index=False).accuracy.mean(), out)


if __name__ == "__main__":
    main()
