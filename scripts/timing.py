"""Time jeeg's training loop on random signals, each case in a fresh process.

A case is a dict from `bench_networks.make_case`. A round is as many seeds as train at the same time.
"""

import contextlib
import dataclasses
import functools
import math
import multiprocessing
import resource
import time
from concurrent.futures import ProcessPoolExecutor, wait

import jax
import numpy as np
import operations

from jeeg.config import default_config, override
from jeeg.learners.factory import resolve
from jeeg.learners.step_timing import time_step, training_on_noise
from jeeg.parallel import count_cores

BATCH_SIZE = 64
N_TRIALS = 256
N_CORES = count_cores()


def call_in_subprocess(function, *arguments):
    """Call a function in a child process, which has compiled nothing and has its own peak memory."""
    with _new_process() as process:
        return process.submit(function, *arguments).result()


def compile_cases(cases):
    """Compile each case in a process of its own, and yield it with a function that times it there.

    Compiling takes most of the benchmark's time and little more than a core, so one case compiles on each
    core. Nothing is timed until all of these are done.

    The function returns a dict of:
        compile_seconds, step_seconds: The time to compile, and that of a step right afterwards.
        n_parameters, flops: The network's size, and the floating-point operations of a step.
        rates: The training trials per second of each round.
        peak_bytes: The peak memory of the process.
        group_size: How many runs were vmapped together.
    """
    for first in range(0, len(cases), N_CORES):
        with contextlib.ExitStack() as stack:
            chunk = cases[first : first + N_CORES]
            processes = [stack.enter_context(_new_process()) for _ in chunk]
            futures = [process.submit(_compile, case) for case, process in zip(chunk, processes, strict=True)]
            wait(futures)
            for case, process, future in zip(chunk, processes, futures, strict=True):
                yield case, functools.partial(_time_compiled_case, case, process, future)


def time_four_epochs(case, n_trials, n_seeds, keys):
    """Return the seconds that four epochs of all seeds take without compilation, and the peak bytes."""
    list(_make_fit(case, n_trials, n_seeds=N_CORES, epochs=1, **keys).outcomes())  # compiles
    fit = _make_fit(case, n_trials, n_seeds, epochs=4, **keys)
    start = time.perf_counter()
    for _ in fit.outcomes():
        pass
    return time.perf_counter() - start, _peak_bytes()


def _new_process():
    return ProcessPoolExecutor(1, multiprocessing.get_context("fork"), initializer=_configure_jax)


def _configure_jax():
    jax.config.update("jax_num_cpu_devices", N_CORES)
    jax.config.update("jax_enable_compilation_cache", False)


def _peak_bytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024


def _make_fit(case, n_trials, n_seeds, epochs, **keys):
    """Set up the training loop of a case on noise, without running it."""
    keys |= {"seeds": n_seeds, "train.epochs": epochs, "train.batch_size": case["batch"], **case["keys"]}
    keys |= {f"model.{key}": value for key, value in case["fields"].items()}
    config = resolve(override(default_config(case["model"]), keys))
    return training_on_noise(config, (n_trials, case["channels"], case["samples"]))


def _compile(case):
    fit = _make_fit(case, N_TRIALS, case["seeds"], epochs=1)
    times = time_step(fit, case["batch"], seconds=0)
    return {
        "compile_seconds": times.compile,
        "step_seconds": times.step,
        "n_parameters": fit.network.sizes.params,
        "flops": operations.flops_per_step(fit.network, case["batch"]),
    }


def _time_compiled_case(case, process, compilation_future):
    compiled = compilation_future.result()
    return compiled | process.submit(_measure_throughput, case, compiled["step_seconds"]).result()


def _measure_throughput(case, step_seconds):
    """Train each seed for about `case["seconds"]`, and time each round, initialisation included."""
    if step_seconds < case["seconds"]:
        # That step was timed while another case compiled, and it is cheap to time again.
        step_seconds = _time_one_step(case)
    n_steps = math.ceil(case["seconds"] / step_seconds)
    steps_per_epoch = min(n_steps, N_TRIALS // case["batch"])
    epochs = round(n_steps / steps_per_epoch)

    fit = _make_fit(case, N_TRIALS, case["seeds"], epochs)
    fold = dataclasses.replace(fit.runs[0].fold, train=np.arange(steps_per_epoch * case["batch"]))
    fit.runs = [dataclasses.replace(run, fold=fold) for run in fit.runs]
    # Each fit traces a user's network once, to find its compiled program. That counts as compiling.
    fit.admit({0: fit.runs[0]})
    fit.active.clear()
    timestamps = [time.perf_counter()]
    for _, outcome, _ in fit.outcomes():
        timestamps.append(time.perf_counter())
        if outcome.failure:  # it has stopped early, and would look fast
            raise RuntimeError(outcome.failure)

    runs_per_round = fit.slots.count
    round_seconds = np.diff(timestamps[::runs_per_round])
    rates = runs_per_round * epochs * len(fold.train) / round_seconds
    return {"rates": rates.tolist(), "peak_bytes": _peak_bytes(), "group_size": fit.placement.group_size}


def _time_one_step(case):
    fit = _make_fit(case, N_TRIALS, case["seeds"], epochs=1)
    return time_step(fit, case["batch"], seconds=case["seconds"] / 8).step
