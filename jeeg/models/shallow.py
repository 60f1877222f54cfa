"""Shallow ConvNet, and the collapsed network made from it."""

from typing import Literal

import flax.linen as nn
from jax import Array

from jeeg import ops
from jeeg.models.base import signals_to_logits
from jeeg.models.fused import ConvEluNormMean, ConvNormSquareMean
from jeeg.models.layers import BatchNorm, Dense, Dropout
from jeeg.models.stems import SpatioTemporalConv, Stem


class Shallow(nn.Module):
    """Filter, square, average, log: band power, learnt (Schirrmeister et al., 2017).

    With `activation="elu"` it is ELU, batch norm, average, as in Vinther (2024).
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
    @signals_to_logits
    def __call__(self, x: Array, *, train: bool) -> Array:
        """Map (trial, channel, sample) signals to (trial, class) logits."""
        stem = SpatioTemporalConv(self.filters, self.taps, self.stem, self.spatial_bias, name="stem")
        if self.activation == "square":
            x = ops.safe_log(ConvNormSquareMean(stem, BatchNorm(), self.pool)(x, train=train))
        else:
            x = ConvEluNormMean(stem, BatchNorm(), self.pool)(x, train=train)
        x = Dropout(self.dropout)(x, train=train)
        return Dense(self.n_classes)(ops.flatten(x))
