"""Plain convolutional networks."""

import flax.linen as nn
from jax import Array

from jeeg import ops
from jeeg.models.base import check_shapes
from jeeg.models.blocks import ConvBlock
from jeeg.models.layers import BatchNorm, Dense, Dropout, half_padding
from jeeg.models.stems import FilterBank


class VanillaCNN(nn.Module):
    """Temporal filters, grouped spatial filters, then a grouped convolution (Zhang et al., appendix B.1).

    Attributes:
        filters: The numbers of temporal filters, of spatial filters, and of the last convolution's filters.
        groups: The number of groups of the spatial filters and of the last convolution.
        taps: The lengths of the temporal filters and of the last convolution.
        pools: The sizes of the mean pooling after the spatial filters and after the last convolution.
        dropout: The dropout rate after each pooling.
    """

    n_classes: int
    filters: tuple[int, int, int] = (40, 80, 24)
    groups: int = 8
    taps: tuple[int, int] = (64, 16)
    pools: tuple[int, int] = (4, 8)
    dropout: float = 0.25

    @nn.compact
    @check_shapes
    def __call__(self, x: Array, *, train: bool) -> Array:
        """Map (trial, channel, sample) signals to (trial, class) logits."""
        n_temporal, n_spatial, n_last = self.filters
        stem_taps, last_taps = self.taps

        stem = FilterBank(n_temporal, stem_taps, n_spatial, self.groups, half_padding(stem_taps), name="stem")
        x = stem(x, train=train)
        x = ops.elu(BatchNorm()(x, train=train))
        x = ops.mean_pool(x, self.pools[0])
        x = Dropout(self.dropout)(x, train=train)

        x = ConvBlock(n_last, last_taps, groups=self.groups, padding=half_padding(last_taps))(x, train=train)
        x = ops.mean_pool(x, self.pools[1])
        x = Dropout(self.dropout)(x, train=train)

        return Dense(self.n_classes)(ops.flatten(x))


class ResNet(nn.Module):
    """A long convolution, then residual blocks that each halve the length (Zhang et al., appendix B.2).

    Attributes:
        filters: The number of filters of the first convolution.
        taps: Their length, in samples.
        blocks: The number of filters in each residual block.
        pool: The size of the mean pooling after the last block.
        dropout: The dropout rate throughout.
    """

    n_classes: int
    filters: int = 50
    taps: int = 70
    blocks: tuple[int, ...] = (22, 24)
    pool: int = 10
    dropout: float = 0.3

    @nn.compact
    @check_shapes
    def __call__(self, x: Array, *, train: bool) -> Array:
        """Map (trial, channel, sample) signals to (trial, class) logits."""
        x = x.swapaxes(1, 2)
        x = ConvBlock(self.filters, self.taps, padding=half_padding(self.taps))(x, train=train)
        x = ops.max_pool(x, size=3, stride=2, padding=(1, 1))
        x = Dropout(self.dropout)(x, train=train)

        for features in self.blocks:
            y = ConvBlock(features, taps=3, activation="linear", stride=2)(x, train=train)
            y = ConvBlock(features, taps=3, activation="linear")(y, train=train)
            skip = ConvBlock(features, taps=1, activation="linear", stride=2)(x, train=train)
            x = ops.elu(y + skip)
            x = Dropout(self.dropout)(x, train=train)

        x = ops.flatten(ops.mean_pool(x, self.pool))
        x = Dropout(self.dropout)(x, train=train)
        return Dense(self.n_classes)(x)


class FCN(nn.Module):
    """Fully convolutional network: three convolution blocks and the mean over time (Wang et al., 2016).

    Attributes:
        filters: The number of filters in each block.
        taps: The length of each block's kernel.
    """

    n_classes: int
    filters: tuple[int, int, int] = (128, 256, 128)
    taps: tuple[int, int, int] = (8, 5, 3)

    @nn.compact
    @check_shapes
    def __call__(self, x: Array, *, train: bool) -> Array:
        """Map (trial, channel, sample) signals to (trial, class) logits."""
        x = x.swapaxes(1, 2)
        for features, taps in zip(self.filters, self.taps, strict=True):
            x = ConvBlock(features, taps, activation="relu")(x, train=train)
        return Dense(self.n_classes)(x.mean(1))
