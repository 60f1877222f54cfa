"""ATCNet."""

import flax.linen as nn
import jax.numpy as jnp
from jax import Array

from jeeg import ops
from jeeg.models.base import check_shapes
from jeeg.models.blocks import tcn_branch
from jeeg.models.encoder import SelfAttention
from jeeg.models.fused import ConvNormEluMean
from jeeg.models.layers import BatchNorm, Conv, Dropout, fan_in_uniform, max_norm_rows
from jeeg.models.stems import FilterBank

_NORM_EPSILON = 1e-4  # of the batch norms in the convolutional block


class ATCNet(nn.Module):
    """ATCNet: convolutions, then attention and a TCN on each of some sliding windows (Altaheri et al., 2023).

    A TCN (temporal convolutional network) is a stack of residual blocks of dilated causal convolutions. Each
    window has separate weights, and the windows' logits are averaged.

    Attributes:
        filters: The number of temporal filters.
        depth: The number of spatial filters for each temporal one.
        taps: The lengths of the temporal filters and of the second convolution.
        pools: The sizes of the mean pooling after each of the two.
        windows: The number of sliding windows, which start one pooled time step apart.
        heads: The number of attention heads.
        head_features: The width of a head.
        causal_blocks: The number of TCN blocks. The dilation doubles from each to the next.
        causal_taps: The length of the TCN's kernels.
        dropout: The dropout rate throughout.
        attention_dropout: The rate of a further dropout of the attention's output.
    """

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
    @check_shapes
    def __call__(self, x: Array, *, train: bool) -> Array:
        """Map (trial, channel, sample) signals to (trial, class) logits."""
        # Convolutional block. Its dropout drops a feature at all time steps at once.
        features = self.filters * self.depth
        stem = FilterBank(self.filters, self.taps[0], features, epsilon=_NORM_EPSILON, name="stem")
        x = ConvNormEluMean(stem, BatchNorm(epsilon=_NORM_EPSILON), self.pools[0])(x, train=train)
        x = Dropout(self.dropout, shared_axes=(1,))(x, train=train)
        conv = Conv(features, self.taps[1], padding="same", use_bias=False)
        x = ConvNormEluMean(conv, BatchNorm(epsilon=_NORM_EPSILON), self.pools[1])(x, train=train)
        x = Dropout(self.dropout, shared_axes=(1,))(x, train=train)

        # Sliding windows, stacked as (window, trial, time, feature)
        length = ops.count_windows(x.shape[1], self.windows)  # time steps - windows + 1
        windows = jnp.stack([x[:, start : start + length] for start in range(self.windows)])

        branch = _WindowBranch(
            n_classes=self.n_classes,
            heads=self.heads,
            head_features=self.head_features,
            causal_blocks=self.causal_blocks,
            causal_taps=self.causal_taps,
            dropout=self.dropout,
            attention_dropout=self.attention_dropout,
            name="branches",
        )
        # With vmap, the branch is compiled once for all windows.
        classify_windows = nn.vmap(
            lambda module, window: module.classify(window, train=train),
            variable_axes={"params": 0, "batch_stats": 0},
            split_rngs={"params": True, "dropout": True},
        )
        return classify_windows(branch, windows).mean(0)


class _WindowBranch(nn.Module):
    """The attention block, the TCN and the classifier of one window. The fields are `ATCNet`'s."""

    n_classes: int
    heads: int
    head_features: int
    causal_blocks: int
    causal_taps: int
    dropout: float
    attention_dropout: float

    @nn.compact
    def classify(self, x: Array, *, train: bool) -> Array:
        """Map (trial, time, feature) to (trial, class) logits."""
        features = x.shape[-1]

        residual_dropout = Dropout(self.dropout)  # made first: the order sets the layers' names
        y = nn.LayerNorm(epsilon=1e-6)(x)
        y = SelfAttention(self.heads, self.head_features)(y, train=train)
        y = Dropout(self.attention_dropout)(y, train=train)
        x = x + residual_dropout(y, train=train)

        for block in range(self.causal_blocks):
            y = tcn_branch(
                x,
                features=features,
                taps=self.causal_taps,
                dilation=2**block,
                dropout=self.dropout,
                train=train,
            )
            x = ops.elu(x + y)

        kernel = self.param("kernel", fan_in_uniform, (features, self.n_classes))
        bias = self.param("bias", nn.initializers.zeros, (self.n_classes,))
        return x[:, -1] @ max_norm_rows(kernel) + bias
