"""FBCNet."""

import functools
import itertools

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jax import Array

from jeeg import ops
from jeeg.models.base import check_shapes
from jeeg.models.fused import norm_swish_variance
from jeeg.models.layers import BatchNorm, Dropout, fan_in_uniform
from jeeg.ops.conv import fixed_filters
from jeeg.schema import check

Bands = tuple[tuple[float, float], ...]  # each band's low and high edge, in Hz


class FBCNet(nn.Module):
    """FBCNet: a fixed filter bank, spatial filters in each band, and their log variance (Mane et al., 2021).

    Attributes:
        edges: The edges of the bands, in Hz. A band that reaches the Nyquist frequency is left out.
        filters: The number of spatial filters in each band.
        windows: The number of consecutive windows of a trial, each of which gets a variance.
        dropout: The dropout rate before the last dense layer.
    """

    n_classes: int
    sfreq: float
    edges: tuple[float, ...] = (4.0, 8.0, 12.0, 16.0, 20.0, 24.0, 28.0, 32.0, 36.0, 40.0)
    filters: int = 32
    windows: int = 4
    dropout: float = 0.0

    @nn.compact
    @check_shapes
    def __call__(self, x: Array, *, train: bool) -> Array:
        """Map (trial, channel, sample) signals to (trial, class) logits."""
        n_trials, n_channels, n_samples = x.shape
        bands = self._bands()
        features = len(bands) * self.filters
        ops.count_windows(n_samples, 2 * self.windows)  # raises unless each variance has two samples

        # Filter bank: (trial, band, channel, sample)
        x = fixed_filters(x, _band_pass_filters(bands, self.sfreq))

        # Spatial filters in each band: (trial, sample, feature)
        spatial = self.param("spatial", fan_in_uniform, (n_channels, features))
        spatial = ops.max_norm(spatial, 2.0).reshape(n_channels, len(bands), self.filters)
        x = jnp.einsum("nbct,cbf->ntbf", x, spatial).reshape(n_trials, n_samples, features)
        spatial_bias = self.param("spatial_bias", nn.initializers.zeros, (features,))

        # Batch norm, swish and log variance: (trial, window, feature)
        x = norm_swish_variance(BatchNorm(), x, spatial_bias, self.windows, train=train)
        x = ops.safe_log(x)

        # Classifier
        x = Dropout(self.dropout)(ops.flatten(x), train=train)
        kernel = self.param("kernel", fan_in_uniform, (x.shape[1], self.n_classes))
        logits = x @ ops.max_norm(kernel, 0.5)
        return logits + self.param("bias", nn.initializers.zeros, (self.n_classes,))

    def _bands(self) -> Bands:
        nyquist = self.sfreq / 2
        bands = tuple((low, high) for low, high in itertools.pairwise(self.edges) if high < nyquist)
        valid = len(bands) > 0 and all(0 < low < high for low, high in bands)
        check(valid, "model.edges", self.edges, f"rising from above 0, with two below {nyquist:g} Hz")
        return bands


@functools.cache
def _band_pass_filters(bands: Bands, sfreq: float) -> np.ndarray:
    """Return MNE's FIR filters as (band, tap), with zeros on both sides of the shorter ones."""
    from mne.filter import create_filter

    filters = [create_filter(None, sfreq, low, high, verbose="error") for low, high in bands]
    longest = max(len(taps) for taps in filters)
    return np.stack([np.pad(taps, (longest - len(taps)) // 2) for taps in filters])
