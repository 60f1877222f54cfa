"""Transformers on rank patterns. Each sows its (trial, channel, position) integers as `tokens`."""

import math
from typing import Literal

import flax.linen as nn
import jax.numpy as jnp
from jax import Array

from jeeg import ops
from jeeg.models.base import signals_to_logits
from jeeg.models.blocks import Positions, samples_in
from jeeg.models.encoder import EncoderBlock, repeat
from jeeg.models.layers import BatchNorm, Dense, Dropout, LayerNorm
from jeeg.models.transformers import plain_encoder
from jeeg.ops.patterns import ordinal_tokens, pattern_shares, updown_tokens, window_variances
from jeeg.schema import check


class TokenTransformer(nn.Module):
    """Windows as rank patterns or as rises and falls, all channels in one sequence (Vinther, 2024).

    `readout="mean"` averages each channel's tokens, where the thesis gives every token weights of its own.
    """

    n_classes: int
    encoding: Literal["ordinal", "updown"] = "ordinal"
    pool: int = 3
    window: int = 5
    stride: int = 8
    delay: int = 1
    width: int = 22
    layers: int = 2
    heads: int = 2
    dropout: float = 0.7
    readout: Literal["flatten", "mean"] = "flatten"

    @property
    def vocabulary(self) -> int:
        """How many different tokens there are."""
        return math.factorial(self.window) if self.encoding == "ordinal" else 2 ** (self.window - 1)

    @nn.compact
    @signals_to_logits
    def __call__(self, x: Array, *, train: bool) -> Array:
        """Map (trial, channel, sample) signals to (trial, class) logits."""
        encode, longest = (ordinal_tokens, 9) if self.encoding == "ordinal" else (updown_tokens, 20)
        rule = f"from 2 to {longest}, as every possible token has an embedding"
        check(2 <= self.window <= longest, "model.window", self.window, rule)
        x = ops.max_pool(x.swapaxes(1, 2), self.pool).swapaxes(1, 2)
        tokens = encode(x, self.window, self.stride, self.delay)
        self.sow("intermediates", "tokens", tokens)
        x = nn.Embed(self.vocabulary, self.width)(ops.flatten(tokens))
        x = plain_encoder(x, self.layers, self.heads, self.dropout, train=train)
        if self.readout == "mean":
            x = x.reshape(*tokens.shape, self.width).mean(2)
        return Dense(self.n_classes)(ops.flatten(x))


class OrdinalFormer(nn.Module):
    """A transformer on how often each rank pattern occurs, for each channel and delay, in short spans.

    A span's token is the mean embedding of its patterns, from a table for each channel and delay. That is a
    dense layer on the patterns' shares, which is how it is computed. It sows the first delay's tokens.

    Attributes:
        order: Values in a pattern.
        delays: Seconds between those values. Delays that round to the same count of samples are used once.
        span: Seconds that one token sums up.
        amplitude: Add the log variance of the windows. The model then sees more than the order of values.
    """

    n_classes: int
    sfreq: float
    order: int = 3
    delays: tuple[float, ...] = (0.008, 0.016, 0.024, 0.032, 0.04, 0.048)
    span: float = 0.25
    amplitude: bool = False
    width: int = 32
    layers: int = 2
    heads: int = 4
    dropout: float = 0.2

    @property
    def vocabulary(self) -> int:
        """How many different tokens there are."""
        return math.factorial(self.order)

    @nn.compact
    @signals_to_logits
    def __call__(self, x: Array, *, train: bool) -> Array:
        """Map (trial, channel, sample) signals to (trial, class) logits."""
        check(2 <= self.order <= 5, "model.order", self.order, "from 2 to 5")
        check(min(self.delays, default=0) > 0, "model.delays", self.delays, "seconds above 0")
        check(self.span > 0, "model.span", self.span, "above 0")
        delays = sorted({samples_in(delay, self.sfreq) for delay in self.delays})
        span = samples_in(self.span, self.sfreq)
        self.sow("intermediates", "tokens", ordinal_tokens(x, self.order, delay=delays[0]))

        features = pattern_shares(x, self.order, delays, span)
        if self.amplitude:
            power = ops.safe_log(window_variances(x, self.order, delays, span))
            features = jnp.concatenate([features, power[..., None]], -1)
        x = features.swapaxes(1, 2)
        x = BatchNorm()(x.reshape(*x.shape[:2], math.prod(x.shape[2:])), train=train)
        x = Positions()(Dense(self.width)(Dropout(self.dropout)(x, train=train)))
        block = EncoderBlock(self.heads, 2 * self.width, self.dropout, name="encoder")
        x = repeat(block, self.layers, x, train=train)
        return Dense(self.n_classes)(ops.flatten(Dropout(self.dropout)(LayerNorm()(x), train=train)))
