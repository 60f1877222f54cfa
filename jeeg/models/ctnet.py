"""CTNet."""

import flax.linen as nn
from jax import Array

from jeeg import ops
from jeeg.models.base import signals_to_logits
from jeeg.models.encoder import EncoderBlock, repeat
from jeeg.models.fused import ConvNormEluMean
from jeeg.models.layers import BatchNorm, Conv, Dense, Dropout
from jeeg.models.stems import FilterBank


class CTNet(nn.Module):
    """EEGNet's convolutions as tokens for a transformer, with a path around it (Zhao et al., 2024)."""

    n_classes: int
    filters: int = 20
    depth: int = 2
    taps: tuple[int, int] = (64, 16)
    pools: tuple[int, int] = (8, 8)
    layers: int = 6
    heads: int = 4
    dropout: float = 0.3
    position_dropout: float = 0.1
    attention_dropout: float = 0.5
    head_dropout: float = 0.5

    @nn.compact
    @signals_to_logits
    def __call__(self, x: Array, *, train: bool) -> Array:
        """Map (trial, channel, sample) signals to (trial, class) logits."""
        width = self.filters * self.depth
        stem = FilterBank(self.filters, self.taps[0], width, name="stem")
        conv = Conv(width, self.taps[1], padding="same", use_bias=False)
        for layer, pool in zip((stem, conv), self.pools, strict=True):
            x = Dropout(self.dropout)(ConvNormEluMean(layer, BatchNorm(), pool)(x, train=train), train=train)

        positions = self.param("positions", nn.initializers.normal(1.0), (max(100, x.shape[1]), width))
        x = Dropout(self.position_dropout)(x * width**0.5 + positions[: x.shape[1]], train=train)
        block = EncoderBlock(self.heads, 4 * width, self.attention_dropout, norm_first=False, name="encoder")
        x += repeat(block, self.layers, x, train=train)
        return Dense(self.n_classes)(Dropout(self.head_dropout)(ops.flatten(x), train=train))
