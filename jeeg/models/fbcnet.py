"""FBCNet."""

import functools
import itertools

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jax import Array

from jeeg import ops
from jeeg.models.base import signals_to_logits
from jeeg.models.fused import norm_swish_variance
from jeeg.models.layers import BatchNorm, Dropout, fan_in_uniform
from jeeg.ops.conv import fixed_filters
from jeeg.schema import check


class FBCNet(nn.Module):
    """A fixed filter bank, spatial filters in each band, and their log variance (Mane et al., 2021).

    Attributes:
        edges: Of the bands, in Hz. A band that reaches half the rate is left out.
        filters: Spatial filters in each band.
        windows: The parts of a trial that each get a variance.
    """

    n_classes: int
    sfreq: float
    edges: tuple[float, ...] = (4.0, 8.0, 12.0, 16.0, 20.0, 24.0, 28.0, 32.0, 36.0, 40.0)
    filters: int = 32
    windows: int = 4
    dropout: float = 0.0

    @nn.compact
    @signals_to_logits
    def __call__(self, x: Array, *, train: bool) -> Array:
        """Map (trial, channel, sample) signals to (trial, class) logits."""
        bands = tuple(band for band in itertools.pairwise(self.edges) if band[1] < self.sfreq / 2)
        valid = bool(bands) and all(0 < low < high for low, high in bands)
        check(valid, "model.edges", self.edges, f"rising from above 0, with two below {self.sfreq / 2:g} Hz")
        ops.count_windows(x.shape[2], 2 * self.windows)
        x = fixed_filters(x, _band_passes(bands, self.sfreq))

        spatial = self.param("spatial", fan_in_uniform, (x.shape[2], len(bands) * self.filters))
        spatial = ops.max_norm(spatial, 2.0).reshape(-1, len(bands), self.filters)
        x = jnp.einsum("nbct,cbf->ntbf", x, spatial).reshape(
            x.shape[0], x.shape[3], len(bands) * self.filters
        )
        bias = self.param("spatial_bias", nn.initializers.zeros, x.shape[-1:])
        variance = norm_swish_variance(BatchNorm(), x, bias, self.windows, train=train)
        x = Dropout(self.dropout)(ops.flatten(ops.safe_log(variance)), train=train)
        kernel = self.param("kernel", fan_in_uniform, (x.shape[1], self.n_classes))
        return x @ ops.max_norm(kernel, 0.5) + self.param("bias", nn.initializers.zeros, (self.n_classes,))


@functools.cache
def _band_passes(bands: tuple[tuple[float, float], ...], sfreq: float) -> np.ndarray:
    """Return MNE's (band, tap) FIR filters, centred on one another."""
    from mne.filter import create_filter

    filters = [create_filter(None, sfreq, low, high, verbose="error") for low, high in bands]
    return np.stack([np.pad(taps, (max(map(len, filters)) - len(taps)) // 2) for taps in filters])
