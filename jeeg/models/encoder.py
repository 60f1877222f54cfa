"""The parts of a transformer encoder. They take and return (trial, token, feature) arrays."""

import math
from typing import Literal

import flax.linen as nn
import jax.numpy as jnp
from jax import Array

from jeeg import ops
from jeeg.errors import ConfigError
from jeeg.models.layers import BatchNorm, Dense, Dropout, LayerNorm


class Positions(nn.Module):
    """Add a learnt position embedding to each token.

    Attributes:
        class_token: Whether to prepend a learnt class token, which gets a position embedding too.
    """

    class_token: bool = False

    @nn.compact
    def __call__(self, x: Array) -> Array:
        initializer = nn.initializers.normal(0.02)
        if self.class_token:
            token = self.param("class_token", initializer, x.shape[-1:])
            x = jnp.concatenate([jnp.broadcast_to(token, x[:, :1].shape), x], axis=1)
        return x + self.param("positions", initializer, x.shape[1:])


class SelfAttention(nn.Module):
    """Multi-head self-attention: softmax(scale * Q K^T) V for each head, and a dense layer over all heads.

    Attributes:
        heads: The number of heads.
        head_features: The width of a head; by default the input's width / heads.
        scale: By default 1 / sqrt(head_features).
        dropout: The dropout rate of the attention weights.
    """

    heads: int
    head_features: int | None = None
    scale: float | None = None
    dropout: float = 0.0

    @nn.compact
    def __call__(self, x: Array, *, train: bool) -> Array:
        n_trials, n_tokens, width = x.shape
        if self.head_features is None and width % self.heads:
            raise ConfigError(f"{self.heads} attention heads do not divide a width of {width}.")
        head_features = self.head_features or width // self.heads

        def project(name: str) -> Array:
            projected = Dense(self.heads * head_features, name=name)(x)
            return projected.reshape(n_trials, n_tokens, self.heads, head_features)

        query, key, value = project("query"), project("key"), project("value")
        rate = self.dropout if train else 0.0
        rng = self.make_rng("dropout") if rate else None
        y = ops.attention(query, key, value, scale=self.scale or head_features**-0.5, rate=rate, rng=rng)
        return Dense(width, name="out")(y.reshape(n_trials, n_tokens, self.heads * head_features))


class EncoderBlock(nn.Module):
    """Self-attention and a feed-forward network, each with a skip connection (Vaswani et al., 2017).

    It is like PyTorch's `TransformerEncoderLayer`, and keeps the shape (trial, token, feature).

    Attributes:
        heads: The number of attention heads.
        hidden: The width of the feed-forward network's hidden layer.
        dropout: The dropout rate after the attention, and within and after the feed-forward network.
        activation: That of the feed-forward network.
        norm: Layer norm or batch norm.
        norm_first: If true x + f(norm(x)) (pre-norm), and otherwise norm(x + f(x)) (post-norm).
        head_features: The width of a head; by default the input's width / heads.
        attention_scale: The factor of the dot products; by default 1 / sqrt(head_features).
        attention_dropout: The dropout rate of the attention weights; by default `dropout`.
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
        for branch in (self._attention, self._feed_forward):
            dropout = Dropout(self.dropout)  # made before the branch's layers: the order sets their names
            if self.norm_first:
                y = branch(self._normalise(x, train=train), train=train)
                x = x + dropout(y, train=train)
            else:
                y = branch(x, train=train)
                x = self._normalise(x + dropout(y, train=train), train=train)
        return x

    def _normalise(self, x: Array, *, train: bool) -> Array:
        return LayerNorm()(x) if self.norm == "layer" else BatchNorm()(x, train=train)

    def _attention(self, x: Array, *, train: bool) -> Array:
        rate = self.dropout if self.attention_dropout is None else self.attention_dropout
        return SelfAttention(self.heads, self.head_features, self.attention_scale, rate)(x, train=train)

    def _feed_forward(self, x: Array, *, train: bool) -> Array:
        y = ops.ACTIVATIONS[self.activation](Dense(self.hidden)(x))
        y = Dropout(self.dropout)(y, train=train)
        return Dense(x.shape[-1])(y)


def repeat_block(block: nn.Module, n_layers: int, x: Array, *, train: bool) -> Array:
    """Apply `n_layers` copies of a block in turn, each with separate weights.

    With `nn.scan` the block is compiled only once. Its parameters get a leading axis for the layer.
    """
    if n_layers == 0:
        return x

    def apply_layer(module: nn.Module, x: Array, _: None) -> tuple[Array, None]:
        return module(x, train=train), None

    apply_layers = nn.scan(
        apply_layer,
        variable_axes={"params": 0, "batch_stats": 0},
        split_rngs={"params": True, "dropout": True},
        length=n_layers,
    )
    x, _ = apply_layers(block, x, None)
    return x


def transformer_encoder(x: Array, n_layers: int, heads: int, dropout: float, *, train: bool) -> Array:
    """Add position embeddings, and apply encoder blocks whose feed-forward width is 4 times the tokens'.

    The heads need not divide the tokens' width: a head's width is rounded up. The layers become the
    caller's, so call it inside an `nn.compact` method.
    """
    width = x.shape[-1]
    x = Positions()(x)
    block = EncoderBlock(heads, 4 * width, dropout, head_features=math.ceil(width / heads), name="encoder")
    return repeat_block(block, n_layers, x, train=train)
