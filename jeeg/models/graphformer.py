"""Graph convolutions over the electrodes, and a transformer over time."""

from typing import Literal

import flax.linen as nn
import jax.numpy as jnp
from jax import Array

from jeeg import ops
from jeeg.models.base import signals_to_logits
from jeeg.models.blocks import patches, samples_in
from jeeg.models.graphs import LearntGraph, Positions3D, chebyshev_block, chebyshev_terms, nearby_graph
from jeeg.models.layers import BatchNorm, Conv, Dense
from jeeg.models.transformers import plain_encoder

_OUTPUTS_A_SECOND = 64


class GraphFormer(nn.Module):
    """Chebyshev convolutions on a learnt graph of electrodes, then a transformer (Vinther, 2024).

    It sows the learnt (channel, channel) edge weights as `adjacency`.

    Attributes:
        nodes: With `samples`, as in the thesis, a node's features are its samples, each with weights of its
            own. With `power`, the first block's weights are temporal filters, and the features are their log
            power. Only that form can measure a rhythm whose phase varies from trial to trial.
        order: Chebyshev terms, the thesis's K.
        neighbours: Keep only this many learnt edges into each node.
        pool: For `samples`: the size and stride of the mean, in samples.
        filters, filter_seconds: For `power`: how many filters, and how long.
        span: For `power`: the seconds that a token sums up. Tokens overlap by half.
        width: For `power`: the size of a token.
        edges: Learn the graph, fix it by the electrodes' distances, or leave every electrode alone.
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
    positions: Positions3D | None = None

    @property
    def uses_positions(self) -> bool:
        """Whether the electrodes' places matter."""
        return self.edges == "nearby"

    @nn.compact
    @signals_to_logits
    def __call__(self, x: Array, *, train: bool) -> Array:
        """Map (trial, channel, sample) signals to (trial, class) logits."""
        adjacency = self._adjacency(x.shape[1])

        def block(x: Array) -> Array:
            return chebyshev_block(adjacency, x, self.order, self.dropout, train=train)

        if self.nodes == "samples":
            for _ in range(self.blocks):
                x = block(x)
            x = ops.mean_pool(x.swapaxes(1, 2), *self.pool)
        else:
            x = self._log_power(adjacency, x, train)
            for _ in range(self.blocks - 1):
                x += block(x)
            x = x.swapaxes(1, 2).reshape(x.shape[0], x.shape[2], x.shape[1] * x.shape[3])
            x = Dense(self.width)(x)
        x = plain_encoder(x, self.layers, self.heads, self.dropout, train=train)
        return Dense(self.n_classes)(ops.flatten(x))

    def _adjacency(self, channels: int) -> Array:
        if self.edges != "learnt":
            return nearby_graph(self.positions) if self.uses_positions else jnp.zeros((channels, channels))
        adjacency = LearntGraph(self.directed, self.neighbours, name="graph")(channels)
        self.sow("intermediates", "adjacency", adjacency)
        return adjacency

    def _log_power(self, adjacency: Array, x: Array, train: bool) -> Array:
        """Map (trial, channel, sample) to (trial, channel, token, filter)."""
        trials, channels, samples = x.shape
        # A mean square needs far fewer outputs than samples. Filtering patches is filtering with a stride.
        stride = samples_in(1 / _OUTPUTS_A_SECOND, self.sfreq)
        taps, hop = (samples_in(s, self.sfreq / stride) for s in (self.filter_seconds, self.span / 2))
        x = jnp.stack(chebyshev_terms(adjacency, x, self.order), -1)
        x = patches(x.reshape(trials * channels, samples, self.order), stride)
        x = Conv(self.filters, taps, padding="same", use_bias=False)(x)
        x = BatchNorm()(ops.safe_log(ops.mean_pool(x**2, 2 * hop, hop)), train=train)
        return x.reshape(trials, channels, *x.shape[1:])
