"""EEG-TCNet."""

import flax.linen as nn
from jax import Array

from jeeg import ops
from jeeg.models.base import check_shapes
from jeeg.models.blocks import tcn_branch
from jeeg.models.fused import ConvNormEluMean, SeparableConv
from jeeg.models.layers import BatchNorm, Conv, Dense, Dropout, fan_in_uniform, half_padding, max_norm_rows
from jeeg.models.stems import EluFilterBank, FilterBank


class EEGTCNet(nn.Module):
    """EEG-TCNet: EEGNet's convolutions, then a temporal convolutional network (Ingolfsson et al., 2020).

    The temporal convolutional network (TCN) is a stack of residual blocks of dilated causal convolutions.
    Its last time step is classified.

    Attributes:
        filters: The number of temporal filters.
        depth: The number of spatial filters for each temporal one.
        taps: The lengths of the temporal filters and of the separable convolution.
        pools: The sizes of the mean pooling after each of the two.
        causal_blocks: The number of TCN blocks. The dilation doubles from each to the next.
        causal_taps: The length of the TCN's kernels.
        causal_filters: The number of the TCN's filters.
        dropout: The dropout rate throughout.
        stem_elu: Put an ELU between the temporal and the spatial filters, as braindecode does.
    """

    n_classes: int
    filters: int = 8
    depth: int = 2
    taps: tuple[int, int] = (64, 16)
    pools: tuple[int, int] = (8, 8)
    causal_blocks: int = 2
    causal_taps: int = 4
    causal_filters: int = 12
    dropout: float = 0.3
    stem_elu: bool = False

    @nn.compact
    @check_shapes
    def __call__(self, x: Array, *, train: bool) -> Array:
        """Map (trial, channel, sample) signals to (trial, class) logits."""
        x = self._eegnet(x, train=train)
        x = self._tcn(x, train=train)
        kernel = self.param("kernel", fan_in_uniform, (x.shape[-1], self.n_classes))
        logits = x[:, -1] @ max_norm_rows(kernel)
        return logits + self.param("bias", nn.initializers.zeros, (self.n_classes,))

    def _eegnet(self, x: Array, *, train: bool) -> Array:
        """Map (trial, channel, sample) to (trial, time, feature)."""
        features = self.filters * self.depth
        stem_taps, separable_taps = self.taps

        if self.stem_elu:
            elu_stem = EluFilterBank(self.filters, stem_taps, features, groups=self.filters, name="stem")
            x = elu_stem(x, train=train)
            x = ops.elu(BatchNorm()(x, train=train))
            x = ops.mean_pool(x, self.pools[0])
        else:
            stem = FilterBank(self.filters, stem_taps, features, padding=half_padding(stem_taps), name="stem")
            x = ConvNormEluMean(stem, BatchNorm(), self.pools[0])(x, train=train)
        x = Dropout(self.dropout)(x, train=train)

        padding = half_padding(separable_taps)
        separable = SeparableConv(
            depthwise=Conv(features, separable_taps, groups=features, padding=padding, use_bias=False),
            pointwise=self.param("pointwise", fan_in_uniform, (features, features)),
        )
        x = ConvNormEluMean(separable, BatchNorm(), self.pools[1])(x, train=train)
        return Dropout(self.dropout)(x, train=train)

    def _tcn(self, x: Array, *, train: bool) -> Array:
        for block in range(self.causal_blocks):
            y = tcn_branch(
                x,
                features=self.causal_filters,
                taps=self.causal_taps,
                dilation=2**block,
                dropout=self.dropout,
                use_bias=False,
                epsilon=1e-3,
                train=train,
            )
            if x.shape[-1] != self.causal_filters:
                x = Dense(self.causal_filters, name="shortcut")(x)
            x = ops.elu(y + x)
        return x
