"""Transformers on samples and on patches of them."""

import flax.linen as nn
from jax import Array

from jeeg import ops
from jeeg.models.base import signals_to_logits
from jeeg.models.blocks import Positions, as_sequence, patches
from jeeg.models.encoder import EncoderBlock, repeat
from jeeg.models.layers import Dense, Dropout, LayerNorm


def plain_encoder(x: Array, layers: int, heads: int, dropout: float, *, train: bool) -> Array:
    """Learnt positions and encoder blocks, for tokens of any width. Call it inside a compact method."""
    width = x.shape[-1]
    block = EncoderBlock(heads, 4 * width, dropout, head_features=-(-width // heads), name="encoder")
    return repeat(block, layers, Positions()(x), train=train)


class TransformerOnly(nn.Module):
    """Samples as tokens, with the channels as their embedding (Vinther, 2024).

    `max_steps` joins neighbouring samples until no more than that many tokens are left.
    """

    n_classes: int
    layers: int = 2
    heads: int = 2
    dropout: float = 0.7
    max_steps: int | None = None

    @nn.compact
    @signals_to_logits
    def __call__(self, x: Array, *, train: bool) -> Array:
        """Map (trial, channel, sample) signals to (trial, class) logits."""
        x = plain_encoder(as_sequence(x, self.max_steps), self.layers, self.heads, self.dropout, train=train)
        return Dense(self.n_classes)(ops.flatten(x))


class TST(nn.Module):
    """The time series transformer, with learnt positions and batch norm (Zerveas et al., 2021).

    `max_steps` joins neighbouring samples until no more than that many tokens are left.
    """

    n_classes: int
    width: int = 128
    hidden: int = 256
    layers: int = 3
    heads: int = 16
    dropout: float = 0.1
    max_steps: int | None = None

    @nn.compact
    @signals_to_logits
    def __call__(self, x: Array, *, train: bool) -> Array:
        """Map (trial, channel, sample) signals to (trial, class) logits."""
        x = Positions()(Dense(self.width)(as_sequence(x, self.max_steps)))
        block = EncoderBlock(
            self.heads, self.hidden, self.dropout, norm="batch", norm_first=False, name="encoder"
        )
        x = repeat(block, self.layers, Dropout(self.dropout)(x, train=train), train=train)
        return Dense(self.n_classes)(ops.flatten(Dropout(self.dropout)(ops.gelu(x), train=train)))


class PatchTransformer(nn.Module):
    """Patches of the raw signal as tokens, read out from a class token (Dosovitskiy et al., 2021)."""

    n_classes: int
    patch: int = 20
    width: int = 64
    layers: int = 2
    heads: int = 8
    dropout: float = 0.3

    @nn.compact
    @signals_to_logits
    def __call__(self, x: Array, *, train: bool) -> Array:
        """Map (trial, channel, sample) signals to (trial, class) logits."""
        x = Positions(class_token=True)(Dense(self.width)(patches(x.swapaxes(1, 2), self.patch)))
        block = EncoderBlock(self.heads, 4 * self.width, self.dropout, name="encoder")
        x = repeat(block, self.layers, x, train=train)
        return Dense(self.n_classes)(LayerNorm()(x[:, 0]))
