"""CTNet."""

import flax.linen as nn
from jax import Array

from jeeg import ops
from jeeg.models.base import check_shapes
from jeeg.models.encoder import EncoderBlock, repeat_block
from jeeg.models.fused import ConvNormEluMean
from jeeg.models.layers import BatchNorm, Conv, Dense, Dropout
from jeeg.models.stems import FilterBank

# The table of position embeddings has at least this many rows, even where there are fewer tokens.
_MIN_POSITIONS = 100


class CTNet(nn.Module):
    """CTNet: EEGNet-like convolutions, then a transformer with a skip around it (Zhao et al., 2024).

    Attributes:
        filters: The number of temporal filters.
        depth: The number of spatial filters for each temporal one. A token has filters * depth features.
        taps: The lengths of the temporal filters and of the second convolution.
        pools: The sizes of the mean pooling after each of the two.
        layers: The number of encoder blocks.
        heads: The number of attention heads.
        dropout: The dropout rate after each pooling.
        position_dropout: The dropout rate after the position embeddings are added.
        attention_dropout: The dropout rate in the encoder blocks.
        head_dropout: The dropout rate before the last dense layer.
    """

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
    @check_shapes
    def __call__(self, x: Array, *, train: bool) -> Array:
        """Map (trial, channel, sample) signals to (trial, class) logits."""
        # Convolutions. Each pooled time step becomes a token.
        width = self.filters * self.depth
        stem = FilterBank(self.filters, self.taps[0], width, name="stem")
        x = ConvNormEluMean(stem, BatchNorm(), self.pools[0])(x, train=train)
        x = Dropout(self.dropout)(x, train=train)
        conv = Conv(width, self.taps[1], padding="same", use_bias=False)
        x = ConvNormEluMean(conv, BatchNorm(), self.pools[1])(x, train=train)
        x = Dropout(self.dropout)(x, train=train)

        # Transformer
        n_tokens = x.shape[1]
        positions = self.param(
            "positions", nn.initializers.normal(1.0), (max(_MIN_POSITIONS, n_tokens), width)
        )
        x = x * width**0.5 + positions[:n_tokens]
        x = Dropout(self.position_dropout)(x, train=train)
        block = EncoderBlock(self.heads, 4 * width, self.attention_dropout, norm_first=False, name="encoder")
        x = x + repeat_block(block, self.layers, x, train=train)

        # Classifier
        x = Dropout(self.head_dropout)(ops.flatten(x), train=train)
        return Dense(self.n_classes)(x)
