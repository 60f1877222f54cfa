"""MiniRocket: fixed convolutional kernels, with biases that are drawn from the training trials."""

import itertools
from typing import Self

import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler

from jeeg.baselines.linear import PrevalidatedRidge
from jeeg.ops import TooShortError

_TAPS = 9
# The 84 ways to give three of nine taps the weight 2, and the others -1. Each kernel sums to 0.
_KERNELS = np.array(
    [[2 if tap in high else -1 for tap in range(_TAPS)] for high in itertools.combinations(range(_TAPS), 3)],
    np.float32,
)
_MAX_CHANNELS_PER_KERNEL = 9
_BATCH_VALUES = 2**18  # the responses of a batch stay in the processor's cache


def minirocket(dilations: int = 16, biases: int = 4, time_points: int = 512, seed: int = 0) -> Pipeline:
    """MiniRocket-style features, and a ridge classifier.

    Args:
        dilations: How many dilations each of the 84 kernels is applied with.
        biases: The number of features that each such response gives.
        time_points: In a longer trial, a response is computed at no more than this many evenly spaced times.
    """
    features = MiniRocketFeatures(dilations, biases, time_points, seed)
    return make_pipeline(features, StandardScaler(), PrevalidatedRidge())


class MiniRocketFeatures(TransformerMixin, BaseEstimator):
    """Map (trial, channel, sample) to (trial, feature): how often a kernel's response is above a bias.

    A kernel sums a random set of channels. Each bias is a random quantile of the response to one training
    trial. So the features follow a trial's amplitude in any unit, which those of `RandomKernels` do not.
    Every other dilation pads the trial with zeros, which lets its features see an offset.

    Attributes:
        dilations_: (dilation,) in samples.
        weights_: (dilation, kernel, tap * channel).
        biases_: (dilation, bias, kernel).
    """

    def __init__(self, dilations: int = 16, biases: int = 4, time_points: int = 512, seed: int = 0) -> None:
        self.dilations = dilations
        self.biases = biases
        self.time_points = time_points
        self.seed = seed

    def fit(self, X: np.ndarray, y: np.ndarray | None = None) -> Self:
        n_trials, n_channels, n_samples = X.shape
        if n_samples < 2 * _TAPS:
            raise TooShortError.for_trials(n_samples, 2 * _TAPS)
        rng = np.random.default_rng(self.seed)
        max_dilation = (n_samples - 1) / (2 * (_TAPS - 1))  # at which a kernel spans half of the trial
        self.dilations_ = np.geomspace(1, max_dilation, self.dilations).astype(int)
        self.weights_ = np.stack([_draw_weights(rng, n_channels) for _ in self.dilations_])

        biases = []
        for number, weights in enumerate(self.weights_):
            examples = np.asarray(X[rng.integers(n_trials, size=len(_KERNELS))], np.float32)
            responses = (weights[:, None] @ self._shifted_copies(examples, number))[:, 0]
            positions = rng.integers(responses.shape[1], size=(len(_KERNELS), self.biases))
            biases.append(np.take_along_axis(responses, positions, axis=1).T)
        self.biases_ = np.stack(biases)
        return self

    def transform(self, X: np.ndarray) -> np.ndarray:
        batch_size = max(1, _BATCH_VALUES // (len(_KERNELS) * min(X.shape[2], self.time_points)))
        features = np.empty((len(X), *self.biases_.shape), np.float32)
        for start in range(0, len(X), batch_size):
            rows = slice(start, start + batch_size)
            x = np.asarray(X[rows], np.float32)
            for number, (weights, biases) in enumerate(zip(self.weights_, self.biases_, strict=True)):
                responses = weights @ self._shifted_copies(x, number)
                is_above = responses[:, None] > biases[..., None]
                # Counting packed bits is several times as fast as summing booleans.
                counts = np.bitwise_count(np.packbits(is_above, axis=-1)).sum(-1, dtype=np.int32)
                features[rows, number] = counts / responses.shape[-1]
        return features.reshape(len(X), -1)

    def _shifted_copies(self, x: np.ndarray, number: int) -> np.ndarray:
        """Return (trial, tap * channel, position): what the kernels of a dilation are multiplied with."""
        dilation = self.dilations_[number]
        span = (_TAPS - 1) * dilation
        if number % 2:
            x = np.pad(x, ((0, 0), (0, 0), (span // 2, span // 2)))
        length = x.shape[2] - span
        stride = int(np.ceil(length / self.time_points))
        return np.concatenate([x[..., i : i + length : stride] for i in range(0, span + 1, dilation)], axis=1)


def _draw_weights(rng: np.random.Generator, n_channels: int) -> np.ndarray:
    """Return (kernel, tap * channel) weights, which are 0 for the channels that a kernel does not use."""
    most = min(n_channels, _MAX_CHANNELS_PER_KERNEL)
    n_used = np.floor(2 ** rng.uniform(0, np.log2(most + 1), len(_KERNELS)))  # log-uniform
    is_used = rng.random((len(_KERNELS), n_channels)).argsort(1) < n_used[:, None]
    return (_KERNELS[:, :, None] * is_used[:, None, :]).reshape(len(_KERNELS), -1)
