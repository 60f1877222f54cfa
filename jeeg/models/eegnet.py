"""EEGNet."""

import flax.linen as nn
from jax import Array

from jeeg import ops
from jeeg.models.layers import BatchNorm, Conv, Dense, Dropout
from jeeg.models.stems import FilterBank


class EEGNet(nn.Module):
    """A filter bank with `depth` spatial filters each, then a separable convolution (Lawhern et al., 2018)."""

    n_classes: int
    filters: int = 8
    depth: int = 2
    taps: tuple[int, int] = (64, 16)
    pools: tuple[int, int] = (4, 8)
    dropout: float = 0.25
    momentum: float = 0.01

    @nn.compact
    def __call__(self, x: Array, *, train: bool) -> Array:
        """Map (trial, channel, sample) signals to (trial, class) logits."""
        features, (first, second), epsilon = self.filters * self.depth, self.taps, 1e-3

        def condense(x: Array, pool: int) -> Array:
            x = ops.mean_pool(ops.elu(BatchNorm(self.momentum, epsilon)(x, train=train)), pool)
            return Dropout(self.dropout)(x, train=train)

        stem = FilterBank(
            self.filters,
            first,
            features,
            padding=(first // 2, first // 2),
            max_norm=1.0,
            momentum=self.momentum,
            epsilon=epsilon,
            name="stem",
        )
        x = condense(stem(x, train=train), self.pools[0])
        x = Conv(features, second, groups=features, padding=(second // 2, second // 2), use_bias=False)(x)
        x = condense(Dense(features, use_bias=False)(x), self.pools[1])
        return Dense(self.n_classes)(ops.flatten(x))
