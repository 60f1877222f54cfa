"""Five networks in stock Flax layers, as a newcomer would write them. stock_twins.py has them in PyTorch.

They use nothing of jeeg. Each maps (trial, channel, sample) signals to (trial, class) logits.
"""

import flax.linen as nn
import jax.numpy as jnp
from flax import nnx


class EEGNet(nn.Module):
    """Temporal, depthwise and separable convolutions on (trial, channel, sample, feature) images."""

    n_classes: int

    @nn.compact
    def __call__(self, x, *, train):
        n_channels = x.shape[1]
        x = nn.Conv(8, (1, 33), use_bias=False)(x[..., None])
        x = nn.BatchNorm(use_running_average=not train)(x)
        x = nn.Conv(16, (n_channels, 1), padding="VALID", feature_group_count=8, use_bias=False)(x)
        x = nn.elu(nn.BatchNorm(use_running_average=not train)(x))
        x = nn.avg_pool(x, (1, 4), strides=(1, 4))
        x = nn.Dropout(0.25, deterministic=not train)(x)
        x = nn.Conv(16, (1, 15), feature_group_count=16, use_bias=False)(x)
        x = nn.Conv(16, (1, 1), use_bias=False)(x)
        x = nn.elu(nn.BatchNorm(use_running_average=not train)(x))
        x = nn.avg_pool(x, (1, 8), strides=(1, 8))
        x = nn.Dropout(0.25, deterministic=not train)(x)
        return nn.Dense(self.n_classes)(x.reshape(x.shape[0], -1))


class Shallow(nn.Module):
    """Filter, square, average, log, on (trial, sample, channel, feature) images."""

    n_classes: int

    @nn.compact
    def __call__(self, x, *, train):
        n_channels = x.shape[1]
        x = x.transpose(0, 2, 1)[..., None]
        x = nn.Conv(40, (25, 1), padding="VALID")(x)
        x = nn.Conv(40, (1, n_channels), padding="VALID", use_bias=False)(x)
        x = nn.BatchNorm(use_running_average=not train)(x)
        x = nn.avg_pool(x**2, (75, 1), strides=(15, 1))
        x = jnp.log(jnp.maximum(x, 1e-6))
        x = nn.Dropout(0.5, deterministic=not train)(x)
        return nn.Dense(self.n_classes)(x.reshape(x.shape[0], -1))


class ResidualBlock(nnx.Module):
    def __init__(self, inputs, outputs, stride, dilation, rngs):
        self.conv1 = nnx.Conv(inputs, outputs, 5, strides=stride, padding=2, use_bias=False, rngs=rngs)
        self.norm1 = nnx.BatchNorm(outputs, rngs=rngs)
        self.conv2 = nnx.Conv(outputs, outputs, 5, kernel_dilation=dilation, use_bias=False, rngs=rngs)
        self.norm2 = nnx.BatchNorm(outputs, rngs=rngs)
        self.shortcut = nnx.Conv(inputs, outputs, 1, strides=stride, rngs=rngs) if stride > 1 else None

    def __call__(self, x, *, train):
        y = nnx.relu(self.norm1(self.conv1(x), use_running_average=not train))
        y = self.norm2(self.conv2(y), use_running_average=not train)
        return nnx.relu(y + (x if self.shortcut is None else self.shortcut(x)))


class ResNet(nnx.Module):
    """A 1-D residual network with strides, dilations and overlapping max pooling, in NNX."""

    def __init__(self, n_channels: int, n_classes: int, *, rngs: nnx.Rngs):
        self.conv = nnx.Conv(n_channels, 32, 7, use_bias=False, rngs=rngs)
        self.norm = nnx.BatchNorm(32, rngs=rngs)
        self.block1 = ResidualBlock(32, 32, stride=1, dilation=1, rngs=rngs)
        self.block2 = ResidualBlock(32, 64, stride=2, dilation=2, rngs=rngs)
        self.block3 = ResidualBlock(64, 64, stride=2, dilation=4, rngs=rngs)
        self.dropout = nnx.Dropout(0.25, rngs=rngs)
        self.dense = nnx.Linear(64, n_classes, rngs=rngs)

    def __call__(self, x, *, train):
        x = self.conv(x.transpose(0, 2, 1))
        x = nnx.relu(self.norm(x, use_running_average=not train))
        x = nnx.max_pool(x, (3,), strides=(2,), padding=[(1, 1)])
        for block in (self.block1, self.block2, self.block3):
            x = block(x, train=train)
        return self.dense(self.dropout(x.mean(axis=1), deterministic=not train))


class Transformer(nn.Module):
    """A convolution that makes tokens, and two encoder layers."""

    n_classes: int

    @nn.compact
    def __call__(self, x, *, train):
        x = nn.Conv(64, (15,))(x.transpose(0, 2, 1))
        x = nn.elu(nn.BatchNorm(use_running_average=not train)(x))
        x = nn.avg_pool(x, (5,), strides=(5,))
        x = x + self.param("position", nn.initializers.normal(0.02), x.shape[1:])
        for _ in range(2):
            # A dropout mask for each trial and head, since PyTorch's layer cannot share one.
            attention = nn.MultiHeadAttention(4, dropout_rate=0.1, broadcast_dropout=False)
            y = attention(nn.LayerNorm()(x), deterministic=not train)
            x = x + nn.Dropout(0.1, deterministic=not train)(y)
            y = nn.Dense(64)(nn.gelu(nn.Dense(128)(nn.LayerNorm()(x))))
            x = x + nn.Dropout(0.1, deterministic=not train)(y)
        return nn.Dense(self.n_classes)(nn.LayerNorm()(x).mean(axis=1))


class ConvLSTM(nn.Module):
    """Two convolutions with max pooling, and an LSTM."""

    n_classes: int

    @nn.compact
    def __call__(self, x, *, train):
        x = x.transpose(0, 2, 1)
        for features in (32, 64):
            x = nn.Conv(features, (7,))(x)
            x = nn.relu(nn.BatchNorm(use_running_average=not train)(x))
            x = nn.max_pool(x, (2,), strides=(2,))
        x = nn.Dropout(0.25, deterministic=not train)(x)
        x = nn.RNN(nn.OptimizedLSTMCell(64))(x)
        return nn.Dense(self.n_classes)(x[:, -1])


NETWORKS = {
    "stock_eegnet": EEGNet,
    "stock_shallow": Shallow,
    "stock_resnet": ResNet,
    "stock_transformer": Transformer,
    "stock_lstm": ConvLSTM,
}
