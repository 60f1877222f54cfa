"""Time a network's real training step on random signals, for `jeeg doctor` and the benchmark."""

import time
from typing import NamedTuple

import numpy as np

from jeeg.config import Config
from jeeg.data.dataset import Dataset
from jeeg.learners.base import Context
from jeeg.learners.network import NetworkLearner
from jeeg.splits import Fold, Run
from jeeg.training.loop import NetworkFit
from jeeg.trials import Trials

_SFREQ = 250
# 35 electrodes of the 10-10 system, for the models that use the positions of their channels.
_ELECTRODES = [row + column for row in ("F", "FC", "C", "CP", "P") for column in "531z246"]


class StepTime(NamedTuple):
    """Seconds to compile, seconds for one step of all the runs that train at once, and their last losses."""

    compile: float
    step: float
    losses: list[float]


def training_on_noise(config: Config, shape: tuple[int, int, int], classes: int = 4) -> NetworkFit:
    """Return the training loop, not started, of a run for each seed on (trial, channel, sample) noise."""
    n_trials, n_channels, _ = shape
    X = np.random.default_rng(0).standard_normal(shape, np.float32)
    index = np.arange(n_trials)
    ch_names = _ELECTRODES[:n_channels] if n_channels <= len(_ELECTRODES) else None
    trials = Trials(X, index % classes, _SFREQ, ch_names=ch_names)
    fold = Fold("all", train=index, valid=index[:0], test=index[:0])
    runs = [Run(seed, 0, fold) for seed in range(config.seeds)]
    return NetworkLearner(config).training(Dataset(config.data, trials), runs, Context())


def time_step(fit: NetworkFit, batch: int, seconds: float) -> StepTime:
    """Fill the devices with runs, compile with a first step, and time more steps for about `seconds`."""
    start = time.perf_counter()
    fit.admit(dict(enumerate(fit.runs[: fit.slots.count])))
    step_ends: list[float] = []
    while len(step_ends) < 2 or step_ends[-1] - step_ends[0] < seconds:
        logs = fit.slots.train(dict.fromkeys(fit.active, np.arange(batch)[None]))
        step_ends.append(time.perf_counter())
    step_seconds = float(np.median(np.diff(step_ends)))
    compile_seconds = max(step_ends[0] - start - step_seconds, 0)
    return StepTime(compile_seconds, step_seconds, [float(log[0, 0]) for log in logs.values()])
