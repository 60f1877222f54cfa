"""Deep ConvNet."""

import flax.linen as nn
from jax import Array

from jeeg import ops
from jeeg.models.base import check_shapes
from jeeg.models.fused import ConvNormEluMax
from jeeg.models.layers import BatchNorm, Conv, Dense, Dropout
from jeeg.models.stems import SpatioTemporalConv, Stem


class Deep4(nn.Module):
    """Deep ConvNet: four blocks of convolution, batch norm, ELU and max pooling (Schirrmeister et al., 2017).

    Attributes:
        stem: The first convolution. "split" is a temporal and then a spatial one; "collapsed" is one over
            both axes.
        filters: The number of filters in each block.
        taps: The length of every kernel.
        pool: The size and stride of every pooling.
        dropout: The dropout rate between blocks.
    """

    n_classes: int
    stem: Stem = "split"
    filters: tuple[int, int, int, int] = (25, 50, 100, 200)
    taps: int = 10
    pool: int = 3
    dropout: float = 0.5

    @nn.compact
    @check_shapes
    def __call__(self, x: Array, *, train: bool) -> Array:
        """Map (trial, channel, sample) signals to (trial, class) logits."""
        stem = SpatioTemporalConv(self.filters[0], self.taps, self.stem, name="stem")
        x = ConvNormEluMax(stem, BatchNorm(), self.pool)(x, train=train)
        for features in self.filters[1:]:
            x = Dropout(self.dropout)(x, train=train)
            conv = Conv(features, self.taps, use_bias=False)
            x = ConvNormEluMax(conv, BatchNorm(), self.pool)(x, train=train)
        return Dense(self.n_classes)(ops.flatten(x))
