"""The benchmark's parts that have no peer in PyTorch: ordinal tokens, and time and memory as a job grows."""

import itertools
import timeit

import jax
import numpy as np
import timing
from bench_networks import make_case
from bench_tables import catch_failure, print_header, print_row

import jeeg


def _median_seconds(function):
    return np.median(timeit.repeat(function, number=1, repeat=5))


def _time_tokens(window):
    """Return the seconds that jeeg, a Python loop and NumPy's argsort take to tokenise one batch."""
    x = np.random.default_rng(0).standard_normal((64, 22, 1001), np.float32)
    # A token is the position of a window's ranks among all permutations, in lexicographic order.
    token_of_ranks = {ranks: i for i, ranks in enumerate(itertools.permutations(range(window)))}
    place_values = window ** np.arange(window)[::-1]
    sorted_codes = np.array(list(token_of_ranks)) @ place_values
    jitted = jax.jit(lambda x: jeeg.ordinal_tokens(x, window, 1))
    x_on_device = jax.device_put(x)

    def with_jeeg():
        return jitted(x_on_device).block_until_ready()

    def with_python_loop():
        """Tokenise the first trial only, since this is slow."""
        windows = (
            channel[start : start + window]
            for channel in x[0].tolist()
            for start in range(len(channel) - window + 1)
        )
        orders = (sorted(range(window), key=values.__getitem__) for values in windows)
        return [token_of_ranks[tuple(sorted(range(window), key=order.__getitem__))] for order in orders]

    def with_argsort():
        windows = np.lib.stride_tricks.sliding_window_view(x, window, axis=-1)
        return np.searchsorted(sorted_codes, windows.argsort(kind="stable").argsort() @ place_values)

    tokens = with_jeeg()
    if not np.array_equal(tokens, with_argsort()) or with_python_loop() != tokens[0].ravel().tolist():
        raise AssertionError("The three implementations give different tokens.")
    del tokens  # frees its memory before the timings
    return (
        _median_seconds(with_jeeg),
        len(x) * _median_seconds(with_python_loop),
        _median_seconds(with_argsort),
    )


def tokenisation(args):
    """Ordinal tokens"""
    print_header("Window", "jeeg, ms", "Times a Python loop", "Times NumPy's argsort")
    for window in (3, 6, 9):
        with catch_failure(window):
            seconds, loop_seconds, argsort_seconds = timing.call_in_subprocess(_time_tokens, window)
            speedups = (f"{loop_seconds / seconds:.0f}", f"{argsort_seconds / seconds:.0f}")
            print_row(window, f"{1e3 * seconds:.1f}", *speedups)


def growth(args):
    """Time and memory as a job grows"""
    print_header("Seeds", "Trials", "Data", "Seconds", "GB")
    case = make_case("collapsed_shallow", "8x128", args)
    jobs = [
        (4, 640, "on the device", {}),
        (40, 640, "on the device", {}),
        (4, 6400, "on the device", {}),
        (4, 6400, "streamed", {"compute.memory_gb": 0.03}),
    ]
    for n_seeds, n_trials, placement, keys in jobs:
        with catch_failure(n_seeds, n_trials, placement):
            seconds, peak_bytes = timing.call_in_subprocess(
                timing.time_four_epochs, case, n_trials, n_seeds, keys
            )
            print_row(n_seeds, n_trials, placement, f"{seconds:.1f}", f"{peak_bytes / 1e9:.2f}")
