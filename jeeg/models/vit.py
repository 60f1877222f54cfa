"""A vision transformer on convolved EEG."""

import flax.linen as nn
from jax import Array

from jeeg import ops
from jeeg.models.base import check_shapes
from jeeg.models.blocks import to_patches
from jeeg.models.encoder import EncoderBlock, Positions
from jeeg.models.layers import BatchNorm, Dense, Dropout
from jeeg.models.stems import EluFilterBank


class ViT(nn.Module):
    """Temporal and spatial convolutions, then a vision transformer on patches (Zhang et al., appendix B.4).

    Attributes:
        filters: The numbers of temporal and of spatial filters.
        groups: The number of groups of the spatial filters.
        taps: The length of the temporal filters, in samples.
        pool: The size of the mean pooling after the convolutions.
        patch: The number of pooled time steps in a patch.
        width: The width of a token.
        hidden: The width of the feed-forward networks.
        layers: The number of encoder blocks.
        heads: The number of attention heads.
        dropout: The dropout rate throughout.
    """

    n_classes: int
    filters: tuple[int, int] = (20, 40)
    groups: int = 10
    taps: int = 64
    pool: int = 4
    patch: int = 2
    width: int = 64
    hidden: int = 64
    layers: int = 1
    heads: int = 8
    dropout: float = 0.3

    @nn.compact
    @check_shapes
    def __call__(self, x: Array, *, train: bool) -> Array:
        """Map (trial, channel, sample) signals to (trial, class) logits."""
        # Convolutions
        n_temporal, n_spatial = self.filters
        stem = EluFilterBank(n_temporal, self.taps, n_spatial, self.groups)
        nn.share_scope(self, stem)  # checkpoints hold the stem's parameters at the top level
        x = stem(x, train=train)
        x = ops.elu(BatchNorm()(x, train=train))
        x = ops.mean_pool(x, self.pool)
        x = Dropout(self.dropout)(x, train=train)

        # Transformer
        x = Dense(self.width)(to_patches(x, self.patch))
        x = Positions(class_token=True)(x)
        for _ in range(self.layers):
            block = EncoderBlock(self.heads, self.hidden, self.dropout, activation="relu", norm_first=False)
            x = block(x, train=train)

        class_token = x[:, 0]
        return Dense(self.n_classes)(class_token)
