"""Decoding over time: its speed, as a part of benchmark.py, and its error rates on noise.

python scripts/benchmark.py temporal
python scripts/bench_temporal.py [REPEATS]
"""

import sys
import time

import bench_floors
import mne
import numpy as np
import timing
from bench_tables import print_header, print_paragraph, print_row, record_speedup
from mne.decoding import GeneralizingEstimator
from scipy import ndimage, stats
from sklearn.linear_model import RidgeClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import jeeg
from jeeg.temporal.analyses import plan_analyses

N_TRIALS, N_CHANNELS, N_TIMES = 400, 64, 200


def generalization_matrix(args):
    """The temporal generalisation matrix, against MNE's GeneralizingEstimator"""
    first_seconds, later_seconds, matrix = timing.call_in_subprocess(_time_jeeg)
    mne_seconds, mne_matrix = _time_mne()
    print_paragraph(
        f"{N_CHANNELS} channels, {N_TIMES} times, {N_TRIALS} trials, 5 folds, ROC AUC, no permutations. "
        f"MNE {mne.__version__} has {timing.N_CORES} jobs, started beforehand. The scores differ by "
        f"at most {abs(matrix - mne_matrix).max():.1e}."
    )
    print_header("What", "Seconds", "Times as fast")
    print_row("MNE", f"{mne_seconds:.1f}", 1)
    for name, seconds in (("jeeg, with compilation", first_seconds), ("jeeg, second call", later_seconds)):
        print_row(name, f"{seconds:.2f}", f"{mne_seconds / seconds:.1f}")
    speedup = mne_seconds / first_seconds
    record_speedup("Temporal generalisation, with compilation", speedup, *bench_floors.TEMPORAL_AGAINST_MNE)


def _benchmark_trials():
    rng = np.random.default_rng(0)
    y = rng.permutation(N_TRIALS) % 2
    X = rng.normal(size=(N_TRIALS, N_CHANNELS, N_TIMES))
    X[y == 1, :8, 60:120] += 0.4
    return jeeg.Trials(X, y, 200)


def _time_jeeg():
    trials, decode_over_time = _benchmark_trials(), jeeg.decode_over_time
    seconds = []
    for _ in range(2):
        start = time.perf_counter()
        result = decode_over_time(trials, n_permutations=0)
        seconds.append(time.perf_counter() - start)
    return *seconds, result.generalization


def _time_mne():
    trials = _benchmark_trials()
    X, y = trials.X, trials.y
    (analysis,), _ = plan_analyses(trials, {}, seed=0)

    def score(fold, step=1):
        pipeline = make_pipeline(StandardScaler(), RidgeClassifier(alpha=0.1 * len(fold.train)))
        decoder = GeneralizingEstimator(pipeline, scoring="roc_auc", n_jobs=timing.N_CORES, verbose="error")
        return decoder.fit(X[fold.train, :, ::step], y[fold.train]).score(X[fold.test], y[fold.test])

    score(analysis.folds[0], N_TIMES // 2)  # starts the worker processes
    start = time.perf_counter()
    matrix = np.mean([score(fold) for fold in analysis.folds], axis=0)
    return time.perf_counter() - start, matrix


def error_rates(n_repeats):
    """Print how often smooth noise gives a cluster with p <= 0.05, and how often the interval has chance."""
    print_header("Subjects", "Family-wise error", "Its 95% interval", "Intervals that contain chance")
    for n_subjects in (1, 3, 8):
        n_errors, coverage = 0, 0.0
        for repeat in range(n_repeats):
            rng = np.random.default_rng([n_subjects, repeat])
            X = ndimage.gaussian_filter1d(rng.normal(size=(60 * n_subjects, 4, 20)), 1.5)
            y = np.concatenate([rng.permutation(60) < 20 for _ in range(n_subjects)])
            trials = jeeg.Trials(X, y, 20, subject=np.arange(len(y)) // 60)
            n_permutations = 1000 if n_subjects == 8 else 39
            scores = jeeg.decode_over_time(
                trials, n_permutations=n_permutations, generalize=False, seed=repeat
            ).scores
            n_errors += bool(scores.p_cluster.min() <= 0.05)
            coverage += ((scores.ci_low <= 0.5) & (scores.ci_high >= 0.5)).mean() / n_repeats
        low, high = stats.binomtest(n_errors, n_repeats).proportion_ci()
        print_row(n_subjects, f"{n_errors / n_repeats:.1%}", f"{low:.1%} to {high:.1%}", f"{coverage:.1%}")


if __name__ == "__main__":
    error_rates(int(sys.argv[1]) if len(sys.argv) > 1 else 500)
