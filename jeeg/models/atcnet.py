"""ATCNet."""

import flax.linen as nn
import jax.numpy as jnp
from jax import Array

from jeeg import ops
from jeeg.models.base import signals_to_logits
from jeeg.models.encoder import SelfAttention
from jeeg.models.fused import ConvNormEluMean
from jeeg.models.layers import BatchNorm, Conv, Dropout, fan_in_uniform, limit_rows
from jeeg.models.stems import FilterBank


class ATCNet(nn.Module):
    """Convolutions, then attention and a causal network on several windows (Altaheri et al., 2023)."""

    n_classes: int
    filters: int = 16
    depth: int = 2
    taps: tuple[int, int] = (64, 16)
    pools: tuple[int, int] = (8, 7)
    windows: int = 5
    heads: int = 2
    head_features: int = 8
    causal_blocks: int = 2
    causal_taps: int = 4
    dropout: float = 0.3
    attention_dropout: float = 0.5

    @nn.compact
    @signals_to_logits
    def __call__(self, x: Array, *, train: bool) -> Array:
        """Map (trial, channel, sample) signals to (trial, class) logits."""
        features, epsilon = self.filters * self.depth, 1e-4
        stem = FilterBank(self.filters, self.taps[0], features, epsilon=epsilon, name="stem")
        conv = Conv(features, self.taps[1], padding="same", use_bias=False)
        for layer, pool in zip((stem, conv), self.pools, strict=True):
            x = ConvNormEluMean(layer, BatchNorm(epsilon=epsilon), pool)(x, train=train)
            x = Dropout(self.dropout, shared_axes=(1,))(x, train=train)

        length = ops.count_windows(x.shape[1], self.windows)
        windows = jnp.stack([x[:, start : start + length] for start in range(self.windows)])
        # Each window has weights of its own; mapping over them compiles one branch instead of five.
        each_window = nn.vmap(
            lambda module, window: module.classify(window, train),
            variable_axes={"params": 0, "batch_stats": 0},
            split_rngs={"params": True, "dropout": True},
        )
        branch = _Branch(
            self.n_classes,
            self.heads,
            self.head_features,
            self.causal_blocks,
            self.causal_taps,
            self.dropout,
            self.attention_dropout,
            name="branches",
        )
        return each_window(branch, windows).mean(0)


class _Branch(nn.Module):
    n_classes: int
    heads: int
    head_features: int
    blocks: int
    taps: int
    dropout: float
    attention_dropout: float

    @nn.compact
    def classify(self, x: Array, train: bool) -> Array:
        y = SelfAttention(self.heads, self.head_features)(nn.LayerNorm(epsilon=1e-6)(x), train=train)
        x = x + Dropout(self.dropout)(Dropout(self.attention_dropout)(y, train=train), train=train)
        for block in range(self.blocks):
            y = x
            for _ in range(2):
                y = Conv(x.shape[-1], self.taps, dilation=2**block, padding="causal")(y)
                y = Dropout(self.dropout)(ops.elu(BatchNorm()(y, train=train)), train=train)
            x = ops.elu(x + y)
        kernel = self.param("kernel", fan_in_uniform, (x.shape[-1], self.n_classes))
        bias = self.param("bias", nn.initializers.zeros, (self.n_classes,))
        return x[:, -1] @ limit_rows(kernel) + bias
