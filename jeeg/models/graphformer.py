"""Graph convolutions over the electrodes, and a transformer over time."""

from typing import Literal

import flax.linen as nn
import jax.numpy as jnp
from jax import Array

from jeeg import ops
from jeeg.models.base import check_shapes
from jeeg.models.blocks import seconds_to_samples, to_patches
from jeeg.models.encoder import transformer_encoder
from jeeg.models.graphs import (
    ElectrodePositions,
    LearntGraph,
    chebyshev_block,
    chebyshev_terms,
    distance_graph,
)
from jeeg.models.layers import BatchNorm, Conv, Dense

# A filter's power is estimated from about this many outputs a second, which is cheaper than one a sample.
_FILTER_OUTPUT_RATE = 64


class GraphFormer(nn.Module):
    """GraphFormer: Chebyshev convolutions on a graph of electrodes, then a transformer (Vinther, 2024).

    It sows a learnt graph's (channel, channel) edge weights as `adjacency`.

    Attributes:
        nodes: What an electrode's features are. "samples", as in the thesis: its samples, each with separate
            weights. "power": the log power of learnt temporal filters, which take the place of the first
            block. Only "power" can measure a rhythm whose phase varies from trial to trial.
        blocks: The number of graph convolutions.
        order: The number of Chebyshev terms, the thesis's K.
        directed: Whether a learnt graph is directed.
        neighbours: Keep only this many learnt edges into each node.
        pool: For "samples": the size and the stride of the mean pooling that makes tokens, in samples.
        filters: For "power": the number of temporal filters.
        filter_seconds: For "power": their length.
        span: For "power": the seconds over which a token's power is averaged. Tokens overlap by half.
        width: For "power": the width of a token.
        layers: The number of encoder blocks.
        heads: The number of attention heads.
        dropout: The dropout rate throughout.
        edges: The graph is "learnt", or fixed by the electrodes' distances ("nearby"), or empty ("none").
    """

    n_classes: int
    sfreq: float
    nodes: Literal["samples", "power"] = "samples"
    blocks: int = 3
    order: int = 2
    directed: bool = True
    neighbours: int | None = None
    pool: tuple[int, int] = (15, 5)
    filters: int = 8
    filter_seconds: float = 0.2
    span: float = 0.5
    width: int = 32
    layers: int = 2
    heads: int = 2
    dropout: float = 0.5
    edges: Literal["learnt", "nearby", "none"] = "learnt"
    positions: ElectrodePositions | None = None

    @property
    def uses_positions(self) -> bool:
        """Whether the electrodes' positions are used. If so, the registry warns about unknown ones."""
        return self.edges == "nearby"

    @nn.compact
    @check_shapes
    def __call__(self, x: Array, *, train: bool) -> Array:
        """Map (trial, channel, sample) signals to (trial, class) logits."""
        adjacency = self._adjacency(x.shape[1])
        if self.nodes == "samples":
            x = self._tokens_from_samples(adjacency, x, train=train)
        else:
            x = self._tokens_from_power(adjacency, x, train=train)
        x = transformer_encoder(x, self.layers, self.heads, self.dropout, train=train)
        return Dense(self.n_classes)(ops.flatten(x))

    def _adjacency(self, n_channels: int) -> Array:
        if self.edges == "none":
            return jnp.zeros((n_channels, n_channels))
        if self.edges == "nearby":
            return distance_graph(self.positions)
        adjacency = LearntGraph(self.directed, self.neighbours, name="graph")(n_channels)
        self.sow("intermediates", "adjacency", adjacency)
        return adjacency

    def _tokens_from_samples(self, adjacency: Array, x: Array, *, train: bool) -> Array:
        """Map (trial, channel, sample) to (trial, token, channel)."""
        for _ in range(self.blocks):
            x = chebyshev_block(adjacency, x, self.order, self.dropout, train=train)
        return ops.mean_pool(x.swapaxes(1, 2), *self.pool)

    def _tokens_from_power(self, adjacency: Array, x: Array, *, train: bool) -> Array:
        """Map (trial, channel, sample) to (trial, token, width)."""
        x = self._log_power(adjacency, x, train=train)
        for _ in range(self.blocks - 1):
            x = x + chebyshev_block(adjacency, x, self.order, self.dropout, train=train)
        n_trials, n_channels, n_tokens, n_filters = x.shape
        x = x.swapaxes(1, 2).reshape(n_trials, n_tokens, n_channels * n_filters)
        return Dense(self.width)(x)

    def _log_power(self, adjacency: Array, x: Array, *, train: bool) -> Array:
        """Filter each electrode's Chebyshev terms in time, and return (trial, channel, token, filter)."""
        n_trials, n_channels, n_samples = x.shape
        stride = seconds_to_samples(1 / _FILTER_OUTPUT_RATE, self.sfreq)
        output_rate = self.sfreq / stride
        taps = seconds_to_samples(self.filter_seconds, output_rate)
        hop = seconds_to_samples(self.span / 2, output_rate)

        x = jnp.stack(chebyshev_terms(adjacency, x, self.order), axis=-1)
        x = x.reshape(n_trials * n_channels, n_samples, self.order)  # all electrodes share the filters
        # A convolution over patches of `stride` samples is a strided convolution over the samples.
        x = Conv(self.filters, taps, padding="same", use_bias=False)(to_patches(x, stride))
        x = ops.safe_log(ops.mean_pool(x**2, size=2 * hop, stride=hop))
        x = BatchNorm()(x, train=train)
        return x.reshape(n_trials, n_channels, *x.shape[1:])
