"""EEGNet."""

import flax.linen as nn
from jax import Array

from jeeg import ops
from jeeg.models.base import check_shapes
from jeeg.models.fused import ConvNormEluMean, SeparableConv
from jeeg.models.layers import BatchNorm, Conv, Dense, Dropout, fan_in_uniform, half_padding
from jeeg.models.stems import FilterBank

_NORM_EPSILON = 1e-3


class EEGNet(nn.Module):
    """EEGNet: a temporal, a depthwise spatial and a separable convolution (Lawhern et al., 2018).

    Attributes:
        filters: The number of temporal filters.
        depth: The number of spatial filters for each temporal one.
        taps: The lengths of the temporal filters and of the separable convolution.
        pools: The sizes of the mean pooling after each of the two.
        dropout: The dropout rate after each pooling.
        momentum: The weight of a new batch in the batch norms' running statistics.
    """

    n_classes: int
    filters: int = 8
    depth: int = 2
    taps: tuple[int, int] = (64, 16)
    pools: tuple[int, int] = (4, 8)
    dropout: float = 0.25
    momentum: float = 0.01

    @nn.compact
    @check_shapes
    def __call__(self, x: Array, *, train: bool) -> Array:
        """Map (trial, channel, sample) signals to (trial, class) logits."""
        features = self.filters * self.depth
        stem_taps, separable_taps = self.taps

        # Block 1: temporal and depthwise spatial convolution
        stem = FilterBank(
            self.filters,
            stem_taps,
            features,
            padding=half_padding(stem_taps),
            max_norm=1.0,
            momentum=self.momentum,
            epsilon=_NORM_EPSILON,
            name="stem",
        )
        x = ConvNormEluMean(stem, BatchNorm(self.momentum, _NORM_EPSILON), self.pools[0])(x, train=train)
        x = Dropout(self.dropout)(x, train=train)

        # Block 2: separable convolution
        padding = half_padding(separable_taps)
        separable = SeparableConv(
            depthwise=Conv(features, separable_taps, groups=features, padding=padding, use_bias=False),
            pointwise=self.param("pointwise", fan_in_uniform, (features, features)),
        )
        x = ConvNormEluMean(separable, BatchNorm(self.momentum, _NORM_EPSILON), self.pools[1])(x, train=train)
        x = Dropout(self.dropout)(x, train=train)

        return Dense(self.n_classes)(ops.flatten(x))
