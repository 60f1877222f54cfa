"""The benchmark's parts that time the training of single networks."""

import contextlib
import functools
import json
import subprocess
from pathlib import Path
from statistics import geometric_mean

import numpy as np
import operations
import timing
from bench_tables import against, attempt, header, note, record, row, spread

from jeeg.learners import registry
from jeeg.models.shapes import count_parameters

FIVE = ("shallow", "eegnet", "conformer", "atcnet", "deep4")
STANDARD = (*FIVE, "collapsed_shallow")
# Times the peer's throughput: the floor and the goal of the five's geometric mean, and of the others'.
MEANS = {"22x1001": (11, 15), "3x1001": (6, 10), "8x128": (7, 10)}
OTHERS_SHAPE, OTHERS_MEAN, OTHERS_EACH = "22x500", (3, 5), 1.5
# The floors of single networks, in the order of STANDARD. At other shapes the floor is 1.
EACH = {"22x1001": (7, 7, 9, 4, 7, 2.5), "3x1001": (4, 3, 2, 2, 1.5, 2)}
# braindecode would resize two networks for short trials. So both sides get the same fields, by length.
_LENGTHS = ("filter_time_length", "filter_length_2", "filter_length_3", "filter_length_4")
SHORTENED = {
    ("deep4", 128): (
        {"taps": 3, "pool": 2},
        {**dict.fromkeys(_LENGTHS, 3), "pool_time_length": 2, "pool_time_stride": 2},
    ),
    ("atcnet", 480): ({"pools": (8, 4)}, {"conv_block_pool_size_1": 8, "conv_block_pool_size_2": 4}),
    ("atcnet", 500): ({"pools": (8, 4)}, {"conv_block_pool_size_1": 8, "conv_block_pool_size_2": 4}),
    ("atcnet", 128): ({"pools": (4, 2)}, {"conv_block_pool_size_1": 4, "conv_block_pool_size_2": 2}),
}
# Attention over 500 tokens: with 64 trials the peer's step takes up to a minute, and 12 GB in each process.
BATCHES = {"tst": 4, "transformer_only": 16, "permutation_transformer": 16, "updown_transformer": 16}


def networks():
    return [name for name in registry.BUILT_IN if registry.entry(name).is_network]


def make_case(model, shape, args, **keys):
    channels, samples = map(int, shape.split("x"))
    ours, theirs = SHORTENED.get((model, samples), ({}, {}))
    return {
        "model": model,
        "fields": registry.resolve_fields(model, ours),
        "peer_fields": theirs,
        "keys": keys,
        "shape": shape,
        "channels": channels,
        "samples": samples,
        "batch": timing.BATCH if args.full_batches else BATCHES.get(model, timing.BATCH),
        "cores": timing.CORES,
        "seeds": -(-args.seeds // timing.CORES) * timing.CORES,
        "seconds": args.seconds,
    }


def has_braindecode(python):
    probe = "import importlib.util as u, sys; sys.exit(not u.find_spec('braindecode'))"
    if missing := subprocess.run([python, "-c", probe], check=False).returncode:
        note(f"{python} has no braindecode, so jeeg is timed alone. See --peer.")
    return not missing


@contextlib.contextmanager
def peer_process(python):
    """Yield a function that times a case in PyTorch. It returns None where there is no peer."""
    if not has_braindecode(python):
        yield lambda case: None
        return
    command = [python, "-Wignore", Path(__file__).with_name("peer.py"), "time"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:

        def read():
            if not (line := process.stdout.readline()):
                raise RuntimeError("The peer stopped.")
            return json.loads(line)

        def ask(case):
            print(json.dumps(case), file=process.stdin, flush=True)
            if "error" in (answer := read()):
                raise RuntimeError(f"In the peer: {answer['error']}")
            return answer if answer["peer"] else None

        note(f"The peer has {read()}.")  # waits for its imports, which must not overlap a timing
        yield ask


@functools.cache
def peak():
    return timing.isolated(operations.peak_flops)


def _same_size(ours, theirs):
    if theirs and theirs["size"] != ours:
        raise ValueError(f"It has {ours} parameters here and {theirs['size']} in the peer.")


def _side_by_side(cases, args, floor_of):
    """Print a row for each case, and return the ratios by shape and model."""
    ratios, alone = {case["shape"]: {} for case in cases}, []
    with peer_process(args.peer) as ask:
        note(f"Large matrix products reach {peak() / timing.CORES / 1e9:.0f} GFLOP/s on each core.")
        rates = ("jeeg, trials/s", "Peer, trials/s", "Peer", "Ratio", "Floor")
        costs = ("Step, ms", "GFLOP a step", "Share of peak", "Compile, s", "GB, jeeg / peer")
        header("Shape", "Model", "Parameters", *rates, *costs)
        for case, measure in timing.compiled(cases):
            shape, model, batch = case["shape"], case["model"], case["batch"]
            label = f"`{model}`" + (f", batch {batch}" if batch != timing.BATCH else "")
            with attempt(shape, label):
                ours, theirs = measure(), ask(case)
                _same_size(ours["size"], theirs)
                rate, floor = np.median(ours["rates"]), floor_of(shape, model)
                compared, memory = ["", "none", "", floor], f"{ours['peak'] / 1e9:.1f}"
                if theirs:
                    ratio = ratios[shape][model] = rate / np.median(theirs["rates"])
                    peer = theirs["peer"] + (", threads" if theirs["processes"] < timing.CORES else "")
                    compared = [spread(theirs["rates"]), peer, f"{ratio:.1f}", against(ratio, floor)]
                    memory += f" / {theirs['peak'] / 1e9:.1f}"
                else:
                    alone.append(model)
                step, share = timing.CORES * batch / rate, ours["flops"] * rate / batch / peak()
                cost = (
                    f"{1e3 * step:.0f}",
                    f"{ours['flops'] / 1e9:.2f}",
                    f"{share:.0%}",
                    f"{ours['compile']:.0f}",
                )
                row(shape, label, f"{ours['size']:,}", spread(ours["rates"]), *compared, *cost, memory)
    if alone:
        note(f"Without a peer: {', '.join(dict.fromkeys(alone))}.")
    return ratios


def _gap(wanted, ratios):
    missing = [model for model in wanted if model not in ratios]
    names = ", ".join(missing) if len(missing) < 4 else f"{len(missing)} networks"
    return f"without {names}" if missing else ""


def against_peer(args):
    """The standard networks against braindecode"""

    def floor_of(shape, model):
        return dict(zip(STANDARD, EACH.get(shape, ()), strict=False)).get(model, 1)

    cases = [
        make_case(model, shape, args) for shape in args.shapes or MEANS for model in args.models or STANDARD
    ]
    for shape, ratios in _side_by_side(cases, args, floor_of).items():
        if five := [ratios[model] for model in FIVE if model in ratios]:
            mean = geometric_mean(five)
            note(f"Geometric mean of the ratios at {shape}, for {len(five)} of the five: {mean:.1f}")
            what = f"The five standard networks at {shape}, geometric mean"
            record(what, mean, *MEANS.get(shape, (1,)), gap=_gap(FIVE, ratios))
        for model in ("conformer", "deep4") if shape == "22x1001" else ():
            if model in ratios:
                record(f"`{model}` at {shape}", ratios[model], floor_of(shape, model))


def every_model(args):
    """The other networks against braindecode or a twin"""
    others = [name for name in networks() if name not in STANDARD]
    shape = (args.shapes or [OTHERS_SHAPE])[0]
    models = args.models or (others if "peer" in args.parts else networks())
    ratios = _side_by_side([make_case(model, shape, args) for model in models], args, lambda *_: OTHERS_EACH)
    if ratios := {model: ratio for model, ratio in ratios[shape].items() if model in others}:
        gap, least = _gap(others, ratios), sorted(ratios, key=ratios.get)
        what = f"The other {len(ratios)} networks at {shape}"
        record(f"{what}, geometric mean", geometric_mean(ratios.values()), *OTHERS_MEAN, gap=gap)
        record(f"{what}, the least: `{least[0]}`", ratios[least[0]], OTHERS_EACH, gap=gap)
        for model in least[1:]:
            if ratios[model] < OTHERS_EACH:
                record(f"`{model}` at {shape}", ratios[model], OTHERS_EACH)


def groups(args):
    """Seeds one after another, and vmapped"""
    header("Shape", "Model", "Runs in a group", "Trials/s", "Times one after another", "Compile, s")
    cases = [
        make_case(model, shape, args, **{"compute.group_size": size})
        for shape in args.shapes or ("8x128", "3x250")
        for model in args.models or ("shallow", "eegnet", "conformer")
        for size in (1, args.group_size)
    ]
    for case in cases:  # as many rounds, of more runs
        case["seeds"] *= case["keys"]["compute.group_size"]
    alone = {}
    for case, measure in timing.compiled(cases):
        with attempt(*(name := (case["shape"], f"`{case['model']}`"))):
            got = measure()
            if got["group"] == 1:
                alone[name] = np.median(got["rates"])
            gain = f"{np.median(got['rates']) / alone[name]:.2f}" if name in alone else ""
            row(*name, got["group"], spread(got["rates"]), gain, f"{got['compile']:.0f}")


def _size(case):
    module = registry.build(case["model"], case["fields"], n_classes=4, sfreq=250.0)
    return count_parameters(module, case["channels"], case["samples"])


def sizes(args):
    """Parameter counts on both sides"""
    shapes = args.shapes or [OTHERS_SHAPE]
    with peer_process(args.peer) as ask:
        header("Shape", "Model", "Parameters", "Peer with as many")
        for case in (
            make_case(model, shape, args) for shape in shapes for model in args.models or networks()
        ):
            with attempt(*(name := (case["shape"], f"`{case['model']}`"))):
                ours, theirs = timing.isolated(_size, case), ask(case | {"untimed": True})
                _same_size(ours, theirs)
                row(*name, f"{ours:,}", theirs["peer"] if theirs else "none")
