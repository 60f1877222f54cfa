"""The benchmark's parts that time the training of single networks.

The peer is the same network in PyTorch, which peer.py times: braindecode's model, or else one of twins.py.
"""

import contextlib
import functools
import json
import math
import subprocess
from pathlib import Path
from statistics import geometric_mean

import bench_floors
import numpy as np
import operations
import stock_networks
import timing
from bench_tables import (
    catch_failure,
    median_and_range,
    print_header,
    print_paragraph,
    print_row,
    record_speedup,
)

import jeeg
from jeeg.learners import registry
from jeeg.models.shapes import count_parameters

STANDARD_NETWORKS = ("shallow", "eegnet", "conformer", "atcnet", "deep4")
# The networks and shapes of the part `peer`. The part `models` times all other networks at one shape.
MAIN_NETWORKS = (*STANDARD_NETWORKS, "collapsed_shallow")
MAIN_SHAPES = ("22x1001", "3x1001", "8x128")
OTHER_NETWORKS_SHAPE = "22x500"

# braindecode would resize two networks for short trials, so both sides are given the same smaller sizes.
# (model, samples): (jeeg's fields, braindecode's arguments)
SHORT_TRIAL_FIELDS = {
    ("deep4", 128): (
        {"taps": 3, "pool": 2},
        {
            "filter_time_length": 3,
            "filter_length_2": 3,
            "filter_length_3": 3,
            "filter_length_4": 3,
            "pool_time_length": 2,
            "pool_time_stride": 2,
        },
    ),
    ("atcnet", 480): ({"pools": (8, 4)}, {"conv_block_pool_size_1": 8, "conv_block_pool_size_2": 4}),
    ("atcnet", 500): ({"pools": (8, 4)}, {"conv_block_pool_size_1": 8, "conv_block_pool_size_2": 4}),
    ("atcnet", 128): ({"pools": (4, 2)}, {"conv_block_pool_size_1": 4, "conv_block_pool_size_2": 2}),
}
# Attention over 500 tokens: with 64 trials the peer's step takes up to a minute, and 12 GB in each process.
SMALL_BATCH_SIZES = {
    "tst": 4,
    "transformer_only": 16,
    "permutation_transformer": 16,
    "updown_transformer": 16,
}


def network_names():
    return [name for name in registry.BUILT_IN if registry.entry(name).is_network]


def _chosen_models(args, default):
    """Return the built-in networks among those that --models names, or without it the default ones."""
    return [model for model in args.models if model in network_names()] if args.models else default


def make_case(model, shape, args, keys=None):
    """Describe one timing, as a dict that can be sent to the peer as JSON.

    Args:
        model: A network's name in the registry.
        shape: Channels x samples, such as "22x1001".
        args: The command line's options.
        keys: Config keys to change, on jeeg's side.
    """
    channels, samples = map(int, shape.split("x"))
    fields, peer_fields = SHORT_TRIAL_FIELDS.get((model, samples), ({}, {}))
    batch_size = timing.BATCH_SIZE if args.full_batches else SMALL_BATCH_SIZES.get(model, timing.BATCH_SIZE)
    n_rounds = math.ceil(args.seeds / timing.N_CORES)
    return {
        "model": model,
        "fields": registry.resolve_fields(model, fields),
        "peer_fields": peer_fields,
        "keys": keys or {},
        "shape": shape,
        "channels": channels,
        "samples": samples,
        "batch": batch_size,
        "cores": timing.N_CORES,
        "seeds": n_rounds * timing.N_CORES,
        "seconds": args.seconds,
    }


def has_braindecode(python):
    """Tell whether a Python interpreter can import braindecode, and print a note if not."""
    probe = "import importlib.util, sys; sys.exit(not importlib.util.find_spec('braindecode'))"
    found = subprocess.run([python, "-c", probe], check=False).returncode == 0
    if not found:
        print_paragraph(f"{python} has no braindecode, so jeeg is timed alone. See --peer.")
    return found


@contextlib.contextmanager
def peer_process(python):
    """Start peer.py, and yield a function that returns its result for a case, or None if it has no peer."""
    if not has_braindecode(python):
        yield lambda case: None
        return
    command = [python, "-Wignore", Path(__file__).with_name("peer.py"), "time"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:

        def read_reply():
            line = process.stdout.readline()
            if not line:
                raise RuntimeError("The peer stopped.")
            return json.loads(line)

        def run_peer(case):
            print(json.dumps(case), file=process.stdin, flush=True)
            reply = read_reply()
            if "error" in reply:
                raise RuntimeError(f"In the peer: {reply['error']}")
            return reply if reply["peer"] else None

        versions = read_reply()  # waits for the peer's imports, which must not overlap a timing
        print_paragraph(f"The peer has {versions}.")
        yield run_peer


@functools.cache
def _peak_flops():
    return timing.call_in_subprocess(operations.peak_flops)


def _check_parameter_counts(n_parameters, peer_result):
    if peer_result and peer_result["n_parameters"] != n_parameters:
        raise ValueError(
            f"It has {n_parameters} parameters here and {peer_result['n_parameters']} in the peer."
        )


def _speedup(result, peer_result):
    return np.median(result["rates"]) / np.median(peer_result["rates"])


def _comparison_cells(case, result, peer_result):
    """Return the main table's cells for one case, from "Parameters" on."""
    memory = f"{result['peak_bytes'] / 1e9:.1f}"
    if peer_result:
        peer_name = peer_result["peer"]
        if peer_result["processes"] < timing.N_CORES:
            peer_name += ", threads"
        speedup = _speedup(result, peer_result)
        peer_cells = [median_and_range(peer_result["rates"]), peer_name, f"{speedup:.1f}"]
        memory += f" / {peer_result['peak_bytes'] / 1e9:.1f}"
    else:
        peer_cells = ["", "none", ""]

    trials_per_second = np.median(result["rates"])
    step_seconds = timing.N_CORES * case["batch"] / trials_per_second
    share_of_peak = result["flops"] * trials_per_second / case["batch"] / _peak_flops()
    return [
        f"{result['n_parameters']:,}",
        median_and_range(result["rates"]),
        *peer_cells,
        f"{1e3 * step_seconds:.0f}",
        f"{result['flops'] / 1e9:.2f}",
        f"{share_of_peak:.0%}",
        f"{result['compile_seconds']:.0f}",
        memory,
    ]


def _compare_with_peer(cases, args):
    """Time each case on both sides and print the main table. Return {shape: {model: speed-up}}."""
    speedups = {case["shape"]: {} for case in cases}
    without_peer = []
    with peer_process(args.peer) as run_peer:
        gflops_per_core = _peak_flops() / timing.N_CORES / 1e9
        print_paragraph(f"Large matrix products reach {gflops_per_core:.0f} GFLOP/s on each core.")
        rate_columns = ("jeeg, trials/s", "Peer, trials/s", "Peer", "Ratio")
        cost_columns = ("Step, ms", "GFLOP a step", "Share of peak", "Compile, s", "GB, jeeg / peer")
        print_header("Shape", "Model", "Parameters", *rate_columns, *cost_columns)
        for case, measure in timing.compile_cases(cases):
            shape, model = case["shape"], case["model"]
            label = f"`{model}`"
            if case["batch"] != timing.BATCH_SIZE:
                label += f", batch {case['batch']}"
            with catch_failure(shape, label):
                result = measure()
                peer_result = run_peer(case)
                _check_parameter_counts(result["n_parameters"], peer_result)
                if peer_result:
                    speedups[shape][model] = _speedup(result, peer_result)
                elif model not in without_peer:
                    without_peer.append(model)
                print_row(shape, label, *_comparison_cells(case, result, peer_result))
    if without_peer:
        print_paragraph(f"Without a peer: {', '.join(without_peer)}.")
    return speedups


def standard_networks(args):
    """The standard networks against braindecode"""
    shapes = args.shapes or MAIN_SHAPES
    models = _chosen_models(args, MAIN_NETWORKS)
    cases = [make_case(model, shape, args) for shape in shapes for model in models]
    for shape, speedups in _compare_with_peer(cases, args).items():
        measured = [speedups[model] for model in STANDARD_NETWORKS if model in speedups]
        if measured:
            mean = geometric_mean(measured)
            print_paragraph(
                f"Geometric mean of the ratios at {shape}, for {len(measured)} of the five: {mean:.1f}"
            )
            record_speedup(
                f"The five standard networks at {shape}, geometric mean",
                mean,
                *bench_floors.STANDARD_NETWORKS_MEAN.get(shape, bench_floors.DEFAULT),
                missing=[model for model in STANDARD_NETWORKS if model not in speedups],
            )
        for model, speedup in speedups.items():
            floor = bench_floors.STANDARD_NETWORK.get((shape, model), bench_floors.DEFAULT).floor
            if speedup < floor or (shape, model) in bench_floors.ALWAYS_LISTED:
                record_speedup(f"`{model}` at {shape}", speedup, floor)


def other_networks(args):
    """The other networks against braindecode or a twin"""
    others = [name for name in network_names() if name not in MAIN_NETWORKS]
    default_models = others if "peer" in args.parts else network_names()
    shape = args.shapes[0] if args.shapes else OTHER_NETWORKS_SHAPE
    cases = [make_case(model, shape, args) for model in _chosen_models(args, default_models)]
    measured = _compare_with_peer(cases, args).get(shape, {})
    floor = bench_floors.OTHER_NETWORK.floor
    for model, speedup in measured.items():
        if model not in others and speedup < floor:
            record_speedup(f"`{model}` at {shape}", speedup, floor)
    speedups = {model: speedup for model, speedup in measured.items() if model in others}
    if not speedups:
        return

    missing = [model for model in others if model not in speedups]
    description = f"The other {len(speedups)} networks at {shape}"
    mean = geometric_mean(speedups.values())
    record_speedup(f"{description}, geometric mean", mean, *bench_floors.OTHER_NETWORKS_MEAN, missing=missing)
    lowest, *rest = sorted(speedups, key=speedups.get)
    record_speedup(f"{description}, the least: `{lowest}`", speedups[lowest], floor, missing=missing)
    for model in rest:
        if speedups[model] < floor:
            record_speedup(f"`{model}` at {shape}", speedups[model], floor)


def stock_layers(args):
    """Networks in stock Flax layers against their twins"""
    # The processes that time them are forked from this one, so they know these names too.
    for name, network in stock_networks.NETWORKS.items():
        jeeg.register(name, network)
    models = [model for model in args.models or stock_networks.NETWORKS if model in stock_networks.NETWORKS]
    cases = [
        make_case(model, shape, args) for shape in args.shapes or [OTHER_NETWORKS_SHAPE] for model in models
    ]
    for shape, speedups in _compare_with_peer(cases, args).items():
        for model, speedup in speedups.items():
            record_speedup(f"`{model}` at {shape}", speedup, *bench_floors.STOCK_NETWORK)


def vmapped_groups(args):
    """Seeds one after another, and vmapped"""
    print_header("Shape", "Model", "Runs in a group", "Trials/s", "Times one after another", "Compile, s")
    cases = []
    for shape in args.shapes or ("8x128", "3x250"):
        for model in _chosen_models(args, ("shallow", "eegnet", "conformer")):
            for group_size in (1, args.group_size):
                case = make_case(model, shape, args, {"compute.group_size": group_size})
                case["seeds"] *= group_size  # keeps the number of rounds the same
                cases.append(case)

    sequential_rates = {}
    for case, measure in timing.compile_cases(cases):
        label = (case["shape"], f"`{case['model']}`")
        with catch_failure(*label):
            result = measure()
            rate = np.median(result["rates"])
            if result["group_size"] == 1:
                sequential_rates[label] = rate
            speedup = f"{rate / sequential_rates[label]:.2f}" if label in sequential_rates else ""
            rates = median_and_range(result["rates"])
            print_row(*label, result["group_size"], rates, speedup, f"{result['compile_seconds']:.0f}")


def _count_parameters(case):
    module = registry.build(case["model"], case["fields"], n_classes=4, sfreq=250.0)
    return count_parameters(module, case["channels"], case["samples"])


def parameter_counts(args):
    """Parameter counts on both sides"""
    with peer_process(args.peer) as run_peer:
        print_header("Shape", "Model", "Parameters", "Peer with as many")
        for shape in args.shapes or [OTHER_NETWORKS_SHAPE]:
            for model in _chosen_models(args, network_names()):
                case = make_case(model, shape, args)
                label = (shape, f"`{model}`")
                with catch_failure(*label):
                    n_parameters = timing.call_in_subprocess(_count_parameters, case)
                    peer_result = run_peer(case | {"untimed": True})
                    _check_parameter_counts(n_parameters, peer_result)
                    print_row(*label, f"{n_parameters:,}", peer_result["peer"] if peer_result else "none")
