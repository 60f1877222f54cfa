"""TCFormer."""

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jax import Array

from jeeg import ops
from jeeg.models.base import check_shapes
from jeeg.models.blocks import ConvBlock, tcn_branch
from jeeg.models.fused import ConvNormEluMean
from jeeg.models.layers import BatchNorm, Conv, Dense, Dropout, LayerNorm, fan_in_uniform
from jeeg.models.stems import FilterBank
from jeeg.schema import check

_ROTARY_BASE = 10_000.0  # the rotary embedding's frequencies fall from 1 towards 1 / this, per token


class TCFormer(nn.Module):
    """TCFormer: convolutions of several lengths, a transformer, and a TCN on both (Altaheri et al., 2025).

    The features stay in groups of `width`: one for each length in `taps`, and one for the transformer's
    output. The TCN (residual blocks of dilated causal convolutions) and the classifier treat each group
    separately, and the groups' logits are averaged.

    Attributes:
        filters: The number of temporal filters of each length.
        depth: The number of spatial filters for each temporal one.
        taps: The lengths of the temporal filters.
        second_taps: The length of the second convolution.
        pools: The sizes of the mean pooling after the spatial filters and after the second convolution.
        width: The number of features in a group.
        layers: The number of encoder blocks.
        heads: The number of query heads.
        shared_heads: The number of key and value heads, which the query heads share.
        causal_blocks: The number of TCN blocks. The dilation doubles from each to the next.
        causal_taps: The length of the TCN's kernels.
        dropout: The dropout rate after each pooling and in the encoder blocks.
        causal_dropout: The dropout rate in the TCN.
        drop_path: The stochastic depth rate of the last encoder block. It rises quadratically from 0.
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
    @check_shapes
    def __call__(self, x: Array, *, train: bool) -> Array:
        """Map (trial, channel, sample) signals to (trial, class) logits."""
        x = self._convolutions(x, train=train)
        x = jnp.concatenate([x, self._transformer(x, train=train)], axis=-1)
        groups = len(self.taps) + 1
        x = self._tcn(x, groups, train=train)
        return self._classifier(x, groups)

    def _convolutions(self, x: Array, *, train: bool) -> Array:
        """Map (trial, channel, sample) to (trial, time, group * width), with a group for each length."""
        groups = len(self.taps)
        features = groups * self.width

        outputs = []
        for group, taps in enumerate(self.taps):
            stem = FilterBank(self.filters, taps, self.filters * self.depth, name=f"stem_{group}")
            outputs.append(ConvNormEluMean(stem, BatchNorm(), self.pools[0])(x, train=train))
        x = jnp.concatenate(outputs, axis=-1)
        x = Dropout(self.dropout)(x, train=train)

        x = ConvBlock(features, taps=1, activation="linear", groups=groups)(x, train=train)
        x = ConvBlock(features, self.second_taps, groups=groups)(x, train=train)
        gates = self._group_gates(x, groups)
        # A gate is constant over time, so it can be applied after the pooling, to fewer values.
        x = ops.mean_pool(x, self.pools[1]) * (1 + jnp.repeat(gates, self.width, axis=-1))
        return Dropout(self.dropout)(x, train=train)

    def _group_gates(self, x: Array, groups: int) -> Array:
        """Squeeze and excitation: return a (trial, 1, group) weight between 0 and 1."""
        hidden = groups * max(1, self.width // 4)
        x = x.mean(1, keepdims=True)
        x = nn.relu(Conv(hidden, taps=1, groups=groups, use_bias=False)(x))
        return nn.sigmoid(Conv(groups, taps=1, groups=groups, use_bias=False)(x))

    def _transformer(self, x: Array, *, train: bool) -> Array:
        """Map (trial, time, group * width) to (trial, time, width)."""
        x = ConvBlock(x.shape[-1], taps=1, activation="swish")(x, train=train)
        drop_path_rates = self.drop_path * np.linspace(0, 1, self.layers) ** 2
        for layer, drop_path in enumerate(drop_path_rates.tolist()):
            block = _GroupedQueryBlock(
                self.heads, self.shared_heads, self.dropout, drop_path, name=f"encoder_{layer}"
            )
            x = block(x, train=train)
        return ConvBlock(self.width, taps=1, activation="swish")(x, train=train)

    def _tcn(self, x: Array, groups: int, *, train: bool) -> Array:
        for block in range(self.causal_blocks):
            y = tcn_branch(
                x,
                features=x.shape[-1],
                taps=self.causal_taps,
                dilation=2**block,
                groups=groups,
                dropout=self.causal_dropout,
                train=train,
            )
            x = ops.elu(x + y)
        return x

    def _classifier(self, x: Array, groups: int) -> Array:
        """Classify each group's last time step, and average the logits."""
        kernel = self.param("kernel", fan_in_uniform, (self.width, groups, self.n_classes))
        kernel = ops.max_norm(kernel, 0.25)
        last_step = x[:, -1].reshape(x.shape[0], groups, self.width)
        logits = jnp.einsum("bgw,wgk->bgk", last_step, kernel)  # (trial, group, class)
        logits += self.param("bias", nn.initializers.zeros, (groups, self.n_classes))
        return logits.mean(1)


class _GroupedQueryBlock(nn.Module):
    """A pre-norm encoder block with grouped-query attention and rotary position embeddings."""

    heads: int
    shared_heads: int
    dropout: float
    drop_path: float

    @nn.compact
    def __call__(self, x: Array, *, train: bool) -> Array:
        width = x.shape[-1]
        # The rotary embedding turns pairs of features, so a head's width must be even.
        valid = width % (2 * self.heads) == 0 and self.heads % self.shared_heads == 0
        rule = f"a multiple of model.shared_heads that divides {width} into even parts"
        check(valid, "model.heads", self.heads, rule)

        # Dropout with one mask value for each trial drops the entire branch: stochastic depth.
        y = self._attention(LayerNorm()(x), train=train)
        x = x + Dropout(self.drop_path, shared_axes=(1, 2))(y, train=train)

        y = LayerNorm()(x)
        y = ops.gelu(Dense(2 * width)(y))
        y = Dense(width)(y)
        y = Dropout(self.dropout)(y, train=train)
        return x + Dropout(self.drop_path, shared_axes=(1, 2))(y, train=train)

    def _attention(self, x: Array, *, train: bool) -> Array:
        n_trials, n_tokens, width = x.shape
        head_features = width // self.heads

        def project(name: str, n_heads: int) -> Array:
            """Return (trial, token, head, feature), with each head repeated for the queries that share it."""
            projected = Dense(n_heads * head_features, use_bias=False, name=name)(x)
            projected = projected.reshape(n_trials, n_tokens, n_heads, head_features)
            return jnp.repeat(projected, self.heads // n_heads, axis=2)

        query = _rotary_embedding(project("query", self.heads))
        key = _rotary_embedding(project("key", self.shared_heads))
        rate = self.dropout if train else 0.0
        rng = self.make_rng("dropout") if rate else None
        value = project("value", self.shared_heads)
        y = ops.attention(query, key, value, scale=head_features**-0.5, rate=rate, rng=rng)
        return Dense(width, use_bias=False, name="out")(y.reshape(x.shape))


def _rotary_embedding(x: Array) -> Array:
    """Apply rotary position embeddings to (trial, token, head, feature), in braindecode's order of angles."""
    _, n_tokens, _, n_features = x.shape
    frequencies = np.tile(_ROTARY_BASE ** (-np.arange(0, n_features, 2) / n_features), 2)
    angles = np.outer(np.arange(n_tokens), frequencies)[:, None].astype(np.float32)
    # This matrix maps each pair of features (a, b) to (-b, a).
    quarter_turn = np.kron(np.eye(n_features // 2), [[0, 1], [-1, 0]]).astype(np.float32)
    return x * np.cos(angles) + (x @ quarter_turn) * np.sin(angles)
