"""Recurrent networks, alone and after convolutions."""

from typing import Literal

import flax.linen as nn
from jax import Array

from jeeg import ops
from jeeg.models.base import signals_to_logits
from jeeg.models.blocks import ConvBlock, RecurrentStack, as_sequence
from jeeg.models.layers import Dense, Dropout
from jeeg.ops.recurrence import Cell

Readout = Literal["last", "mean"]


def read_out(x: Array, readout: Readout) -> Array:
    """Reduce (trial, step, feature) to its last step or its mean."""
    return x[:, -1] if readout == "last" else x.mean(1)


class Recurrent(nn.Module):
    """Stacked recurrent layers on the raw samples.

    `max_steps` joins neighbouring samples until no more than that many steps are left.
    """

    n_classes: int
    cell: Cell = "rnn"
    layers: int = 2
    width: int = 64
    dropout: float = 0.2
    readout: Readout = "last"
    max_steps: int | None = None

    @nn.compact
    @signals_to_logits
    def __call__(self, x: Array, *, train: bool) -> Array:
        """Map (trial, channel, sample) signals to (trial, class) logits."""
        stack = RecurrentStack(self.cell, self.width, self.layers, self.dropout)
        x = read_out(stack(as_sequence(x, self.max_steps), train=train), self.readout)
        return Dense(self.n_classes)(Dropout(self.dropout)(x, train=train))


class CNNLSTM(nn.Module):
    """Convolution blocks, then LSTM layers that step through the feature maps (Zhang et al.)."""

    n_classes: int
    filters: tuple[int, ...] = (32, 32, 64, 64)
    taps: int = 9
    pool: int = 3
    layers: int = 2
    width: int = 32
    dropout: float = 0.4

    @nn.compact
    @signals_to_logits
    def __call__(self, x: Array, *, train: bool) -> Array:
        """Map (trial, channel, sample) signals to (trial, class) logits."""
        x = x.swapaxes(1, 2)
        for features in self.filters:
            x = ops.max_pool(ConvBlock(features, self.taps)(x, train=train), self.pool)
            x = Dropout(self.dropout)(x, train=train)
        x = RecurrentStack("lstm", self.width, self.layers, self.dropout)(x.swapaxes(1, 2), train=train)
        return Dense(self.n_classes)(Dropout(self.dropout)(ops.flatten(x), train=train))


class WaveNetGRU(nn.Module):
    """Causal convolutions of doubling dilation (van den Oord et al., 2016), then a GRU (Hager et al.)."""

    n_classes: int
    blocks: int = 9
    filters: int = 32
    taps: int = 2
    pool: int = 4
    width: int = 64
    dropout: float = 0.2
    readout: Readout = "last"

    @nn.compact
    @signals_to_logits
    def __call__(self, x: Array, *, train: bool) -> Array:
        """Map (trial, channel, sample) signals to (trial, class) logits."""
        x = x.swapaxes(1, 2)
        for block in range(self.blocks):
            y = ConvBlock(self.filters, self.taps, "relu", dilation=2**block, padding="causal")(
                x, train=train
            )
            y = Dropout(self.dropout)(y, train=train)
            x = x + y if block else y
        x = RecurrentStack("gru", self.width)(ops.mean_pool(x, self.pool), train=train)
        return Dense(self.n_classes)(read_out(x, self.readout))
