"""jeeg doctor: show the devices, test the fast operations on them, and time a training step."""

import argparse
import collections
import functools
import importlib.metadata
import math
import platform
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

from jeeg import __version__
from jeeg.cli.common import set_up_devices

if TYPE_CHECKING:
    from jeeg.ops.selftest import Pair

_LIBRARIES = ("jax", "jaxlib", "flax", "optax", "orbax-checkpoint", "numpy", "scikit-learn", "mne")

# The training step that is timed.
_MODEL = "eegnet"
_BATCH_SIZE = 64
_N_CHANNELS = 22
_N_SAMPLES = 1000
_RUNS_PER_DEVICE = 4  # several, so that an accelerator vmaps them as it does in a real job


class _Result(NamedTuple):
    passed: bool
    text: str


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """There are no options."""


def execute(args: argparse.Namespace) -> int:
    """Print the setup, and each check's result as soon as it is known. The exit status is 1 if one fails."""
    set_up_devices()
    from jeeg.ops import selftest

    _print_setup()

    print("\nFast operations against plain ones: the largest relative error in values and gradients")
    passed = [_run_check(pair.name, functools.partial(_check_operation, pair)) for pair in selftest.pairs()]

    print(f"\nTraining, on batches of {_BATCH_SIZE} x {_N_CHANNELS} x {_N_SAMPLES}")
    passed.append(_run_check(_MODEL, _check_training))

    if all(passed):
        print("\nAll checks passed.")
        return 0
    n_failed = len(passed) - sum(passed)
    print(
        f"\n{n_failed} of {len(passed)} checks failed, so do not trust results from this setup. "
        "Try another version of JAX or of the driver; JAX_PLATFORMS=cpu keeps JAX off an accelerator."
    )
    return 1


def _print_setup() -> None:
    rows = {
        "jeeg": f"{__version__}, on Python {platform.python_version()}, {platform.platform(terse=True)}",
        "Libraries": ", ".join(f"{name} {importlib.metadata.version(name)}" for name in _LIBRARIES),
        "Devices": _describe_devices(),
        "Operations": _load_and_describe_operations(),
    }
    for title, text in rows.items():
        print(f"{title:12}{text}", flush=True)


def _describe_devices() -> str:
    import jax

    from jeeg.training import distributed

    devices = jax.local_devices()
    counts = collections.Counter(device.device_kind for device in devices)
    text = ", ".join(f"{count} x {name}" for name, count in counts.items())
    memory_bytes = (devices[0].memory_stats() or {}).get("bytes_limit")
    if memory_bytes:
        text += f", with {memory_bytes / 2**30:.1f} GB each for JAX"
    rank, n_processes = distributed.rank_and_count()
    if n_processes > 1:
        text += f", in process {rank} of {n_processes}"
    return text


def _load_and_describe_operations() -> str:
    """Load the C++ kernels, so that the checks test what training will use, and name that backend."""
    from jeeg.ops import backend
    from jeeg.training.kernel_build import load_kernels

    reason_for_no_kernels = load_kernels()
    if not reason_for_no_kernels:
        return "jeeg's C++ kernels, for attention, convolution and pooling"
    fallback = "XLA's own" if backend.uses_xla_ops() else "jeeg's rewrites in XLA"
    return f"{fallback}. No C++ kernels: {reason_for_no_kernels}"


def _run_check(name: str, check: Callable[[], _Result]) -> bool:
    """Print a check's result, and return whether it passed."""
    try:
        result = check()
    except Exception as error:  # a broken driver raises, and the other checks still help to find the fault
        result = _Result(passed=False, text=f"{type(error).__name__}: {error}".splitlines()[0])
    status = "ok" if result.passed else "FAILED"
    print(f"  {status:8}{name:40}{result.text}", flush=True)
    return result.passed


def _check_operation(pair: "Pair") -> _Result:
    from jeeg.ops.selftest import difference

    error = difference(pair)
    return _Result(passed=error <= pair.tolerance, text=f"{error:.0e} (limit {pair.tolerance:.0e})")


def _check_training() -> _Result:
    """Train on noise for a second, and report the speed."""
    import jax

    from jeeg.config import default_config, override
    from jeeg.learners.factory import resolve
    from jeeg.learners.step_timing import time_step, training_on_noise

    overrides = {"seeds": _RUNS_PER_DEVICE * jax.local_device_count(), "train.batch_size": _BATCH_SIZE}
    config = resolve(override(default_config(_MODEL), overrides))
    fit = training_on_noise(config, (_BATCH_SIZE, _N_CHANNELS, _N_SAMPLES))
    timing = time_step(fit, _BATCH_SIZE, seconds=1.0)
    if not all(map(math.isfinite, timing.losses)):
        return _Result(passed=False, text="the loss is NaN or infinite")
    n_runs = len(timing.losses)
    trials_per_second = n_runs * _BATCH_SIZE / timing.step
    text = (
        f"{1e3 * timing.step:.1f} ms a step of {n_runs} run(s) at once, {trials_per_second:,.0f} trials/s; "
        f"{timing.compile:.0f} s to start"
    )
    return _Result(passed=True, text=text)
