"""Convolutional and recurrent blocks, and helpers for sequences, that several networks share."""

import math
from typing import Literal

import flax.linen as nn
import jax.numpy as jnp
from jax import Array

from jeeg import ops
from jeeg.models.fused import norm_and_activate
from jeeg.models.layers import BatchNorm, Conv, Dropout
from jeeg.ops import recurrence
from jeeg.ops.recurrence import GATES, Cell

Readout = Literal["last", "mean"]

_LSTM_FORGET_GATE = 1  # its index among the LSTM's four gates


class ConvBlock(nn.Module):
    """Convolution, batch norm and activation, on (trial, time, feature). The other fields are `Conv`'s.

    The convolution has no bias, because the batch norm would remove it.
    """

    features: int
    taps: int
    activation: ops.Activation = "elu"
    stride: int = 1
    dilation: int = 1
    groups: int = 1
    padding: ops.Padding = "same"

    @nn.compact
    def __call__(self, x: Array, *, train: bool) -> Array:
        conv = Conv(
            self.features,
            self.taps,
            stride=self.stride,
            dilation=self.dilation,
            groups=self.groups,
            padding=self.padding,
            use_bias=False,
        )
        return norm_and_activate(BatchNorm(), self.activation, conv(x), train=train)


def tcn_branch(
    x: Array,
    *,
    features: int,
    taps: int,
    dilation: int,
    dropout: float,
    train: bool,
    groups: int = 1,
    use_bias: bool = True,
    epsilon: float = 1e-5,
) -> Array:
    """Apply a causal convolution, batch norm, ELU and dropout, twice, to (trial, time, feature).

    This is the residual branch of a block of a temporal convolutional network (TCN); the caller adds the
    skip connection. The layers become the caller's, so call it inside an `nn.compact` method.
    """
    for _ in range(2):
        x = Conv(features, taps, dilation=dilation, groups=groups, padding="causal", use_bias=use_bias)(x)
        x = ops.elu(BatchNorm(epsilon=epsilon)(x, train=train))
        x = Dropout(dropout)(x, train=train)
    return x


class _DenseWeights(nn.Module):
    """The kernel and the bias of a dense layer, for an operation that applies them itself."""

    features: int

    @nn.compact
    def weights(self, n_inputs: int) -> tuple[Array, Array]:
        kernel = self.param("kernel", nn.initializers.glorot_uniform(), (n_inputs, self.features))
        bias = self.param("bias", nn.initializers.zeros, (self.features,))
        return kernel, bias


class RecurrentStack(nn.Module):
    """Stacked recurrent layers.

    Attributes:
        cell: "rnn" (a plain tanh cell), "gru" or "lstm".
        width: The size of each layer's hidden state.
        layers: The number of layers.
        dropout: The dropout rate between layers.
    """

    cell: Cell
    width: int
    layers: int = 1
    dropout: float = 0.0

    @nn.compact
    def __call__(self, x: Array, *, train: bool) -> Array:
        """Map (trial, time, feature) to the last layer's (trial, time, width) hidden states."""
        gate_units = GATES[self.cell] * self.width
        x = x.swapaxes(0, 1)  # the recurrence takes time first
        for layer in range(self.layers):
            if layer > 0:
                x = Dropout(self.dropout)(x, train=train)
            input_kernel, bias = _DenseWeights(gate_units, name=f"input_{layer}").weights(x.shape[-1])
            if self.cell == "lstm":
                # Add 1 to the forget gate's bias, so that gradients reach early steps (Gers et al., 2000).
                is_forget_gate = jnp.arange(gate_units) // self.width == _LSTM_FORGET_GATE
                bias += is_forget_gate
            recurrent_kernel = self.param(
                f"feedback_{layer}", nn.initializers.glorot_uniform(), (self.width, gate_units)
            )
            x = recurrence.layer(self.cell, x, input_kernel, bias, recurrent_kernel)
        return x.swapaxes(0, 1)


def read_out(x: Array, readout: Readout) -> Array:
    """Reduce (trial, step, feature) to (trial, feature): the last step, or the mean over the steps."""
    return x[:, -1] if readout == "last" else x.mean(1)


def to_patches(x: Array, size: int) -> Array:
    """Map (trial, time, feature) to (trial, time // size, size * feature). Leftover steps are dropped."""
    n_trials, n_steps, n_features = x.shape
    n_patches = ops.count_windows(n_steps, size, size)
    return x[:, : n_patches * size].reshape(n_trials, n_patches, size * n_features)


def to_sequence(x: Array, max_steps: int | None) -> Array:
    """Map (trial, channel, sample) to (trial, step, feature).

    A step is one sample, or as many consecutive samples as it takes to leave at most `max_steps` steps.
    """
    samples_per_step = 1 if max_steps is None else math.ceil(x.shape[-1] / max_steps)
    return to_patches(x.swapaxes(1, 2), samples_per_step)


def seconds_to_samples(seconds: float, sfreq: float) -> int:
    """Round a duration to a number of samples, which is at least 1."""
    return max(1, round(seconds * sfreq))
