"""Plain convolutional networks."""

import flax.linen as nn
from jax import Array

from jeeg import ops
from jeeg.models.base import signals_to_logits
from jeeg.models.blocks import ConvBlock
from jeeg.models.layers import BatchNorm, Dense, Dropout
from jeeg.models.stems import FilterBank


class VanillaCNN(nn.Module):
    """A filter bank with grouped spatial filters, then a grouped convolution (Zhang et al., appendix B.1)."""

    n_classes: int
    filters: tuple[int, int, int] = (40, 80, 24)
    groups: int = 8
    taps: tuple[int, int] = (64, 16)
    pools: tuple[int, int] = (4, 8)
    dropout: float = 0.25

    @nn.compact
    @signals_to_logits
    def __call__(self, x: Array, *, train: bool) -> Array:
        """Map (trial, channel, sample) signals to (trial, class) logits."""
        (temporal, spatial, last), (first, second) = self.filters, self.taps
        stem = FilterBank(temporal, first, spatial, self.groups, (first // 2, first // 2), name="stem")
        x = ops.elu(BatchNorm()(stem(x, train=train), train=train))
        x = Dropout(self.dropout)(ops.mean_pool(x, self.pools[0]), train=train)
        x = ConvBlock(last, second, groups=self.groups, padding=(second // 2, second // 2))(x, train=train)
        x = Dropout(self.dropout)(ops.mean_pool(x, self.pools[1]), train=train)
        return Dense(self.n_classes)(ops.flatten(x))


class ResNet(nn.Module):
    """A long convolution, then residual blocks that each halve the length (Zhang et al., appendix B.2)."""

    n_classes: int
    filters: int = 50
    taps: int = 70
    blocks: tuple[int, ...] = (22, 24)
    pool: int = 10
    dropout: float = 0.3

    @nn.compact
    @signals_to_logits
    def __call__(self, x: Array, *, train: bool) -> Array:
        """Map (trial, channel, sample) signals to (trial, class) logits."""
        stem = ConvBlock(self.filters, self.taps, padding=(self.taps // 2, self.taps // 2))
        x = ops.max_pool(stem(x.swapaxes(1, 2), train=train), 3, 2, padding=(1, 1))
        x = Dropout(self.dropout)(x, train=train)
        for features in self.blocks:
            y = ConvBlock(features, 3, "linear", stride=2)(x, train=train)
            y = ConvBlock(features, 3, "linear")(y, train=train)
            skip = ConvBlock(features, 1, "linear", stride=2)(x, train=train)
            x = Dropout(self.dropout)(ops.elu(y + skip), train=train)
        x = ops.flatten(ops.mean_pool(x, self.pool))
        return Dense(self.n_classes)(Dropout(self.dropout)(x, train=train))


class FCN(nn.Module):
    """Three convolution blocks and the mean over time (Wang et al., 2016)."""

    n_classes: int
    filters: tuple[int, int, int] = (128, 256, 128)
    taps: tuple[int, int, int] = (8, 5, 3)

    @nn.compact
    @signals_to_logits
    def __call__(self, x: Array, *, train: bool) -> Array:
        """Map (trial, channel, sample) signals to (trial, class) logits."""
        x = x.swapaxes(1, 2)
        for features, taps in zip(self.filters, self.taps, strict=True):
            x = ConvBlock(features, taps, "relu")(x, train=train)
        return Dense(self.n_classes)(x.mean(1))
