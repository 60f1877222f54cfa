"""Hager et al.'s stack of convolutions, with or without LSTM layers after it."""

from typing import Literal

import flax.linen as nn
from jax import Array

from jeeg import ops
from jeeg.models.base import signals_to_logits
from jeeg.models.blocks import RecurrentStack
from jeeg.models.layers import BatchNorm, Conv, Dense, Dropout
from jeeg.schema import check


class ConvStack(nn.Module):
    """Rounds of convolution, ELU, max pooling, batch norm and dropout (Hager et al.).

    With `lstm_layers`, a dense layer's `steps` outputs are then read one at a time by an LSTM.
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
    @signals_to_logits
    def __call__(self, x: Array, *, train: bool) -> Array:
        """Map (trial, channel, sample) signals to (trial, class) logits."""
        check(len(self.taps) == len(self.filters), "model.taps", self.taps, "as many as model.filters")
        x = x.swapaxes(1, 2)
        for features, taps in zip(self.filters, self.taps, strict=True):
            x = Conv(features, taps, padding="same")(x)
            spare = -x.shape[1] % self.pool if self.pool_padding == "same" else 0
            # ELU is increasing, so it can follow the maximum and see fewer values.
            x = ops.elu(ops.max_pool(x, self.pool, padding=(spare // 2, spare - spare // 2)))
            x = Dropout(self.dropout)(BatchNorm()(x, train=train), train=train)
        x = ops.flatten(x)
        if self.lstm_layers:
            x = Dense(self.steps)(x)[..., None]
            x = RecurrentStack("lstm", self.width, self.lstm_layers)(x, train=train)[:, -1]
        return Dense(self.n_classes)(x)
