"""EEGNet."""

import flax.linen as nn
from jax import Array

from jeeg import ops
from jeeg.models.base import signals_to_logits
from jeeg.models.fused import ConvNormEluMean, Separable
from jeeg.models.layers import BatchNorm, Conv, Dense, Dropout, fan_in_uniform
from jeeg.models.stems import FilterBank


class EEGNet(nn.Module):
    """Filters with `depth` spatial filters each, then a separable convolution (Lawhern et al., 2018)."""

    n_classes: int
    filters: int = 8
    depth: int = 2
    taps: tuple[int, int] = (64, 16)
    pools: tuple[int, int] = (4, 8)
    dropout: float = 0.25
    momentum: float = 0.01

    @nn.compact
    @signals_to_logits
    def __call__(self, x: Array, *, train: bool) -> Array:
        """Map (trial, channel, sample) signals to (trial, class) logits."""
        features, (first, second), epsilon = self.filters * self.depth, self.taps, 1e-3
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
        x = ConvNormEluMean(stem, BatchNorm(self.momentum, epsilon), self.pools[0])(x, train=train)
        x = Dropout(self.dropout)(x, train=train)

        depthwise = Conv(
            features, second, groups=features, padding=(second // 2, second // 2), use_bias=False
        )
        separable = Separable(depthwise, self.param("pointwise", fan_in_uniform, (features, features)))
        x = ConvNormEluMean(separable, BatchNorm(self.momentum, epsilon), self.pools[1])(x, train=train)
        x = Dropout(self.dropout)(x, train=train)
        return Dense(self.n_classes)(ops.flatten(x))
