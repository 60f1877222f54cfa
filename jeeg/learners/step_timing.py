"""Time a network's real training step, on random signals."""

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

# Some electrodes of the 10-10 system, for the models that place channels on the head.
_ELECTRODES = [row + place for row in ("F", "FC", "C", "CP", "P") for place in "531z246"]


class StepTime(NamedTuple):
    """Seconds to compile, seconds for one step of all the runs that train at once, and their last losses."""

    compile: float
    step: float
    losses: list[float]


def on_noise(config: Config, shape: tuple[int, int, int], classes: int = 4) -> NetworkFit:
    """Set up a run for each seed on (trial, channel, sample) noise at 250 Hz, all of it for training."""
    X, everything = np.random.default_rng(0).standard_normal(shape, np.float32), np.arange(shape[0])
    names = _ELECTRODES[: shape[1]] if shape[1] <= len(_ELECTRODES) else None
    trials = Trials(X, everything % classes, 250, ch_names=names)
    fold = Fold("all", everything, everything[:0], everything[:0])
    runs = [Run(seed, 0, fold) for seed in range(config.seeds)]
    return NetworkLearner(config).training(Dataset(config.data, trials), runs, Context())


def time_step(fit: NetworkFit, batch: int, seconds: float) -> StepTime:
    """Fill the devices with runs, and after a first step take more, for about `seconds`."""
    start = time.perf_counter()
    fit.admit(dict(enumerate(fit.runs[: fit.slots.count])))
    marks: list[float] = []
    while len(marks) < 2 or marks[-1] - marks[0] < seconds:
        logs = fit.slots.train(dict.fromkeys(fit.active, np.arange(batch)[None]))
        marks.append(time.perf_counter())
    step = float(np.median(np.diff(marks)))
    return StepTime(max(marks[0] - start - step, 0), step, [float(log[0, 0]) for log in logs.values()])
