"""The transformer encoder block that every attention model shares."""

from typing import Literal

import flax.linen as nn
from jax import Array

from jeeg import ops
from jeeg.errors import ConfigError
from jeeg.models.layers import BatchNorm, Dense, Dropout, LayerNorm


class SelfAttention(nn.Module):
    """Multi-head self-attention over (trial, token, feature).

    Attributes:
        head_features: Features of a head; by default the input's, shared out.
        scale: What multiplies the dot products; by default 1 / sqrt(head_features).
        dropout: Dropout of the attention weights.
    """

    heads: int
    head_features: int | None = None
    scale: float | None = None
    dropout: float = 0.0

    @nn.compact
    def __call__(self, x: Array, *, train: bool) -> Array:
        width = x.shape[-1]
        if self.head_features is None and width % self.heads:
            raise ConfigError(f"{self.heads} attention heads do not divide a width of {width}.")
        features = self.head_features or width // self.heads
        query, key, value = (
            Dense(self.heads * features, name=name)(x).reshape(*x.shape[:2], self.heads, features)
            for name in ("query", "key", "value")
        )
        rate = self.dropout if train else 0.0
        rng = self.make_rng("dropout") if rate else None
        y = ops.attention(query, key, value, scale=self.scale or features**-0.5, rate=rate, rng=rng)
        return Dense(width, name="out")(y.reshape(*x.shape[:2], self.heads * features))


class EncoderBlock(nn.Module):
    """Self-attention and a two-layer network, each with a residual connection (Vaswani et al., 2017).

    Attributes:
        hidden: Width of the two-layer network.
        norm_first: Normalise each branch's input, not the sum.
        attention_dropout: Dropout of the attention weights; by default `dropout`.
    """

    heads: int
    hidden: int
    dropout: float
    activation: ops.Activation = "gelu"
    norm: Literal["layer", "batch"] = "layer"
    norm_first: bool = True
    head_features: int | None = None
    attention_scale: float | None = None
    attention_dropout: float | None = None

    @nn.compact
    def __call__(self, x: Array, *, train: bool) -> Array:
        def normalise(x: Array) -> Array:
            return LayerNorm()(x) if self.norm == "layer" else BatchNorm()(x, train=train)

        def attend(x: Array) -> Array:
            rate = self.dropout if self.attention_dropout is None else self.attention_dropout
            return SelfAttention(self.heads, self.head_features, self.attention_scale, rate)(x, train=train)

        def feed_forward(x: Array) -> Array:
            hidden = ops.ACTIVATIONS[self.activation](Dense(self.hidden)(x))
            return Dense(x.shape[-1])(Dropout(self.dropout)(hidden, train=train))

        for branch in (attend, feed_forward):
            x = x + Dropout(self.dropout)(branch(normalise(x) if self.norm_first else x), train=train)
            x = x if self.norm_first else normalise(x)
        return x


def repeat(block: nn.Module, times: int, x: Array, *, train: bool) -> Array:
    """Apply a block several times, with weights of its own each time. A scan compiles it only once."""
    if not times:
        return x
    layers = nn.scan(
        lambda module, x, _: (module(x, train=train), None),
        variable_axes={"params": 0, "batch_stats": 0},
        split_rngs={"params": True, "dropout": True},
        length=times,
    )
    return layers(block, x, None)[0]
