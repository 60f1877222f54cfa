"""With a tenth of the labels, does self-supervised pre-training help?

Name the dataset as data.unlabelled too. Pre-training then also gets the training trials whose labels were
dropped, and still no test trial. docs/results.md has the verdict on BCI Competition IV 2b.

jeeg study --config=few_labels --config.data.source=2B_FOLDER --config.split.test_sessions=4,5 \\
    --config.data.unlabelled=2B_FOLDER
"""

import flax.linen as nn
import jax.numpy as jnp

import jeeg


class Encoder(nn.Module):
    """Log band power of learnt filters. Pre-training needs nothing special of a network."""

    n_classes: int

    @nn.compact
    def __call__(self, x, *, train):
        x = nn.Conv(16, (13,), use_bias=False)(x.swapaxes(1, 2))
        x = nn.BatchNorm(use_running_average=not train, momentum=0.9)(x)
        x = jnp.log(1e-3 + nn.avg_pool(x**2, (32,), strides=(16,)))
        x = nn.Dropout(0.3, deterministic=not train)(x.reshape(x.shape[0], -1))
        return nn.Dense(self.n_classes)(x)


jeeg.register("encoder", Encoder)


def get_config():
    # The training recipe of `shallow`, with our own model.
    network = {"config": "shallow", "model.name": "encoder"}
    pretrained = network | {"train.pretrain_epochs": 20}
    return {
        "title": "Self-supervised pre-training with few labels",
        "configs": {
            "masked": pretrained | {"train.pretrain": "masked"},
            "contrastive": pretrained | {"train.pretrain": "contrastive"},
            "plain": network,
        },
        "baseline": "plain",
        "shared": {
            "seeds": 6,
            "split.protocol": "pooled",
            "split.train_size": 0.1,
            "data.band": (4, 30),
            "data.resample": 64,
            "train.epochs": 100,
            "train.batch_size": 32,
            "train.learning_rate": 0.003,
        },
    }
