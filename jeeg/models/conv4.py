"""Hager et al.'s stack of convolutions, with or without LSTM layers after it."""

from typing import Literal

import flax.linen as nn
from jax import Array

from jeeg import ops
from jeeg.models.base import check_shapes
from jeeg.models.blocks import RecurrentStack
from jeeg.models.layers import BatchNorm, Conv, Dense, Dropout
from jeeg.schema import check


class ConvStack(nn.Module):
    """Blocks of convolution, ELU, max pooling, batch norm and dropout, and optional LSTMs (Hager et al.).

    Attributes:
        filters: The number of filters in each block.
        taps: The length of each block's kernel.
        pool: The size and stride of every pooling.
        pool_padding: "same" pads the time axis to a multiple of `pool`; "valid" drops the leftover steps.
        dropout: The dropout rate after each block.
        lstm_layers: The number of LSTM layers. If there are any, a dense layer follows the blocks, and the
            LSTMs read its outputs as a sequence of single numbers.
        steps: The width of that dense layer, and so the length of the sequence.
        width: The size of an LSTM's hidden state.
    """

    n_classes: int
    filters: tuple[int, ...] = (25, 50, 100, 200)
    taps: tuple[int, ...] = (10, 10, 10, 10)
    pool: int = 3
    pool_padding: Literal["same", "valid"] = "same"
    dropout: float = 0.5
    lstm_layers: int = 0
    steps: int = 40
    width: int = 10

    @nn.compact
    @check_shapes
    def __call__(self, x: Array, *, train: bool) -> Array:
        """Map (trial, channel, sample) signals to (trial, class) logits."""
        check(len(self.taps) == len(self.filters), "model.taps", self.taps, "as many as model.filters")
        x = x.swapaxes(1, 2)
        for features, taps in zip(self.filters, self.taps, strict=True):
            x = Conv(features, taps, padding="same")(x)
            x = ops.max_pool(x, self.pool, padding=self._padding_for_pool(x.shape[1]))
            # ELU is increasing, so applying it after the maximum gives the same result from fewer values.
            x = ops.elu(x)
            x = BatchNorm()(x, train=train)
            x = Dropout(self.dropout)(x, train=train)
        x = ops.flatten(x)
        if self.lstm_layers:
            x = Dense(self.steps)(x)[..., None]  # (trial, step, 1)
            x = RecurrentStack("lstm", self.width, self.lstm_layers)(x, train=train)
            x = x[:, -1]
        return Dense(self.n_classes)(x)

    def _padding_for_pool(self, n_steps: int) -> tuple[int, int]:
        leftover = n_steps % self.pool
        if self.pool_padding == "valid" or leftover == 0:
            return 0, 0
        missing = self.pool - leftover
        return missing // 2, missing - missing // 2
