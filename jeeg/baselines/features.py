"""Pipelines on hand-made time-series features, computed by tsfresh (Muglikar, 2021)."""

import hashlib
import warnings
from types import ModuleType
from typing import Self

import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.ensemble import RandomForestClassifier
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler

from jeeg import compat
from jeeg.baselines.steps import CappedPCA
from jeeg.errors import require
from jeeg.ops import TooShortError

_WAVELET_WIDTHS = (2, 5, 10, 20)
_WAVELET_POSITIONS = (0, 4, 8, 12)
_MIN_SAMPLES = 20  # what nine lags of partial autocorrelation need

# The features are slow, and seeds and folds see the same signals again. So they are cached by signal hash.
_MAX_CACHED_SIGNALS = 2**17
_feature_cache: dict[bytes, np.ndarray] = {}


def features_forest(
    components: int = 30, standardise: bool = True, trees: int = 100, depth: int = 30, seed: int = 0
) -> Pipeline:
    """54 tsfresh features of each channel, PCA, and a random forest.

    Args:
        components: The number of principal components.
        standardise: Whether to scale the features to unit variance before the PCA.
        trees: The number of trees.
        depth: Their maximum depth.
    """
    forest = RandomForestClassifier(trees, max_depth=depth, random_state=seed)
    return _make_feature_pipeline(forest, components=components, standardise=standardise)


def features_knn(components: int = 30, standardise: bool = True, neighbours: int = 3) -> Pipeline:
    """54 tsfresh features of each channel, PCA, and k nearest neighbours.

    Args:
        components: The number of principal components.
        standardise: Whether to scale the features to unit variance before the PCA.
        neighbours: The number k of neighbours that vote.
    """
    knn = KNeighborsClassifier(neighbours, algorithm="brute")
    return _make_feature_pipeline(knn, components=components, standardise=standardise)


def _make_feature_pipeline(classifier: BaseEstimator, *, components: int, standardise: bool) -> Pipeline:
    _import_tsfresh()  # Report a missing extra before any work is done.
    return make_pipeline(
        TsfreshFeatures(),
        StandardScaler(with_std=standardise),
        CappedPCA(components),
        classifier,
    )


class TsfreshFeatures(TransformerMixin, BaseEstimator):
    """Map (trial, channel, sample) to (trial, channel * 54) tsfresh features.

    A feature that is undefined, as on a flat channel, is 0.
    """

    def fit(self, X: np.ndarray, y: np.ndarray | None = None) -> Self:
        return self

    def transform(self, X: np.ndarray) -> np.ndarray:
        if X.shape[-1] < _MIN_SAMPLES:
            raise TooShortError.for_trials(X.shape[-1], _MIN_SAMPLES)
        tsfresh = _import_tsfresh()
        # Undefined features are expected, and each would warn.
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            rows = [
                _cached_features(tsfresh, np.array(signal, np.float64)) for trial in X for signal in trial
            ]
        return np.nan_to_num(np.reshape(rows, (len(X), -1)), posinf=0, neginf=0)


def _import_tsfresh() -> ModuleType:
    return require("tsfresh.feature_extraction.feature_calculators", "features")


def _cached_features(tsfresh: ModuleType, x: np.ndarray) -> np.ndarray:
    digest = hashlib.sha256(x.tobytes()).digest()
    if digest in _feature_cache:
        return _feature_cache[digest]
    features = np.array(_compute_features(tsfresh, x), np.float64)
    if len(_feature_cache) < _MAX_CACHED_SIGNALS:
        _feature_cache[digest] = features
    return features


def _compute_features(tsfresh: ModuleType, x: np.ndarray) -> list[float]:
    """Return the 54 features of one (sample,) signal."""
    wavelets = [
        {"widths": _WAVELET_WIDTHS, "w": width, "coeff": position}
        for width in _WAVELET_WIDTHS
        for position in _WAVELET_POSITIONS
    ]
    names_and_values = [
        *tsfresh.fft_aggregated(x, [{"aggtype": "kurtosis"}]),
        *tsfresh.fft_coefficient(x, [{"coeff": k, "attr": "abs"} for k in range(10)]),
        *tsfresh.partial_autocorrelation(x, [{"lag": lag} for lag in range(10)]),
        *tsfresh.cwt_coefficients(x, wavelets),
    ]
    return [
        *(value for _, value in names_and_values),
        tsfresh.fourier_entropy(x, bins=100),
        *(tsfresh.c3(x, lag) for lag in (1, 2, 3)),
        tsfresh.cid_ce(x, normalize=True),
        tsfresh.cid_ce(x, normalize=False),
        *(tsfresh.number_cwt_peaks(x, width) for width in (1, 5)),
        *(tsfresh.permutation_entropy(x, tau=1, dimension=order) for order in range(3, 8)),
        tsfresh.variation_coefficient(x),
        tsfresh.variance(x),
        tsfresh.skewness(x),
        tsfresh.kurtosis(x),
    ]


# Stored pipelines name classes of this module by their earlier names.
__getattr__ = compat.names_of("baselines.features")
