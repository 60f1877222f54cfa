"""ROCKET: random convolutional kernels and a linear classifier (Dempster et al., 2020)."""

import math
from typing import Self

import jax
import numpy as np
from sklearn.linear_model import RidgeClassifierCV
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler

from jeeg.baselines.linear import PrevalidatedRidge
from jeeg.baselines.steps import PerTrialTransformer, SoftmaxOfScores
from jeeg.ops import TooShortError
from jeeg.ops.random_kernels import pooled_responses
from jeeg.windows import TrialArray

_MAX_TAPS = 11  # shorter kernels are padded to this length with zeros
_GROUP_SIZE = 50  # this many kernels share a dilation, so that one matrix product applies them all
_BATCH_SIZE = 8  # trials
_jitted_responses = jax.jit(pooled_responses)


def rocket(kernels: int = 10_000, seed: int = 0, prevalidated: bool = False) -> Pipeline:
    """ROCKET: pooled responses to random kernels, and a ridge classifier (Dempster et al., 2020).

    Args:
        kernels: The number of kernels. Each gives two features.
        prevalidated: Use jeeg's ridge, which is faster on many trials and gives calibrated probabilities.
    """
    ridge = SoftmaxOfScores(RidgeClassifierCV(alphas=np.logspace(-3, 5, 17)))
    return make_pipeline(
        RandomKernels(kernels, seed), StandardScaler(), PrevalidatedRidge() if prevalidated else ridge
    )


class RandomKernels(PerTrialTransformer):
    """ROCKET's features: the proportion of positive values, and the maximum, of each kernel's response.

    Each kernel has a random length, weights, bias, dilation and padding, and sums a random set of channels.
    `fit` uses only the shape of the trials. It maps (trial, channel, sample) to (trial, kernel * 2).

    Attributes:
        weights_: (group, tap, channel, kernel).
        biases_: (group, kernel).
        dilations_: (group,).
        margins_: (group, kernel): how many responses at each end are ignored; 0 for a padded kernel.
    """

    def __init__(self, kernels: int = 10_000, seed: int = 0) -> None:
        self.kernels = kernels
        self.seed = seed

    def fit(self, X: np.ndarray, y: np.ndarray | None = None) -> Self:
        _, n_channels, n_samples = X.shape
        if n_samples < _MAX_TAPS:
            raise TooShortError.for_trials(n_samples, _MAX_TAPS)
        rng = np.random.default_rng(self.seed)
        n_groups = math.ceil(self.kernels / _GROUP_SIZE)
        shape = (n_groups, _GROUP_SIZE)

        half_lengths = rng.integers(3, 6, shape)  # 7, 9 or 11 taps
        weights = _draw_weights(rng, half_lengths, n_channels)
        self.weights_ = np.moveaxis(weights, 1, -1).astype(np.float32)
        self.biases_ = rng.uniform(-1, 1, shape).astype(np.float32)

        max_dilation = (n_samples - 1) / (_MAX_TAPS - 1)  # at which a kernel spans the entire trial
        self.dilations_ = (2 ** rng.uniform(0, np.log2(max_dilation), n_groups)).astype(np.int32)

        is_unpadded = rng.integers(2, size=shape) == 1
        self.margins_ = np.where(is_unpadded, half_lengths * self.dilations_[:, None], 0).astype(np.int32)
        return self

    def transform(self, X: TrialArray) -> np.ndarray:
        kernels = jax.device_put((self.weights_, self.biases_, self.dilations_, self.margins_))
        responses = []
        for start in range(0, len(X), _BATCH_SIZE):
            batch = np.asarray(X[start : start + _BATCH_SIZE], np.float32)
            # Fill the last batch with repeats, so that JAX compiles for one shape only.
            batch = np.resize(batch, (_BATCH_SIZE, *X.shape[1:]))
            responses.append(np.asarray(_jitted_responses(batch, *kernels)))
        features = np.concatenate(responses)[: len(X), : self.kernels]
        return features.reshape(len(X), -1).astype(np.float64)


def _draw_weights(rng: np.random.Generator, half_lengths: np.ndarray, n_channels: int) -> np.ndarray:
    """Return (group, kernel, tap, channel) normal weights, which are 0 for unused taps and channels."""
    shape = half_lengths.shape
    max_channels = min(n_channels, _MAX_TAPS)
    channel_counts = np.floor(2 ** rng.uniform(0, np.log2(max_channels + 1), shape))  # log-uniform
    random_ranks = rng.random((*shape, n_channels)).argsort(-1)
    channel_mask = (random_ranks < channel_counts[..., None])[..., None, :]
    distance_from_centre = abs(np.arange(_MAX_TAPS) - _MAX_TAPS // 2)
    tap_mask = (distance_from_centre <= half_lengths[..., None])[..., None]

    weights = rng.normal(size=(*shape, _MAX_TAPS, n_channels)) * tap_mask * channel_mask
    # Give each channel's taps a mean of zero.
    lengths = 2 * half_lengths + 1
    weights -= tap_mask * weights.sum(2, keepdims=True) / lengths[..., None, None]
    return weights
