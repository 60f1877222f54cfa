"""The EEG Conformer."""

from typing import Literal

import flax.linen as nn
from jax import Array

from jeeg import ops
from jeeg.models.base import signals_to_logits
from jeeg.models.encoder import EncoderBlock, repeat
from jeeg.models.fused import ConvEluNormMean, ConvNormEluMean
from jeeg.models.graphs import LearntGraph, chebyshev_block
from jeeg.models.layers import BatchNorm, Dense, Dropout
from jeeg.models.stems import SpatioTemporalConv, Stem
from jeeg.schema import check


class Conformer(nn.Module):
    """Pooled convolution outputs as tokens for a transformer (Song et al., 2023).

    Attributes:
        attention_scale: By default braindecode's 1 / sqrt(filters / heads). The original code has
            1 / sqrt(filters).
        head: The widths of the hidden layers, each with its rate in `head_dropout`. Without any it is linear.
        elu_first: Put the ELU before the batch norm, as Vinther (2024) does.
        graph: Add a graph convolution over the electrodes `before` the stem, or over its filters `after` it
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
    @signals_to_logits
    def __call__(self, x: Array, *, train: bool) -> Array:
        """Map (trial, channel, sample) signals to (trial, class) logits."""
        rates = self.head_dropout
        check(len(rates) >= len(self.head), "model.head_dropout", rates, "a rate for each of model.head")
        if self.graph == "before":
            x = self._on_graph(x, train)
        stem = SpatioTemporalConv(self.filters, self.taps, self.stem, spatial_bias=True, name="stem")
        chain = ConvEluNormMean if self.elu_first else ConvNormEluMean
        x = chain(stem, BatchNorm(), self.pool)(x, train=train)
        if self.graph == "after":
            x = self._on_graph(x.swapaxes(1, 2), train).swapaxes(1, 2)
        x = Dense(self.filters)(Dropout(self.dropout)(x, train=train))
        block = EncoderBlock(
            self.heads, 4 * self.filters, self.dropout, attention_scale=self.attention_scale, name="encoder"
        )
        x = repeat(block, self.layers, x, train=train)
        x = ops.flatten(x)
        for width, rate in zip(self.head, rates, strict=False):
            x = Dropout(rate)(ops.elu(Dense(width)(x)), train=train)
        return Dense(self.n_classes)(x)

    def _on_graph(self, x: Array, train: bool) -> Array:
        """A block of GraphFormer on (trial, node, time), with a path around it that keeps the rhythms."""
        adjacency = LearntGraph(name="learnt_graph")(x.shape[1])
        if self.graph == "before":
            self.sow("intermediates", "adjacency", adjacency)
        return x + chebyshev_block(adjacency, x, 2, self.dropout, train=train)
