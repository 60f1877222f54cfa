"""Shallow ConvNet, and the collapsed network made from it."""

from typing import Literal

import flax.linen as nn
from jax import Array

from jeeg import ops
from jeeg.models.base import check_shapes
from jeeg.models.fused import ConvEluNormMean, ConvNormSquareMean
from jeeg.models.layers import BatchNorm, Dense, Dropout
from jeeg.models.stems import SpatioTemporalConv, Stem


class Shallow(nn.Module):
    """Shallow ConvNet, which learns log band power features (Schirrmeister et al., 2017).

    Temporal and spatial convolution, batch norm, square, mean pooling, log, dropout, dense layer.

    Attributes:
        stem: "split" is a temporal and then a spatial convolution; "collapsed" is one over both axes.
        filters: The number of filters.
        taps: Their length, in samples.
        spatial_bias: Whether the split stem's spatial convolution has a bias.
        activation: "elu" replaces norm, square, pooling and log by ELU, norm and pooling (Vinther, 2024).
        pool: The size and the stride of the pooling, in samples.
        dropout: The dropout rate.
    """

    n_classes: int
    stem: Stem = "split"
    filters: int = 40
    taps: int = 25
    spatial_bias: bool = False
    activation: Literal["square", "elu"] = "square"
    pool: tuple[int, int] = (75, 15)
    dropout: float = 0.5

    @nn.compact
    @check_shapes
    def __call__(self, x: Array, *, train: bool) -> Array:
        """Map (trial, channel, sample) signals to (trial, class) logits."""
        stem = SpatioTemporalConv(self.filters, self.taps, self.stem, self.spatial_bias, name="stem")
        if self.activation == "square":
            x = ConvNormSquareMean(stem, BatchNorm(), self.pool)(x, train=train)
            x = ops.safe_log(x)
        else:
            x = ConvEluNormMean(stem, BatchNorm(), self.pool)(x, train=train)
        x = Dropout(self.dropout)(x, train=train)
        return Dense(self.n_classes)(ops.flatten(x))
