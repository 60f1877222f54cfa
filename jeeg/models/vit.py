"""A vision transformer on convolved EEG."""

import flax.linen as nn
from jax import Array

from jeeg import ops
from jeeg.models.base import signals_to_logits
from jeeg.models.blocks import Positions, patches
from jeeg.models.encoder import EncoderBlock
from jeeg.models.layers import BatchNorm, Dense, Dropout
from jeeg.models.stems import FilterNormEluMix


class ViT(nn.Module):
    """Temporal and spatial convolutions, patches, and a class token (Zhang et al., appendix B.4)."""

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
    @signals_to_logits
    def __call__(self, x: Array, *, train: bool) -> Array:
        """Map (trial, channel, sample) signals to (trial, class) logits."""
        stem = FilterNormEluMix(*self.filters, self.groups, self.taps)
        nn.share_scope(self, stem)
        x = ops.elu(BatchNorm()(stem(x, train=train), train=train))
        x = Dropout(self.dropout)(ops.mean_pool(x, self.pool), train=train)
        x = Positions(class_token=True)(Dense(self.width)(patches(x, self.patch)))
        for _ in range(self.layers):
            x = EncoderBlock(self.heads, self.hidden, self.dropout, "relu", norm_first=False)(x, train=train)
        return Dense(self.n_classes)(x[:, 0])
