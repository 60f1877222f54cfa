"""Simulate comparisons whose truth is known, and print how often the verdict errs. See docs/statistics.md.

python scripts/calibration.py [--repeats 1000] [--seed 0] [--designs WORD ...]

Splits, scores, tests and verdicts are jeeg's own code. The learners are nearest class means on a few
features, so that a repeat takes milliseconds: they are fitted on each run's training trials, and a seed
disturbs their weights.
"""

import argparse
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
from scipy.special import expit, ndtri

from jeeg import Trials
from jeeg.splits import SplitSettings, make_folds
from jeeg.stats import verdict
from jeeg.stats.metrics import influence
from jeeg.stats.overall import Predictions, chance_test, inflation, overall_test, paired_noise
from jeeg.stats.paired_tests import paired_test

FEATURES, MARGIN, GAIN = 4, 0.02, 0.05


class Design(NamedTuple):
    """`trials` are those of a subject. `level` is model b's score, `jitter` what a seed does to weights."""

    subjects: int = 1
    seeds: int = 4
    trials: int = 400
    protocol: str = "pooled"
    metric: str = "accuracy"
    level: float = 0.72
    jitter: float = 0.25
    sessions: int = 2
    targets: int = 2  # one trial in so many is of class 1
    window: int = 1  # so many trials in a row are nearly the same


DESIGNS = {
    "1 subject, 4 seeds": Design(),
    "1 subject, 20 seeds": Design(seeds=20),
    "1 subject, deterministic learners": Design(jitter=0),
    "1 subject, seeds matter most": Design(jitter=0.7, trials=2000),
    "1 subject, a test share drawn for each seed": Design(sessions=1),
    "1 subject, windows in fives": Design(trials=2000, window=5),
    "1 subject, noise labels": Design(level=0.5),
    "5 subjects, 4 seeds": Design(5),
    "5 subjects, 20 seeds": Design(5, 20),
    "20 subjects, 4 seeds": Design(20, trials=200),
    "20 subjects, 20 seeds": Design(20, 20, 200),
    "`kfold`, 1 subject": Design(protocol="kfold"),
    "`kfold`, 1 subject, weak signal": Design(protocol="kfold", level=0.6, trials=200, jitter=0),
    "`kfold`, 1 subject, noise labels": Design(protocol="kfold", level=0.5, trials=200, jitter=0),
    "`kfold`, 5 subjects": Design(5, trials=200, protocol="kfold"),
    "`cross_subject`, 5 subjects": Design(5, trials=200, protocol="cross_subject"),
    "`cross_subject`, 20 subjects": Design(20, trials=100, protocol="cross_subject"),
    "ROC AUC, 1 target in 8, 1 subject": Design(trials=1600, metric="roc_auc", targets=8, level=0.8),
    "ROC AUC, 1 target in 8, 5 subjects": Design(5, trials=800, metric="roc_auc", targets=8, level=0.8),
}


def runs_of(design):
    """Return the trials' description, and each seed's folds."""
    subject, at = np.indices((design.subjects, design.trials)).reshape(2, -1)
    y, session = (
        (at // design.window % design.targets == 0).astype(int),
        at * design.sessions // design.trials,
    )
    trials = Trials(np.zeros((len(y), 1, 1)), y, 1, subject=subject, session=session)
    settings = SplitSettings(design.protocol, validation=0)
    return subject, y, [make_folds(trials, settings, seed) for seed in range(design.seeds)]


def predict(design, level, runs, rng):
    """Simulate one model's own features, and return each seed's test probabilities of class 1."""
    (subject, y, folds), found = runs[:3], []
    distance = ndtri(level) * (2**-0.5 if design.metric == "roc_auc" else 1)
    # People differ in how well they can be decoded, and in which model suits them.
    ease = runs[3] * (1 + (design.subjects > 1) * rng.normal(0, 0.12, design.subjects))
    own = rng.normal(size=(len(y) // design.window, FEATURES)).repeat(design.window, 0)
    X = (0.8 * runs[4] + 0.6 * own) + np.outer(
        (2 * y - 1) * distance * ease[subject], np.full(FEATURES, FEATURES**-0.5)
    )
    # With one fixed training set the verdict is about the models that it gave, so these are given outright.
    fixed = design.protocol == "pooled" and design.sessions > 1
    for seed_folds in folds:
        shake = design.jitter * rng.normal(size=FEATURES)
        for fold in seed_folds:
            train = X[fold.train]
            weights = (
                np.ones(FEATURES)
                if fixed
                else train[y[fold.train] == 1].mean(0) - train[y[fold.train] == 0].mean(0)
            )
            weights = weights / np.linalg.norm(weights) + shake
            found.append(expit(X[fold.test] @ weights))
    p = np.concatenate(found)
    return np.c_[1 - p, p]


def simulate(design, gain, repeats, seed):
    """Yield the verdict, the test and the test over subjects of each repeat. Model a is better by `gain`."""
    subject, y, folds = runs = runs_of(design)
    tested = [np.concatenate([fold.test for fold in seed_folds]) for seed_folds in folds]
    index, seeds = np.concatenate(tested), np.repeat(range(design.seeds), list(map(len, tested)))
    overlap = "folds" if design.protocol != "pooled" else "seeds" if design.sessions == 1 else "none"
    rng, cell = np.random.default_rng(seed), seeds * design.subjects + subject[index]
    for _ in range(repeats):
        ease = 1 + (design.subjects > 1) * rng.normal(0, 0.3, design.subjects)
        common = rng.normal(size=(len(y) // design.window, FEATURES)).repeat(design.window, 0)
        a, b = (
            Predictions(
                seeds,
                subject[index],
                index // design.window,
                y[index],
                predict(design, level, (*runs, ease, common), rng),
            )
            for level in (design.level + gain, design.level)
        )
        first, second = (influence(design.metric, each.y, each.probabilities, cell)[0] for each in (a, b))
        table = (first - second).reshape(design.seeds, design.subjects)
        noise = paired_noise(a, b, design.metric)
        passed = [chance_test(each, design.metric, overlap).passed for each in (a, b)]
        test = overall_test(table, noise, inflation(overlap, noise, all(passed)), MARGIN)
        row = SimpleNamespace(
            p_holm=test.p, p_equivalent_holm=test.p_equivalent, above_chance=any(passed), **vars(test)
        )
        yield verdict.judge(row), test, paired_test(table.mean(0), MARGIN)


def rates(design, repeats, seed):
    """Return the shares of false winners, of intervals that cover, and of true gains that two tests find."""
    equal = list(simulate(design, 0, repeats, [seed, 0]))
    false = np.mean([said in (verdict.BETTER, verdict.WORSE) for said, _, _ in equal])
    # Seeds and training cost some of a gain in the features, so it is scaled until the scores gain as much.
    gain = GAIN
    for attempt in range(2):
        pilot = simulate(design, gain, max(repeats // 4, 10), [seed, 1, attempt])
        gain *= np.clip(GAIN / max(np.mean([test.mean_difference for _, test, _ in pilot]), 1e-3), 0.5, 2)
    unequal = list(simulate(design, gain, repeats, [seed, 2]))
    truth = np.mean([test.mean_difference for _, test, _ in unequal])
    covers = [
        np.mean([t.ci_low <= true <= t.ci_high for _, t, _ in each])
        for each, true in ((equal, 0), (unequal, truth))
    ]
    power = np.mean([said == verdict.BETTER for said, _, _ in unequal])
    by_subjects = np.mean([test.p < 0.05 and test.mean_difference > 0 for _, _, test in unequal])
    return false, *covers, power, by_subjects if design.subjects > 1 else np.nan


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--repeats", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--designs", nargs="+", default=[""], help="only those whose name holds one of these")
    args = parser.parse_args()
    print(
        "| Design | False winners | Covers 0 | Covers 5 points | Power | Power over subjects "
        "|\n|---|---|---|---|---|---|"
    )
    for name, design in DESIGNS.items():
        if any(word in name for word in args.designs):
            cells = (
                "" if np.isnan(rate) else f"{rate:.1%}" for rate in rates(design, args.repeats, args.seed)
            )
            print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
