"""Graph convolutions over the electrodes, and a transformer over time."""

from typing import Literal

import flax.linen as nn
import jax.numpy as jnp
from jax import Array, lax

from jeeg import ops
from jeeg.models.blocks import patches, samples_in
from jeeg.models.layers import BatchNorm, Conv, Dense, Dropout
from jeeg.models.transformers import plain_encoder

_OUTPUTS_A_SECOND = 64


class LearntGraph(nn.Module):
    """Edge weights from two embeddings of each node (Wu et al., 2020); row i holds the edges into node i.

    Wu's graph is directed: of two nodes, at most one feeds the other. An undirected one has no dead edges.
    """

    directed: bool = True
    neighbours: int | None = None
    features: int = 16
    saturation: float = 3.0

    @nn.compact
    def __call__(self, nodes: int) -> Array:
        def embed(name: str) -> Array:
            # Small embeddings keep both tanh functions out of saturation at the start.
            table = self.param(name, nn.initializers.normal(0.1), (nodes, self.features))
            return jnp.tanh(self.saturation * Dense(self.features, use_bias=False)(table))

        scores = self.saturation * embed("targets") @ embed("sources").T
        edges = nn.relu(jnp.tanh(scores - scores.T)) if self.directed else nn.sigmoid(scores + scores.T)
        edges *= 1 - jnp.eye(nodes)
        if self.neighbours is None or self.neighbours >= nodes:
            return edges
        return jnp.where(edges >= lax.top_k(edges, self.neighbours)[0][:, -1:], edges, 0)


def chebyshev_terms(adjacency: Array, x: Array, order: int) -> list[Array]:
    """Return T_k(L) x for k below `order`, with the nodes on axis 1 (Defferrard et al., 2016).

    L is the Laplacian less the identity. Its degrees count a self-loop, so a node without edges is safe.
    """
    laplacian = -adjacency / (1 + adjacency.sum(1, keepdims=True))
    terms = [x]
    for k in range(1, order):
        spread = jnp.einsum("ij,bj...->bi...", laplacian, terms[-1])
        terms.append(spread if k == 1 else 2 * spread - terms[-2])
    return terms


class GraphFormer(nn.Module):
    """Chebyshev convolutions on a learnt graph of electrodes, then a transformer (Vinther, 2024).

    It sows the (channel, channel) edge weights as `adjacency`.

    Attributes:
        nodes: With `samples`, as in the thesis, a node's features are its samples, each with weights of its
            own. With `power`, the first block's weights are temporal filters, and the features are their log
            power. Only that form can measure a rhythm whose phase varies from trial to trial.
        order: Chebyshev terms, the thesis's K.
        neighbours: Keep only this many edges into each node.
        pool: For `samples`: the size and stride of the mean, in samples.
        filters, filter_seconds: For `power`: how many filters, and how long.
        span: For `power`: the seconds that a token sums up. Tokens overlap by half.
        width: For `power`: the size of a token.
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

    @nn.compact
    def __call__(self, x: Array, *, train: bool) -> Array:
        """Map (trial, channel, sample) signals to (trial, class) logits."""
        adjacency = LearntGraph(self.directed, self.neighbours, name="graph")(x.shape[1])
        self.sow("intermediates", "adjacency", adjacency)

        def block(x: Array) -> Array:
            terms = jnp.concatenate(chebyshev_terms(adjacency, x, self.order), -1)
            return Dropout(self.dropout)(nn.relu(Dense(x.shape[-1])(terms)), train=train)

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
