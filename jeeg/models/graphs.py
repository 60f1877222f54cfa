"""Graphs of electrodes, and Chebyshev graph convolutions.

A graph is a (node, node) adjacency matrix. Row i holds the weights of the edges into node i.
"""

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jeeg.errors import ConfigError
from jeeg.models.layers import Dense, Dropout

# Each channel's (right, front, up) in metres, or NaN where it is unknown.
ElectrodePositions = tuple[tuple[float, float, float], ...]


class LearntGraph(nn.Module):
    """An adjacency matrix that is learnt from two embeddings of each node (Wu et al., 2020).

    With the scores S = saturation * targets @ sources^T, Wu's directed graph is relu(tanh(S - S^T)), so two
    nodes are joined in at most one direction. The undirected graph is sigmoid(S + S^T), in which every edge
    has a weight and a gradient. Neither has self-loops.

    Attributes:
        directed: Which of the two graphs.
        neighbours: Keep only this many of the strongest edges into each node; by default all.
        features: The size of a node's embeddings.
        saturation: The factor inside the tanh functions.
    """

    directed: bool = True
    neighbours: int | None = None
    features: int = 16
    saturation: float = 3.0

    @nn.compact
    def __call__(self, n_nodes: int) -> Array:
        """Return the (node, node) adjacency matrix."""

        def embed(name: str) -> Array:
            # Small embeddings keep both tanh functions out of saturation at the start.
            table = self.param(name, nn.initializers.normal(0.1), (n_nodes, self.features))
            return jnp.tanh(self.saturation * Dense(self.features, use_bias=False)(table))

        scores = self.saturation * embed("targets") @ embed("sources").T
        adjacency = nn.relu(jnp.tanh(scores - scores.T)) if self.directed else nn.sigmoid(scores + scores.T)
        adjacency *= 1 - jnp.eye(n_nodes)
        if self.neighbours is None or self.neighbours >= n_nodes:
            return adjacency
        strongest, _ = lax.top_k(adjacency, self.neighbours)
        return jnp.where(adjacency >= strongest[:, -1:], adjacency, 0)


def distance_graph(positions: ElectrodePositions | None) -> Array:
    """Return the fixed adjacency matrix exp(-distance^2 / (2 spacing^2)), without self-loops.

    The spacing is the median distance from an electrode to its nearest neighbour.
    """
    if positions is None or not np.isfinite(positions).all():
        raise ConfigError(
            "model.edges=nearby needs every channel's position on the scalp. Give 10-5 names with "
            "data.ch_names, or leave the other channels out with data.channels."
        )
    distances = np.linalg.norm(np.array(positions)[:, None] - positions, axis=-1)
    np.fill_diagonal(distances, np.inf)
    # Without the limits, the spacing would be 0 for duplicate electrodes and infinite for a single one.
    spacing = np.clip(np.median(distances.min(1)), 1e-3, 1.0)
    return jnp.asarray(np.exp(-0.5 * (distances / spacing) ** 2), jnp.float32)


def chebyshev_terms(adjacency: Array, x: Array, order: int) -> list[Array]:
    """Apply the first Chebyshev polynomials of a graph's Laplacian to `x` (Defferrard et al., 2016).

    T_0 = I, T_1 = L and T_k = 2 L T_(k-1) - T_(k-2). L = -A / (1 + degree) is the normalised Laplacian minus
    the identity. The 1 counts a self-loop, so a node without edges causes no division by zero.

    Args:
        adjacency: The (node, node) matrix A.
        x: (trial, node, ...).
        order: The number of terms.

    Returns:
        T_k x for k from 0 to order - 1, each with the shape of `x`.
    """
    laplacian = -adjacency / (1 + adjacency.sum(1, keepdims=True))
    terms = [x]
    for k in range(1, order):
        propagated = jnp.einsum("ij,bj...->bi...", laplacian, terms[-1])
        terms.append(propagated if k == 1 else 2 * propagated - terms[-2])
    return terms


def chebyshev_block(adjacency: Array, x: Array, order: int, dropout: float, *, train: bool) -> Array:
    """Apply a Chebyshev convolution, ReLU and dropout, which keep the shape (trial, node, ..., feature).

    The layers become the caller's, so call it inside an `nn.compact` method.
    """
    terms = jnp.concatenate(chebyshev_terms(adjacency, x, order), axis=-1)
    y = nn.relu(Dense(x.shape[-1])(terms))
    return Dropout(dropout)(y, train=train)
