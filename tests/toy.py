"""A network and data so small that tests of training cost next to nothing. It is also a config file."""

from types import SimpleNamespace

import flax.linen as nn
import jax.numpy as jnp
import numpy as np

import jeeg
from jeeg.config import override
from jeeg.data.dataset import Dataset
from jeeg.learners.base import Context
from jeeg.learners.factory import make_learner, resolve
from jeeg.models.layers import BatchNorm, Dropout
from jeeg.splits import Run, make_folds


class Toy(nn.Module):
    """A linear classifier of each channel's log power."""

    n_classes: int
    dropout: float = 0.1

    @nn.compact
    def __call__(self, x, *, train):
        log_power = jnp.log(1e-3 + (x**2).mean(2))
        x = BatchNorm(momentum=0.5)(log_power, train=train)
        x = Dropout(self.dropout)(x, train=train)
        return nn.Dense(self.n_classes, kernel_init=nn.initializers.normal(0.1))(x)


def get_config():
    jeeg.register("toy", Toy)
    keys = {"seeds": 2, "train.epochs": 5, "train.batch_size": 16, "train.learning_rate": 0.1}
    return override(jeeg.default_config("toy"), keys)


def config(**keys):
    """Return the toy network's config. In `keys`, `train__epochs` stands for `train.epochs`."""
    return override(get_config(), {key.replace("__", "."): value for key, value in keys.items()})


def trials(count=120, gain=2.0, seed=0):
    """Return three subjects with two sessions each. In class k, channel k is `gain` times as strong."""
    index = np.arange(count)
    X = np.random.default_rng(seed).standard_normal((count, 3, 20))
    y = index % 2
    X[index, y] *= gain
    subject = 1 + index * 3 // count
    session = 1 + (index * 6 // count) % 2
    return jeeg.Trials(X, y, 100, subject=subject, session=session)


def save(path, data):
    np.savez(path, X=data.X, y=data.y, sfreq=data.sfreq, subject=data.subject, session=data.session)
    return path


def outcomes(data, seeds=(0, 1), folds_from=None, **keys):
    """Fit in memory, and return each run's outcome by (seed, fold name), with its variables as `model`.

    The folds are drawn from the trials `folds_from`, if those are given.
    """
    settings = resolve(config(**keys))
    source = data if folds_from is None else folds_from
    runs = []
    for seed in seeds:
        folds = make_folds(source, settings.split, seed)
        runs += [Run(seed, number, fold) for number, fold in enumerate(folds)]
    results = {}
    for fit in make_learner(settings).fit(Dataset(settings.data, data), runs, Context()):
        variables = None if fit.decoder is None else fit.decoder.variables
        results[fit.run.seed, fit.run.fold.name] = SimpleNamespace(**vars(fit.outcome), model=variables)
    return results


def training(settings, data, fold, seeds=(0,)):
    """Set up the training loop of a network, without running it."""
    runs = [Run(seed, 0, fold) for seed in seeds]
    return make_learner(settings).training(Dataset(settings.data, data), runs, Context())
