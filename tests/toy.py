"""A network and data so small that tests of training cost next to nothing. Also a config file."""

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
    n_classes: int
    dropout: float = 0.1

    @nn.compact
    def __call__(self, x, *, train):
        x = BatchNorm(momentum=0.5)(jnp.log(1e-3 + (x**2).mean(2)), train=train)
        return nn.Dense(self.n_classes, kernel_init=nn.initializers.normal(0.1))(
            Dropout(self.dropout)(x, train=train)
        )


def get_config():
    jeeg.register("toy", Toy)
    keys = {"seeds": 2, "train.epochs": 5, "train.batch_size": 16, "train.learning_rate": 0.1}
    return override(jeeg.default_config("toy"), keys)


def config(**keys):
    return override(get_config(), {key.replace("__", "."): value for key, value in keys.items()})


def trials(count=120, gain=2.0, seed=0):
    """Three subjects with two sessions each. A class makes one of the channels stronger."""
    rng, at = np.random.default_rng(seed), np.arange(count)
    X, y = rng.standard_normal((count, 3, 20)), at % 2
    X[at, y] *= gain
    return jeeg.Trials(X, y, 100, subject=1 + at * 3 // count, session=1 + at * 6 // count % 2)


def save(path, data):
    np.savez(path, X=data.X, y=data.y, sfreq=data.sfreq, subject=data.subject, session=data.session)
    return path


def outcomes(data, seeds=(0, 1), folds_from=None, **keys):
    """Fit in memory, and return each run's outcome by (seed, fold name)."""
    settings = resolve(config(**keys))
    source = data if folds_from is None else folds_from
    runs = [Run(s, n, fold) for s in seeds for n, fold in enumerate(make_folds(source, settings.split, s))]
    fits = make_learner(settings).fit(Dataset(settings.data, data), runs, Context())
    return {
        (run.seed, run.fold.name): SimpleNamespace(**vars(outcome), model=decoder and decoder.variables)
        for run, outcome, decoder in fits
    }


def training(settings, data, fold, seeds=(0,)):
    """Set up the loop of a network, without running it."""
    runs = [Run(seed, 0, fold) for seed in seeds]
    return make_learner(settings).training(Dataset(settings.data, data), runs, Context())
