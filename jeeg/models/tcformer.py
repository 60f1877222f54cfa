"""TCFormer."""

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jax import Array

from jeeg import ops
from jeeg.models.base import signals_to_logits
from jeeg.models.blocks import ConvBlock
from jeeg.models.fused import ConvNormEluMean
from jeeg.models.layers import BatchNorm, Conv, Dense, Dropout, LayerNorm, fan_in_uniform
from jeeg.models.stems import FilterBank
from jeeg.schema import check


class TCFormer(nn.Module):
    """Convolutions of several lengths, a transformer, and a causal network on both (Altaheri et al., 2025).

    Each length of `taps` keeps a group of `width` features throughout, and the transformer adds one.
    """

    n_classes: int
    filters: int = 32
    depth: int = 2
    taps: tuple[int, ...] = (20, 32, 64)
    second_taps: int = 16
    pools: tuple[int, int] = (8, 7)
    width: int = 16
    layers: int = 2
    heads: int = 4
    shared_heads: int = 2
    causal_blocks: int = 2
    causal_taps: int = 4
    dropout: float = 0.4
    causal_dropout: float = 0.3
    drop_path: float = 0.25

    @nn.compact
    @signals_to_logits
    def __call__(self, x: Array, *, train: bool) -> Array:
        """Map (trial, channel, sample) signals to (trial, class) logits."""
        groups, features = len(self.taps), len(self.taps) * self.width
        banks = []
        for group, taps in enumerate(self.taps):
            stem = FilterBank(self.filters, taps, self.filters * self.depth, name=f"stem_{group}")
            banks.append(ConvNormEluMean(stem, BatchNorm(), self.pools[0])(x, train=train))
        x = Dropout(self.dropout)(jnp.concatenate(banks, -1), train=train)
        x = ConvBlock(features, 1, "linear", groups=groups)(x, train=train)
        x = ConvBlock(features, self.second_taps, groups=groups)(x, train=train)

        summary = Conv(groups * max(1, self.width // 4), 1, groups=groups, use_bias=False)(
            x.mean(1, keepdims=True)
        )
        gates = nn.sigmoid(Conv(groups, 1, groups=groups, use_bias=False)(nn.relu(summary)))
        x = ops.mean_pool(x, self.pools[1]) * (1 + jnp.repeat(gates, self.width, axis=-1))
        x = Dropout(self.dropout)(x, train=train)

        tokens = ConvBlock(features, 1, "swish")(x, train=train)
        for layer, rate in enumerate(self.drop_path * np.linspace(0, 1, self.layers) ** 2):
            block = _Block(self.heads, self.shared_heads, self.dropout, float(rate), name=f"encoder_{layer}")
            tokens = block(tokens, train=train)
        x = jnp.concatenate([x, ConvBlock(self.width, 1, "swish")(tokens, train=train)], -1)

        for level in range(self.causal_blocks):
            y = x
            for _ in range(2):
                y = Conv(x.shape[-1], self.causal_taps, 1, 2**level, groups + 1, padding="causal")(y)
                y = Dropout(self.causal_dropout)(ops.elu(BatchNorm()(y, train=train)), train=train)
            x = ops.elu(x + y)
        shape = (self.width, groups + 1, self.n_classes)
        kernel = ops.max_norm(self.param("kernel", fan_in_uniform, shape), 0.25)
        votes = jnp.einsum("bgw,wgk->bgk", x[:, -1].reshape(x.shape[0], groups + 1, self.width), kernel)
        return (votes + self.param("bias", nn.initializers.zeros, shape[1:])).mean(1)


class _Block(nn.Module):
    """Attention whose heads share keys and values in groups, with rotary positions; then two dense layers."""

    heads: int
    shared_heads: int
    dropout: float
    drop_path: float

    @nn.compact
    def __call__(self, x: Array, *, train: bool) -> Array:
        width, features = x.shape[-1], x.shape[-1] // self.heads
        valid = width % (2 * self.heads) == self.heads % self.shared_heads == 0
        rule = f"a multiple of model.shared_heads that divides {width} into even parts"
        check(valid, "model.heads", self.heads, rule)
        y = LayerNorm()(x)

        def project(name: str, heads: int) -> Array:
            own = Dense(heads * features, use_bias=False, name=name)(y).reshape(*y.shape[:2], heads, features)
            return jnp.repeat(own, self.heads // heads, axis=2)

        query, key = _rotated(project("query", self.heads)), _rotated(project("key", self.shared_heads))
        rate = self.dropout if train else 0.0
        rng = self.make_rng("dropout") if rate else None
        y = ops.attention(
            query, key, project("value", self.shared_heads), scale=features**-0.5, rate=rate, rng=rng
        )
        y = Dense(width, use_bias=False, name="out")(y.reshape(x.shape))
        x = x + Dropout(self.drop_path, shared_axes=(1, 2))(y, train=train)

        y = ops.gelu(Dense(2 * width)(LayerNorm()(x)))
        y = Dropout(self.dropout)(Dense(width)(y), train=train)
        return x + Dropout(self.drop_path, shared_axes=(1, 2))(y, train=train)


def _rotated(x: Array) -> Array:
    """Rotary positions on (trial, token, head, feature), with the angles in braindecode's order."""
    _, tokens, _, features = x.shape
    speeds = np.tile(10_000.0 ** (-np.arange(0, features, 2) / features), 2)
    angles = np.outer(np.arange(tokens), speeds)[:, None].astype(np.float32)
    quarter_turn = np.kron(np.eye(features // 2), [[0, 1], [-1, 0]]).astype(np.float32)
    return x * np.cos(angles) + x @ quarter_turn * np.sin(angles)
