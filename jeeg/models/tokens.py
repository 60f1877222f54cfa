"""Transformers on ordinal (rank) patterns: the order of the values in a short window of a signal.

Each network sows its (trial, channel, window) pattern indices as `tokens`.
"""

import math
from typing import Literal

import flax.linen as nn
import jax.numpy as jnp
from jax import Array

from jeeg import ops
from jeeg.models.base import check_shapes
from jeeg.models.blocks import seconds_to_samples
from jeeg.models.encoder import EncoderBlock, Positions, repeat_block, transformer_encoder
from jeeg.models.layers import BatchNorm, Dense, Dropout, LayerNorm
from jeeg.ops.patterns import ordinal_tokens, pattern_frequencies, updown_tokens, window_variances
from jeeg.schema import check

_TOKENIZERS = {"ordinal": ordinal_tokens, "updown": updown_tokens}
# Every possible token has an embedding. These windows give 362,880 and 524,288 of them.
_MAX_WINDOW = {"ordinal": 9, "updown": 20}


class TokenTransformer(nn.Module):
    """A transformer with a token for each short window of each channel, all in one sequence (Vinther, 2024).

    Attributes:
        encoding: A window's token is its "ordinal" (rank) pattern, or its rises and falls ("updown").
        pool: The size of the max pooling that comes first.
        window: The number of values in a window.
        stride: The pooled time steps from one window to the next.
        delay: The pooled time steps from one value of a window to the next.
        width: The width of a token's embedding.
        layers: The number of encoder blocks.
        heads: The number of attention heads.
        dropout: The dropout rate in the encoder blocks.
        readout: "flatten", as in the thesis, gives every token separate weights in the last dense layer.
            "mean" first averages each channel's tokens.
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
        """The number of different tokens."""
        return math.factorial(self.window) if self.encoding == "ordinal" else 2 ** (self.window - 1)

    @nn.compact
    @check_shapes
    def __call__(self, x: Array, *, train: bool) -> Array:
        """Map (trial, channel, sample) signals to (trial, class) logits."""
        max_window = _MAX_WINDOW[self.encoding]
        rule = f"from 2 to {max_window}, as every possible token has an embedding"
        check(2 <= self.window <= max_window, "model.window", self.window, rule)

        x = ops.max_pool(x.swapaxes(1, 2), self.pool).swapaxes(1, 2)
        tokens = _TOKENIZERS[self.encoding](x, self.window, self.stride, self.delay)
        self.sow("intermediates", "tokens", tokens)

        x = nn.Embed(self.vocabulary, self.width)(ops.flatten(tokens))  # (trial, channel * window, width)
        x = transformer_encoder(x, self.layers, self.heads, self.dropout, train=train)
        if self.readout == "mean":
            x = x.reshape(*tokens.shape, self.width).mean(2)  # (trial, channel, width)
        return Dense(self.n_classes)(ops.flatten(x))


class OrdinalFormer(nn.Module):
    """A transformer on histograms of ordinal patterns, with one token for each short span of time.

    In each span it counts how often each pattern occurs, for each channel and delay. A dense layer on these
    histograms makes the span's token. That equals the mean embedding of the span's patterns, with a table of
    embeddings for each channel and delay. It sows the patterns of the shortest delay.

    Attributes:
        order: The number of values in a pattern.
        delays: The seconds between those values. Delays that round to the same number of samples count once.
        span: The length of a span, in seconds.
        amplitude: Add the log variance of the windows. The model then sees more than the order of values.
        width: The width of a token.
        layers: The number of encoder blocks.
        heads: The number of attention heads.
        dropout: The dropout rate throughout.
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
        """The number of different patterns."""
        return math.factorial(self.order)

    @nn.compact
    @check_shapes
    def __call__(self, x: Array, *, train: bool) -> Array:
        """Map (trial, channel, sample) signals to (trial, class) logits."""
        check(2 <= self.order <= 5, "model.order", self.order, "from 2 to 5")
        check(min(self.delays, default=0) > 0, "model.delays", self.delays, "seconds above 0")
        check(self.span > 0, "model.span", self.span, "above 0")

        # A token for each span
        x = self._histograms(x)
        x = BatchNorm()(x, train=train)
        x = Dropout(self.dropout)(x, train=train)
        x = Dense(self.width)(x)

        # Transformer
        x = Positions()(x)
        block = EncoderBlock(self.heads, 2 * self.width, self.dropout, name="encoder")
        x = repeat_block(block, self.layers, x, train=train)

        # Classifier
        x = LayerNorm()(x)
        x = Dropout(self.dropout)(x, train=train)
        return Dense(self.n_classes)(ops.flatten(x))

    def _histograms(self, x: Array) -> Array:
        """Map (trial, channel, sample) to (trial, span, channel * delay * pattern)."""
        delays = sorted({seconds_to_samples(delay, self.sfreq) for delay in self.delays})
        span = seconds_to_samples(self.span, self.sfreq)
        self.sow("intermediates", "tokens", ordinal_tokens(x, self.order, delay=delays[0]))

        features = pattern_frequencies(x, self.order, delays, span)  # (trial, channel, span, delay, pattern)
        if self.amplitude:
            log_variance = ops.safe_log(window_variances(x, self.order, delays, span))
            features = jnp.concatenate([features, log_variance[..., None]], axis=-1)
        n_trials, n_channels, n_spans, n_delays, n_values = features.shape
        return features.swapaxes(1, 2).reshape(n_trials, n_spans, n_channels * n_delays * n_values)
