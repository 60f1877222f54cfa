"""jeeg doctor: show the devices, check the fast operations there, and time a step."""

import argparse
import collections
import importlib.metadata
import math
import platform
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

from jeeg import __version__
from jeeg.cli.common import set_up_devices

if TYPE_CHECKING:
    from jeeg.ops.selftest import Pair

_LIBRARIES = ("jax", "jaxlib", "flax", "optax", "orbax-checkpoint", "numpy", "scikit-learn", "mne")
_MODEL, _CHANNELS, _SAMPLES, _BATCH = "eegnet", 22, 1000, 64


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """There are no options."""


def execute(args: argparse.Namespace) -> int:
    """Print each finding as it is made. The status is 1 if a check fails."""
    set_up_devices()
    from jeeg.ops import selftest

    for name, fact in _facts().items():  # loads the kernels, so that the checks see what training will
        print(f"{name:12}{fact}", flush=True)
    print("\nFast forms against plain ones: the largest relative difference in values and gradients")
    passed = [_report(pair.name, partial(_compare, pair)) for pair in selftest.pairs()]
    print(f"\nTraining, on batches of {_BATCH} x {_CHANNELS} x {_SAMPLES}")
    passed.append(_report(_MODEL, _train))
    if all(passed):
        print("\nAll is well.")
        return 0
    print(
        f"\n{passed.count(False)} of {len(passed)} checks failed, so do not trust results from this setup. "
        "Try another version of JAX or of the driver; JAX_PLATFORMS=cpu keeps JAX off an accelerator."
    )
    return 1


def _facts() -> dict[str, str]:
    import jax

    from jeeg.ops import backend
    from jeeg.training import distributed
    from jeeg.training.kernel_build import load_kernels

    kinds = collections.Counter(device.device_kind for device in jax.local_devices())
    devices = ", ".join(f"{count} x {kind}" for kind, count in kinds.items())
    if limit := (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit"):
        devices += f", with {limit / 2**30:.1f} GB each for JAX"
    (rank, processes), why_not = distributed.position(), load_kernels()
    without = "XLA's own" if backend.is_native() else "jeeg's rewrites in XLA"
    return {
        "jeeg": f"{__version__}, on Python {platform.python_version()}, {platform.platform(terse=True)}",
        "Libraries": ", ".join(f"{name} {importlib.metadata.version(name)}" for name in _LIBRARIES),
        "Devices": devices + (f", in process {rank} of {processes}" if processes > 1 else ""),
        "Operations": f"{without}. No C++ kernels: {why_not}"
        if why_not
        else "jeeg's C++ kernels, for attention, convolution and pooling",
    }


def _report(name: str, check: Callable[[], tuple[bool, str]]) -> bool:
    try:
        passed, text = check()
    except Exception as error:  # a broken driver raises, and the other checks still tell where the fault is
        passed, text = False, f"{type(error).__name__}: {error}".splitlines()[0]
    print(f"  {'ok' if passed else 'FAILED':8}{name:40}{text}", flush=True)
    return passed


def _compare(pair: "Pair") -> tuple[bool, str]:
    from jeeg.ops.selftest import difference

    found = difference(pair)
    return found <= pair.tolerance, f"{found:.0e} (limit {pair.tolerance:.0e})"


def _train() -> tuple[bool, str]:
    import jax

    from jeeg.config import default_config, override
    from jeeg.learners.factory import resolve
    from jeeg.learners.step_timing import on_noise, time_step

    # Several runs to a device, so that an accelerator vmaps them as it does in a real job.
    keys = {"seeds": 4 * jax.local_device_count(), "train.batch_size": _BATCH}
    fit = on_noise(resolve(override(default_config(_MODEL), keys)), (_BATCH, _CHANNELS, _SAMPLES))
    timed = time_step(fit, _BATCH, seconds=1.0)
    if not all(map(math.isfinite, timed.losses)):
        return False, "the loss is not a number"
    runs = len(timed.losses)
    return True, (
        f"{1e3 * timed.step:.1f} ms a step of {runs} run(s) at once, {runs * _BATCH / timed.step:,.0f} "
        f"trials/s; {timed.compile:.0f} s to start"
    )
