"""A researcher's own networks and hooks, small enough for the toy data of toy.py."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax
import toy
from flax import nnx

import jeeg


def log_power(x):
    return jnp.log(1e-3 + (x**2).mean(2))


class TwoLayers(nn.Module):
    n_classes: int

    @nn.compact
    def __call__(self, x, *, train):
        hidden = jnp.tanh(nn.Dense(4, name="encoder")(log_power(x)))
        return nn.Dense(self.n_classes, name="head")(hidden)


class PerSubject(nn.Module):
    """Each subject has a classifier of their own. It also has a second output, and sows a loss."""

    n_classes: int
    n_subjects: int
    n_channels: int

    @nn.compact
    def __call__(self, x, *, train, subject):
        shape = (self.n_subjects, self.n_channels, self.n_classes)
        kernels = self.param("kernels", nn.initializers.normal(0.1), shape)
        self.sow("losses", "size", 1e-3 * (kernels**2).sum())
        outputs = {"logits": jnp.einsum("ti,tio->to", log_power(x), kernels[subject])}
        if train:
            outputs["person"] = nn.Dense(self.n_subjects, name="only_in_training")(log_power(x))
        return outputs


class StockNnx(nnx.Module):
    def __init__(self, n_classes: int, n_channels: int, n_samples: int, width: int = 4, *, rngs):
        self.conv = nnx.Conv(n_channels, width, (3,), rngs=rngs)
        self.norm = nnx.BatchNorm(width, momentum=0.5, rngs=rngs)
        self.dropout = nnx.Dropout(0.1, rngs=rngs)
        self.head = nnx.Linear(width * (n_samples // 10), n_classes, rngs=rngs)

    def __call__(self, x):
        x = self.norm(self.conv(x.swapaxes(1, 2)))
        self.sow("losses", "activity", 1e-3 * abs(x).mean())
        x = jnp.log(1e-3 + nnx.avg_pool(x**2, (10,), (10,)))
        return self.head(self.dropout(x.reshape(x.shape[0], -1)))


def with_person(outputs, batch):
    task = optax.squared_error(outputs["logits"], batch.targets).mean()  # which suits a number too
    person = optax.softmax_cross_entropy_with_integer_labels(outputs["person"], batch.subject).mean()
    return task + 0.1 * person, {"person": person}


def config(model="two_layers", **keys):
    """Register all of these, and return `toy.config` with one of the networks."""
    jeeg.register("two_layers", TwoLayers)
    jeeg.register("per_subject", PerSubject)
    jeeg.register("stock_nnx", StockNnx)
    jeeg.register_loss("with_person", with_person)
    jeeg.register_optimizer("nesterov", lambda rate: optax.sgd(rate, momentum=0.9, nesterov=True))
    jeeg.register_augmentation("jitter", lambda key, x: x + 0.1 * jax.random.normal(key, x.shape))
    return toy.config(model__name=model, **keys)


def outcomes(data, model="two_layers", seeds=(0,), **keys):
    config()
    return toy.outcomes(data, seeds, model__name=model, **keys)


EVERY_HOOK = {
    "train__loss": "with_person",
    "train__optimizer": "nesterov",
    "train__freeze": ("only_in_training/bias",),
    "augment__custom": ("jitter",),
}
