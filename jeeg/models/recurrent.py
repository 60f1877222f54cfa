"""Recurrent networks, alone and after convolutions."""

import flax.linen as nn
from jax import Array

from jeeg import ops
from jeeg.models.base import check_shapes
from jeeg.models.blocks import ConvBlock, Readout, RecurrentStack, read_out, to_sequence
from jeeg.models.layers import Dense, Dropout
from jeeg.ops.recurrence import Cell


class Recurrent(nn.Module):
    """Stacked recurrent layers on the raw samples.

    Attributes:
        cell: "rnn" (a plain tanh cell), "gru" or "lstm".
        layers: The number of recurrent layers.
        width: The size of their hidden state.
        dropout: The dropout rate after each layer.
        readout: Classify the "last" output, or the "mean" output over time.
        max_steps: Join consecutive samples into one step, so that there are at most this many steps.
    """

    n_classes: int
    cell: Cell = "rnn"
    layers: int = 2
    width: int = 64
    dropout: float = 0.2
    readout: Readout = "last"
    max_steps: int | None = None

    @nn.compact
    @check_shapes
    def __call__(self, x: Array, *, train: bool) -> Array:
        """Map (trial, channel, sample) signals to (trial, class) logits."""
        x = to_sequence(x, self.max_steps)
        x = RecurrentStack(self.cell, self.width, self.layers, self.dropout)(x, train=train)
        x = read_out(x, self.readout)
        x = Dropout(self.dropout)(x, train=train)
        return Dense(self.n_classes)(x)


class CNNLSTM(nn.Module):
    """Convolution blocks, then LSTM layers that read one feature map at each step (Zhang et al.).

    Attributes:
        filters: The number of filters in each block.
        taps: The length of every kernel.
        pool: The size of the max pooling after each block.
        layers: The number of LSTM layers.
        width: The size of their hidden state.
        dropout: The dropout rate throughout.
    """

    n_classes: int
    filters: tuple[int, ...] = (32, 32, 64, 64)
    taps: int = 9
    pool: int = 3
    layers: int = 2
    width: int = 32
    dropout: float = 0.4

    @nn.compact
    @check_shapes
    def __call__(self, x: Array, *, train: bool) -> Array:
        """Map (trial, channel, sample) signals to (trial, class) logits."""
        x = x.swapaxes(1, 2)
        for features in self.filters:
            x = ConvBlock(features, self.taps)(x, train=train)
            x = ops.max_pool(x, self.pool)
            x = Dropout(self.dropout)(x, train=train)

        x = x.swapaxes(1, 2)  # (trial, feature map, time): the LSTM steps through the maps, not through time
        x = RecurrentStack("lstm", self.width, self.layers, self.dropout)(x, train=train)
        x = Dropout(self.dropout)(ops.flatten(x), train=train)
        return Dense(self.n_classes)(x)


class WaveNetGRU(nn.Module):
    """Causal convolutions of doubling dilation (van den Oord et al., 2016), then a GRU (Hager et al.).

    Attributes:
        blocks: The number of convolution blocks. All but the first have a skip connection.
        filters: The number of filters in each block.
        taps: The length of every kernel.
        pool: The size of the mean pooling before the GRU.
        width: The size of the GRU's hidden state.
        dropout: The dropout rate in each block.
        readout: Classify the GRU's "last" output, or its "mean" output over time.
    """

    n_classes: int
    blocks: int = 9
    filters: int = 32
    taps: int = 2
    pool: int = 4
    width: int = 64
    dropout: float = 0.2
    readout: Readout = "last"

    @nn.compact
    @check_shapes
    def __call__(self, x: Array, *, train: bool) -> Array:
        """Map (trial, channel, sample) signals to (trial, class) logits."""
        x = x.swapaxes(1, 2)
        for block in range(self.blocks):
            conv = ConvBlock(self.filters, self.taps, activation="relu", dilation=2**block, padding="causal")
            y = conv(x, train=train)
            y = Dropout(self.dropout)(y, train=train)
            x = y if block == 0 else x + y  # the first block changes the number of features

        x = ops.mean_pool(x, self.pool)
        x = RecurrentStack("gru", self.width)(x, train=train)
        return Dense(self.n_classes)(read_out(x, self.readout))
