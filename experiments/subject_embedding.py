"""Does one network for all subjects do better if it is told whose trial it gets?

Each subject has a learnt vector, which scales and shifts the features. The network is written in Flax NNX.
docs/results.md has the verdict on BCI Competition IV 2b.

jeeg study --config=subject_embedding --config.data.source=2B_FOLDER --config.split.test_sessions=4,5
"""

import jax.numpy as jnp
from flax import nnx

import jeeg

FILTERS = 16
POOL, STRIDE = 32, 16


class SubjectAware(nnx.Module):
    """Log band power of learnt filters. With `width` 0, it does not look at the subject."""

    def __init__(
        self, n_classes: int, n_channels: int, n_samples: int, n_subjects: int, width: int = 8, *, rngs
    ):
        n_features = FILTERS * ((n_samples - POOL) // STRIDE + 1)
        self.filters = nnx.Conv(n_channels, FILTERS, (13,), use_bias=False, rngs=rngs)
        self.norm = nnx.BatchNorm(FILTERS, momentum=0.9, rngs=rngs)
        self.dropout = nnx.Dropout(0.3, rngs=rngs)
        self.head = nnx.Linear(n_features, n_classes, rngs=rngs)
        self.width = width
        if width:
            self.subjects = nnx.Embed(n_subjects, width, rngs=rngs)
            # It starts at zero, so that both networks start alike.
            self.modulation = nnx.Linear(width, 2 * FILTERS, kernel_init=nnx.initializers.zeros, rngs=rngs)

    def __call__(self, x, subject):
        x = self.norm(self.filters(x.swapaxes(1, 2)))
        x = jnp.log(1e-3 + nnx.avg_pool(x**2, (POOL,), strides=(STRIDE,)))
        if self.width:
            scale, shift = jnp.split(self.modulation(self.subjects(subject))[:, None], 2, axis=-1)
            x = (1 + scale) * x + shift
        return self.head(self.dropout(x.reshape(x.shape[0], -1)))


jeeg.register("subject_aware", SubjectAware)


def get_config():
    # The training recipe of `shallow`, with our own model.
    network = {"config": "shallow", "model.name": "subject_aware"}
    return {
        "title": "A subject embedding in a pooled network",
        "configs": {"embedding": network, "plain": network | {"model.width": 0}},
        "baseline": "plain",
        "shared": {
            "seeds": 6,
            "split.protocol": "pooled",
            "data.band": (4, 30),
            "data.resample": 64,
            "train.epochs": 40,
            "train.learning_rate": 0.003,
        },
    }
