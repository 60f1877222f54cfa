"""Transformers on raw samples, and on patches of them."""

import flax.linen as nn
from jax import Array

from jeeg import ops
from jeeg.models.base import check_shapes
from jeeg.models.blocks import to_patches, to_sequence
from jeeg.models.encoder import EncoderBlock, Positions, repeat_block, transformer_encoder
from jeeg.models.layers import Dense, Dropout, LayerNorm


class TransformerOnly(nn.Module):
    """A transformer with a token for each sample, whose features are the channels (Vinther, 2024).

    Attributes:
        layers: The number of encoder blocks.
        heads: The number of attention heads.
        dropout: The dropout rate in the encoder blocks.
        max_steps: Join consecutive samples into one token, so that there are at most this many tokens.
    """

    n_classes: int
    layers: int = 2
    heads: int = 2
    dropout: float = 0.7
    max_steps: int | None = None

    @nn.compact
    @check_shapes
    def __call__(self, x: Array, *, train: bool) -> Array:
        """Map (trial, channel, sample) signals to (trial, class) logits."""
        x = to_sequence(x, self.max_steps)
        x = transformer_encoder(x, self.layers, self.heads, self.dropout, train=train)
        return Dense(self.n_classes)(ops.flatten(x))


class TST(nn.Module):
    """The time series transformer, with learnt positions and batch norm (Zerveas et al., 2021).

    Attributes:
        width: The width of a token. There is a token for each sample.
        hidden: The width of the feed-forward networks.
        layers: The number of encoder blocks.
        heads: The number of attention heads.
        dropout: The dropout rate throughout.
        max_steps: Join consecutive samples into one token, so that there are at most this many tokens.
    """

    n_classes: int
    width: int = 128
    hidden: int = 256
    layers: int = 3
    heads: int = 16
    dropout: float = 0.1
    max_steps: int | None = None

    @nn.compact
    @check_shapes
    def __call__(self, x: Array, *, train: bool) -> Array:
        """Map (trial, channel, sample) signals to (trial, class) logits."""
        x = to_sequence(x, self.max_steps)
        x = Dense(self.width)(x)
        x = Positions()(x)
        x = Dropout(self.dropout)(x, train=train)

        block = EncoderBlock(
            self.heads, self.hidden, self.dropout, norm="batch", norm_first=False, name="encoder"
        )
        x = repeat_block(block, self.layers, x, train=train)

        x = Dropout(self.dropout)(ops.gelu(x), train=train)
        return Dense(self.n_classes)(ops.flatten(x))


class PatchTransformer(nn.Module):
    """A transformer on patches of the raw signal, classified from a class token (Dosovitskiy et al., 2021).

    Attributes:
        patch: The number of samples in a patch. A patch covers all channels.
        width: The width of a token.
        layers: The number of encoder blocks.
        heads: The number of attention heads.
        dropout: The dropout rate in the encoder blocks.
    """

    n_classes: int
    patch: int = 20
    width: int = 64
    layers: int = 2
    heads: int = 8
    dropout: float = 0.3

    @nn.compact
    @check_shapes
    def __call__(self, x: Array, *, train: bool) -> Array:
        """Map (trial, channel, sample) signals to (trial, class) logits."""
        x = to_patches(x.swapaxes(1, 2), self.patch)
        x = Dense(self.width)(x)
        x = Positions(class_token=True)(x)

        block = EncoderBlock(self.heads, 4 * self.width, self.dropout, name="encoder")
        x = repeat_block(block, self.layers, x, train=train)

        class_token = LayerNorm()(x[:, 0])
        return Dense(self.n_classes)(class_token)
