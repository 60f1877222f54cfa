"""The EEG Conformer."""

from typing import Literal

import flax.linen as nn
from jax import Array

from jeeg import ops
from jeeg.models.base import check_shapes
from jeeg.models.encoder import EncoderBlock, repeat_block
from jeeg.models.fused import ConvEluNormMean, ConvNormEluMean
from jeeg.models.graphs import LearntGraph, chebyshev_block
from jeeg.models.layers import BatchNorm, Dense, Dropout
from jeeg.models.stems import SpatioTemporalConv, Stem
from jeeg.schema import check


class Conformer(nn.Module):
    """EEG Conformer: convolution and pooling make tokens for a transformer (Song et al., 2023).

    Attributes:
        stem: "split" is a temporal and then a spatial convolution; "collapsed" is one over both axes.
        filters: The number of filters, which is also the width of a token.
        taps: Their length, in samples.
        pool: The size and the stride of the mean pooling, in samples.
        layers: The number of encoder blocks.
        heads: The number of attention heads.
        attention_scale: The factor of the attention's dot products. By default it is braindecode's
            1 / sqrt(filters / heads). The original code has 1 / sqrt(filters).
        dropout: The dropout rate after the pooling and in the encoder blocks.
        head: The widths of the classifier's hidden layers. Without any, the classifier is linear.
        head_dropout: The dropout rate after each of those layers.
        elu_first: Put the ELU before the batch norm, as Vinther (2024) does.
        graph: Add a graph convolution over the electrodes "before" the stem, or over its filters "after" it
            (Vinther, 2024, section 6.5).
    """

    n_classes: int
    stem: Stem = "split"
    filters: int = 40
    taps: int = 25
    pool: tuple[int, int] = (75, 15)
    layers: int = 6
    heads: int = 10
    attention_scale: float | None = None
    dropout: float = 0.5
    head: tuple[int, ...] = (256, 32)
    head_dropout: tuple[float, ...] = (0.5, 0.3)
    elu_first: bool = False
    graph: Literal["none", "before", "after"] = "none"

    @nn.compact
    @check_shapes
    def __call__(self, x: Array, *, train: bool) -> Array:
        """Map (trial, channel, sample) signals to (trial, class) logits."""
        has_enough_rates = len(self.head_dropout) >= len(self.head)
        check(has_enough_rates, "model.head_dropout", self.head_dropout, "a rate for each of model.head")

        # Convolution. Each pooled time step becomes a token.
        if self.graph == "before":
            x = self._graph_block(x, train=train)
        stem = SpatioTemporalConv(self.filters, self.taps, self.stem, spatial_bias=True, name="stem")
        if self.elu_first:
            x = ConvEluNormMean(stem, BatchNorm(), self.pool)(x, train=train)
        else:
            x = ConvNormEluMean(stem, BatchNorm(), self.pool)(x, train=train)
        if self.graph == "after":
            x = self._graph_block(x.swapaxes(1, 2), train=train).swapaxes(1, 2)
        x = Dropout(self.dropout)(x, train=train)
        x = Dense(self.filters)(x)

        # Transformer
        block = EncoderBlock(
            self.heads, 4 * self.filters, self.dropout, attention_scale=self.attention_scale, name="encoder"
        )
        x = repeat_block(block, self.layers, x, train=train)

        # Classifier
        x = ops.flatten(x)
        for width, rate in zip(self.head, self.head_dropout, strict=False):
            x = ops.elu(Dense(width)(x))
            x = Dropout(rate)(x, train=train)
        return Dense(self.n_classes)(x)

    def _graph_block(self, x: Array, *, train: bool) -> Array:
        """Apply a block of GraphFormer to (trial, node, time). A skip connection preserves the rhythms."""
        adjacency = LearntGraph(name="learnt_graph")(x.shape[1])
        if self.graph == "before":  # only then are the nodes electrodes, which a report can draw on a head
            self.sow("intermediates", "adjacency", adjacency)
        return x + chebyshev_block(adjacency, x, order=2, dropout=self.dropout, train=train)
