"""Classifiers of hand-made features (Muglikar, 2021)."""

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

from jeeg.baselines.steps import LeadingComponents
from jeeg.errors import require
from jeeg.ops import TooShortError

_WIDTHS = (2, 5, 10, 20)
# Nine lags of partial autocorrelation need this many samples.
_SHORTEST = 20
# The features are slow, and seeds and folds meet the same signals again. This many are kept, by their hash.
_REMEMBERED = 2**17
_known: dict[bytes, np.ndarray] = {}


class ChannelFeatures(TransformerMixin, BaseEstimator):
    """54 tsfresh features of each channel. One that is undefined, as on a flat channel, is 0."""

    def fit(self, X: np.ndarray, y: np.ndarray | None = None) -> Self:
        return self

    def transform(self, X: np.ndarray) -> np.ndarray:
        if X.shape[-1] < _SHORTEST:
            raise TooShortError.for_trials(X.shape[-1], _SHORTEST)
        calculators = _calculators()
        # Undefined features are expected, and each would warn.
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            rows = [_recall(calculators, np.array(signal, np.float64)) for trial in X for signal in trial]
        return np.nan_to_num(np.reshape(rows, (len(X), -1)), posinf=0, neginf=0)


def _calculators() -> ModuleType:
    return require("tsfresh.feature_extraction.feature_calculators", "features")


def _recall(calculators: ModuleType, x: np.ndarray) -> np.ndarray:
    digest = hashlib.sha256(x.tobytes()).digest()
    if digest in _known:
        return _known[digest]
    features = np.array(_describe(calculators, x), np.float64)
    if len(_known) < _REMEMBERED:
        _known[digest] = features
    return features


def _describe(ts: ModuleType, x: np.ndarray) -> list[float]:
    wavelets = [{"widths": _WIDTHS, "w": width, "coeff": at} for width in _WIDTHS for at in (0, 4, 8, 12)]
    named = [
        *ts.fft_aggregated(x, [{"aggtype": "kurtosis"}]),
        *ts.fft_coefficient(x, [{"coeff": k, "attr": "abs"} for k in range(10)]),
        *ts.partial_autocorrelation(x, [{"lag": lag} for lag in range(10)]),
        *ts.cwt_coefficients(x, wavelets),
    ]
    return [
        *(value for _, value in named),
        ts.fourier_entropy(x, 100),
        *(ts.c3(x, lag) for lag in (1, 2, 3)),
        *(ts.cid_ce(x, normalise) for normalise in (True, False)),
        *(ts.number_cwt_peaks(x, width) for width in (1, 5)),
        *(ts.permutation_entropy(x, 1, order) for order in range(3, 8)),
        *(moment(x) for moment in (ts.variation_coefficient, ts.variance, ts.skewness, ts.kurtosis)),
    ]


def features_forest(
    components: int = 30, standardise: bool = True, trees: int = 100, depth: int = 30, seed: int = 0
) -> Pipeline:
    """Principal components of 54 features a channel, and a random forest."""
    forest = RandomForestClassifier(trees, max_depth=depth, random_state=seed)
    return _on_features(components, standardise, forest)


def features_knn(components: int = 30, standardise: bool = True, neighbours: int = 3) -> Pipeline:
    """Principal components of 54 features a channel, and the nearest neighbours' vote."""
    return _on_features(components, standardise, KNeighborsClassifier(neighbours, algorithm="brute"))


def _on_features(components: int, standardise: bool, classifier: BaseEstimator) -> Pipeline:
    _calculators()  # Name a missing extra before any work is done.
    scaler = StandardScaler(with_std=standardise)
    return make_pipeline(ChannelFeatures(), scaler, LeadingComponents(components), classifier)
