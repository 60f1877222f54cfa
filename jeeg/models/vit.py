"""A vision transformer on convolved EEG."""

import flax.linen as nn
import jax.numpy as jnp
from jax import Array

from jeeg import ops
from jeeg.errors import ConfigError
from jeeg.models.blocks import ConvBlock, Positions, patches
from jeeg.models.encoder import EncoderBlock
from jeeg.models.layers import BatchNorm, Dense, Dropout, fan_in_uniform


class ViT(nn.Module):
    """Temporal and spatial convolutions, patches, and a class token (Zhang et al., appendix B.4)."""

    n_classes: int
    filters: tuple[int, int] = (20, 40)
    groups: int = 10
    taps: int = 64
    pool: int = 4
    patch: int = 2
    width: int = 64
    hidden: int = 64
    layers: int = 1
    heads: int = 8
    dropout: float = 0.3

    @nn.compact
    def __call__(self, x: Array, *, train: bool) -> Array:
        """Map (trial, channel, sample) signals to (trial, class) logits."""
        x = ops.elu(BatchNorm()(self._filter(x, train), train=train))
        x = Dropout(self.dropout)(ops.mean_pool(x, self.pool), train=train)
        x = Positions(class_token=True)(Dense(self.width)(patches(x, self.patch)))
        for _ in range(self.layers):
            x = EncoderBlock(self.heads, self.hidden, self.dropout, "relu", norm_first=False)(x, train=train)
        return Dense(self.n_classes)(x[:, 0])

    def _filter(self, x: Array, train: bool) -> Array:
        """An ELU stands between the two convolutions, so they cannot be merged as in `FilterBank`."""
        (trials, channels, samples), (temporal, spatial) = x.shape, self.filters
        if temporal % self.groups or spatial % self.groups:
            raise ConfigError(f"{self.groups} groups do not divide {temporal} and {spatial} filters.")
        block = ConvBlock(temporal, self.taps, padding=(self.taps // 2, self.taps // 2))
        x = block(x.reshape(trials * channels, samples, 1), train=train)
        x = x.reshape(trials, channels, x.shape[1], self.groups, temporal // self.groups)
        kernel = self.param("spatial", fan_in_uniform, (channels, temporal // self.groups, spatial))
        x = jnp.einsum("bctgm,cmgo->btgo", x, kernel.reshape(*kernel.shape[:2], self.groups, -1))
        return x.reshape(*x.shape[:2], spatial)
