"""Time jeeg's own training loop on random signals, each case in a fresh process."""

import contextlib
import dataclasses
import functools
import multiprocessing
import os
import resource
import time
from concurrent.futures import ProcessPoolExecutor, wait

import jax
import numpy as np
import operations

from jeeg.config import default_config, override
from jeeg.learners.factory import resolve
from jeeg.learners.step_timing import time_step, training_on_noise

BATCH, TRIALS = 64, 256
CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()


def _child():
    return ProcessPoolExecutor(1, multiprocessing.get_context("fork"), _use_all_cores)


def isolated(function, *arguments):
    """Call a function in a child process, which has compiled nothing and has its own peak of memory."""
    with _child() as child:
        return child.submit(function, *arguments).result()


def compiled(cases):
    """Yield each case with a function that times it.

    Compiling takes most of the benchmark's time and little more than a core, so there is a case compiling on
    each core. Nothing is timed until all of them are done.
    """
    for first in range(0, len(cases), CORES):
        with contextlib.ExitStack() as stack:
            children = [(case, stack.enter_context(_child())) for case in cases[first : first + CORES]]
            facts = [child.submit(_compile, case) for case, child in children]
            wait(facts)
            for (case, child), known in zip(children, facts, strict=True):
                yield case, functools.partial(_timed, case, child, known)


def _timed(case, child, known):
    facts = known.result()
    return facts | child.submit(_throughput, case, facts["step"]).result()


def _use_all_cores():
    jax.config.update("jax_num_cpu_devices", CORES)
    jax.config.update("jax_enable_compilation_cache", False)


def _peak():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024


def _fitting(case, count, seeds, epochs, **keys):
    keys |= {"seeds": seeds, "train.epochs": epochs, "train.batch_size": case["batch"], **case["keys"]}
    keys |= {f"model.{key}": value for key, value in case["fields"].items()}
    config = resolve(override(default_config(case["model"]), keys))
    return training_on_noise(config, (count, case["channels"], case["samples"]))


def _compile(case):
    fitting = _fitting(case, TRIALS, case["seeds"], 1)
    timed = time_step(fitting, case["batch"], seconds=0)
    flops = operations.flops_per_step(fitting.network, case["batch"])
    return {
        "compile": timed.compile,
        "step": timed.step,
        "size": fitting.network.sizes.params,
        "flops": flops,
    }


def _throughput(case, step):
    """Train all seeds, and give the trials a second of each round of them, initialisation included."""
    if step < case["seconds"]:  # that step was taken beside another compilation
        step = time_step(_fitting(case, TRIALS, case["seeds"], 1), case["batch"], case["seconds"] / 8).step
    wanted = -(-case["seconds"] // step)
    batches = int(min(wanted, TRIALS // case["batch"]))
    epochs = round(wanted / batches)
    fitting = _fitting(case, TRIALS, case["seeds"], epochs)
    fold = dataclasses.replace(fitting.runs[0].fold, train=np.arange(batches * case["batch"]))
    fitting.runs = [dataclasses.replace(run, fold=fold) for run in fitting.runs]
    marks = [time.perf_counter()]
    for _, outcome, _ in fitting.outcomes():
        marks.append(time.perf_counter())
        if outcome.failure:  # it has stopped early, and would look fast
            raise RuntimeError(outcome.failure)
    at_once = fitting.slots.count
    rates = at_once * epochs * len(fold.train) / np.diff(marks[::at_once])
    return {"rates": rates.tolist(), "peak": _peak(), "group": fitting.placement.group_size}


def whole_fit(case, count, seeds, keys):
    """Return the seconds and the peak memory of four epochs, compilation apart."""
    list(_fitting(case, count, CORES, 1, **keys).outcomes())
    fitting, start = _fitting(case, count, seeds, 4, **keys), time.perf_counter()
    for _ in fitting.outcomes():
        pass
    return time.perf_counter() - start, _peak()
