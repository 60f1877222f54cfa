"""What several commands share: setting up devices, the progress bar, and choosing a trained model."""

import argparse
import logging
import math
import os
import re
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from jeeg.errors import ConfigError
from jeeg.files import cache_dir
from jeeg.parallel import count_cores
from jeeg.report.progress import EtaEstimator, notebook_bar

if TYPE_CHECKING:
    from jeeg.inference.trained_model import TrainedModel

log = logging.getLogger("jeeg")

# Where no progress bar can be drawn, as in a log file, a line is printed this often.
SECONDS_BETWEEN_LINES = 10
# JAX's compilation cache leaves out programs that compile faster than this.
_MIN_CACHED_COMPILE_SECONDS = 0.1


def set_up_devices() -> None:
    """Make each CPU core a device, join a cluster if there is one, and cache compilations for accelerators.

    Only the command line changes JAX's settings, and it keeps any that the user has made.
    """
    import jax

    from jeeg.training import distributed

    settings = jax.config.values
    xla_flags = os.environ.get("XLA_FLAGS", "")
    user_set_devices = settings["jax_num_cpu_devices"] >= 0 or "device_count" in xla_flags
    if not user_set_devices:
        try:
            jax.config.update("jax_num_cpu_devices", count_cores())
        except RuntimeError:  # called from a program that has already used JAX
            return
    distributed.initialize_cluster()

    if settings["jax_compilation_cache_dir"] is None and jax.default_backend() != "cpu":
        cache = cache_dir("compiled")
        if _make_writable_folder(cache):
            jax.config.update("jax_compilation_cache_dir", str(cache))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", _MIN_CACHED_COMPILE_SECONDS)


def _make_writable_folder(folder: Path) -> bool:
    """Create a folder if need be, and tell whether it can be written to."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return False
    return os.access(folder, os.W_OK)


@contextmanager
def progress_bar() -> Iterator[Callable[[float, str], None]]:
    """Yield `progress(share, text)`. It draws a bar on a terminal or in a notebook, and else prints lines."""
    eta = EtaEstimator()
    if not sys.stderr.isatty():
        with notebook_bar() as notebook_progress:
            yield notebook_progress or _line_printer(eta)
        return

    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

    columns = BarColumn(), TaskProgressColumn(), TextColumn("{task.description}", markup=False)
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("starting", total=1)
        yield lambda share, text: bar.update(task, completed=share, description=text + eta.update(share))


def _line_printer(eta: EtaEstimator) -> Callable[[float, str], None]:
    last_printed = -math.inf

    def print_line(share: float, text: str) -> None:
        nonlocal last_printed
        time_left = eta.update(share)  # on every call, since the estimate is made from all of them
        if share == 1 or time.monotonic() - last_printed >= SECONDS_BETWEEN_LINES:
            last_printed = time.monotonic()
            print(f"{share:4.0%}  {text}{time_left}", file=sys.stderr, flush=True)

    return print_line


def folder_name(spec: str) -> str:
    """Name a default folder after a `--config` value: `experiments/NAME.py:paper` gives `NAME_paper`."""
    without_extension = re.sub(r"\.py(?=:|$)", "", Path(spec).name)
    return re.sub(r"\W+", "_", without_extension)


def add_metric_config_argument(parser: argparse.ArgumentParser) -> None:
    """Add the option that names the files for `load_registered_metrics`."""
    parser.add_argument(
        "--config",
        action="append",
        default=[],
        help="for a metric of your own: the config, study or Python file that registers it",
    )


def load_registered_metrics(specs: Sequence[str]) -> None:
    """Run some config, study or plain Python files, for the metrics that they register."""
    from jeeg.config import load_file
    from jeeg.stats.custom_metrics import RegisteredMetric
    from jeeg.stats.metrics import METRICS
    from jeeg.studies.design import read_design

    for spec in specs:
        try:
            content = load_file(spec)
        except ConfigError as error:
            if str(error).endswith("must define get_config()."):  # it has run, and that is enough
                continue
            raise
        if hasattr(content, "keys") and "configs" in content:
            for model in read_design(spec).models.values():
                load_file(model.config_file)
    if specs and not any(isinstance(metric, RegisteredMetric) for metric in METRICS.values()):
        log.warning(f"--config has no effect: {', '.join(specs)} registers no metric.")


def add_model_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options that choose among a work folder's models."""
    parser.add_argument("workdir", type=Path, help="a work folder that 'jeeg train' has written")
    parser.add_argument("--fold", help="use only the models of this subject or fold")
    parser.add_argument("--seed", type=int, help="use only this seed (default: the mean over all seeds)")
    parser.add_argument("--config", help="for a model of your own: the config file that registers it")


def load_chosen_model(args: argparse.Namespace) -> "TrainedModel":
    """Load the model that the options of `add_model_arguments` choose, and log what it is."""
    from jeeg.config import load_file
    from jeeg.runs.loading import load_model
    from jeeg.trials import listed

    if args.config:
        load_file(args.config)  # for the models that it registers
    model = load_model(args.workdir, fold=args.fold, seed=args.seed)

    name = model.config.model
    if model.simulated:
        name += ", trained on simulated data"
    seeds = f"seed {model.seeds[0]}" if len(model.seeds) == 1 else f"the mean of {len(model.seeds)} seeds"
    folds = f"fold {model.folds[0]}" if len(model.folds) == 1 else f"folds {listed(model.folds)}"
    log.info(f"Model: {name}; {seeds}; {folds}.")
    return model
