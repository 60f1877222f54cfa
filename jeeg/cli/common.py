"""What the commands that train have in common."""

import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from jeeg.files import cache_dir
from jeeg.parallel import count_cores
from jeeg.report.progress import Clock, notebook_bar

SECONDS_BETWEEN_LINES = 10


def set_up_devices() -> None:
    """Make each CPU core a device, join a cluster if there is one, and let accelerators keep compilations.

    Only the command line changes JAX's settings, and the user's own stand.
    """
    import jax

    from jeeg.training import distributed

    values = jax.config.values
    if values["jax_num_cpu_devices"] < 0 and "device_count" not in os.environ.get("XLA_FLAGS", ""):
        try:
            jax.config.update("jax_num_cpu_devices", count_cores())
        except RuntimeError:  # called from a program that has already used JAX
            return
    distributed.join()
    unset = values["jax_compilation_cache_dir"] is None
    if unset and jax.default_backend() != "cpu" and _is_writable(cache := str(cache_dir("compiled"))):
        jax.config.update("jax_compilation_cache_dir", cache)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


def _is_writable(folder: str) -> bool:
    try:
        os.makedirs(folder, exist_ok=True)  # noqa: PTH103
    except OSError:
        return False
    return os.access(folder, os.W_OK)


@contextmanager
def progress_bar() -> Iterator[Callable[[float, str], None]]:
    """Yield `progress(share, text)`, which draws a bar on a terminal or in a notebook, else plain lines."""
    clock, printed = Clock(), -float("inf")

    def print_line(share: float, text: str) -> None:
        nonlocal printed
        left = clock.left(share)
        if share == 1 or time.monotonic() - printed >= SECONDS_BETWEEN_LINES:
            printed = time.monotonic()
            print(f"{share:4.0%}  {text}{left}", file=sys.stderr, flush=True)

    if not sys.stderr.isatty():
        with notebook_bar() as draw:
            yield draw or print_line
        return

    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

    columns = BarColumn(), TaskProgressColumn(), TextColumn("{task.description}", markup=False)
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("starting", total=1)
        yield lambda share, text: bar.update(task, completed=share, description=text + clock.left(share))
