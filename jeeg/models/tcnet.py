"""EEG-TCNet."""

import flax.linen as nn
from jax import Array

from jeeg import ops
from jeeg.models.base import signals_to_logits
from jeeg.models.fused import ConvNormEluMean, Separable
from jeeg.models.layers import BatchNorm, Conv, Dense, Dropout, fan_in_uniform, limit_rows
from jeeg.models.stems import FilterBank, FilterNormEluMix


class EEGTCNet(nn.Module):
    """EEGNet's convolutions, then residual blocks of dilated causal ones (Ingolfsson et al., 2020).

    `stem_elu` puts an ELU between the temporal and the spatial filters, as braindecode does.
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
    @signals_to_logits
    def __call__(self, x: Array, *, train: bool) -> Array:
        """Map (trial, channel, sample) signals to (trial, class) logits."""
        features, (first, second) = self.filters * self.depth, self.taps
        if self.stem_elu:
            x = FilterNormEluMix(self.filters, features, self.filters, first, name="stem")(x, train=train)
            x = ops.mean_pool(ops.elu(BatchNorm()(x, train=train)), self.pools[0])
        else:
            stem = FilterBank(self.filters, first, features, padding=(first // 2, first // 2), name="stem")
            x = ConvNormEluMean(stem, BatchNorm(), self.pools[0])(x, train=train)
        x = Dropout(self.dropout)(x, train=train)
        depthwise = Conv(
            features, second, groups=features, padding=(second // 2, second // 2), use_bias=False
        )
        separable = Separable(depthwise, self.param("pointwise", fan_in_uniform, (features, features)))
        x = ConvNormEluMean(separable, BatchNorm(), self.pools[1])(x, train=train)
        x = Dropout(self.dropout)(x, train=train)

        width = self.causal_filters
        for block in range(self.causal_blocks):
            y = x
            for _ in range(2):
                y = Conv(width, self.causal_taps, dilation=2**block, padding="causal", use_bias=False)(y)
                y = Dropout(self.dropout)(ops.elu(BatchNorm(epsilon=1e-3)(y, train=train)), train=train)
            x = ops.elu(y + (x if x.shape[-1] == width else Dense(width, name="shortcut")(x)))
        kernel = self.param("kernel", fan_in_uniform, (x.shape[-1], self.n_classes))
        return x[:, -1] @ limit_rows(kernel) + self.param("bias", nn.initializers.zeros, (self.n_classes,))
